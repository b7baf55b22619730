"""Satterthwaite's degrees of freedom for a linear mixed model, as lmerTest gives them."""

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.engines.solution import Solution


def satterthwaite(solution: Solution, contrasts: FloatArray) -> float:
    """For several rows, those of the independent components are pooled (Fai and Cornelius 1996)."""
    assert solution.covariance_slopes is not None
    variances, vectors = np.linalg.eigh(contrasts @ solution.covariance @ contrasts.T)
    components = vectors.T @ contrasts
    changes = (components @ solution.covariance_slopes * components).sum(axis=-1) / variances
    with np.errstate(divide="ignore"):
        freedom = 2 / (changes**2).sum(axis=0)
    if len(freedom) == 1 or np.isinf(freedom).all() or np.ptp(freedom) < 1e-8:
        return float(freedom.mean())
    if (freedom <= 2).any():
        return 2.0
    expected = (freedom / (freedom - 2)).sum()
    return float(2 * expected / (expected - len(freedom)))
