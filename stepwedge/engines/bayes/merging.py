"""A stand-in for a likelihood that has many rows in each cell, as it has with a continuous covariate.

Rows of one cell whose linear predictors are close at the posterior's mode are merged into one, at their mean. What that
loses is smooth in β, and is put back as a quadratic. The stand-in is then compared with the likelihood at the draws.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from stepwedge._arrays import FloatArray, numbered, ranks_within
from stepwedge.engines.bayes.coefficient_priors import CoefficientPriors
from stepwedge.engines.bayes.conditional import near_mode
from stepwedge.engines.bayes.likelihoods import Generalised, Likelihood, Quadratic
from stepwedge.engines.panel import Panel
from stepwedge.engines.solution import Parameters

_WIDTH = 0.2  # in the link's units, of the linear predictors that are merged
_WORTH_IT = 3  # times fewer rows
_TOLERANCE = 0.03  # the SD of its error in log-likelihood, which bounds any mean's error in posterior SDs
_AT_MODE = 1e-3  # a gain in deviance
N_COMPARED = 32


@dataclass(frozen=True)
class Merged(Generalised):
    whole: Likelihood
    lost: Quadratic

    def log_lik(self, parameters: Parameters) -> FloatArray:
        return super().log_lik(parameters) + self.lost(parameters.beta)

    def slopes(self, parameters: Parameters) -> tuple[FloatArray, FloatArray]:
        (score, information), lost = super().slopes(parameters), self.lost[0]
        return score + lost.score - lost.information @ (parameters.beta - lost.at), information + lost.information

    def holds_at(self, draws: Parameters) -> bool:
        return bool((self.whole.log_lik(draws) - self.log_lik(draws)).std() < _TOLERANCE)


def merged(whole: Likelihood, priors: CoefficientPriors, start: Parameters) -> Merged | None:
    """None where rows cannot be merged, or too few would be."""
    model = whole.model
    if not isinstance(whole, Generalised) or model.cohort or model.family.has_dispersion:
        return None
    if whole.units.is_row.sum() < _WORTH_IT * len(np.unique(model.trial.cells)) or np.isnan(start.theta).any():
        return None
    if (mode := near_mode(whole, priors, start, _AT_MODE)) is None:
        return None
    units = _fewer_rows(whole.units, mode.at[0], _WIDTH * whole.unit, by_outcome=model.family.is_ordinal)
    if _WORTH_IT * units.is_row.sum() > whole.units.is_row.sum():
        return None
    score, information = replace(whole, units=units).slopes(replace(start, beta=mode.at[0]))
    lost = Quadratic(mode.at, np.zeros(1), mode.score - score, mode.information - information)
    return Merged(model, whole.estimator, units, whole.start, whole.unit, whole, lost)


def _fewer_rows(units: Panel, beta: FloatArray, width: float, *, by_outcome: bool) -> Panel:
    rows, cluster = Panel(*(array[units.is_row] for array in vars(units).values())), np.nonzero(units.is_row)[0]
    group = numbered(cluster)
    for key in (rows.period, *rows.z.T, np.floor((rows.x @ beta + rows.offset) / width), by_outcome * rows.y):
        group = numbered(group * len(group) + numbered(key))
    first, trials = np.unique(group, return_index=True)[1], np.bincount(group, rows.trials)
    mean = sparse.csr_matrix((rows.trials / trials[group], (group, np.arange(len(group)))))
    y = rows.y[first] if by_outcome else np.clip(mean @ rows.y, rows.y.min(), rows.y.max())
    flat = mean @ rows.x, rows.z[first], y, trials, 0 * trials, mean @ rows.offset, rows.period[first], trials > 0
    place = ranks_within(cluster[first])
    padded = [np.zeros((len(units), place.max() + 1, 1, *array.shape[1:]), array.dtype) for array in flat]
    for array, values in zip(padded, flat):
        array[cluster[first], place, 0] = values
    return Panel(*padded)
