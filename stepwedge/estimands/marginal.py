"""The standardised mean under each condition, and the marginal effects that compare them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray
from stepwedge.errors import StepwedgeError, one_of
from stepwedge.estimands.categories import of_categories
from stepwedge.estimands.drawn_means import in_draws
from stepwedge.estimands.risks import of_risk
from stepwedge.estimands.standardising import Standardiser, of_mean
from stepwedge.families.cox import Cox
from stepwedge.families.family import Family
from stepwedge.families.links import IDENTITY, LOG, LOGIT, Link
from stepwedge.families.ordinal import Ordinal
from stepwedge.formula.effects import Effect
from stepwedge.inference.estimates import Estimates
from stepwedge.inference.posterior import PosteriorEstimates

_SCALES = {"difference": IDENTITY, "ratio": LOG, "odds_ratio": LOGIT}  # each measure is a difference on one

# For each family whose outcome has no mean: from a fit and `at=`, what is standardised in its place.
_STANDARDISERS: dict[type[Family], Callable[[Estimates, Any], Standardiser]] = {Ordinal: of_categories, Cox: of_risk}


def _standardiser(estimates: Estimates, at: Any) -> Standardiser:
    if isinstance(estimates, PosteriorEstimates):
        return in_draws(estimates, at)
    return _STANDARDISERS.get(type(estimates.model.family), of_mean)(estimates, at)


def _answer(estimates: Estimates, at: Any, table: Callable[[Standardiser], pd.DataFrame], level: float) -> pd.DataFrame:
    """Each time of a list is taken on its own, so that its error does not depend on which others were asked for."""

    def at_one(time: Any) -> pd.DataFrame:
        return estimates.answer(lambda fit: table(_standardiser(fit, time)), level)

    return pd.concat(map(at_one, _times(at)), ignore_index=True)


def _times(at: Any) -> list[Any]:
    at = at.tolist() if isinstance(at, np.ndarray | pd.Series) else at
    return list(at) if isinstance(at, list | tuple | range) and at else [at]


def _treated(found: Standardiser, effect: Effect, exposure: Any) -> FloatArray:
    rows = found.estimates.model.trial.rows
    return np.mean([found.means(rows.under({effect.name: s}, p)) for s, p in effect.points(exposure)], axis=0)


def _control(found: Standardiser, effect: Effect) -> FloatArray:
    rows = found.estimates.model.trial.rows
    return np.mean([found.means(rows.under(None, period)) for period in effect.periods], axis=0)


def _table(found: Standardiser, by_term: dict[str, FloatArray], level: float) -> pd.DataFrame:
    """A row for each term and point, from arrays like those of `Standardiser.means`."""
    stacked = np.vstack(list(by_term.values()))
    table = found.table([term for term, means in by_term.items() for _ in means], stacked, level)
    return table.assign(**{name: list(labels) * len(by_term) for name, labels in found.labels.items()})


def scale_of(measure: str) -> Link:
    return _SCALES[one_of("marginal", measure, _SCALES)]


def marginal_effects(estimates: Estimates, measure: str, exposure: Any, level: float, at: Any = None) -> pd.DataFrame:
    """Ratios are on the log scale."""
    return _answer(estimates, at, lambda found: _differences(found, measure, exposure, level), level)


def _differences(found: Standardiser, measure: str, exposure: Any, level: float) -> pd.DataFrame:
    """One fit's, on the measure's own scale."""
    scale, are_risks, by_term = scale_of(measure), found.scale == LOGIT, {}
    if scale == LOGIT and not are_risks:
        raise StepwedgeError("marginal='odds_ratio' needs family='binomial'. Use 'difference' or 'ratio'.")
    for effect in found.estimates.model.effects:
        treated, control = _treated(found, effect, exposure), _control(found, effect)
        means = np.column_stack([found.values(treated), found.values(control)])
        is_outside = ~((means > 0) & ((means < 1) | (not are_risks))).all(axis=1)
        if (scale.gives_ratios or are_risks) and is_outside.any():
            one, other = means[is_outside.argmax()]
            raise StepwedgeError(
                f"marginal={measure!r} is not defined, as the means are {one:.3g} and {other:.3g}: a ratio "
                "needs means above 0, and a probability must lie within 0 to 1."
            )
        by_term[effect.name] = found.on_scale(treated, scale) - found.on_scale(control, scale)
    return _table(found, by_term, level)


def margins(estimates: Estimates, exposure: Any, level: float, at: Any = None) -> pd.DataFrame:
    table = _answer(estimates, at, lambda found: _means(found, exposure, level), level)
    return _standardiser(estimates, _times(at)[0]).as_margins(table, level).drop(columns=["statistic", "p_value"])


def _means(found: Standardiser, exposure: Any, level: float) -> pd.DataFrame:
    """Effects by calendar time are means over different periods, and then each has a control of its own."""
    effects = found.estimates.model.effects
    by_term: dict[str, FloatArray] = {}
    share_control = all(effect.periods == effects[0].periods for effect in effects)
    for effect in effects:
        if not by_term or not share_control:
            is_plain = share_control and "control" not in found.estimates.model.trial.roles.treatments
            by_term["control" if is_plain else f"control for {effect.name}"] = _control(found, effect)
        by_term[effect.name] = _treated(found, effect, exposure)
    return _table(found, by_term, level)
