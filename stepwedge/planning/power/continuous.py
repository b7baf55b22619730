"""Continuous recruitment: the covariance of a cluster's cell means, as generalised least squares estimates them.

That is (Z'V⁻¹Z)⁻¹, where Z marks each person's period and V = τ² r^|t − t'| + σ²I. A cell's person k = 0, ..., n − 1
arrives k/n of the way through it, so neighbours' cluster effects b have correlation a = r^(1/n). Now μ'Z'V⁻¹Zμ is the
least value over b of

    Σₖ [g(bₖ₊₁ − bₖ)² + h(bₖ² + bₖ₊₁²) + w(μ + bₖ)²] + (b_first² + b_last²)/(2τ²),

with g = a/(τ²(1 − a²)), h = (1 − a)/(2τ²(1 + a)) and w = 1/σ². Within a cell this is tridiagonal and Toeplitz, so the
b inside it are eliminated in closed form. Only those at the periods' ends remain, and the cost does not depend on n.
"""

import numpy as np

from stepwedge._arrays import FloatArray, outer, transposed
from stepwedge.errors import StepwedgeError
from stepwedge.planning.scenario.drift import Drift
from stepwedge.planning.scenario.scenario import Scenario
from stepwedge.planning.scenario.variation import diagonal

_NO_DRIFT = 1e-9  # a decay so near 1, or a variance so small beside σ²/n, is one that plain means lose nothing to


def drifting_means(scenario: Scenario, shared: FloatArray, own: FloatArray, sizes: FloatArray) -> FloatArray:
    """Clusters × periods × periods, from the covariances that whole periods would have."""
    if scenario.variation.is_cohort or scenario.given.subclusters is not None:
        raise StepwedgeError(
            "There is no power formula for recruitment='continuous' with a cohort or with subclusters=. Leave it out, "
            "or find the power by simulation, with sw.evaluate."
        )
    drift, observed, residual = Drift.of(scenario, is_drawn=False), scenario.sizes > 0, diagonal(own)
    if 1 - drift.decay < _NO_DRIFT or (drift.variance * sizes / residual).max() < _NO_DRIFT:
        return shared + own / sizes[..., None]
    information = _information(drift, observed / residual, sizes)
    information += np.eye(sizes.shape[1]) * ~observed[..., None] * information.max()
    return shared - drift.between_periods(observed) + np.linalg.inv(information)


def _information(drift: Drift, w: FloatArray, n: FloatArray) -> FloatArray:
    """Z'V⁻¹Z. `w` and `n` are clusters × periods, and an unobserved cell has w = 0."""
    with np.errstate(divide="ignore"):
        log_a = np.log(drift.decay) / n
        g = np.exp(log_a) / -np.expm1(2 * log_a) / drift.variance
        h = np.tanh(-log_a / 2) / 2 / drift.variance
        s = w + 2 * h
        tanh = np.tanh(n * np.arcsinh(np.sqrt(s / (4 * g))))
    # With u = b + μw/s at a cell's two ends, its inside gives y[tanh (u₀ + u₁)² + (u₀ − u₁)²/tanh]/2 + 2nhwμ²/s.
    y, one, zero = np.sqrt(s * g + s**2 / 4), np.ones_like(w), np.zeros_like(w)
    squares = [  # each a weight, and the coefficients of b₀, b₁ and μ
        (y * tanh / 2, (one, one, 2 * w / s)),
        (y / tanh / 2, (one, -one, zero)),
        (2 * n * h * w / s, (zero, zero, one)),
        (w / 2, (one, zero, one)),  # the cell has the person at its start, and not the one at its end
        (-w / 2, (zero, one, one)),
    ]
    cells = sum(weight[..., None, None] * outer(np.stack(c, -1), np.stack(c, -1)) for weight, c in squares)
    periods = w.shape[1]
    form = np.zeros((len(w), 2 * periods + 1, 2 * periods + 1))  # in the b at the periods' ends, and then the μ
    form[:, [0, periods], [0, periods]] = 1 / (2 * drift.variance)
    places = np.arange(periods) + np.array([[0], [1], [periods + 1]])
    for row, column in np.ndindex(3, 3):
        form[:, places[row], places[column]] += np.asarray(cells)[..., row, column]
    b, mu = slice(periods + 1), slice(periods + 1, None)
    return form[:, mu, mu] - transposed(form[:, b, mu]) @ np.linalg.solve(form[:, b, b], form[:, b, mu])
