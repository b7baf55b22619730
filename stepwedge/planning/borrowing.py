"""`variances=fit`: a fitted trial's variances or correlations become the next trial's assumptions."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from stepwedge.covariance.icc import with_residual
from stepwedge.engines.families import Family
from stepwedge.engines.method import resolve_family
from stepwedge.errors import StepwedgeError, listing, warn
from stepwedge.inference.iccs import correlations_of, icc_estimates
from stepwedge.planning import cautions
from stepwedge.planning.assumptions import CORRELATIONS, Assumptions, Caution, Source
from stepwedge.planning.baseline import read_baseline
from stepwedge.planning.frames import dated_step
from stepwedge.planning.layout import Layout
from stepwedge.planning.rates import COUNTS
from stepwedge.results.fit import Fit
from stepwedge.trial.table import in_formula


def borrow(given: Assumptions, layout: Layout) -> Assumptions:
    """With the fit replaced by what it says. The family, the link, the model and the baseline default to its own."""
    fit: Fit = given.variances
    solution, family = fit._solution, fit._method.family
    gaussian = family.name == "gaussian"
    if clash := given.given(*CORRELATIONS, *["sd"] * gaussian):
        raise StepwedgeError(
            f"variances= is a fit, which already settles {next(iter(clash))}=. Leave one out; to vary the fit's "
            "figures, pass those of fit.icc() in place of variances=."
        )
    _check_terms(fit)
    planned = _planned_family(given, layout, family.name)
    names, iccs = _new_names(fit, layout), icc_estimates(solution)
    changes: dict[str, Any] = {"family": planned}
    source, found = _described(fit, iccs), list(cautions.cautions(fit, layout, iccs))
    if fit._method.is_gee:
        arguments, clipped = _working_correlations(iccs)
        changes |= {"variances": None, **arguments}
        found += clipped
        if gaussian and planned == "gaussian":
            changes["sd"] = float(np.sqrt(solution.scale))
    else:
        components = _components(fit)
        changes["variances"] = {_renamed(key, names): value for key, value in components.items()}
        paired = {old: names[old] for old in fit._model.trial.roles.treatments if old in names}
        if len(paired) > 1 and any(_renamed(key, paired) != key for key in components):
            found.append(cautions.paired(paired))
        if not gaussian:
            source = replace(source, observed=correlations_of(solution, "observed").scale)
        elif planned != "gaussian":
            source = replace(source, observed=with_residual(0.0))
    if given.model is None and not layout.formula.bars:
        _check_interventions(fit, names, layout)
        changes["model"] = fit._name
        if fit._name is None:
            typed = {old: in_formula(new) for old, new in names.items()}
            source = replace(source, bars=_renamed(" + ".join(fit._model.random.texts), typed))
    if planned == family.name:
        changes["link"] = family.link if given.link is None else given.link
        if planned in COUNTS and given.dispersion is None:
            source = replace(source, inflation=_inflation(fit, iccs))
            changes["dispersion"] = float(solution.dispersion) if planned == "negative_binomial" else None
    elif planned == "poisson" and given.dispersion is None:
        found.append(cautions.other_family(family.name))
    if given.baseline is None:
        changes["baseline"] = _control_mean(fit) if _shares_scale(fit, planned) else None
    elif planned in COUNTS and family.name in COUNTS:
        mean = _control_mean(fit)
        variance = _inflation(fit, iccs) * float(family.variance(np.array(mean), solution.dispersion))
        baseline = read_baseline(given.baseline, Family(planned, "log"), layout.pattern.observed.shape[1])
        found += cautions.other_mean(mean, float(baseline.mean()), iccs.get("within_period", 0.0), variance)
    for caution in found:
        warn(str(caution))
    return replace(given, **changes, source=replace(source, cautions=tuple(found)))


def _planned_family(given: Assumptions, layout: Layout, fitted: str) -> str:
    if given.family is not None or len(layout.formula.response) == 2:
        return resolve_family(given.family, None, layout.formula).name
    return fitted if given.sd is None else "gaussian"


def _described(fit: Fit, iccs: dict[str, float]) -> Source:
    model, roles = fit._model, fit._model.trial.roles
    used = dict.fromkeys(name for term in model.formula.terms for factor in term for name in factor.variables)
    covariates = tuple(name for name in used if name not in (roles.period, *roles.treatments))
    return Source(iccs=iccs, covariates=covariates, step=dated_step(model.trial.calendar))


def _inflation(fit: Fit, iccs: dict[str, float]) -> float:
    """A count's total variance over its family's. A mixed model's family gives only that within a person or cluster."""
    if fit._method.is_gee:
        return max(fit._solution.scale, 1.0)
    return max(1 / (1 - iccs.get("within_period", 0.0)) / (1 - iccs.get("iac", 0.0)), 1.0)


