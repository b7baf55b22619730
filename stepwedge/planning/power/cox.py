"""The sandwich variance of a marginal Cox model with a baseline hazard for each period (Ryan Baumann et al.).

Times are exponential with rate h, G(t) = 1 − t is the chance of being uncensored, and μⱼ(t) is the treated share of
the hazard among those at risk in period j. With φ(t) = G(t)(x − μⱼ(t)), a person's information is
A = ∫G(x − μⱼ)² h exp(−ht) dt, and two people's scores have covariance

    Q = ∬ψ(s)ψ(t) [S(s, t) − S(s)S(t)] ds dt,    ψ = φ' − hφ,

where S(s, t) is the Gumbel copula's. That is the paper's integral taken by parts, which removes its pole at the origin.
The variance is (ΣA + ΣQ) / (ΣA)², over people and over ordered pairs in a cluster.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from stepwedge._arrays import FloatArray
from stepwedge.errors import StepwedgeError
from stepwedge.planning.power.precision import Estimator, Precision
from stepwedge.planning.power.unequal import multiples
from stepwedge.planning.scenario.layout import read_formula
from stepwedge.planning.scenario.scenario import Scenario
from stepwedge.planning.scenario.survival import survival_formula
from stepwedge.trial.schedule import kinds

MAX_PERIODS = 60
_NODES = 32
_LONGEST = 25.0  # a cumulative hazard that leaves nobody at risk
_MOST_EFFECT = np.log(1000)  # beyond which the nodes cannot follow both conditions' times
_BY_SIMULATION = "find the power by simulation, with sw.evaluate"


def marginal_cox(first: Scenario) -> Estimator:
    """For scenarios with this one's layout."""
    _check(first)
    pattern = first.layout.pattern
    cells = np.stack([~pattern.treated[0], pattern.treated[0]], axis=-1) & pattern.observed[..., None]
    # Each batch's clusters, and its periods that have both conditions: the others add nothing to the score.
    batch = kinds(np.column_stack([np.zeros(len(cells)), *pattern.columns.values()]))
    members = [batch == index for index in np.unique(batch)]
    strata = [(rows, both) for rows in members if (both := cells[rows].any(axis=0).all(axis=1)).any()]
    if not strata:
        raise StepwedgeError(
            "No period has both conditions, so a Cox model with strata(period) has nothing to compare. Stagger the "
            "clusters' switches."
        )

    def precision(scenario: Scenario) -> Precision:
        effect, is_drawn = _effect(scenario), scenario.given.size_cv is not None
        hazard, people = scenario.baseline[:, None] * np.exp([0, effect]), scenario.sizes[..., None] * cells
        drawn, kendall = multiples(scenario) if is_drawn else np.ones((1, len(people))), scenario.kendall or (0.0, 0.0)
        information, meat = np.sum(
            [_sandwich(hazard[both], people[rows][:, both], drawn[:, rows], kendall) for rows, both in strata], axis=0
        )
        variance = (meat / information**2 / scenario.copies)[:, None]
        expected = np.full_like(variance, effect)
        found = Precision.over(expected, variance) if is_drawn else Precision(expected[0], variance[0], variance[0])
        observed = pattern.observed_periods
        arms = np.repeat(scenario.sizes.sum(axis=0)[None, observed, None] / 2, 2, axis=-1)
        return replace(found, individual=1 / _scores(hazard[observed], arms)[0])

    return precision


def _check(scenario: Scenario) -> None:
    layout, names = scenario.layout, scenario.layout.pattern.names
    if scenario.kendall is None:
        raise StepwedgeError(
            "With family='cox', variances= describes a frailty model, which has no power formula. Pass "
            f"kendall=(within, between) in its place, or {_BY_SIMULATION}."
        )
    if scenario.given.priors is not None:
        raise StepwedgeError("A Cox model with strata(period) has no time effects, so it would ignore priors=.")
    if len(names) > 1:
        raise StepwedgeError(f"Power for family='cox' is for one intervention. For several, {_BY_SIMULATION}.")
    usual = survival_formula(layout.pattern, None, scenario.given)
    if set(layout.formula.terms) != set(read_formula(usual, names, tuple(layout.pattern.columns)).terms):
        raise StepwedgeError(
            f"Power for family='cox' is for the formula {usual}. Leave the formula out, or {_BY_SIMULATION}."
        )
    if (periods := scenario.sizes.shape[1]) > MAX_PERIODS:
        raise StepwedgeError(
            f"With family='cox', {periods:,} periods is over the limit of {MAX_PERIODS}. Use fewer, longer periods."
        )


