"""Simulated times to an event: exponential, and censored uniformly on (0, 1), so that the longest follow-up is 1."""

import numpy as np
from scipy import special

from stepwedge._arrays import FloatArray, IntArray

_EARLIEST = -700.0  # a log time that does not underflow to a time of zero


def follow_up(log_times: FloatArray, rng: np.random.Generator) -> FloatArray:
    """The times that are seen, and whether each is an event: (2, rows)."""
    log_censoring = np.log1p(-rng.random(len(log_times)))
    return np.array([np.exp(np.clip(log_times, _EARLIEST, log_censoring)), log_times <= log_censoring])


def log_exponentials(
    kendall: tuple[float, float], shape: tuple[int, ...], cell: IntArray, rng: np.random.Generator
) -> FloatArray:
    """log H for each row, where the H are unit exponentials joined by a nested Gumbel copula.

    `shape` is clusters × periods. With θ = 1 − τ, a cluster has a positive stable V of index θ_b, and each of its
    periods an S of index α = θ_w/θ_b. From independent unit exponentials E, H = (E / (V^(1/α) S))^θ_w. So a pair has
    P(H > s, H' > t) = exp(−[s^(1/θ) + t^(1/θ)]^θ), with θ_w in one period and θ_b in two.
    """
    within, between = 1 - np.array(kendall)
    shared = _log_stable(between, (shape[0], 1), rng) + between * _log_stable(within / between, shape, rng)
    return within * np.log(rng.standard_exponential(len(cell))) - shared.ravel()[cell]


def _log_stable(alpha: float, shape: tuple[int, ...], rng: np.random.Generator) -> FloatArray:
    """α log S, for S with the Laplace transform exp(−s^α), by Kanter's formula. S itself can overflow."""
    angle, exponential = np.pi * (1 - rng.random(shape)), rng.standard_exponential(shape)
    rest = special.xlogy(1 - alpha, np.sin((1 - alpha) * angle) / exponential)
    return alpha * np.log(np.sin(alpha * angle)) - np.log(np.sin(angle)) + rest
