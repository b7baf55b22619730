"""The effect and the hypothesis, in the table and in words."""

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.families.gaussian import Gaussian
from stepwedge.families.links import IDENTITY
from stepwedge.planning.power.plan import Plan
from stepwedge.planning.scenario.hypothesis import NO_EFFECT, as_reported


def _control(plan: Plan) -> float:
    return float(plan.scenario.baseline[plan.scenario.layout.pattern.observed_periods].mean())


def restated(plan: Plan) -> dict[str, FloatArray]:
    """The effects as ratios, and as means under treatment, where those say more than the effects do."""
    family, columns = plan.scenario.family, {}
    with np.errstate(over="ignore"):
        if family.link.gives_ratios:
            columns["ratio"] = np.exp(plan.effects)
        if family != Gaussian(IDENTITY) or plan.scenario.given.treated is not None:
            columns["treated"] = family.link.mean(family.link.linear(np.array(_control(plan))) + plan.effects)
    return columns


def _name(plan: Plan) -> str:
    return plan.scenario.family.effect_name


def change(plan: Plan, index: int) -> str:
    """Such as "a risk of 12% against 20% under control"."""
    scenario, treated = plan.scenario, restated(plan).get("treated")
    if treated is None or not plan.effects[index]:
        return ""
    means = _control(plan), treated[index]
    before, after = (f"{100 * mean:.3g}%" if scenario.family.is_binary else f"{mean:.4g}" for mean in means)
    noun = "risk" if scenario.family.is_binary else "hazard" if scenario.family.is_survival else "mean"
    varies = np.ptp(scenario.baseline[scenario.layout.pattern.observed_periods])
    average = " (the average over the periods)" if varies else ""
    where = " in a cluster whose random effects are zero" if scenario.variation.conditional else ""
    return f"a {noun} of {after} against {before} under control{average}{where}"


def claim(plan: Plan) -> str:
    return plan.test.hypothesis.claim(plan.scenario.family)


def aim(plan: Plan, index: int) -> str:
    """What the power is for."""
    size = as_reported(plan.effects[index], plan.scenario.family)
    if plan.test.hypothesis.null or wrong_side(plan):
        return f"to conclude that {claim(plan)}, if it is truly {size}"
    return f"to detect {'an' if _name(plan)[0] in 'aeiou' else 'a'} {_name(plan)} of {size}"


def margin_scale(plan: Plan, solved: str | None) -> str:
    """Beside two means, or with no effect given, a margin is easily taken for a difference of means or for a ratio."""
    link, null = plan.scenario.family.link, plan.test.hypothesis.null
    if (plan.scenario.given.treated is None and solved != "effect") or link == IDENTITY or not null:
        return ""
    beside = "With solve='effect'" if solved == "effect" else "Beside treated="
    said = f"{beside}, null={null:g} is on the {link.name} scale, so the test is to show that {claim(plan)}."
    if link.gives_ratios:
        way_out = "its logarithm" if solved == "effect" else "ratio= in place of treated="
        said += f" For a margin that is a ratio, pass {way_out}."
    if not (plan.scenario.family.is_survival or plan.scenario.variation.conditional):
        said += " For a margin that is a difference of means, pass link='identity'."
    return said


def wrong_side(plan: Plan) -> str:
    """Empty, unless an effect is one that the test is not meant to find."""
    hypothesis = plan.test.hypothesis
    if hypothesis == NO_EFFECT or not (holds := hypothesis.holds(plan.effects)).any():
        return ""
    effect = plan.effects[holds.argmax()]
    size = as_reported(effect, plan.scenario.family)
    term = f" for {plan.terms[holds.argmax()]}" if len(holds) > 1 else ""
    place = "on the margin" if np.isclose(effect, hypothesis.null) else "on the wrong side of the margin"
    return (
        f"The assumed {_name(plan)}{term}, {size}, is {place}: the test is to show that "
        f"{claim(plan)}, so its power is the chance of a false conclusion."
    )
