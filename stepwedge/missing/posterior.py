"""Draws of a mixed model's parameters from their posterior: the variances first, and then β given them.

Priors are flat in β, in θ (standard deviations, over the residual's) and in log σ². The REML deviance is then −2 log of
θ's marginal posterior, and σ² and β follow exactly (Harville 1974). For other families the deviance is the Laplace
one, and β given θ is taken as normal.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.engines.solution import Parameters, Profile, Solution

Deviance = Callable[[FloatArray], FloatArray]  # of a batch of points
_WINDOW = 8  # standard deviations: wide enough for one step to reach any part of a slice
# Chains leave the mode for some sweeps, which a skewed posterior needs. Each then branches, to share that cost.
_BURN_IN, _BRANCHES, _APART = 4, 4, 2
_MOST_SHRINKS = 40  # each about halves the window


def _axes(profile: Profile) -> FloatArray:
    """Independent errors of one standard deviation in the variance parameters, with the β that goes with each.

    Near a variance of zero the curvature vanishes, so none is longer than the parameters' own size, or than 1.
    """
    p, curvature = profile.theta.start or 0, profile.curvature
    slopes = -np.linalg.solve(curvature[:p, :p], curvature[:p, p:])
    values, vectors = np.linalg.eigh(curvature[p:, p:] + curvature[p:, :p] @ slopes)
    longest = max(1.0, np.abs(profile.point[p:]).max(initial=0))
    axes = vectors * np.sqrt(2 / np.maximum(values, 2 / longest**2))
    return np.vstack([slopes @ axes, axes]).T


def _sweep(
    deviance: Deviance, points: FloatArray, values: FloatArray, axes: FloatArray, generator: np.random.Generator
) -> None:
    """Move a batch of chains, and their deviances, along each axis in turn: slice sampling by shrinkage (Neal 2003)."""
    for axis in axes:
        limits = values + 2 * generator.exponential(size=len(points))
        window = _WINDOW * (np.arange(2) - generator.random((len(points), 1)))
        moving = np.arange(len(points))
        for _ in range(_MOST_SHRINKS):
            steps = generator.uniform(window[moving, 0], window[moving, 1])
            tried = points[moving] + steps[:, None] * axis
            found = deviance(tried)
            inside = found <= limits[moving]
            points[moving[inside]], values[moving[inside]] = tried[inside], found[inside]
            window[moving, (steps > 0).astype(int)] = steps
            if not len(moving := moving[~inside]):
                break


def _sample(profile: Profile, m: int, generator: np.random.Generator) -> FloatArray:
    """A normal approximation would not do: it is far too wide just when a variance is estimated near zero."""

    def deviance(points: FloatArray) -> FloatArray:
        return profile.deviance(points, np.zeros(len(points), int))[0]

    points, axes = profile.point[None], _axes(profile)
    values = deviance(points)
    for chains, sweeps in ((math.ceil(m / _BRANCHES), _BURN_IN), (m, _APART)):
        parents = np.arange(chains) % len(points)
        points, values = points[parents], values[parents]
        _sweep(deviance, points, values, np.tile(axes, (sweeps, 1)), generator)
    return points


def _variances(solution: Solution, m: int, generator: np.random.Generator) -> Parameters:
    """With β at about its conditional mode."""
    estimator: Any = solution.estimator
    if (profile := solution.profile) is None:  # they are known
        return solution.parameters.repeated(m)
    with np.errstate(all="ignore"):
        points = _sample(profile, m, generator)
    if not solution.model.family.is_normal:
        return estimator.parameters(points)
    found = estimator.evaluate(solution.units, None, points)
    return estimator.in_own_units(found.beta, points, found.scale * found.df / generator.chisquare(found.df))


def draw_parameters(solution: Solution, m: int, generator: np.random.Generator) -> list[Parameters]:
    """β is N(β₀ + A⁻¹u, A⁻¹), with the score u and the information A at β₀ and the drawn variances."""
    variances, draws = _variances(solution, m, generator), []
    for given in (variances[each] for each in range(m)):
        score, information = (each.sum(axis=0) for each in solution.estimator.contributions(solution.units, given))
        noise = np.linalg.cholesky(information) @ generator.standard_normal(len(score))
        draws.append(replace(given, beta=given.beta + np.linalg.solve(information, score + noise)))
    return draws
