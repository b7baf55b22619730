"""A cluster's effect that drifts in continuous time, with covariance τ² r^|t − t'| (Grantham et al. 2019)."""

from dataclasses import dataclass

import numpy as np

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.covariance.models import Effects
from stepwedge.covariance.persons import PersonDecay
from stepwedge.errors import StepwedgeError
from stepwedge.planning.scenario.scenario import Scenario
from stepwedge.planning.scenario.variation import diagonal


@dataclass(frozen=True)
class Drift:
    variance: float  # τ²
    decay: float  # r, for each period

    @classmethod
    def of(cls, scenario: Scenario, *, is_drawn: bool = True) -> "Drift":
        """The scenario's decaying term. One that is not drawn may come from any outcome's correlations."""
        variation, given = scenario.variation, scenario.given
        if Effects.DECAY not in variation.random.effects:
            mend = "Pass decay=" if given.variances is None else "Put 'cluster_time' and 'decay' in variances="
            raise StepwedgeError(
                f"recruitment='continuous' would be ignored, as the correlation does not fade with time. {mend}, or "
                "leave it out."
            )
        if isinstance(variation.random.person, PersonDecay):
            raise StepwedgeError(
                "Proportional decay goes by whole periods, and not by recruitment='continuous'. For a cohort, pass "
                "iac= in place of model=."
            )
        if given.variances is not None:
            return cls(float(given.variances["cluster_period"]), float(given.variances["decay"]))
        if not scenario.family.is_normal and (is_drawn or variation.cv is not None):
            raise StepwedgeError(
                f"With family={scenario.family.name!r}, recruitment='continuous' needs variances= in place of the "
                "correlations: 'cluster_time' on the link's scale, and 'decay'."
            )
        return cls(float(diagonal(variation.shared).max()), float(given.decay))

    def between_periods(self, observed: np.ndarray) -> FloatArray:
        """Clusters × periods × periods: the part of a scenario's covariance that this takes the place of."""
        periods = np.arange(observed.shape[1])
        return (
            self.variance * self.decay ** np.abs(periods[:, None] - periods) * observed[:, None] * observed[..., None]
        )

    def draw(self, cluster: IntArray, when: FloatArray, rng: np.random.Generator) -> FloatArray:
        """For rows in order of cluster and time, bₖ = aₖbₖ₋₁ + τ√(1 − aₖ²)zₖ, with aₖ = r^(tₖ − tₖ₋₁).

        Each pass doubles the number of earlier terms that a row has taken in, so there are log₂(rows) of them.
        """
        is_first = np.diff(cluster, prepend=-1) != 0
        kept = np.where(is_first, 0.0, self.decay ** np.where(is_first, 0.0, np.diff(when, prepend=0.0)))
        effects, lag = np.sqrt(self.variance * (1 - kept**2)) * rng.standard_normal(len(when)), 1
        while kept.any():
            effects[lag:] += kept[lag:] * effects[:-lag]
            kept[lag:] = kept[lag:] * kept[:-lag]
            lag *= 2
        return effects
