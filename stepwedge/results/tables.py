"""A fit's tables."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stepwedge.covariance.structures import Kind
from stepwedge.errors import StepwedgeError, flag
from stepwedge.formula.estimands import Dependence, effect_contrasts
from stepwedge.formula.logarithms import has_logarithm
from stepwedge.inference.standardising import marginal_table
from stepwedge.inference.wald import estimates_table, exponentiated, require_log_unit
from stepwedge.results import wording
from stepwedge.results.prediction import predictions

if TYPE_CHECKING:
    from stepwedge.results.fit import Fit


def finished(fit: "Fit", table: pd.DataFrame, exponentiate: bool = False) -> pd.DataFrame:
    """Exponentiated if asked, and naming its inference in `attrs`."""
    if flag("exponentiate", exponentiate):
        if not wording.is_ratio(fit) and fit._method.family.name != "gaussian":
            raise StepwedgeError("With the identity link effects are differences. For a ratio, pass marginal='ratio'.")
        table = exponentiated(table, require_log_unit(wording.log_unit(fit)))
    table.attrs["inference"] = fit._inference.describe()
    return table


def coefficients(fit: "Fit", level: float) -> pd.DataFrame:
    names = fit._model.fixed.names
    return estimates_table(fit._uncertainty, names, np.eye(len(names)), level)


def effect(fit: "Fit", exposure: Any, marginal: str | None, level: float, exponentiate: bool) -> pd.DataFrame:
    if marginal is None:
        terms, contrasts = [each.name for each in fit._effects], effect_contrasts(fit._effects, exposure)
        table = finished(fit, estimates_table(fit._uncertainty, terms, contrasts, level, strict=True), exponentiate)
        measure = wording.exponentiated_measure(fit) if exponentiate else wording.measure(fit)
        measure = f"log {measure}" if wording.is_ratio(fit) and not exponentiate else measure
    elif exponentiate and marginal == "difference":
        raise StepwedgeError("A difference cannot be exponentiated. Use marginal='ratio'.")
    elif marginal == "ratio" and has_logarithm(fit._model.formula.response[0].tree):
        raise StepwedgeError(
            f"The outcome is {fit._model.response.name}, and a ratio of mean logs has no meaning. For the ratio of "
            "geometric means, pass exponentiate=True in place of marginal=."
        )
    else:
        table = finished(fit, marginal_table(fit._uncertainty, fit._effects, marginal, exposure, level))
        measure = f"marginal {marginal.replace('_', ' ')}"
    table.attrs["measure"] = measure
    return table


def effect_curve(fit: "Fit", level: float) -> pd.DataFrame:
    tables, trial = [], fit._model.trial
    for each in fit._effects:
        if not each.by_calendar:
            trial.rollouts[each.name].require_exposure("effect_curve()")
        points, contrasts = each.curve()
        table = estimates_table(fit._uncertainty, [each.name] * len(points), contrasts, level)
        if points[0][1] is None:
            tables.append(table.assign(exposure=[time for time, _ in points]))
        else:
            tables.append(table.assign(exposure=np.nan, period=[trial.calendar.labels[p or 0] for _, p in points]))
    return pd.concat(tables, ignore_index=True)


def time_effects(fit: "Fit", level: float) -> pd.DataFrame:
    model, calendar = fit._model, fit._model.trial.calendar
    periods = model.trial.periods if model.fixed.using(model.trial.roles.period).any() else model.trial.periods[:1]
    time = Dependence(model.fixed, model.response.size, model.trial.roles.period)
    rows = np.array([time.mean_row(0, period) for period in periods])
    table = estimates_table(fit._uncertainty, [calendar.texts[p] for p in periods[1:]], rows[1:] - rows[0], level)
    return table.assign(period=[calendar.labels[period] for period in periods[1:]])


def variance_components(fit: "Fit") -> pd.DataFrame:
    solution, covariance = fit._solution, fit._model.random.covariance
    values = {} if fit._method.is_gee else covariance.components(solution.parameters, solution.scale)
    kinds = dict(zip(covariance.names, covariance.kinds))
    values = {name: value for name, value in values.items() if kinds[name] is not Kind.AUTOCORRELATION}
    if fit._method.is_linear:
        values["residual"] = solution.scale
    spreads = [np.nan if kinds.get(name) is Kind.COVARIANCE else np.sqrt(max(v, 0)) for name, v in values.items()]
    return pd.DataFrame(
        {"term": pd.Series(list(values), dtype=str), "estimate": list(values.values()), "std_dev": spreads}
    )


def glance(fit: "Fit") -> pd.DataFrame:
    solution, method, trial = fit._solution, fit._method, fit._model.trial
    dispersion = solution.dispersion if method.family.name == "negative_binomial" else solution.scale
    if method.family.name == "poisson" and not method.is_gee:
        dispersion = wording.pearson_dispersion(fit)[0]
    row = {
        "nobs": len(trial.rows),
        "n_dropped": trial.n_dropped,
        "n_clusters": len(trial.clusters),
        "n_periods": len(trial.periods),
        "model": fit._name or " + ".join(fit._model.random.texts),
        "method": method.name,
        "family": method.family.name,
        "link": method.family.link,
        "engine": solution.record.engine,
        "se": fit._inference.se,
        "log_lik": solution.log_lik,
        "aic": 2 * (solution.n_parameters - solution.log_lik),
        "bic": np.log(len(trial.rows)) * solution.n_parameters - 2 * solution.log_lik,
        "qic": solution.criteria.get("qic", np.nan),
        "cic": solution.criteria.get("cic", np.nan),
        "dispersion": dispersion,
        "converged": solution.record.converged,
        "singular": solution.singular,
    }
    return pd.DataFrame([row])


def augment(fit: "Fit") -> pd.DataFrame:
    model, table = fit._model, fit._call.data.iloc[fit._model.trial.rows.position].copy()
    fitted, fixed = (predictions(fit._solution, None, random=random, scale="response") for random in (True, False))
    added = {"fitted": fitted, "fitted_fixed": fixed, "residual": model.response.mean - fitted}
    for name, values in added.items():
        while name in table:
            name += "_"
        table[name] = values
    return table
