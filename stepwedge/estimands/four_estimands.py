"""The four average effects of Fang et al., by model-robust standardisation, with jackknife errors.

Only periods with both conditions count. With m(z) a cell's mean prediction under condition z and w its weight, a
period's mean μ(z) is the w-weighted mean of m(z) over all its cells, plus that of Y − m(z) over those that had z. The
periods are then averaged by their total weights.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import BoolArray, FloatArray, symmetric_power
from stepwedge.engines.model import Model
from stepwedge.engines.sizes import Size
from stepwedge.engines.solution import Parameters, Solution
from stepwedge.errors import StepwedgeError, listing, warn
from stepwedge.estimands.marginal import checked_scale
from stepwedge.families.links import Link
from stepwedge.inference.estimates import Estimates, Wald
from stepwedge.inference.refits import inestimable_in
from stepwedge.inference.wald import exponentiated, t_table

ESTIMANDS = ("participant", "cluster", "period", "cluster_period")
_COINCIDE = 1e-10  # of the effect's own variance: what rounding leaves of a difference between estimands
_ARBITRARY = 0.01  # of a standard error: what a coefficient that has no estimate may move a replicate by


@dataclass(frozen=True)
class Cells:
    """Arrays are clusters × the periods that have both conditions, and zero where there is nobody."""

    model: Model
    is_contrasted: BoolArray  # (periods of the calendar,)
    sizes: FloatArray
    is_treated: BoolArray

    @classmethod
    def of(cls, model: Model) -> "Cells":
        trial, name = model.trial, model.effects[0].name
        sizes, treated = (_totals(model, each) for each in (1.0, trial.rows.exposure[name] > 0))
        if (is_mixed := (treated > 0) & (treated < sizes)).any():
            raise StepwedgeError(
                f"Cluster {trial.clusters[is_mixed.any(axis=1).argmax()]} has both conditions in one period, and "
                "estimands() compares whole cluster-periods. Label that period as a transition."
            )
        both = (treated.sum(axis=0) > 0) & ((sizes - treated).sum(axis=0) > 0)
        if not both.any():
            raise StepwedgeError("No period has both conditions, so estimands() has nothing to compare. Use effect().")
        if sizes.max() == 1 and not (trial.roles.size or model.formula.has_totals):
            raise StepwedgeError(
                "Each cluster-period is one row, so estimands() cannot tell how many people it has. Fit people's own "
                "rows, or their means (not totals) with size= naming the number of people."
            )
        return cls(model, both, sizes[:, both], treated[:, both] > 0)

    def means(self, values: FloatArray) -> FloatArray:
        return _totals(self.model, values)[:, self.is_contrasted] / np.maximum(self.sizes, np.finfo(float).tiny)

    def predicted(self, parameters: Parameters, is_kept: BoolArray) -> list[FloatArray]:
        """m(0) and m(1), averaged over the random effects. m(1) is at the exposure times that the period had."""
        model, effect, rows = self.model, self.model.effects[0], self.model.trial.rows

        def under(exposure: int) -> FloatArray:
            moved = rows.under({effect.name: exposure})
            linear = model.linear_predictor(parameters.beta, moved)
            variances = model.random.row_variances(moved)(parameters.theta)
            means = model.family.link.population_mean(np.where(np.isinf(linear), 0.0, linear), variances)
            return self.means(np.where(np.isinf(linear), linear > 0, means))

        if not effect.by_exposure:
            return [under(0), under(1)]
        people = np.array([_totals(model, rows.exposure[effect.name] == s) for s in effect.observed])
        kept = people[:, is_kept].sum(axis=1)
        shares = _shares(np.where(kept.any(axis=0), kept, people.sum(axis=1)), axis=0)[:, self.is_contrasted]
        return [under(0), np.sum([under(s) * of for s, of in zip(effect.observed, shares) if of.any()], axis=0)]

    def standardised(self, parameters: Parameters, is_kept: BoolArray) -> FloatArray:
        """μ(0) and μ(1) for each estimand, (2, 4), from these clusters."""
        n = self.sizes * is_kept[:, None]
        weights = np.array([n, _shares(n, axis=1), _shares(n, axis=0), _shares(1.0 * (n > 0), axis=0)])
        y, of_periods, found = self.means(self.model.response.mean), _shares(weights.sum(axis=1), axis=1), []
        for condition, m in enumerate(self.predicted(parameters, is_kept)):
            correction = (_shares(weights * (self.is_treated == condition), axis=1) * (y - m)).sum(axis=1)
            found.append((of_periods * ((_shares(weights, axis=1) * m).sum(axis=1) + correction)).sum(axis=1))
        return np.array(found)

    def lacks_a_condition(self, is_kept: BoolArray) -> BoolArray:
        """Which periods these clusters have only one condition in."""
        sizes = self.sizes[is_kept]
        treated = (sizes * self.is_treated[is_kept]).sum(axis=0)
        return (treated == 0) | (treated == sizes.sum(axis=0))


def _totals(model: Model, values: Any) -> FloatArray:
    """Over the people of each cell, (clusters, periods of the calendar)."""
    shape = len(model.trial.clusters), len(model.trial.calendar.labels)
    return np.bincount(model.trial.cells, model.response.people * values, shape[0] * shape[1]).reshape(shape)


def _shares(weights: FloatArray, axis: int) -> FloatArray:
    """Summing to 1 along an axis, or all zero."""
    return weights / np.maximum(weights.sum(axis=axis, keepdims=True), np.finfo(float).tiny)


def _scale(estimates: Estimates, marginal: Any) -> Link:
    """The measure's, for a fit that the method is for."""
    model, scale = estimates.model, checked_scale(marginal, estimates.model)
    if not estimates.has_tests:
        raise StepwedgeError(
            "estimands() corrects a model by a jackknife, which a posterior has not. Use method='mixed'."
        )
    if model.family.is_survival or model.family.is_ordinal:
        raise StepwedgeError(
            f"estimands() averages cluster-periods' means, which {model.family.outcome} outcome has not. Fit a binary "
            "outcome made from it, or use effect(marginal=)."
        )
    if len(model.trial.roles.treatments) > 1:
        raise StepwedgeError("estimands() compares two conditions. Fit one intervention, on the rows with no other.")
    if not (blocks := model.random.blocks).allow_sandwich:
        raise StepwedgeError(
            f"The jackknife of estimands() cannot rest on {blocks.in_words}. Use simpler random terms."
        )
    Size.of(model).require_leaving_out()
    return scale


