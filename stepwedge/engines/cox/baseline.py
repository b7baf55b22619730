"""A Cox fit's baseline hazards: Breslow's estimate or, with Efron's ties, his, as in R's survfit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.engines.cox.episodes import Episodes
from stepwedge.engines.cox.frailty import Frailty
from stepwedge.engines.cox.marginal import Marginal
from stepwedge.engines.cox.partial import Partial
from stepwedge.engines.cox.posterior import Posterior
from stepwedge.engines.cox.risk_sets import totals
from stepwedge.engines.solution import Solution
from stepwedge.formula.follow_up import read_strata
from stepwedge.trial.trial import Rows


@dataclass(frozen=True)
class Baseline:
    """Arrays over events are in the order of `fitted.risk.events`."""

    solution: Solution
    estimator: Marginal
    units: Episodes
    fitted: Partial
    frailties: Posterior | None

    @classmethod
    def of(cls, solution: Solution) -> "Baseline":
        estimator, units, parameters = solution.estimator, solution.units, solution.parameters
        assert isinstance(estimator, Marginal) and isinstance(units, Episodes)
        if isinstance(estimator, Frailty):
            frailties = estimator.posterior(units, parameters)
            return cls(solution, estimator, units, frailties.mode.fitted, frailties)
        return cls(solution, estimator, units, estimator.fitted(units, parameters), None)

    @property
    def event_times(self) -> FloatArray:
        return self.units.exit[self.fitted.risk.events]

    @property
    def event_strata(self) -> IntArray:
        return self.units.stratum[self.fitted.risk.events]

    def by_stratum(self, values: FloatArray) -> FloatArray:
        """The sum of a value, or a row of values, for each event."""
        return totals(self.event_strata, len(self.estimator.strata)) @ values

    @cached_property
    def _centres(self) -> FloatArray:
        """What `fitted` has taken from each stratum's η."""
        stratum = self.units.stratum
        return np.bincount(stratum, self.estimator.linear(self.units, self.solution.parameters)) / np.bincount(stratum)

    def log_cumulative(self, time: float, steps: FloatArray) -> FloatArray:
        """log Λ(t) for η = 0 in each stratum, from steps like `fitted`'s; and last −∞, for rows that are in none."""
        with np.errstate(divide="ignore"):
            return np.r_[np.log(self.by_stratum(steps * (self.event_times <= time))) - self._centres, -np.inf]

    def strata_of(self, rows: Rows) -> IntArray:
        """Each row's baseline hazard, or -1 where no event was seen."""
        model = self.solution.model
        level = read_strata(model.formula.strata, model.trial, rows)
        return self.estimator.strata.of_rows(model.fixed.build(rows).piece(), level)
