"""Periods: their order and spacing, from numbers, labels or dates."""
