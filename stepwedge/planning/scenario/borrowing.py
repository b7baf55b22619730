"""`variances=fit`: a fitted trial's variances or correlations become the next trial's assumptions."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from stepwedge.analysis import Analysis
from stepwedge.covariance.covariance import unordered
from stepwedge.covariance.icc import with_residual
from stepwedge.engines.engine import Offers
from stepwedge.errors import StepwedgeError, listing, warn
from stepwedge.families import family_of
from stepwedge.families.family import Family
from stepwedge.families.gaussian import Gaussian
from stepwedge.inference.icc.table import correlations_of, icc_estimates
from stepwedge.planning.design.frames import dated_step
from stepwedge.planning.scenario import cautions
from stepwedge.planning.scenario.assumptions import CORRELATIONS, Assumptions, Caution, Source
from stepwedge.planning.scenario.baseline import read_baseline
from stepwedge.planning.scenario.layout import Layout
from stepwedge.planning.scenario.rates import is_poisson
from stepwedge.trial.table import in_formula


def borrow(fit: Analysis, given: Assumptions, layout: Layout) -> Assumptions:
    """With the fit replaced by what it says. The family, the link, the model and the baseline default to its own."""
    solution, family = fit.solution, fit.family
    gaussian = family.is_normal
    if Offers.POSTERIOR in fit.engine.offers:
        raise StepwedgeError(
            "variances= cannot be a posterior, as a plan takes one value of each variance. Pass the medians as a dict, "
            "dict(fit.variance_components()[['term', 'estimate']].values), or a fit with method='mixed'."
        )
    if clash := given.given(*CORRELATIONS, *(["sd"] if gaussian else [])):
        raise StepwedgeError(
            f"variances= is a fit, which already settles {next(iter(clash))}=. Leave one out; to vary the fit's "
            "figures, pass those of fit.icc() in place of variances=."
        )
    if family.is_ordinal or given.is_ordinal:
        raise StepwedgeError(
            "With family='ordinal', variances= cannot be a fit. Give sw.simulate or sw.evaluate the fit's "
            "variance_components() as a dict, and the categories' probabilities as baseline=."
        )
    if solution.why_no_icc:
        raise StepwedgeError(
            "The fit in variances= is GEE on means, which has no ICC to give a plan. Fit the people's own rows, or "
            "these means by a mixed model."
        )
    _check_terms(fit)
    planned = _planned_family(given, layout, family)
    names, iccs = _new_names(fit, layout), icc_estimates(solution)
    changes: dict[str, Any] = {"family": planned.name}
    source, found = _described(fit, iccs), list(cautions.cautions(fit, layout, iccs))
    if Offers.WORKING_CORRELATION in fit.engine.offers:
        arguments, clipped = _working_correlations(iccs)
        changes |= {"variances": None, **arguments}
        found += clipped
        if gaussian and planned.is_normal:
            changes["sd"] = float(np.sqrt(solution.scale))
    else:
        components = _components(fit)
        changes["variances"] = {_renamed(key, names): value for key, value in components.items()}
        paired = {old: names[old] for old in fit.trial.roles.treatments if old in names}
        if len(paired) > 1 and any(_renamed(key, paired) != key for key in components):
            found.append(cautions.paired(paired))
        if not gaussian:
            source = replace(source, observed=correlations_of(solution, "observed").scale)
        elif not planned.is_normal:
            source = replace(source, observed=with_residual(0.0))
    if given.model is None and not layout.formula.bars:
        _check_interventions(fit, names, layout)
        changes["model"] = fit.model_name
        if fit.model_name is None:
            typed = {old: in_formula(new) for old, new in names.items()}
            source = replace(source, bars=_renamed(" + ".join(fit.model.random.texts), typed))
    if planned.name == family.name:
        changes["link"] = family.link.name if given.link is None else given.link
        if planned.is_count and given.dispersion is None:
            source = replace(source, inflation=_inflation(fit, iccs))
            changes["dispersion"] = float(solution.dispersion) if planned.has_dispersion else None
        elif planned.dispersion_is_scale and given.dispersion is None:
            changes["dispersion"] = _squared_cv(fit)
    elif is_poisson(planned) and given.dispersion is None:
        found.append(cautions.other_family(family))
    if given.baseline is None:
        changes["baseline"] = _control_mean(fit) if _shares_scale(fit, planned) else None
    elif planned.is_count and family.is_count:
        mean = _control_mean(fit)
        variance = _inflation(fit, iccs) * float(family.variance(np.array(mean), solution.dispersion))
        baseline = read_baseline(given.baseline, planned, layout.pattern.observed.shape[1])
        found += cautions.other_mean(mean, float(baseline.mean()), iccs.get("within_period", 0.0), variance)
    for caution in found:
        warn(str(caution))
    return replace(given, **changes, source=replace(source, cautions=tuple(found)))


def _planned_family(given: Assumptions, layout: Layout, fitted: Family) -> Family:
    """With its usual link."""
    if given.family is not None or layout.formula.has_totals:
        return family_of(given.family, None, layout.formula.written_with)
    return fitted.usual() if given.sd is None else Gaussian.usual()


def _described(fit: Analysis, iccs: dict[str, float]) -> Source:
    model, roles = fit.model, fit.trial.roles
    used = dict.fromkeys(name for term in model.formula.terms for factor in term for name in factor.variables)
    covariates = tuple(name for name in used if name not in (roles.period, *roles.treatments))
    return Source(iccs=iccs, covariates=covariates, step=dated_step(model.trial.calendar))


def _inflation(fit: Analysis, iccs: dict[str, float]) -> float:
    """A count's total variance over its family's. A mixed model's family gives only that within a person or cluster."""
    if Offers.WORKING_CORRELATION in fit.engine.offers:
        return max(fit.solution.scale, 1.0)
    return max(1 / (1 - iccs.get("within_period", 0.0)) / (1 - iccs.get("iac", 0.0)), 1.0)


