"""A scenario, with the estimator and the test that will be applied to it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.planning.power.precision import Estimator, Precision, Test, individually_randomised
from stepwedge.planning.scenario.scenario import Scenario

FEW_CLUSTERS = 30
_ROUNDING = 1e-9  # of the largest mean
_NO_BIAS = 1e-5  # in standard errors: far below anything printed
_CERTAIN = 1 - 1e-6  # a power too near 1 to tell sizes apart
_MOST_GROWTH = np.log(1000)  # a size so many times larger is taken as out of reach


@dataclass(frozen=True, eq=False)
class Plan:
    """Its arrays have a value for each intervention in the formula."""

    scenario: Scenario
    estimator: Estimator
    test: Test

    def changed(self, **changes: Any) -> "Plan":
        return replace(self, scenario=replace(self.scenario, **changes))

    @property
    def terms(self) -> list[str]:
        return [effect.name for effect in self.scenario.layout.effects]

    @property
    def n_clusters(self) -> int:
        return len(self.scenario.sizes)

    @property
    def n(self) -> float:
        """The mean size of an observed cell."""
        return float(self.scenario.sizes.mean(where=self.scenario.sizes > 0))

    @cached_property
    def precision(self) -> Precision:
        return self.estimator(self.scenario)

    @property
    def effects(self) -> FloatArray:
        return np.array([self.scenario.truths[term].value for term in self.terms])

    @property
    def power(self) -> FloatArray:
        return self.test.power(self.precision, self.n_clusters)

    @property
    def wants_t(self) -> bool:
        """Whether the power is from the normal distribution, with so few clusters that the analysis will use t."""
        return self.test.df == "normal" and 2 < self.n_clusters < FEW_CLUSTERS

    @property
    def with_t(self) -> FloatArray:
        """The power with df="clusters", which needs three of them."""
        if self.n_clusters <= 2:
            return np.nan * self.effects
        return replace(self.test, df="clusters").power(self.precision, self.n_clusters)

    @cached_property
    def percentiles(self) -> dict[str, FloatArray]:
        """The 10th and 90th of the power, where sizes are drawn."""
        if self.precision.draws is None:
            return {}
        low, high = np.quantile(self.test.powers(self.precision, self.n_clusters), [0.1, 0.9], axis=0)
        return {"power_low": low, "power_high": high}

    @property
    def bias(self) -> FloatArray:
        """Exactly zero where it is only rounding."""
        bias, rounding = self.precision.expected - self.effects, _ROUNDING * np.abs(self.scenario.linear).max()
        return np.where(np.abs(bias) > rounding + _NO_BIAS * np.sqrt(self.precision.variance), bias, 0.0)

    def columns(self) -> dict[str, Any]:
        variance, individual = self.precision.variance, self.precision.individual
        if individual is None:
            individual = individually_randomised(self.scenario, self.effects)
        return {
            "term": self.terms,
            "effect": self.effects,
            "n": self.n,
            "n_clusters": self.n_clusters,
            "std_error": np.sqrt(variance),
            "power": self.power,
            **self.percentiles,
            "design_effect": variance / individual,
            "efficiency": variance / self.precision.best,
            "bias": self.bias,
        } | ({} if self.scenario.given.priors is None else self.without_prior)

    @cached_property
    def without_prior(self) -> dict[str, FloatArray]:
        """The power with no prior on the time effects, and the mean size that would make up for it, if any does."""
        from scipy.optimize import brentq

        plain = self.changed(given=replace(self.scenario.given, priors=None))

        def excess(log_factor: float, at: int) -> float:
            larger = plain.changed(sizes=np.exp(log_factor) * plain.scenario.sizes)
            if self.precision.draws is not None and self.test.alpha < self.power[at] < _CERTAIN:
                return float(self.power[at] - larger.power[at])  # the mean variance does not settle the mean power
            return float(larger.precision.variance[at] - self.precision.variance[at])

        def factor(at: int) -> float:
            if excess(_MOST_GROWTH, at) > 0:
                return np.inf
            return np.exp(brentq(excess, 0, _MOST_GROWTH, args=(at,))) if excess(0, at) > 0 else 1.0

        factors = np.array([factor(at) for at in range(len(self.terms))])
        return {"power_without_prior": plain.power, "n_without_prior": self.n * factors}
