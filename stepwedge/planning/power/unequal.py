"""Precision over many draws of cluster sizes, for `size_cv=`.

What a cluster adds to a sum, such as its information, is a smooth function of its multiple of `n`. So it is found on a
grid of multiples, and a draw's sum is a weighted sum over that grid.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from stepwedge._arrays import FloatArray, IntArray, transposed
from stepwedge.errors import StepwedgeError
from stepwedge.planning.scenario.scenario import Scenario
from stepwedge.planning.scenario.unequal import gamma_multiples
from stepwedge.trial.schedule import kinds

DRAWS, _SEED = 2000, 2007
MAX_ENTRIES = 1_000_000  # kinds of cluster × coefficients²
_BATCH = 200  # draws at a time, to bound the memory
_STEP = 0.25  # of the grid, in logs: cubics through it are right to 1 part in 10,000
_LEAST_TIME = 1e-6  # a multiple of person-time that is as good as none

Covariance = Callable[[Scenario], FloatArray]


def multiples(scenario: Scenario) -> FloatArray:
    """Draws × clusters. No cell is left with under one person.

    Each sequence has its own stream, so the draws do not depend on the clusters' order, and adding clusters keeps them.
    """
    sizes = scenario.sizes
    rows = np.column_stack([*scenario.layout.pattern.treated, sizes])
    kind, drawn = np.unique(rows, axis=0, return_inverse=True)[1].ravel(), np.empty((len(sizes), DRAWS))
    for index, count in enumerate(np.bincount(kind)):
        rng = np.random.default_rng([_SEED, index])
        drawn[kind == index] = gamma_multiples(scenario.given.size_cv, (count, DRAWS), rng)
    is_people = scenario.variation.cv is None
    return np.maximum(drawn.T, 1 / sizes.min(axis=1, where=sizes > 0, initial=np.inf) if is_people else _LEAST_TIME)


def _sums(scenario: Scenario, kind: IntArray, term: Callable[[Scenario], FloatArray]) -> Iterator[FloatArray]:
    """Σᵢ term(gᵢ) for each batch of draws, where `term` gives an array for each kind of cluster."""
    logs = np.log(multiples(scenario))
    low, count = logs.min(), max(4, int(np.ptp(logs) / _STEP) + 2)
    table = np.stack(
        [term(replace(scenario, sizes=scenario.sizes * g)) for g in np.exp(low + _STEP * np.arange(count))], axis=1
    )
    width = len(table) * count
    for place in np.split((logs - low) / _STEP, DRAWS // _BATCH):
        first = np.clip(place.astype(int) - 1, 0, count - 4)
        u, at = place - first, np.arange(_BATCH)[:, None] * width + kind * count + first
        lagrange = (
            (1 - u) * (u - 2) * (u - 3) / 6,
            u * (u - 2) * (u - 3) / 2,
            u * (1 - u) * (u - 3) / 2,
            u * (u - 1) * (u - 2) / 6,
        )
        weights = sum(np.bincount(at.ravel() + k, w.ravel(), _BATCH * width) for k, w in enumerate(lagrange))
        yield np.tensordot(np.reshape(weights, (_BATCH, len(table), count)), table, 2)


def _alike(scenario: Scenario, values: FloatArray) -> tuple[IntArray, IntArray]:
    """The first cluster of each kind, and each cluster's kind."""
    columns = [scenario.layout.pattern.sequences, scenario.sizes, values.reshape(len(values), -1)]
    _, first, kind = np.unique(kinds(np.column_stack(columns)), return_index=True, return_inverse=True)
    return first, kind


def drawn_least_squares(
    scenario: Scenario,
    covariance: Covariance,
    x: FloatArray,
    missed: FloatArray,
    contrasts: FloatArray,
    prior: FloatArray | float,
) -> tuple[FloatArray, FloatArray]:
    """The bias CM X'V⁻¹r and the variance CMC', with M = (X'V⁻¹X + prior)⁻¹; each is draws × effects.

    `x` is clusters × periods × p, and `missed` is r, the part of the true means that the formula cannot fit.
    """
    first, kind = _alike(scenario, x)
    if len(first) * x.shape[-1] ** 2 > MAX_ENTRIES:
        raise StepwedgeError(
            f"With size_cv=, {len(first):,} kinds of cluster × {x.shape[-1]:,} coefficients² is over the limit of "
            f"{MAX_ENTRIES:,}. Use fewer periods or sequences, or give each cluster's size in n= and no size_cv=."
        )
    both = np.concatenate([x, missed[..., None]], axis=-1)[first]
    bias, variance = [], []
    for total in _sums(scenario, kind, lambda s: transposed(x[first]) @ np.linalg.solve(covariance(s)[first], both)):
        weights = transposed(np.linalg.solve(total[..., :-1] + prior, contrasts.T[None]))
        bias.append((weights @ total[..., -1:])[..., 0])
        variance.append((weights * contrasts).sum(axis=-1))
    return np.concatenate(bias), np.concatenate(variance)


def drawn_variance(scenario: Scenario, covariance: Covariance, weights: FloatArray) -> FloatArray:
    """Σᵢ wᵢ'Vᵢwᵢ, draws × 1, for weights on the cells that do not depend on their sizes."""
    first, kind = _alike(scenario, weights)
    w = weights[first, None]
    return np.concatenate([*_sums(scenario, kind, lambda s: (w @ covariance(s)[first] @ transposed(w))[:, 0])])
