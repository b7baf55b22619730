"""`variances=fit`: a fitted trial's variances or correlations become the next trial's assumptions."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from stepwedge.covariance.icc import with_residual
from stepwedge.errors import StepwedgeError, warn
from stepwedge.formula.expressions import as_typed
from stepwedge.inference.iccs import correlations_of, icc_estimates
from stepwedge.planning.assumptions import CORRELATIONS, Assumptions, Source
from stepwedge.planning.layout import Layout
from stepwedge.results.fit import Fit


def borrow(given: Assumptions, layout: Layout) -> Assumptions:
    """With the fit replaced by what it says. The family, the link, the model and the baseline default to its own."""
    fit: Fit = given.variances
    solution, family = fit._solution, fit._method.family
    gaussian = family.name == "gaussian"
    if clash := given.given(*CORRELATIONS, *["sd"] * gaussian):
        raise StepwedgeError(
            f"variances= is a fit, which already settles {next(iter(clash))}=. Leave one out; to vary the fit's "
            "figures, pass those of fit.icc() by hand."
        )
    if not solution.record.converged:
        warn("The fit in variances= did not converge, so do not rely on its variances.")
    _check_rows(fit)
    planned = given.family or ("binomial" if len(layout.formula.response) == 2 else None)
    planned = planned or (family.name if given.sd is None else "gaussian")
    names, iccs = _new_names(fit, layout), icc_estimates(solution)
    changes: dict[str, Any] = {"family": planned}
    source = Source(iccs=iccs)
    if fit._method.is_gee:
        changes |= {"variances": None, **_working_correlations(fit, iccs)}
        changes |= {"sd": float(np.sqrt(solution.scale))} if gaussian and planned == "gaussian" else {}
    else:
        changes["variances"] = {_renamed(key, names): value for key, value in _components(fit).items()}
        if not gaussian:
            source = replace(source, observed=correlations_of(solution, "observed").scale)
        elif planned != "gaussian":
            source = replace(source, observed=with_residual(0.0))
    if given.model is None and not layout.formula.bars:
        changes["model"] = fit._name
        bars = " + ".join(fit._model.random.texts) * (fit._name is None)
        source = replace(source, bars=_renamed(bars, {old: as_typed(new) for old, new in names.items()}))
    if planned == family.name:
        changes["link"] = given.link or family.link
        if planned in ("poisson", "negative_binomial") and given.dispersion is None:
            # A mixed model's variance function is that within a cluster, and the plan's is the total.
            inflation = solution.scale if fit._method.is_gee else 1 / (1 - iccs.get("within_period", 0.0))
            source = replace(source, inflation=max(inflation / (1 - iccs.get("iac", 0) * (not fit._method.is_gee)), 1))
            changes["dispersion"] = float(solution.dispersion) if planned == "negative_binomial" else None
    if given.baseline is None and (planned == family.name or gaussian):
        changes["baseline"] = _control_mean(fit)
    return replace(given, **changes, source=source)


def _check_rows(fit: Fit) -> None:
    """A plan has people in clusters, and nothing else."""
    person = (fit._model.trial.roles.individual,)
    for term in fit._model.random.terms:
        if term.grouping.columns not in ((), person):
            raise StepwedgeError(
                f"The fit in variances= has groups within its clusters, {term.text}, and a plan has only people. "
                f"If they are people, fit again with individual={term.grouping.columns[-1]!r}; otherwise without them."
            )
    if fit._model.formula.offsets:
        warn(
            "The fit in variances= has an offset, and its correlations are those of whole rows. So n= counts rows "
            "like the fit's, and baseline= is the mean of such a row."
        )


def _new_names(fit: Fit, layout: Layout) -> dict[str, str]:
    """The fit's columns, by their names in the plan."""
    roles, planned = fit._model.trial.roles, layout.pattern.names
    names = {roles.cluster: "cluster", roles.period: "period", str(roles.individual): "individual"}
    matched = len(roles.treatments) == len(planned) and not set(roles.treatments) & set(planned)
    return names | (dict(zip(roles.treatments, planned)) if matched else {})


def _renamed(text: str, names: dict[str, str]) -> str:
    words = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    return re.sub(rf"`?(?<![\w.])({words})(?![\w.])`?", lambda match: names[match[1]], text)


def _components(fit: Fit) -> dict[str, float]:
    solution, calendar = fit._solution, fit._model.trial.calendar
    values = fit._model.random.covariance.components(solution.parameters, solution.scale)
    if "slope" in values:
        # The fit's time is origin + step × t, where the plan's t is 1, 2, 3, ...
        step = float((calendar.linear[-1] - calendar.linear[0]) / calendar.elapsed[-1])
        origin, slope = float(calendar.linear[0]) - step, values["slope"]
        shared = values.get("cov(cluster, slope)", 0.0)
        if origin and ("cov(cluster, slope)" not in values or sum(key.startswith("cov(") for key in values) > 1):
            raise StepwedgeError(
                "The fit's random slope is on a time that does not start at 1, as a plan's does. "
                "Fit it again with the periods numbered 1, 2, 3, ..."
            )
        values = {
            key: value * step if key.startswith("cov(") and "slope" in key else value for key, value in values.items()
        }
        values["slope"] = slope * step**2
        if origin:
            values["cluster"] += 2 * origin * shared + origin**2 * slope
            values["cov(cluster, slope)"] += step * origin * slope
    return values | ({"residual": solution.scale} if fit._method.is_linear else {})


def _working_correlations(fit: Fit, iccs: dict[str, float]) -> dict[str, float]:
    """GEE's correlations as arguments. Unlike variances, they can be estimated outside their range."""
    found = {"icc": iccs.get("within_period"), **{name: iccs.get(name) for name in ("cac", "iac", "decay")}}
    found["cac"] = None if "decay" in iccs else found["cac"]
    arguments = {name: float(np.nan_to_num(value, nan=1.0)) for name, value in found.items() if value is not None}
    for name, value in arguments.items():
        if not 0 <= value <= 1:
            arguments[name] = float(value > 1)
            warn(f"The fit's {name} is {value:.3g}, which no trial can have. The plan takes {arguments[name]:g}.")
    return arguments


def _control_mean(fit: Fit) -> float:
    """The mean outcome under control."""
    response, rows = fit._model.response, fit._model.trial.rows
    control = ~np.any([exposure > 0 for exposure in rows.exposure.values()], axis=0)
    return float(np.average(response.mean, weights=response.size * (control | ~control.any())))
