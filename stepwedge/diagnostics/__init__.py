"""Checks, sensitivity analyses and comparisons, which run altered Specs."""