def _jackknifed(solution: Solution, scale: Link) -> tuple[FloatArray, FloatArray]:
    """The four estimates on the measure's scale, and their covariance from the whole procedure without each block."""
    cells, blocks, count = Cells.of(solution.model), solution.model.random.blocks, solution.n_blocks

    def effects(parameters: Parameters, is_kept: BoolArray) -> FloatArray:
        with np.errstate(all="ignore"):
            control, treated = scale.linear(cells.standardised(parameters, is_kept))
        if not np.isfinite(treated - control).all():
            raise StepwedgeError(
                "A standardised mean, of the trial or of it without one cluster, is outside the range in which this "
                "ratio is defined. Use marginal='difference'."
            )
        return treated - control

    estimates, replicates = effects(solution.parameters, blocks.of_cluster >= 0), []
    thin, root = np.zeros(cells.sizes.shape[1], bool), symmetric_power(solution.bread, 0.5, floor=0.0)
    slack = np.zeros((count, len(estimates)))  # how each replicate moves with coefficients that its refit has lost
    for block in range(count):
        index = blocks.clusters(np.delete(np.arange(count), block)[None])
        refit, is_kept = solution.estimator.refit(solution.units, index, solution.start), blocks.of_cluster != block
        if not refit.converged[0]:
            raise StepwedgeError(f"The refit without {blocks.named(block)} did not converge. Try a simpler model.")
        replicates.append(effects(refit.parameters[0], is_kept))
        thin |= cells.lacks_a_condition(is_kept)
        if (lost := inestimable_in(refit, root)[0]).any():
            step = lost[(longest := lost.diagonal().argmax())] / np.sqrt(lost[longest, longest])
            moved = replace(refit.parameters[0], beta=refit.parameters[0].beta + step)
            slack[block] = np.abs(effects(moved, is_kept) - replicates[-1])
    covariance = np.cov(np.transpose(replicates)) * (count - 1) ** 2 / count
    if (is_arbitrary := (slack > _ARBITRARY * np.sqrt(covariance.diagonal())).any(axis=1)).any():
        raise StepwedgeError(
            f"The jackknife of estimands() has no estimate without {blocks.named(int(is_arbitrary.argmax()))}, which "
            "alone informs a term that its predictions need. Use simpler terms, such as a constant effect with no "
            "interaction: the estimands stay the same."
        )
    if thin.any():
        periods = np.array(solution.model.trial.calendar.texts)[cells.is_contrasted][thin]
        warn(
            f"In period {listing(periods)}, one {blocks.noun} alone has one of the conditions. Where the jackknife "
            "leaves it out, that mean is the model's prediction with no correction, so the error rests on the model."
        )
    return estimates, covariance


def four_estimands(estimates: Estimates, marginal: Any, level: float) -> pd.DataFrame:
    scale = _scale(estimates, marginal)

    def table(fit: Estimates) -> pd.DataFrame:
        values, covariance = _jackknifed(fit.solution, scale)
        terms, df = [fit.model.effects[0].name] * len(values), np.full(len(values), fit.solution.n_blocks - 1.0)
        return t_table(terms, values, np.sqrt(np.diag(covariance)), df, level).assign(estimand=ESTIMANDS)

    found = estimates.answer(table, level)
    found = exponentiated(found) if scale.gives_ratios else found
    found.attrs["inference"] = f"a jackknife of the whole procedure, over {estimates.model.random.blocks.in_words}"
    found.attrs["measure"] = f"marginal {marginal.replace('_', ' ')}"
    return found


def informative_size(estimates: Estimates, marginal: Any) -> pd.DataFrame:
    """The F test that all four are equal, in the directions in which they can differ. A pool's are its first fit's."""
    scale, directions = _scale(estimates, marginal), list[FloatArray]()

    def wald(fit: Estimates) -> Wald:
        values, covariance = _jackknifed(fit.solution, scale)
        if not directions:
            differences = np.diff(np.eye(len(values)), axis=0)
            sizes, vectors = np.linalg.eigh(differences @ covariance @ differences.T)
            directions.extend(vectors.T[sizes > _COINCIDE * covariance.max()] @ differences)
        if not directions:
            raise StepwedgeError("With these sizes the four estimands coincide, so there is nothing to test.")
        rows = np.array(directions)
        return Wald(rows @ values, rows @ covariance @ rows.T, 1.0, fit.solution.n_blocks - 1.0)

    return estimates.joint(wald)
