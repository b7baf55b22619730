"""A Cox fit whose β covers the cumulative baseline hazards Λ(t) at one time, so that every standard error does.

The error in Λ(t) is ∫dM/S₀ − (∫x̄dΛ)'(β̂ − β), where S₀ is the risk set's total. The first part is the score of a column
that is 1/S₀ up to t. With that column in z, a change δ in β changes Λ(t) by (∫z dΛ)'δ, for z at x = 0.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.engines.coefficients import Coefficients
from stepwedge.engines.cox.baseline import Baseline
from stepwedge.engines.cox.episodes import Episodes
from stepwedge.engines.cox.marginal import Marginal
from stepwedge.engines.cox.risk_sets import scaled
from stepwedge.engines.cox.widening import widened, within_strata
from stepwedge.engines.solution import Refits, Solution, Start
from stepwedge.errors import StepwedgeError


def with_cumulative_hazards(solution: Solution, baseline: Baseline, time: float) -> tuple[Solution, FloatArray]:
    """The wider solution and, in its β, the gradient of each stratum's log Λ(t)."""
    model, fitted, x = solution.model, baseline.fitted, baseline.units.x
    steps, among_ties = fitted.steps * (baseline.event_times <= time), fitted.risk.among_ties
    g, varies = within_strata(baseline, among_ties(steps) / among_ties(np.ones(len(steps))))
    total = baseline.by_stratum(steps)
    shares = steps / np.where(total > 0, total, np.inf)[baseline.event_strata]
    in_x = -baseline.by_stratum(scaled(fitted.means(x), shares))
    gradient = np.hstack([in_x, np.eye(len(total)), np.diag(baseline.by_stratum(g * shares))[:, varies]])

    wide, own, joint = widened(solution, baseline, g, x[:, :0], varies), model.coefficients, solution.joint_covariance
    names = [*own.names, *(f"early[{number + 1}]" for number in np.flatnonzero(varies))]
    named = Coefficients.of_columns(names, np.r_[~own.is_shown, varies[varies]])
    log_hazards = baseline.log_cumulative(time, for_population=True) - in_x @ solution.beta[: x.shape[1]]
    refitter: Any = _Refitter(baseline.estimator, time, in_x, log_hazards, wide.information.sum(axis=0))
    rank = len(solution.beta)
    return replace(
        wide,
        model=replace(model, basis=model.basis[:, : x.shape[1]]).with_coefficients(named),
        estimator=refitter,
        covariance=wide.bread,
        joint_covariance=None if joint is None else linalg.block_diag(wide.bread, joint[rank:, rank:]),
    ), gradient


@dataclass(frozen=True)
class _Refitter:
    """For resampling. A stratum's coefficient in a refit is the relative change in Λ(t), less the part that β makes."""

    estimator: Marginal
    time: float
    in_x: FloatArray  # (strata, p) the gradient of log Λ(t)
    log_hazards: FloatArray  # (strata,) the full fit's log Λ(t) − in_x β
    information: FloatArray  # the full fit's

    def _changes(self, baseline: Baseline) -> FloatArray:
        log_hazards = baseline.log_cumulative(self.time, for_population=True)
        log_hazards -= self.in_x @ baseline.parameters.beta[: self.in_x.shape[1]]
        return np.expm1(log_hazards - np.where(np.isfinite(self.log_hazards), self.log_hazards, 0))

    def refit(self, units: Episodes, index: IntArray, start: Start) -> Refits:
        fits, (strata, p) = self.estimator.refit(units, index, start), self.in_x.shape
        beta, information = np.zeros((len(index), len(self.information))), np.array([self.information] * len(index))
        beta[:, :p], information[:, :p], information[:, :, :p] = fits.parameters.beta[:, :p], 0, 0
        information[:, :p, :p] = fits.information[:, :p, :p]
        for each in np.flatnonzero(fits.converged):
            own = self.estimator.resampled(units, index[each][index[each] >= 0])
            if len(np.unique(own.stratum)) < strata:
                raise StepwedgeError(
                    "A refit that lacks some cluster has nobody in one of the strata, and so no risk there. Use "
                    "with_inference(se='cr2')."
                )
            beta[each, p : p + strata] = self._changes(Baseline.at(self.estimator, own, fits.parameters[each]))
        return replace(fits, parameters=replace(fits.parameters, beta=beta), information=information)
