"""Intervals for GEE's correlations: t intervals on Fisher's z scale, with jackknife standard errors.

For a correlation within groups of n, z is half the log of (1 + (n - 1)ρ) / (1 - ρ) (Fisher 1925), whose numerator is
in proportion to the variance of a group's mean. With n = 2 it is the familiar arctanh, which is far too symmetric for
an ICC near zero.
"""

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.engines.solution import Solution
from stepwedge.inference.wald import t_quantile


def _group_mean(solution: Solution, name: str, value: float) -> tuple[float, float]:
    """ρ + 1 / (n - 1) for the groups that this correlation is estimated from, and its error in normal theory."""
    working, trial = solution.working, solution.model.trial
    assert working is not None
    elapsed, rows = trial.elapsed, trial.rows
    cells = np.bincount(trial.cells, solution.model.response.people)
    size, pairs = (cells**2).sum() / cells.sum(), np.bincount(rows.cluster, solution.model.response.people) ** 2
    shared, own = working.correlations(solution.theta, np.abs(elapsed[:, None] - elapsed))
    alone = (own - shared) * (1 if working.cohort else np.eye(len(elapsed)))
    cluster = max(shared.mean() + alone.mean() / size, 1 / (4 * len(elapsed) * size))
    by_cell = "decay" in working.names or (name == "within_period" and "between_period" in working.names)
    variance = max(value + (1 - value) / size, 1 / (4 * size)) if by_cell else cluster
    clusters = pairs.sum() ** 2 / (pairs**2).sum()  # in effect, as large ones have most of the pairs
    within = max(variance - cluster, 0) ** 2 / max(len(elapsed) - 1, 1)
    slope = 1 - 1 / max(size * (1 if by_cell else len(elapsed)), 2)  # of the variance in the correlation
    return variance / slope, (1 - value) * np.sqrt(2 * (cluster**2 + within) / clusters / slope)


def fisher_interval(
    solution: Solution, name: str, value: float, replicates: FloatArray, level: float
) -> tuple[float, float]:
    """`replicates` leave out each cluster in turn. A ratio such as the CAC gets a plain t interval."""
    error = float(np.sqrt((len(replicates) - 1) * replicates.var()))
    sides = np.array([-1, 1]) * t_quantile(max(len(replicates) - 2, 1), level)
    if name in ("cac", "iac") or not abs(value) < 1:
        low, high = value + sides * error
    else:
        variance = 1 + value
        if name in ("within_period", "between_period"):
            # With few clusters the jackknife is smallest just when the estimate is too low, hence the floor.
            variance, least = _group_mean(solution, name, value)
            error = max(error, least)
            variance = max(variance, error)  # next to a singular matrix, the scale would stretch without end
        ratios = variance / (1 - value) * np.exp(np.clip(sides * error * (1 / variance + 1 / (1 - value)), -99, 99))
        low, high = (ratios - variance + value) / (1 + ratios)
    if name in ("cac", "iac", "decay"):
        if not error > 0:
            return min(value, 0.0), max(value, 1.0)
        return max(low, 0.0) if value >= 0 else low, min(high, 1.0) if value <= 1 else high
    return low, high
