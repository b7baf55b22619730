"""`sample_size`: the people, the clusters or the effect that a power needs."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.errors import StepwedgeError, one_of, proportion
from stepwedge.planning.design.design import Design
from stepwedge.planning.design.patterns import MAX_CLUSTERS
from stepwedge.planning.power.aims import wrong_side
from stepwedge.planning.power.estimators import estimator_for
from stepwedge.planning.power.growth import smallest_unit
from stepwedge.planning.power.plan import Plan
from stepwedge.planning.power.power import prepare
from stepwedge.planning.power.precision import Test
from stepwedge.planning.power.result import Power
from stepwedge.planning.scenario.assumptions import Assumptions
from stepwedge.planning.scenario.hypothesis import Hypothesis
from stepwedge.planning.scenario.layout import Layout
from stepwedge.planning.scenario.scenario import Scenario, pattern_of
from stepwedge.planning.scenario.sizes import MAX_SIZE

_LEVELLED = 1e-5  # a relative change in variance that moves power by far less than the 0.1% shown
_OVERSHOOT = 1e-9  # so that rounding leaves the power at or above its target
_LAST_STEP = 1e-10  # relative, and smaller than the overshoot
_LEAST_PACE = 1e-3  # ten halvings, after which the effect is at the edge of what the outcome allows


def sample_size(
    design: Design,
    formula: str | None = None,
    *,
    power: float = 0.8,
    solve: str = "n",
    direction: str | None = None,
    alpha: float = 0.05,
    df: str | float = "normal",
    estimator: str = "gls",
    null: float | None = None,
    alternative: str | None = None,
    **assumptions: Any,
) -> Power:
    """The smallest size, number of clusters or effect that gives every intervention the power.

    Parameters
    ----------
    design, formula, alpha, df, estimator, null, alternative, **assumptions
        As for `power`, less the `n` or `effect` that is solved for.
    power : float
        The power to reach.
    solve : {"n", "clusters", "effect"}
        People per cluster-period; clusters, keeping the sequences in the design's proportions; or the effect.
    direction : {"increase", "decrease"}, optional
        The sign of the effect to solve for, which matters for binary and count outcomes. The default is an increase.
        With `null`, it is the side of the margin; and a one-sided `alternative` settles it.

    Returns
    -------
    Power
        The table of `power`, at the solution.

    Raises
    ------
    StepwedgeError
        If nothing reaches the power. For `n`, the message gives the ceiling.

    Examples
    --------
    >>> import stepwedge as sw
    >>> sw.sample_size(sw.Design.stepped([3, 3, 3]), effect=0.2, sd=1, icc=0).tidy().n.tolist()
    [50.0]
    """
    given, target = Assumptions.of("sample_size", assumptions), proportion("power", power)
    test = Test.of(alpha, df, Hypothesis.of(null, alternative, given))
    if target <= test.alpha:
        raise StepwedgeError(f"power={target:g} must be above alpha={test.alpha:g}, which is the power with no effect.")
    if one_of("solve", solve, ("n", "clusters", "effect")) != "effect" and direction is not None:
        raise StepwedgeError("direction= is for solve='effect'. Otherwise the sign of effect= gives it.")
    if solve != "clusters":
        if given.given(found := given.stated_by if solve == "effect" else solve):
            raise StepwedgeError(f"{found}= would be ignored, as solve={solve!r} finds it. Leave it out.")
        start: dict[str, Any] = {solve: _sign(direction, test.hypothesis) if solve == "effect" else 1}
        given = replace(given, **start)
    given = given.for_interventions(pattern_of(design).names)
    cases, estimate = prepare(design, formula, given, estimator)
    test.hypothesis.require_possible(cases[0])
    if solve != "effect" and (said := next(filter(None, (wrong_side(Plan(c, estimate, test)) for c in cases)), "")):
        raise StepwedgeError(f"{said} No size helps. Check {given.stated_by}=, null= and alternative=.")
    solver = {"n": _people, "effect": _effect, "clusters": lambda plan, target: _clusters(plan, target, estimator)}
    plans = [solver[solve](Plan(case, estimate, test), target) for case in cases]
    return Power._of(plans, given.listed, estimator, solve, target)


def _sign(direction: Any, hypothesis: Hypothesis) -> int:
    if direction is None:
        return hypothesis.side or 1
    sign = 1 if one_of("direction", direction, ("increase", "decrease")) == "increase" else -1
    if sign == -hypothesis.side:
        raise StepwedgeError(
            f"direction={direction!r} is the opposite of alternative={hypothesis.alternative!r}. Leave direction= out."
        )
    return sign


def _smallest(reaches: Callable[[int], bool], low: int, high: int) -> int:
    """The first number from `low` that reaches the power, given that `high` does."""
    step = 1
    while low < high:
        middle = min(low + step - 1, (low + high) // 2)
        low, high, step = (low, middle, step) if reaches(middle) else (middle + 1, high, 2 * step)
    return low


def _people(plan: Plan, target: float) -> Plan:
    @cache
    def sized(n: int) -> Plan:
        return plan.changed(sizes=float(n) * plan.scenario.layout.pattern.observed)

    def power(n: int) -> float:
        return float(sized(n).power.min())

    more = "periods or subclusters" if plan.scenario.given.subclusters else "periods"
    # From below, since a needlessly large size can leave the means too little variance to calculate with.
    largest = sized(1).precision.largest
    for high in (*(n for n in (1, 10**3, 10**6) if n < largest), largest):
        if (reached := power(high)) >= target:
            return sized(_smallest(lambda n: power(n) >= target, 1, high))
        if high > 1 and _is_ceiling(sized(high)):
            raise StepwedgeError(
                f"No cluster size reaches a power of {100 * target:g}%: with {plan.n_clusters} clusters the ceiling is "
                f"{reached:.1%}, however many people there are. Add {more}, or pass n= with solve='clusters'."
            )
    if largest < MAX_SIZE:
        raise StepwedgeError(
            f"Even n={largest:,}, which is the limit for this estimator=, gives a power of only {reached:.1%} with "
            f"{plan.n_clusters} clusters. Add periods, or pass n= with solve='clusters'."
        )
    raise StepwedgeError(
        f"Even n={MAX_SIZE:,}, which is the limit, gives a power of only {reached:.1%}. Add clusters, or check "
        f"{plan.scenario.given.stated_by}=; if n is person-time, count it in a longer unit."
    )


def _is_ceiling(plan: Plan) -> bool:
    """Whether halving the sizes hardly changes the variance of the effect with the least power."""
    halved, weakest = plan.changed(sizes=plan.scenario.sizes / 2), plan.power.argmin()
    return bool(halved.precision.variance[weakest] < (1 + _LEVELLED) * plan.precision.variance[weakest])


def _clusters(plan: Plan, target: float, estimator: str) -> Plan:
    """Whole copies of the smallest design that has these sequences and sizes in these proportions."""
    scenario, pattern = plan.scenario, plan.scenario.layout.pattern
    unit, copies = smallest_unit(scenario)

    def power(count: int) -> float:
        precision = plan.changed(copies=count / copies, given=replace(scenario.given, size_cv=None)).precision
        return float(plan.test.power(precision, count * len(unit)).min())

    def reaches(count: int) -> bool:
        return power(count) >= target

    @cache
    def built(count: int) -> Plan:
        rows = np.repeat(unit, count)
        found = Scenario.of(Layout.of(pattern.take(rows), scenario.layout.text), scenario.given, scenario.sizes[rows])
        return Plan(found, estimator_for(estimator, found), plan.test)

    def drawn_reaches(count: int) -> bool:
        return bool(built(count).power.min() >= target)

    least, most = -(-(3 if plan.test.df == "clusters" else 2) // len(unit)), MAX_CLUSTERS // len(unit)
    if reaches(most):
        count = _smallest(reaches, least, most)
        if scenario.given.size_cv is None:
            return built(count)
        # Copies would share their drawn sizes, so the search goes on from equal sizes with whole designs.
        count = _smallest(drawn_reaches, *((least, count) if drawn_reaches(count) else (count, most)))
        if drawn_reaches(count):
            return built(count)
    raise StepwedgeError(
        f"Even {MAX_CLUSTERS:,} clusters do not reach a power of {100 * target:g}%: the most is {power(most):.1%}. "
        f"Check {scenario.given.stated_by}=, or add people or periods."
    )


def _standard_errors(plan: Plan, sign: float, target: float) -> FloatArray:
    """How many from the null each effect must be, for its mean power over any draws of sizes to be the target."""
    from scipy.optimize import brentq

    def excess(z: float, relative: FloatArray) -> float:
        return float(plan.test.power_at(sign * z * relative, plan.n_clusters).mean() - target)

    def root(relative: FloatArray) -> float:
        high = 5 if excess(5, relative) > 0 else 1e12  # a near bracket saves most of the steps
        return float(brentq(excess, 0, high, args=(relative,), xtol=1e-13, maxiter=500))

    return np.array([root(each) for each in np.sqrt(plan.precision.variance / plan.precision.each[1]).T])


def _effect(plan: Plan, target: float) -> Plan:
    """Each effect is a fixed number of standard errors from the null. For binary and count outcomes it changes them."""

    def scaled(sizes: np.ndarray) -> Plan:
        factors = dict(zip(plan.terms, sizes))
        return plan.changed(truths={name: t.times(factors.get(name, 0.0)) for name, t in plan.scenario.truths.items()})

    signs = plan.effects
    sizes = start = signs * plan.test.hypothesis.null
    current = scaled(sizes)
    if current.bias.any():
        raise StepwedgeError(
            "The trend in baseline= biases this analysis, so there is no detectable effect to speak of. "
            "Adjust for time with C(period), or give one baseline."
        )
    z = _standard_errors(current, signs[0], target)
    rough = current.precision.roughness
    pace = 1.0
    for _ in range(1000):
        if current.precision.draws is not None:
            z = _standard_errors(current, signs[0], target)
        step = start + z * (1 + _OVERSHOOT + 2 * rough) * np.sqrt(current.precision.variance) - sizes
        if (np.abs(step) <= (_LAST_STEP + rough) * (sizes - start)).all():
            return current
        try:
            (trial := scaled(sizes + pace * step)).power  # noqa: B018
            current, sizes = trial, sizes + pace * step
        except StepwedgeError:  # past what the outcome allows
            if (pace := pace / 2) < _LEAST_PACE:
                break
    most = _peak(lambda share: float(scaled(start + share * (sizes - start)).power.min()))
    raise StepwedgeError(
        f"No possible effect in this direction reaches a power of {100 * target:g}%: the most is about {most:.0%}. "
        "Add people or clusters."
    )


def _peak(power: Callable[[float], float]) -> float:
    """The most power between no effect, at 0, and the furthest, at 1. It can fall again as events become rare."""
    from scipy.optimize import minimize_scalar

    found = minimize_scalar(lambda log: -power(np.exp(log)), bounds=(-5, 0), options={"xatol": 0.02})
    return max(-found.fun, power(1.0))
