"""Satterthwaite's degrees of freedom for a linear mixed model, as lmerTest gives them."""

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.engines.solution import Solution

_EQUAL = 1e-8  # degrees of freedom that differ only by rounding, as in lmerTest


def satterthwaite(solution: Solution, contrasts: FloatArray) -> float:
    """2 (c'Φc)² / Var(c'Φc). Several rows pool those of their independent components (Fai and Cornelius 1996)."""
    assert solution.covariance_slopes is not None
    covariance = contrasts @ solution.covariance @ contrasts.T
    variances, vectors = np.linalg.eigh(covariance) if len(contrasts) > 1 else (covariance[0], np.ones((1, 1)))
    components = vectors.T @ contrasts
    changes = (components @ solution.covariance_slopes * components).sum(axis=-1) / variances
    with np.errstate(divide="ignore"):
        df = 2 / (changes**2).sum(axis=0)
    if len(df) == 1 or np.isinf(df).all() or np.ptp(df) < _EQUAL:
        return float(df.mean())
    if (df <= 2).any():
        return 2.0
    expected = (df / (df - 2)).sum()
    return float(2 * expected / (expected - len(df)))
