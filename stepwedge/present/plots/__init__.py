"""Plots. Each function computes what it needs and returns a `Drawing`, so that a refusal leaves no empty figure."""
