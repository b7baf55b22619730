"""The tables of coefficients, of effects and of time effects."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray
from stepwedge.errors import StepwedgeError, flag
from stepwedge.estimands.marginal import checked_scale, marginal_effects
from stepwedge.estimands.measures import exponentiated_measure, is_ratio, log_unit, on_the_link
from stepwedge.estimands.subgroups import Subgroups
from stepwedge.formula.effects import Trend, effect_contrasts
from stepwedge.inference.estimates import Estimates
from stepwedge.inference.null import Null
from stepwedge.inference.wald import exponentiated


def finished(estimates: Estimates, table: pd.DataFrame, exponentiate: bool = False) -> pd.DataFrame:
    """Exponentiated if asked, and naming its inference in `attrs`."""
    model = estimates.model
    if flag("exponentiate", exponentiate):
        if not is_ratio(model) and not model.family.is_normal:
            raise StepwedgeError(
                f"With the {model.family.link.name} link effects are differences. For a ratio, pass marginal='ratio'."
            )
        table = exponentiated(table, log_unit(model))
    table.attrs["inference"] = estimates.describe()
    return table


def coefficients(estimates: Estimates, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
    shown = estimates.model.coefficients.shown
    table = estimates.answer(lambda fit: fit.of_contrasts(shown.names, shown.contrasts, level), level)
    if flag("exponentiate", exponentiate) and (categories := estimates.model.response.categories):
        table = table.iloc[: 1 - len(categories)]  # the thresholds are not ratios
    return finished(estimates, table, exponentiate)


def _effects(estimates: Estimates, level: float, exposure: Any, by: Any) -> pd.DataFrame:
    groups, terms = Subgroups.of(estimates.model, by), [each.name for each in estimates.model.effects]

    def table(people: FloatArray) -> pd.DataFrame:
        return estimates.of_contrasts(terms, effect_contrasts(groups.effects(people), exposure), level, strict=True)

    return groups.stacked(table)


def effect(
    estimates: Estimates,
    level: float = 0.95,
    exponentiate: bool = False,
    exposure: Any = None,
    marginal: Any = None,
    at: Any = None,
    null: Any = None,
    alternative: Any = None,
    by: Any = None,
) -> pd.DataFrame:
    model = estimates.model
    if marginal is None and at is not None:
        raise StepwedgeError("at= is the time at which risks are compared. Add marginal='difference' or 'ratio'.")
    terms = [each.name for each in model.effects]
    Subgroups.of(model, by).require_interaction(is_marginal=marginal is not None)
    if marginal is None:
        question = partial(_effects, level=level, exposure=exposure, by=by)
        margin = Null.of(null, alternative, terms, log_unit(model) if flag("exponentiate", exponentiate) else None)
        table = estimates.against(margin, lambda whole: whole.answer(question, level))
        table = finished(estimates, table, exponentiate)
        table.attrs["measure"] = exponentiated_measure(model) if exponentiate else on_the_link(model)
        return table
    if exponentiate and marginal == "difference":
        raise StepwedgeError("A difference cannot be exponentiated. Use marginal='ratio'.")
    as_ratio = checked_scale(marginal, model).gives_ratios
    margin = Null.of(null, alternative, terms, 1.0 if as_ratio else None)
    table = estimates.against(margin, lambda whole: marginal_effects(whole, marginal, exposure, level, at, by))
    table = finished(estimates, exponentiated(table) if as_ratio else table)
    table.attrs["measure"] = f"marginal {marginal.replace('_', ' ')}"
    return table


def effect_curve(estimates: Estimates, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
    return finished(estimates, estimates.answer(lambda fit: _curves(fit, level), level), exponentiate)


def _curves(estimates: Estimates, level: float) -> pd.DataFrame:
    tables, trial = [], estimates.model.trial
    for each in estimates.model.effects:
        if not each.by_calendar:
            trial.rollouts[each.name].require_exposure("effect_curve()")
        points, contrasts = each.curve()
        table = estimates.of_contrasts([each.name] * len(points), contrasts, level)
        if points[0][1] is None:
            tables.append(table.assign(exposure=[time for time, _ in points]))
        else:
            tables.append(table.assign(exposure=np.nan, period=[trial.calendar.labels[p or 0] for _, p in points]))
    return pd.concat(tables, ignore_index=True)


def time_effects(estimates: Estimates, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
    return finished(estimates, estimates.answer(lambda fit: _times(fit, level), level), exponentiate)


def _times(estimates: Estimates, level: float) -> pd.DataFrame:
    model, calendar = estimates.model, estimates.model.trial.calendar
    periods = model.trial.periods if model.fixed.where(model.fixed.is_time).any() else model.trial.periods[:1]
    rows = Trend(model.fixed, model.response.people, model.trial.roles.period).mean_rows(periods)
    table = estimates.of_contrasts([calendar.texts[period] for period in periods[1:]], rows[1:] - rows[0], level)
    return table.assign(period=[calendar.labels[period] for period in periods[1:]])