def _shares_scale(fit: Fit, planned: str) -> bool:
    """Whether the fit's mean can be the plan's, as a linear model's of a binary outcome can be a binary plan's."""
    response, fitted = fit._model.response, fit._method.family.name
    if fitted != "gaussian" or planned == "gaussian":
        return planned == fitted
    highest = 1 if planned == "binomial" else np.inf
    possible = (response.mean >= 0) & (response.mean <= highest)
    return bool(possible.all() and (not cautions.is_transformed(fit) or (response.mean % 1 == 0).all()))


def _check_terms(fit: Fit) -> None:
    """A plan has people in clusters, and nothing else."""
    roles = fit._model.trial.roles
    for term in fit._model.random.terms:
        if term.grouping.columns not in ((), (roles.individual,)):
            raise StepwedgeError(
                f"The fit in variances= has groups within its clusters, {term.text}, and a plan has only people. "
                f"If they are people, fit again with individual={term.grouping.columns[-1]!r}; otherwise without them."
            )
        if any(block.variables - {roles.period, *roles.treatments} for block in term.matrix.blocks):
            raise StepwedgeError(
                f"The fit in variances= has a random slope on a covariate, {term.text}, and a plan has no covariates. "
                "Fit it again without that slope."
            )


def _check_interventions(fit: Fit, names: dict[str, str], layout: Layout) -> None:
    """An intervention whose effect varies between clusters must be one of the plan's."""
    for term in fit._model.random.terms:
        for name in fit._model.trial.roles.treatments:
            varies = term.matrix.using(name).any() or name in term.grouping.conditions
            if varies and names.get(name, name) not in layout.pattern.names:
                raise StepwedgeError(
                    f"In the fit in variances=, the effect of {name!r} varies between clusters, and the design has "
                    f"only {listing(layout.pattern.names)}. Give variances= as a dict, with the design's names."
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
        if not np.allclose(calendar.linear - calendar.linear[0], step * calendar.elapsed):
            raise StepwedgeError(
                "The fit's random slope is on a time whose periods differ in length, and a plan's do not. "
                "Fit it again with the periods numbered 1, 2, 3, ..."
            )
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


def _working_correlations(iccs: dict[str, float]) -> tuple[dict[str, float], list[Caution]]:
    """GEE's correlations as arguments. Unlike variances, they can be estimated outside their range."""
    found = {"icc": iccs.get("within_period"), **{name: iccs.get(name) for name in ("cac", "iac", "decay")}}
    found["cac"] = None if "decay" in iccs else found["cac"]
    arguments = {name: float(np.nan_to_num(value, nan=1.0)) for name, value in found.items() if value is not None}
    clipped = []
    for name, value in arguments.items():
        if not 0 <= value <= 1:
            arguments[name] = float(value > 1)
            fact = f"The earlier fit's {name} is {value:.3g}, which is out of range, so the plan takes {value > 1:d}."
            clipped.append(Caution(fact, "To assume another value, give the correlations in place of variances=."))
    return arguments, clipped


def _control_mean(fit: Fit) -> float:
    """The mean outcome under control."""
    response, rows = fit._model.response, fit._model.trial.rows
    control = ~np.any([exposure > 0 for exposure in rows.exposure.values()], axis=0)
    return float(np.average(response.mean, weights=response.size * (control | ~control.any())))
