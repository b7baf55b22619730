"""Intervals for GEE's correlations. Each error is the jackknife's, but no less than normal theory gives.

With few clusters the jackknife is smallest just when the estimate is furthest out, hence that floor.

A correlation within groups of n gets a t interval on z, half the log of (1 + (n − 1)ρ) / (1 − ρ) (Fisher 1925), whose
numerator is in proportion to the variance of a group's mean. With n = 2 it is the familiar arctanh, which is far too
symmetric for an ICC near zero. A ratio of two correlations gets Fieller's (1954) interval.
"""

from dataclasses import dataclass

import numpy as np

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.covariance.icc import working_iccs
from stepwedge.covariance.working import Working
from stepwedge.engines.solution import Solution
from stepwedge.errors import warn
from stepwedge.inference.wald import t_quantile

_RATIOS = np.linspace(0, 1, 101)  # that are tested; an end between two of them is interpolated
_LARGEST_EXPONENT = 99


@dataclass(frozen=True)
class _Cells:
    """The trial as normal theory sees it: clusters of one size."""

    working: Working
    theta: FloatArray
    lags: IntArray  # periods × periods
    size: float
    clusters: float  # in effect, as large ones have most of the pairs

    @classmethod
    def of(cls, solution: Solution) -> "_Cells":
        assert solution.working is not None
        trial, people = solution.model.trial, solution.model.response.people
        cells, pairs = np.bincount(trial.cells, people), np.bincount(trial.rows.cluster, people) ** 2
        lags = np.abs(trial.elapsed[:, None] - trial.elapsed)
        size, clusters = (cells**2).sum() / cells.sum(), pairs.sum() ** 2 / (pairs**2).sum()
        return cls(solution.working, solution.theta, lags, size, clusters)

    @property
    def parts(self) -> tuple[FloatArray, FloatArray]:
        """The covariance of a cluster's period means: what its people share, and what their own variation adds."""
        shared, own = self.working.correlations(self.theta, self.lags)
        return shared, (own - shared) * (1 if self.working.cohort else np.eye(len(shared))) / self.size

    def group_mean(self, name: str, value: float) -> tuple[float, float]:
        """ρ + 1 / (n − 1) for the groups that this correlation is estimated from, and its standard error."""
        (shared, alone), periods, size, names = self.parts, len(self.lags), self.size, self.working.names
        cluster = max(shared.mean() + alone.mean(), 1 / (4 * periods * size))
        by_cell = "decay" in names or (name == "within_period" and "between_period" in names)
        variance = max(value + (1 - value) / size, 1 / (4 * size)) if by_cell else cluster
        within = max(variance - cluster, 0) ** 2 / max(periods - 1, 1)
        slope = 1 - 1 / max(size * (1 if by_cell else periods), 2)  # of the variance in the correlation
        return variance / slope, (1 - value) * np.sqrt(2 * (cluster**2 + within) / self.clusters / slope)

    def contrast_variance(self, within: float, ratio: float) -> float:
        """Var(between − ratio × within) if that is the true ratio: 2 tr(AΣAΣ) / clusters, for the statistic tr(AS)."""
        fades, eye = "decay" in self.working.names, np.eye(len(self.lags))
        nearest = self.lags == self.lags[self.lags > 0].min()
        pairs = nearest if fades else self.lags > 0
        shared = ratio**self.lags if fades else np.where(eye, 1.0, ratio)
        product = (pairs / pairs.sum() - ratio * eye / len(eye)) @ (max(within, 0.0) * shared + self.parts[1])
        return float(2 * (product * product.T).sum() / self.clusters)


def _jackknife_variance(replicates: FloatArray) -> FloatArray:
    return (replicates.shape[-1] - 1) * replicates.var(axis=-1)


def _fieller(solution: Solution, value: float, level: float) -> tuple[float, float]:
    """The ratios r from 0 to 1 at which a test of between − r × within does not reject.

    The floor is the variance if r is true, as in a score test, so the reference is the normal distribution.
    """
    assert solution.replicates is not None
    if not 0 <= value <= 1:
        warn(
            "GEE's ratio of the between-period to the within-period correlation is outside 0 to 1. Its interval is "
            "found within that range and then extended to the estimate, so that end is no confidence limit."
        )
    cells = _Cells.of(solution)
    found, replicates = (
        working_iccs(cells.working, np.atleast_2d(each)) for each in (cells.theta, solution.replicates)
    )
    contrast, left_out = (
        each["between_period"] - _RATIOS[:, None] * each["within_period"] for each in (found, replicates)
    )
    floor = [cells.contrast_variance(found["within_period"][0], ratio) for ratio in _RATIOS]
    margin = t_quantile(np.inf, level) * np.sqrt(np.maximum(_jackknife_variance(left_out), floor)) - np.abs(
        contrast[:, 0]
    )
    if not len(inside := np.flatnonzero(margin >= 0)):
        return min(value, 0.0), max(value, 1.0)

    def end(at: int, beyond: int) -> float:
        if not 0 <= beyond < len(_RATIOS):
            return float(_RATIOS[at])
        return float(np.interp(0, margin[[beyond, at]], _RATIOS[[beyond, at]]))

    return float(np.fmin(end(inside[0], inside[0] - 1), value)), float(np.fmax(end(inside[-1], inside[-1] + 1), value))


def _on_fishers_scale(value: float, variance: float, reach: float) -> float:
    """The correlation that is as far away in z as `reach` is, to first order, in ρ. `variance` is ρ + 1 / (n − 1)."""
    exponent = np.clip(reach * (1 / variance + 1 / (1 - value)), -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
    ratio = variance / (1 - value) * np.exp(exponent)
    return float((ratio - variance + value) / (1 + ratio))


def fisher_interval(
    solution: Solution, name: str, value: float, replicates: FloatArray, level: float
) -> tuple[float, float]:
    """`replicates` leave out each cluster in turn."""
    assert solution.working is not None
    error, critical = (
        float(np.sqrt(_jackknife_variance(replicates))),
        float(t_quantile(max(len(replicates) - 2, 1), level)),
    )
    # In a cohort, decay is mostly estimated from each person's own rows, and is then a plain correlation.
    is_own = solution.working.cohort and "decay" in solution.working.names
    if name in ("cac", "decay") and not is_own:
        return _fieller(solution, value, level)
    variance, bias = 1 + value, 0.0
    if name in ("within_period", "between_period"):
        cells = _Cells.of(solution)
        variance, least = cells.group_mean(name, value)
        error = max(error, least)
        # The fixed effects take about one cluster's worth of the variation, so the upper end allows for that.
        bias = (1 - value) * variance / cells.clusters
        variance = max(variance, error)  # next to a singular matrix, the scale would stretch without end
    if name == "iac" or not abs(value) < 1:
        low, high = value - critical * error, value + critical * error
    else:
        low, high = (_on_fishers_scale(value, variance, each) for each in (-critical * error, critical * error + bias))
    if name in ("cac", "iac", "decay"):
        if not error > 0:
            return min(value, 0.0), max(value, 1.0)
        return max(low, 0.0) if value >= 0 else low, min(high, 1.0) if value <= 1 else high
    return low, high
