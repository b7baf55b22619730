"""Simulated trials, and how analyses perform on them."""
