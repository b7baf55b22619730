"""Inference that rests on the randomisation alone."""
