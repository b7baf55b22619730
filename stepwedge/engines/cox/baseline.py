"""A Cox fit's baseline hazards: Breslow's estimate or, with Efron's ties, his, as in R's survfit."""

from dataclasses import dataclass

import numpy as np

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.engines.cox.episodes import Episodes
from stepwedge.engines.cox.frailty import Frailty
from stepwedge.engines.cox.marginal import Marginal
from stepwedge.engines.cox.partial import Partial
from stepwedge.engines.cox.posterior import Posterior
from stepwedge.engines.cox.risk_sets import totals
from stepwedge.engines.solution import Parameters, Solution


@dataclass(frozen=True)
class Baseline:
    """Arrays over events are in the order of `fitted.risk.events`."""

    estimator: Marginal
    units: Episodes
    parameters: Parameters
    fitted: Partial
    frailties: Posterior | None

    @classmethod
    def at(cls, estimator: Marginal, units: Episodes, parameters: Parameters) -> "Baseline":
        if isinstance(estimator, Frailty):
            frailties = estimator.posterior(units, parameters)
            return cls(estimator, units, parameters, frailties.mode.fitted, frailties)
        return cls(estimator, units, parameters, estimator.fitted(units, parameters), None)

    @classmethod
    def of(cls, solution: Solution) -> "Baseline":
        assert isinstance(solution.estimator, Marginal) and isinstance(solution.units, Episodes)
        return cls.at(solution.estimator, solution.units, solution.parameters)

    @property
    def event_times(self) -> FloatArray:
        return self.units.exit[self.fitted.risk.events]

    @property
    def event_strata(self) -> IntArray:
        return self.units.stratum[self.fitted.risk.events]

    def by_stratum(self, values: FloatArray) -> FloatArray:
        """The sum of a value, or a row of values, for each event."""
        return totals(self.event_strata, len(self.estimator.strata)) @ values

    def log_cumulative(self, time: float, *, for_population: bool = False) -> FloatArray:
        """log Λ(t) for η = 0, in each stratum.

        The fit's own steps give each row the frailty exp b̂, at the mode. One that is to be averaged over the frailties'
        whole distribution needs the mean of exp b, about exp(b̂ + v/2), or their variance v would be counted twice.
        """
        fitted, stratum = self.fitted, self.units.stratum
        if for_population and self.frailties:
            fitted = Partial(fitted.risk, fitted.linear + self.frailties.variances / 2)
        centres = np.bincount(stratum, self.estimator.linear(self.units, self.parameters)) / np.bincount(stratum)
        with np.errstate(divide="ignore"):
            return np.log(self.by_stratum(fitted.steps * (self.event_times <= time))) - centres
