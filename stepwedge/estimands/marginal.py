"""The standardised mean under each condition, and the marginal effects that compare them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray
from stepwedge.errors import StepwedgeError, one_of
from stepwedge.estimands.categories import of_categories
from stepwedge.estimands.risks import of_risk
from stepwedge.estimands.standardising import Standardiser, of_mean
from stepwedge.families.cox import Cox
from stepwedge.families.family import Family
from stepwedge.families.links import IDENTITY, LOG, LOGIT, Link
from stepwedge.families.ordinal import Ordinal
from stepwedge.formula.effects import Effect
from stepwedge.inference.estimates import Estimates
from stepwedge.inference.wald import exponentiated, t_quantile

_SCALES = {"difference": IDENTITY, "ratio": LOG, "odds_ratio": LOGIT}  # each measure is a difference on one

# For each family whose outcome has no mean: from a fit and `at=`, what is standardised in its place.
_STANDARDISERS: dict[type[Family], Callable[[Estimates, Any], Standardiser]] = {Ordinal: of_categories, Cox: of_risk}


def _standardiser(estimates: Estimates, at: Any) -> Standardiser:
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
    values, in_beta, in_theta = np.hsplit(stacked, [1, 1 + len(found.estimates.solution.beta)])
    terms = [term for term, means in by_term.items() for _ in means]
    table = found.estimates.of_function(terms, values[:, 0], in_beta, in_theta, level)
    return table.assign(**{name: list(labels) * len(by_term) for name, labels in found.labels.items()})


def marginal_effects(estimates: Estimates, measure: str, exposure: Any, level: float, at: Any = None) -> pd.DataFrame:
    """Ratios come exponentiated, with their standard errors on the log scale."""
    scale = _SCALES[one_of("marginal", measure, _SCALES)]
    table = _answer(estimates, at, lambda found: _differences(found, measure, exposure, level), level)
    return exponentiated(table) if scale.gives_ratios else table


def _on_scale(means: FloatArray, scale: Link) -> FloatArray:
    return np.hstack([scale.linear(means[:, :1]), means[:, 1:] / scale.slope(means[:, :1])])


def _differences(found: Standardiser, measure: str, exposure: Any, level: float) -> pd.DataFrame:
    """One fit's, on the measure's own scale."""
    scale, are_risks, by_term = _SCALES[measure], found.scale == LOGIT, {}
    if scale == LOGIT and not are_risks:
        raise StepwedgeError("marginal='odds_ratio' needs family='binomial'. Use 'difference' or 'ratio'.")
    for effect in found.estimates.model.effects:
        treated, control = _treated(found, effect, exposure), _control(found, effect)
        means = np.column_stack([treated[:, 0], control[:, 0]])
        is_outside = ~((means > 0) & ((means < 1) | (not are_risks))).all(axis=1)
        if (scale.gives_ratios or are_risks) and is_outside.any():
            one, other = means[is_outside.argmax()]
            raise StepwedgeError(
                f"marginal={measure!r} is not defined, as the means are {one:.3g} and {other:.3g}: a ratio "
                "needs means above 0, and a probability must lie within 0 to 1."
            )
        by_term[effect.name] = _on_scale(treated, scale) - _on_scale(control, scale)
    return _table(found, by_term, level)


def margins(estimates: Estimates, exposure: Any, level: float, at: Any = None) -> pd.DataFrame:
    """Intervals are symmetric on the logit scale for risks and the log scale for rates, and so stay in range."""
    table = _answer(estimates, at, lambda found: _means(found, exposure, level), level)
    scale = _standardiser(estimates, _times(at)[0]).scale
    with np.errstate(all="ignore"):
        centre = scale.linear(means := table.estimate.to_numpy())
        margin = t_quantile(table.df, level) * table.std_error / scale.slope(means)
        table = table.assign(conf_low=scale.mean(centre - margin), conf_high=scale.mean(centre + margin))
    if not (is_inside := np.isfinite(centre)).all():
        at_fault = table.iloc[is_inside.argmin()]
        raise StepwedgeError(
            f"The mean under {at_fault.term} is {at_fault.estimate:.3g}, which is at or beyond the end of its range, "
            "so it has no interval. Use the family's usual link, or simpler terms."
        )
    return table.drop(columns=["statistic", "p_value"])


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
