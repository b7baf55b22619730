"""The cumulative-link model with independent rows, as polr fits it: the marginal model, and the mixed one's start."""

from dataclasses import dataclass, replace

import numpy as np

from stepwedge._arrays import FloatArray, IntArray, symmetric_power, times, transposed
from stepwedge.engines.model import Model, Sample
from stepwedge.engines.ordinal.thresholds import Cuts, with_thresholds
from stepwedge.engines.panel import Panel
from stepwedge.engines.separation import AT_LIMIT, Words, in_the_limit, unbounded_direction
from stepwedge.engines.solution import Parameters, Refits, Start
from stepwedge.errors import StepwedgeError, listing
from stepwedge.families.links import LOGIT
from stepwedge.families.ordinal import Ordinal
from stepwedge.trial.columns import quoted_label

_MOST_STEPS, _MOST_HALVINGS = 60, 30
_LAST_GAIN = 1e-10  # in log-likelihood; under separation it leaves a probability within 1e-6 of its limit
_ROUNDING = 1e-12  # of the log-likelihood
_NO_INFORMATION = 1e-10  # in observations: what rounding leaves of a direction that a refit's rows lack
_INVOLVED = 1e-6  # a coefficient's move along a separating direction that is more than rounding


def _at_an_end(model: Model) -> Words:
    highest = f"I({model.formula.response[0].tree.text} == {quoted_label(model.response.categories[-1])})"
    return Words(
        "only the lowest category, or only the highest,",
        f"Use simpler terms, or compare the shares in a category, as in {highest}, with family='gaussian'.",
        "the thresholds",
    )


@dataclass(frozen=True)
class Independent:
    family: Ordinal
    n_categories: int

    def summarise(self, sample: Sample) -> Panel:
        return Panel.of(sample, self.family, merge=True)

    def at(self, rows: Panel, beta: FloatArray) -> tuple[FloatArray, Cuts]:
        return times(rows.x, beta[:, None]) + rows.offset, Cuts.of(rows, beta, self.n_categories)

    def log_likelihood(self, rows: Panel, beta: FloatArray) -> FloatArray:
        linear, cuts = self.at(rows, beta)
        return (rows.trials * self.family.log_likelihood(linear, rows.y, cuts.values)[0]).sum(axis=(1, 2))

    def _derivatives(self, rows: Panel, beta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each cluster's score and observed information, in each fit."""
        linear, cuts = self.at(rows, beta)
        slopes = self.family.in_cuts(linear, cuts.values)
        in_cuts = rows.trials * slopes[0]
        return cuts.total(in_cuts) - times(transposed(rows.x), in_cuts.sum(axis=0)), cuts.information(rows, slopes)[0]

    def refit(self, units: Panel, index: IntArray, start: Start) -> Refits:
        """By Newton's method with step halving, which the concave likelihood suits (Pratt 1981)."""
        rows, beta = units.batch(index), np.tile(start.parameters.beta, (len(index), 1))
        with np.errstate(all="ignore"):
            best = self.log_likelihood(rows, beta)
            for _ in range(_MOST_STEPS):
                scores, information = (
                    np.nan_to_num(each, posinf=0, neginf=0) for each in self._derivatives(rows, beta)
                )
                bread = symmetric_power(information.sum(axis=1), -1, floor=_NO_INFORMATION)
                step = times(bread, scores.sum(axis=1))
                if (is_done := (step * scores.sum(axis=1)).sum(axis=1) < _LAST_GAIN).all():
                    break
                step[is_done] = 0
                for _ in range(_MOST_HALVINGS):
                    reached = self.log_likelihood(rows, beta + step)
                    if (is_better := reached >= best - _ROUNDING * np.abs(best)).all():
                        break
                    step[~is_better] /= 2
                beta, best = np.where(is_better[:, None], beta + step, beta), np.where(is_better, reached, best)
        influences, parameters = scores @ bread, Parameters.of(beta, np.zeros((len(beta), 0)))
        robust = transposed(influences) @ influences
        return Refits(parameters, robust, information.sum(axis=1), is_done & np.isfinite(best))

    def contributions(self, units: Panel, parameters: Parameters) -> tuple[FloatArray, FloatArray]:
        scores, information = self._derivatives(units.batch(None), parameters.beta[None])
        return scores[0], information[0]

    def effects(self, sample: Sample, units: Panel, parameters: Parameters) -> tuple[FloatArray, None]:
        return np.zeros((len(units), 0)), None

    def fit(self, units: Panel) -> Refits:
        """From the thresholds that give all the rows together their shares."""
        x, trials = units.x[units.is_row], units.trials[units.is_row]
        counts = np.bincount(np.rint(units.y[units.is_row]).astype(np.intp), trials, self.n_categories)
        cuts = self.family.link.linear(np.cumsum(counts)[:-1] / counts.sum())
        beta = np.linalg.lstsq(x.T @ x, x.T @ (-cuts[0] - units.offset[units.is_row]), rcond=None)[0]
        beta[len(beta) - len(cuts) + 1 :] = cuts[1:] - cuts[0]
        return self.refit(units, np.arange(len(units))[None], Start(Parameters.of(beta, np.zeros(0))))


def _separating_direction(units: Panel, logistic: Independent, beta: FloatArray) -> FloatArray | None:
    """A direction in which no row's upper cut falls or lower cut rises, against its η, and some move without end."""
    rows = units.batch(None)
    linear, cuts = logistic.at(rows, beta[None])
    below, above = logistic.family.distribution(cuts.values - linear)[:2]
    is_finite = cuts.places % logistic.n_categories > 0
    if not (suspect := np.stack([below[0], above[1]])[is_finite] < AT_LIMIT).any():
        return None
    signed = np.stack([rows.x - cuts.columns(0), cuts.columns(1) - rows.x])[is_finite]
    return unbounded_direction(signed, suspect)


def without_separation(model: Model) -> tuple[Model, Panel, Refits]:
    """The model with its thresholds and without any separated rows, its units, and its fit under independence."""
    assert isinstance(model.family, Ordinal)
    count, full = len(model.response.categories), with_thresholds(model)
    own, logistic = Independent(model.family, count), Independent(Ordinal(LOGIT), count)
    units = own.summarise(full.sample)
    fit = logistic.fit(replace(units, offset=0 * units.offset))
    if (direction := _separating_direction(units, logistic, fit.parameters.beta[0])) is not None:
        if (np.abs(direction[model.basis.shape[1] :]) > _INVOLVED).any():
            is_moved = np.abs(full.shown_rows @ direction) > _INVOLVED
            raise StepwedgeError(
                f"{listing(map(repr, np.array(full.coefficients.names)[is_moved].tolist()))} cannot be estimated "
                f"because of separation: the formula's terms divide the rows into some whose {model.response.name!r} "
                f"is never above a category, and others in which it is never below. {_at_an_end(model).way_out}"
            )
        full = with_thresholds(in_the_limit(model, direction[: model.basis.shape[1]], _at_an_end(model)))
        units = own.summarise(full.sample)
    elif own == logistic and not units.offset.any():
        return full, units, fit
    return full, units, own.fit(units)
