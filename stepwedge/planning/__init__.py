"""Designs, power, sample size and simulation, from the same formula and random terms as the analysis."""
