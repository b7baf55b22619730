"""The standardised mean under each condition, and the marginal effects that compare them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray
from stepwedge.engines.model import Model
from stepwedge.errors import StepwedgeError, one_of
from stepwedge.estimands.categories import of_categories
from stepwedge.estimands.drawn_means import in_draws
from stepwedge.estimands.risks import of_risk
from stepwedge.estimands.standardising import Standardiser, of_mean
from stepwedge.estimands.subgroups import Subgroups
from stepwedge.families.cox import Cox
from stepwedge.families.family import Family
from stepwedge.families.links import IDENTITY, LOG, LOGIT, Link
from stepwedge.families.ordinal import Ordinal
from stepwedge.formula.effects import Effect
from stepwedge.formula.logarithms import has_logarithm
from stepwedge.inference.estimates import Estimates
from stepwedge.inference.posterior import PosteriorEstimates

_SCALES = {"difference": IDENTITY, "ratio": LOG, "odds_ratio": LOGIT}  # each measure is a difference on one

# For each family whose outcome has no mean: from a fit and `at=`, what is standardised in its place.
_STANDARDISERS: dict[type[Family], Callable[[Estimates, Any], Standardiser]] = {Ordinal: of_categories, Cox: of_risk}


def standardiser(estimates: Estimates, at: Any) -> Standardiser:
    if isinstance(estimates, PosteriorEstimates):
        return in_draws(estimates, at)
    return _STANDARDISERS.get(type(estimates.model.family), of_mean)(estimates, at)


def _answer(
    estimates: Estimates, at: Any, by: Any, table: Callable[[Standardiser, FloatArray], pd.DataFrame], level: float
) -> pd.DataFrame:
    """Each time of a list is taken on its own, so that its error does not depend on which others were asked for."""

    def question(time: Any, fit: Estimates) -> pd.DataFrame:
        return Subgroups.of(fit.model, by).stacked(partial(table, standardiser(fit, time)))

    return pd.concat([estimates.answer(partial(question, time), level) for time in _times(at)], ignore_index=True)


def one_time(at: Any) -> Any:
    if len(times := _times(at)) > 1:
        raise StepwedgeError("A test compares risks at one time. Give at= one number.")
    return times[0]


def _times(at: Any) -> list[Any]:
    at = at.tolist() if isinstance(at, np.ndarray | pd.Series) else at
    return list(at) if isinstance(at, list | tuple | range) and at else [at]


def _treated(found: Standardiser, effect: Effect, exposure: Any, people: FloatArray) -> FloatArray:
    rows = found.estimates.model.trial.rows
    return np.mean([found.means(rows.under({effect.name: s}, p), people) for s, p in effect.points(exposure)], axis=0)


def _control(found: Standardiser, effect: Effect, people: FloatArray) -> FloatArray:
    rows = found.estimates.model.trial.rows
    return np.mean([found.means(rows.under(None, period), people) for period in effect.periods], axis=0)


def _table(found: Standardiser, by_term: dict[str, FloatArray], level: float) -> pd.DataFrame:
    """A row for each term and point, from arrays like those of `Standardiser.means`."""
    stacked = np.vstack(list(by_term.values()))
    table = found.table([term for term, means in by_term.items() for _ in means], stacked, level)
    return table.assign(**{name: list(labels) * len(by_term) for name, labels in found.labels.items()})


def checked_scale(measure: Any, model: Model) -> Link:
    """The scale on which `marginal=` is a difference, if the measure has a meaning for this outcome."""
    scale, family = _SCALES[one_of("marginal", measure, _SCALES)], model.family
    if scale == LOGIT and not (family.is_binary or family.is_ordinal or family.is_survival):
        raise StepwedgeError("marginal='odds_ratio' needs family='binomial'. Use 'difference' or 'ratio'.")
    if scale == LOG and has_logarithm(model.formula.response[0].tree):
        raise StepwedgeError(
            f"The outcome is {model.response.name}, and a ratio of mean logs has no meaning. For the ratio of "
            "geometric means, pass exponentiate=True to effect(), in place of marginal=."
        )
    return scale


def marginal_effects(
    estimates: Estimates, measure: str, exposure: Any, level: float, at: Any = None, by: Any = None
) -> pd.DataFrame:
    """Ratios are on the log scale."""

    def table(found: Standardiser, people: FloatArray) -> pd.DataFrame:
        return _table(found, compared(found, measure, exposure, people), level)

    return _answer(estimates, at, by, table, level)


def compared(found: Standardiser, measure: str, exposure: Any, people: FloatArray) -> dict[str, FloatArray]:
    """One fit's effects on the measure's own scale, by intervention."""
    scale, are_risks, by_term = checked_scale(measure, found.estimates.model), found.scale == LOGIT, {}
    for effect in found.estimates.model.effects:
        treated, control = _treated(found, effect, exposure, people), _control(found, effect, people)
        means = np.column_stack([found.values(treated), found.values(control)])
        is_outside = ~((means > 0) & ((means < 1) | (not are_risks))).all(axis=1)
        if (scale.gives_ratios or are_risks) and is_outside.any():
            one, other = means[is_outside.argmax()]
            raise StepwedgeError(
                f"marginal={measure!r} is not defined, as the means are {one:.3g} and {other:.3g}: a ratio "
                "needs means above 0, and a probability must lie within 0 to 1."
            )
        by_term[effect.name] = found.on_scale(treated, scale) - found.on_scale(control, scale)
    return by_term


def margins(estimates: Estimates, exposure: Any, level: float, at: Any = None, by: Any = None) -> pd.DataFrame:
    table = _answer(estimates, at, by, lambda found, people: _means(found, exposure, people, level), level)
    return standardiser(estimates, _times(at)[0]).as_margins(table, level).drop(columns=["statistic", "p_value"])


def _means(found: Standardiser, exposure: Any, people: FloatArray, level: float) -> pd.DataFrame:
    """Effects by calendar time are means over different periods, and then each has a control of its own."""
    effects = found.estimates.model.effects
    by_term: dict[str, FloatArray] = {}
    share_control = all(effect.periods == effects[0].periods for effect in effects)
    for effect in effects:
        if not by_term or not share_control:
            is_plain = share_control and "control" not in found.estimates.model.trial.roles.treatments
            by_term["control" if is_plain else f"control for {effect.name}"] = _control(found, effect, people)
        by_term[effect.name] = _treated(found, effect, exposure, people)
    return _table(found, by_term, level)
