"""ou(when|cluster): an effect that drifts in continuous time, as an Ornstein-Uhlenbeck process."""

from dataclasses import dataclass

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.covariance.grouping import Grouping
from stepwedge.covariance.structures import Kind, Structure, not_negative
from stepwedge.errors import StepwedgeError
from stepwedge.formula.dates import days_per_period, is_date
from stepwedge.formula.factors import Numeric
from stepwedge.formula.matrix import Matrix
from stepwedge.formula.syntax import Bar

_SPANS = 5  # θ₂ speaks of this part of the trial's length, so that a search starts well in any unit of time
_LEAST_KEPT = 1e-12  # over one such span, where a search starts for "none"


@dataclass(frozen=True)
class Drift(Structure):
    """Cov(b(t), b(t')) = τ² r^|t − t'| (Grantham et al. 2019), with τ = θ₁ and r^span = exp(−sinh²θ₂).

    Its term's one column is the time. `covariance` is that of the effect at any one time.
    """

    names: tuple[str, ...]
    # Lengths of time, in that column's units:
    span: float
    unit: float  # the one that r is reported for
    period: float

    @property
    def size(self) -> int:
        return 1

    @property
    def kinds(self) -> tuple[Kind, ...]:
        return Kind.VARIANCE, Kind.AUTOCORRELATION

    def kept(self, theta: FloatArray, gaps: FloatArray | float) -> FloatArray:
        """The correlation over each gap in time, (..., gaps)."""
        return np.exp(-(np.sinh(theta[..., 1:]) ** 2) * gaps / self.span)

    def telling_gap(self, theta: FloatArray) -> float:
        """The gap over which the correlation falls to exp(−1/2), or a span if it never falls so far."""
        return self.span / max(2 * float(np.sinh(theta[1])) ** 2, 1.0)

    def covariance(self, values: FloatArray) -> FloatArray:
        return values[..., 0, None, None]

    def values(self, theta: FloatArray) -> FloatArray:
        return np.concatenate([theta[..., :1] ** 2, self.kept(theta, self.unit)], axis=-1)

    def start(self, sd: float, autocorrelation: float) -> FloatArray:
        return np.array([sd, np.arcsinh(np.sqrt(np.abs(np.log(max(autocorrelation, _LEAST_KEPT)))))])

    def theta_of_sds(self, given: FloatArray) -> FloatArray:
        rate = np.abs(np.log(given[..., 1])) * self.span / self.unit
        return np.stack([given[..., 0], np.arcsinh(np.sqrt(rate))], axis=-1)

    def theta_of_reported(self, reported: FloatArray) -> FloatArray:
        if not 0 < reported[1] <= 1:
            raise StepwedgeError(f"{self.names[1]} is {reported[1]:g}, and must be above 0 and at most 1.")
        return self.theta_of_sds(np.r_[np.sqrt(not_negative(reported[:1], self.names)), reported[1]])


def drifting(bar: Bar, grouping: Grouping) -> tuple[Matrix, Structure]:
    trial, factors = grouping.trial, [factor for term in bar.terms for factor in term]
    matrix = Matrix.of((tuple(factors),), trial, random=True) if len(factors) == 1 else None
    if not matrix or len(matrix.names) != 1 or not isinstance(matrix.factors[0], Numeric):
        raise StepwedgeError(f"{bar.text} must have one number or date before its bar, as in ou(date|cluster).")
    if matrix.using(*trial.roles.treatments).any():
        raise StepwedgeError(f"{bar.text} must have a time before its bar, and not an intervention.")
    times = matrix.build(trial.rows).piece()[:, 0]
    groups = grouping.groups(trial.rows)
    order = np.argsort(groups, kind="stable")
    if not ((np.diff(groups[order]) == 0) & (np.diff(times[order]) != 0)).any():
        raise StepwedgeError(f"Each group of {bar.text} has one time, so nothing shows a drift. Use (1|...) instead.")
    if is_date(factors[0], trial):
        unit = period = days_per_period(factors[0], trial)
    else:
        elapsed = trial.calendar.elapsed[trial.rows.period]
        unit, period = 1.0, abs(np.polyfit(elapsed, times, 1)[0]) if len(trial.periods) > 1 else 1.0
    names = ("cluster_time", "decay") if grouping.is_cluster else (f"{grouping.name}:time", f"decay[{grouping.name}]")
    return matrix, Drift(names, float(np.ptp(times)) / _SPANS, unit, period)
