"""ar1(period|cluster): effects of periods, whose correlation falls by a factor with each elapsed period."""

from dataclasses import dataclass, replace

import numpy as np

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.covariance.grouping import Grouping
from stepwedge.covariance.structures import Kind, Structure, not_negative
from stepwedge.errors import StepwedgeError
from stepwedge.formula.expressions import Expression
from stepwedge.formula.matrix import Matrix
from stepwedge.formula.syntax import Bar


@dataclass(frozen=True)
class Decay(Structure):
    """Gⱼₗ = τ² r^|j − l| (Kasza et al. 2019), with τ = θ₁ and r = sin²θ₂."""

    names: tuple[str, ...]
    lags: IntArray  # periods × periods

    @property
    def size(self) -> int:
        return len(self.lags)

    @property
    def kinds(self) -> tuple[Kind, ...]:
        return Kind.VARIANCE, Kind.AUTOCORRELATION

    def covariance(self, values: FloatArray) -> FloatArray:
        return values[..., 0, None, None] * values[..., 1, None, None] ** self.lags

    def values(self, theta: FloatArray) -> FloatArray:
        return np.stack([theta[..., 0], np.sin(theta[..., 1])], axis=-1) ** 2

    def start(self, sd: float, autocorrelation: float) -> FloatArray:
        return self.theta_of_reported(np.array([sd**2, autocorrelation]))

    def boundary(self, theta: FloatArray) -> FloatArray:
        return np.array([0.0, np.round(theta[1] / (np.pi / 2)) * np.pi / 2])

    def theta_of_sds(self, given: FloatArray) -> FloatArray:
        return np.stack([given[..., 0], np.arcsin(np.sqrt(given[..., 1]))], axis=-1)

    def theta_of_reported(self, reported: FloatArray) -> FloatArray:
        if not 0 <= reported[1] <= 1:
            raise StepwedgeError(f"{self.names[1]} is {reported[1]:g}, and must be between 0 and 1.")
        return self.theta_of_sds(np.r_[np.sqrt(not_negative(reported[:1], self.names)), reported[1]])


def decaying(bar: Bar, grouping: Grouping) -> tuple[Matrix, Structure]:
    trial = grouping.trial
    period, factors = trial.roles.period, [factor for term in bar.terms for factor in term]
    if [factor.column or factor.categorical_column for factor in factors] != [period] or grouping.by_period:
        raise StepwedgeError(f"{bar.text} must have the period before its bar, as in ar1({period}|cluster).")
    trial.calendar.require_order("correlation that decays")
    names = replace(grouping, by_period=True).name, "decay" if grouping.is_cluster else f"decay[{grouping.name}]"
    indicators = Matrix.of(((Expression.of_categories(period),),), trial, random=True)
    return indicators, Decay(names, np.abs(trial.elapsed[:, None] - trial.elapsed))