def _squared_cv(fit: Analysis) -> float:
    """Of an outcome under control, over all clusters: (1 + φ) exp(σ²) − 1, where its random effects' variance is σ²."""
    if Offers.WORKING_CORRELATION in fit.engine.offers:
        return fit.solution.scale
    variances = fit.model.random.row_variances(fit.trial.rows.under())(fit.solution.theta)
    return float((1 + fit.solution.dispersion) * np.mean(np.exp(variances)) - 1)


def _shares_scale(fit: Analysis, planned: Family) -> bool:
    """Whether the fit's mean can be the plan's, as a linear model's of a binary outcome can be a binary plan's."""
    response, fitted = fit.model.response, fit.family
    if not fitted.is_normal or planned.is_normal:
        return planned.name == fitted.name
    lowest, highest = planned.mean_range
    possible = (response.mean >= lowest) & (response.mean <= highest)
    return bool(possible.all() and (not cautions.is_transformed(fit) or (response.mean % 1 == 0).all()))


def _check_terms(fit: Analysis) -> None:
    """A plan has people in clusters, and nothing else."""
    roles = fit.trial.roles
    for term in fit.model.random.terms:
        if term.grouping.spans_clusters or term.drifts:
            raise StepwedgeError(
                f"The fit in variances= has {term.text}, which a plan cannot borrow. To allow for it, give sw.evaluate "
                "the variances as a dict, with any hospitals= and clinicians=. Otherwise fit again without that term."
            )
        if term.grouping.columns not in ((), (roles.individual,)):
            raise StepwedgeError(
                f"The fit in variances= has groups within its clusters, {term.text}, and a plan has only people. "
                f"If they are people, fit again with individual={term.grouping.columns[-1]!r}; otherwise without them."
            )
        if any(part.variables - {roles.period, *roles.treatments} for part in term.matrix.terms):
            raise StepwedgeError(
                f"The fit in variances= has a random slope on a covariate, {term.text}, and a plan has no covariates. "
                "Fit it again without that slope."
            )


def _check_interventions(fit: Analysis, names: dict[str, str], layout: Layout) -> None:
    """An intervention whose effect varies between clusters must be one of the plan's."""
    for term in fit.model.random.terms:
        for name in fit.trial.roles.treatments:
            varies = term.matrix.using(name).any() or name in term.grouping.conditions
            if varies and names.get(name, name) not in layout.pattern.names:
                raise StepwedgeError(
                    f"In the fit in variances=, the effect of {name!r} varies between clusters, and the design has "
                    f"only {listing(layout.pattern.names)}. Give variances= as a dict, with the design's names."
                )


def _new_names(fit: Analysis, layout: Layout) -> dict[str, str]:
    """The fit's columns, by their names in the plan."""
    roles, planned = fit.trial.roles, layout.pattern.names
    names = {roles.cluster: "cluster", roles.period: "period", str(roles.individual): "individual"}
    matched = len(roles.treatments) == len(planned) and not set(roles.treatments) & set(planned)
    return names | (dict(zip(roles.treatments, planned)) if matched else {})


def _renamed(text: str, names: dict[str, str]) -> str:
    words = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    return re.sub(rf"`?(?<![\w.])({words})(?![\w.])`?", lambda match: names[match[1]], text)


def _components(fit: Analysis) -> dict[str, float]:
    solution, calendar = fit.solution, fit.trial.calendar
    covariances = fit.model.random.covariance.covariances
    values = fit.model.random.covariance.components(solution.theta, solution.scale)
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
        if origin and ("cov(cluster, slope)" not in values or len(covariances) > 1):
            raise StepwedgeError(
                "The fit's random slope is on a time that does not start at 1, as a plan's does. "
                "Fit it again with the periods numbered 1, 2, 3, ..."
            )
        values = {
            key: value * step if key in covariances and "slope" in unordered(key) else value
            for key, value in values.items()
        }
        values["slope"] = slope * step**2
        if origin:
            values["cluster"] += 2 * origin * shared + origin**2 * slope
            values["cov(cluster, slope)"] += step * origin * slope
    return values | ({"residual": solution.scale} if Offers.LINEAR_THEORY in fit.engine.offers else {})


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


def _control_mean(fit: Analysis) -> float:
    """The mean outcome under control."""
    response, rows = fit.model.response, fit.trial.rows
    control = ~np.any([exposure > 0 for exposure in rows.exposure.values()], axis=0)
    return float(np.average(response.mean, weights=response.people * (control | ~control.any())))