def _effect(scenario: Scenario) -> float:
    pattern, (truth,) = scenario.layout.pattern, scenario.truths.values()
    if not np.allclose(truth.cells, truth.value * pattern.treated[0][pattern.observed]):
        raise StepwedgeError(
            f"Power for family='cox' is for a constant hazard ratio. Give effect= as a number, or {_BY_SIMULATION}."
        )
    if abs(truth.value) > _MOST_EFFECT:
        raise StepwedgeError(
            f"effect={truth.value:g} is a log hazard ratio, and the ratio must be from 1/1,000 to 1,000."
        )
    return truth.value


def _nodes(hazard: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Times and weights, periods × 1 × nodes. They crowd towards 0, and stop when either condition has nobody left."""
    u, w = special.roots_sh_legendre(_NODES)
    end = np.minimum(1, _LONGEST / hazard.max(axis=1))[:, None, None]
    return end * u**2, end * 2 * u * w


def _scores(hazard: FloatArray, totals: FloatArray) -> tuple[FloatArray, FloatArray]:
    """ΣA for each draw, and ψ dt, draws × periods × 2 × nodes. `totals` is the people, draws × periods × 2."""
    (t, dt), h = _nodes(hazard), hazard[..., None]
    gap, at_start = np.diff(h, axis=1), np.log(totals[..., None] * h)
    mu = special.expit(np.diff(at_start, axis=2) - gap * t)
    centred = np.arange(2)[:, None] - mu
    information = (totals * (centred**2 * ((1 - t) * h * np.exp(-h * t) * dt)).sum(axis=-1)).sum(axis=(1, 2))
    return information, ((1 - t) * gap * mu * (1 - mu) - centred * (1 + h * (1 - t))) * dt


def _sandwich(hazard: FloatArray, people: FloatArray, drawn: FloatArray, kendall: tuple[float, float]) -> FloatArray:
    """ΣA and ΣA + ΣQ for each draw.

    `hazard` is periods × 2 conditions, `people` is clusters × periods × 2, and `drawn` is draws × clusters.
    """
    totals = np.tensordot(drawn, people, 1)
    information, psi = _scores(hazard, totals)
    # From here a cell is a period and a condition.
    people, totals, psi = people.reshape(len(people), -1), totals.reshape(len(drawn), -1), psi.reshape(len(drawn), -1)
    cumulative = (hazard[..., None] * _nodes(hazard)[0]).reshape(-1, _NODES)
    psi, squared, meat = psi.reshape(len(drawn), -1, _NODES), drawn**2, information.copy()
    for cell, own in enumerate(cumulative):
        later = cell + np.flatnonzero(people[:, cell] @ people[:, cell:])  # itself first
        theta = 1 - np.where(later == cell, *kendall)[:, None, None]
        s, t = own[:, None], cumulative[later, None]
        joint = np.exp(theta * np.logaddexp(np.log(s) / theta, np.log(t) / theta))
        excess = np.exp(-joint) * -np.expm1(joint - s - t)  # S(s, t) − S(s)S(t)
        q = np.einsum("dln,dln->dl", np.tensordot(psi[:, cell], excess, (1, 1)), psi[:, later])
        pairs = 2 * squared @ (people[:, [cell]] * people[:, later])
        pairs[:, 0] = pairs[:, 0] / 2 - totals[:, cell]
        meat += (pairs * q).sum(axis=1)
    return np.array([information, meat])
