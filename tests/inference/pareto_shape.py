"""Prints ArviZ's Pareto shapes for the weights in test_posterior_tables.py. It needs ArviZ."""

import arviz
import numpy as np
from scipy import special

for spread in (0.5, 2.0):
    print(arviz.__version__, spread, float(arviz.psislw(spread * special.ndtri((np.arange(2000) + 0.5) / 2000))[1]))
