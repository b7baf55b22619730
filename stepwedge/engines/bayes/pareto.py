"""Pareto smoothing of importance weights (Vehtari et al. 2024)."""

import numpy as np
from scipy import special

from stepwedge._arrays import FloatArray

UNRELIABLE = 0.7  # a shape above which the weights' tail is too heavy for any practical number of draws
_PRIOR_DRAWS, _PRIOR_SHAPE = 10, 0.5  # the paper's weak prior on the shape


def smoothed(log_weights: FloatArray) -> tuple[FloatArray, float]:
    """Weights that sum to 1, the largest being replaced by the quantiles of their fitted tail; and its shape k̂."""
    weights, count = np.exp(log_weights - log_weights.max()), len(log_weights)
    order = np.argsort(weights)[-1 - int(np.ceil(min(count / 5, 3 * np.sqrt(count)))) :]
    threshold, tail = weights[order[0]], order[1:]
    excess = weights[tail] - threshold
    if not excess[int(len(excess) / 4 + 0.5) - 1] > 0:  # a few draws have all the weight
        return weights / weights.sum(), np.inf
    shape, scale = _fitted_tail(excess)
    shares = (np.arange(len(tail)) + 0.5) / len(tail)
    weights[tail] = np.minimum(threshold + scale * special.boxcox(1 / (1 - shares), shape), 1.0)
    return weights / weights.sum(), shape


def _fitted_tail(excess: FloatArray) -> tuple[float, float]:
    """The generalised Pareto's shape k and scale σ from sorted values, by Zhang and Stephens's (2009) method.

    It averages b = −k/σ over a grid, weighted by the profile likelihood n(log(−b/k) − k − 1), k = mean log(1 − bx).
    """
    n, grid = len(excess), 30 + int(np.sqrt(len(excess)))
    b = 1 / excess[-1] + (1 - np.sqrt(grid / (np.arange(grid) + 0.5))) / (3 * excess[int(n / 4 + 0.5) - 1])
    k = np.log1p(-b[:, None] * excess).mean(axis=1)
    mean = special.softmax(n * (np.log(-b / k) - k - 1)) @ b
    shape = float(np.log1p(-mean * excess).mean())
    return (n * shape + _PRIOR_DRAWS * _PRIOR_SHAPE) / (n + _PRIOR_DRAWS), -shape / mean
