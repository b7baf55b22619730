"""A plan in words, for the summary and for a protocol."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stepwedge.errors import counted, joined, listing
from stepwedge.families.links import IDENTITY
from stepwedge.planning.design import naming
from stepwedge.planning.design.diagram import extent
from stepwedge.planning.power import aims, methods, model_words
from stepwedge.planning.power.plan import Plan
from stepwedge.planning.power.precision import Test
from stepwedge.planning.power.time_prior import prior_in_words
from stepwedge.planning.scenario.assumptions import CORRELATIONS, Caution, Source
from stepwedge.planning.scenario.scenario import Scenario
from stepwedge.present.text import number

LABELS = {
    "sd": "total standard deviation",
    "icc": "within-period ICC",
    "cv": "coefficient of variation between clusters",
    "cac": "cluster autocorrelation",
    "iac": "individual autocorrelation",
    "decay": "share of correlation kept per period",
    "dispersion": "dispersion",
    "size_cv": "coefficient of variation of cluster sizes",
}
_SPELT_OUT = {name: LABELS[name] for name in ("cac", "iac")} | {"decay": "share kept per period"}


def labels(scenario: Scenario) -> dict[str, str]:
    """In continuous time the correlation fades within a period too."""
    return LABELS | {"icc": "ICC of people who arrive together"} if scenario.given.recruitment else LABELS


def figure(value: float) -> str:
    """An input, as it was typed."""
    value = float(value)
    return f"{value:,.0f}" if value % 1 == 0 and abs(value) < 1e12 else f"{value:.4g}"


def percent(power: float) -> str:
    return "over 99.9%" if power > 0.999 else f"{power:.1%}"


def _named(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} {figure(value)}" for name, value in values.items())


def sizes(plan: Plan) -> str:
    cells = plan.scenario.sizes[plan.scenario.sizes > 0]
    unequal = f" on average ({figure(cells.min())} to {figure(cells.max())})" if np.ptp(cells) else ""
    if plan.scenario.given.size_cv is not None:
        unequal = unequal or " on average"
    unobserved = plan.scenario.sizes.size - len(cells)
    gaps = f", with {counted(unobserved, 'cluster-period')} unobserved" if unobserved else ""
    if plan.scenario.variation.cv is not None:
        events = (plan.scenario.sizes * plan.scenario.baseline).sum() / len(cells)
        units = "1 person or unit" if plan.n == 1 else f"{figure(plan.n)} people or units"
        return (
            f"{units} of person-time per cluster-period{unequal}, for a mean count of {figure(events)} per "
            f"cluster-period under control{gaps}"
        )
    people = "1 person" if plan.n == 1 else f"{figure(plan.n)} people"
    about = "" if plan.scenario.given.size_cv is None else "about "
    count, cell = plan.scenario.variation.subclusters.count, "cluster-period"
    if plan.scenario.given.subclusters:
        people, cell = f"{counted(count, 'subcluster')} in each cluster and {people}", "subcluster-period"
    return f"{people} per {cell}{unequal}, {about}{counted(count * cells.sum(), 'measurement')} in all{gaps}"


def sampling(scenario: Scenario) -> str:
    if not scenario.variation.is_cohort:
        return "different people in each period"
    return f"an open cohort with {100 * scenario.churn:.3g}% churn" if scenario.churn else "a closed cohort"


def outcome(scenario: Scenario) -> str:
    family = scenario.family
    words = f"{family.outcome} outcome"
    return words if family.link == IDENTITY or family.is_survival else f"{words} with the {family.link.name} link"


def estimator(scenario: Scenario, name: str) -> str:
    if name == "within_cluster":
        return "the within-cluster estimator"
    if name == "maximum_likelihood":
        return "maximum likelihood"
    if scenario.family.is_survival:
        return "a marginal Cox model"
    if scenario.variation.conditional:
        return "a generalised linear mixed model"
    if scenario.variation.cv is not None:
        return "generalised estimating equations (weighted by the assumed covariance)"
    gee = not scenario.family.is_normal or scenario.family.link != IDENTITY
    return "generalised estimating equations" if gee else "generalised least squares"


def dependence(scenario: Scenario) -> str:
    if scenario.kendall is None:
        return model_words.random_part(scenario)
    within, between = map(figure, scenario.kendall)
    return f"Kendall's tau {within} within a period and {between} between periods"


def test(chosen: Test, clusters: int | None) -> str:
    df = "clusters - 2" if chosen.df == "clusters" and not clusters else f"{chosen.degrees_of_freedom(clusters or 0):g}"
    reference = "the normal distribution" if df == "inf" else f"the t distribution on {df} degrees of freedom"
    sides = "one" if chosen.hypothesis.side else "two"
    return f"a {sides}-sided test at the {100 * chosen.alpha:g}% level, using {reference}"


def inputs(scenario: Scenario, listed: list[str]) -> str:
    """The variances or correlations and the baseline, less those that vary between rows."""
    given, baseline, parts = scenario.given, scenario.baseline, []
    if given.baseline is not None:
        observed = scenario.layout.pattern.observed_periods
        mean = "hazard" if scenario.family.is_survival else "mean"
        if np.ptp(baseline[observed]):
            periods = "period" if observed.all() else "observed period"
            parts.append(f"control {mean}s {listing(map(figure, baseline[observed]), 30)} by {periods}")
        else:
            parts.append(f"control {mean} {figure(baseline[observed][0])}")
    stated = given.given("sd", *CORRELATIONS, "dispersion", "size_cv")
    parts.append(_named({labels(scenario)[name]: value for name, value in stated.items() if name not in listed}))
    if scenario.variation.cv is not None:
        parts.append("each cluster's rate is a multiple of the mean rate, and its counts vary about that")
    if given.source and given.source.observed:
        iccs = {name: value for name, value in (given.source.iccs or {}).items() if not np.isnan(value)}
        named = {_SPELT_OUT.get(name, name.replace("_", "-")): value for name, value in iccs.items()}
        parts.append(f"observed-scale correlations {_named(named)}" if iccs else "")
    elif given.variances is not None:
        scale = f", on the {scenario.family.link.name} scale" if scenario.variation.conditional else ""
        named = {model_words.component(scenario, key): value for key, value in given.variances.items()}
        parts.append(_named(named) + scale)
    if given.source and given.source.inflation > 1:
        parts.append(f"a variance inflated {number(given.source.inflation)} times")
    return "; ".join(filter(None, parts)) + (f" ({_origin(given.source)})" if given.source else "")


def _origin(source: Source) -> str:
    words = ["variation as in an earlier trial's fit"]
    if source.step:
        words.append(f"with periods of {source.step}")
    if source.covariates:
        words.append(f"after adjusting for {listing(source.covariates, 30)}")
    return ", ".join(words)


def cautions(scenario: Scenario) -> tuple[Caution, ...]:
    return scenario.given.source.cautions if scenario.given.source else ()


def estimand(plan: Plan, index: int) -> str:
    return plan.scenario.layout.effects[index].describe(plan.scenario.given.exposure)


def _target(plan: Plan, index: int) -> str:
    term = f" for {plan.terms[index]}" if len(plan.scenario.truths) > 1 else ""
    change = f", which is {words}" if (words := aims.change(plan, index)) else ""
    return f"{percent(plan.power[index])} power {aims.aim(plan, index)}{term} ({estimand(plan, index)}){change}"


def _with_t(plan: Plan) -> str:
    if not plan.wants_t:
        return ""
    whose = [f" for {term}" for term in plan.terms] if len(plan.terms) > 1 else [""]
    return (
        f"With so few clusters the analysis is likely to use the t distribution, on {plan.n_clusters - 2} degrees of "
        f"freedom, and the power is then {joined([percent(each) + term for each, term in zip(plan.with_t, whose)])}."
    )


def _percentiles(plan: Plan) -> list[str]:
    whose = [f" for {term}" for term in plan.terms] if len(plan.terms) > 1 else [""]
    return (
        [
            f"The 10th and 90th percentiles of the power{term} are {percent(low)} and {percent(high)}."
            for term, low, high in zip(whose, *plan.percentiles.values())
        ]
        if plan.percentiles
        else []
    )


def _curves(plan: Plan) -> list[str]:
    sentences = []
    for effect in plan.scenario.layout.effects:
        given = plan.scenario.given.effect
        if callable(given[effect.name] if isinstance(given, Mapping) else given):
            values = listing((figure(plan.scenario.truths[effect.name].at(time)) for time in effect.observed), 30)
            sentences.append(f"The effect of {effect.name} was taken as {values} at successive exposure times.")
    return sentences


def _saving(plan: Plan, index: int) -> str:
    scenario, term = plan.scenario, f" for {plan.terms[index]}" if len(plan.terms) > 1 else ""
    power, needed = (plan.without_prior[name][index] for name in ("power_without_prior", "n_without_prior"))
    saving = "even 1,000 times the size would not make up for it"
    if np.isfinite(needed):
        more = (needed - plan.n) * (scenario.sizes > 0).sum() * scenario.variation.subclusters.count
        units = "measurements" if scenario.variation.cv is None else "people or units of person-time"
        saving = f"the same power would need a mean size of {needed:,.1f}, or {more:,.0f} more {units} in all"
    return f"Without the prior, the power{term} would be {percent(power)}, and {saving}."


def time_prior(plan: Plan, opening: str = "") -> str:
    """What the prior is, and what it saves."""
    if plan.scenario.given.priors is None:
        return ""
    return (
        f"{opening}{prior_in_words(plan.scenario.layout, plan.scenario.given.priors)}. The power is averaged over time "
        f"effects drawn from it. {' '.join(_saving(plan, index) for index in range(len(plan.terms)))}"
    )


def bias_note(plan: Plan) -> str:
    index = int(np.abs(plan.bias).argmax())
    return (
        f"Under these assumptions the analysis is biased: its estimate for {plan.terms[index]} averages "
        f"{number(plan.precision.expected[index])} where the effect is {number(plan.effects[index])}. "
        f"The power is its chance of rejecting {'the margin' if plan.test.hypothesis.null else 'no effect'}, bias "
        "included."
    )


def protocol(plan: Plan, name: str, solved: str | None, target: float | None) -> str:
    """What CONSORT's item 7a asks for."""
    scenario = plan.scenario
    smallest = {"n": "cluster-period size", "clusters": "number of clusters in these proportions", "effect": "effect"}
    if scenario.given.subclusters:
        smallest["n"] = "subcluster-period size"
    if plan.test.hypothesis.null:
        smallest["effect"] = "distance from the margin"
    if scenario.given.given("cv"):
        smallest["n"] = "cluster-period size, in whole units of person-time,"
    sentences = [
        f"The trial has {extent(scenario.layout.pattern)}, and measures {sampling(scenario)}: {sizes(plan)}.",
        naming.in_words(scenario.layout.pattern),
        "Each batch has its own time effects." if scenario.layout.has_time_by_batch else "",
        f"This gives {', and '.join(_target(plan, index) for index in range(len(plan.terms)))}, "
        f"in {test(plan.test, plan.n_clusters)}.",
        f"That is the smallest {smallest[solved]} with {100 * target:g}% power." if solved and target else "",
        _with_t(plan),
        aims.wrong_side(plan),
        f"The calculation is for {outcome(scenario)}, analysed by {estimator(scenario, name)} with "
        f"{model_words.fixed_part(scenario)}, under {dependence(scenario)}.",
        f"It assumes: {inputs(scenario, [])}.",
        methods.variance(scenario, name),
        methods.cut_off([plan], name),
        methods.drawn_sizes(plan),
        *_percentiles(plan),
        *_curves(plan),
        time_prior(plan, "The analysis has a prior, "),
        *(caution.fact for caution in cautions(scenario)),
        "These values were treated as known.",
        bias_note(plan) if plan.bias.any() else "",
    ]
    return " ".join(filter(None, sentences))
