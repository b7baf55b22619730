"""`subclusters=`: a level between the cluster and the person, such as a clinic's clinicians."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.errors import StepwedgeError, whole_number
from stepwedge.planning.scenario.assumptions import Assumptions, between

MAX_SUBCLUSTERS = 100_000
_TERMS = {"subcluster": "(1|subcluster)", "subcluster_period": "(1|subcluster:period)"}


@dataclass(frozen=True)
class Subclusters:
    """A cluster that has none is one subcluster, with no variances."""

    count: int  # K, in every cluster
    variances: Mapping[str, float]  # on the link's scale

    @classmethod
    def of(cls, given: Assumptions, interventions: tuple[str, ...]) -> tuple["Subclusters", Assumptions]:
        """With the assumptions that are left for the cluster and the person."""
        every = given.variances if isinstance(given.variances, Mapping) and not given.source else {}
        found = [name for name in _TERMS if name in every and name not in interventions]
        if given.subclusters is None:
            if found:
                raise StepwedgeError(
                    f"variances= has one for {found[0]!r}. Pass subclusters=..., how many each cluster has."
                )
            return NONE, given
        if not found:
            raise StepwedgeError(
                "subclusters= needs their variances. In place of any sd=, correlations or fit, pass variances= with "
                "'subcluster' or 'subcluster_period' or both, the cluster's and, for a Gaussian outcome, 'residual'."
            )
        count = int(between("subclusters", whole_number("subclusters", given.subclusters, 1), 1, MAX_SUBCLUSTERS))
        variances = {name: between(f"variances[{name!r}]", every[name], 0, 1e100) for name in found}
        others = {name: value for name, value in every.items() if name not in found}
        return cls(count, variances), replace(given, variances=others)

    @property
    def terms(self) -> dict[str, str]:
        """The random term that fits each variance."""
        return {name: _TERMS[name] for name in self.variances}

    def covariance(self, periods: int) -> FloatArray:
        """Periods × periods: of one subcluster's effects."""
        return self.variances.get("subcluster", 0.0) + self.variances.get("subcluster_period", 0.0) * np.eye(periods)

    def draw(self, subcluster: IntArray, period: IntArray, rng: np.random.Generator) -> FloatArray:
        """Each row's effect."""
        effects = np.zeros(len(period))
        for name, variance in self.variances.items():
            keys = subcluster if name == "subcluster" else subcluster * (period.max() + 1) + period
            distinct, which = np.unique(keys, return_inverse=True)
            effects += rng.normal(0, np.sqrt(variance), len(distinct))[which]
        return effects


NONE = Subclusters(1, {})
