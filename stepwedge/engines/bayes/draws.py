"""A posterior, as weighted draws."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.engines.bayes.mixture import effective_number
from stepwedge.engines.solution import Parameters, Solution

if TYPE_CHECKING:  # it imports scipy.stats, which is slow
    from stepwedge.engines.bayes.prior import Prior


@dataclass(frozen=True)
class Draws:
    """Functions of the parameters are passed to its methods as (quantities, draws)."""

    parameters: Parameters  # a batch
    weights: FloatArray  # Pareto-smoothed, above zero, and summing to 1
    values: dict[str, FloatArray]  # of each parameter that has a prior
    priors: dict[str, "Prior"]  # by the same names
    pareto_k: float

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def effective(self) -> float:
        return effective_number(self.weights)

    def quantiles(self, values: FloatArray, shares: FloatArray) -> FloatArray:
        """(quantities, shares). Each quantity may have shares of its own."""
        order, shares = np.argsort(values, axis=1), np.broadcast_to(shares, (len(values), np.shape(shares)[-1]))
        weights = self.weights[order]
        places, ordered = np.cumsum(weights, axis=1) - weights / 2, np.take_along_axis(values, order, axis=1)
        found = np.array([np.interp(*each) for each in zip(shares, places, ordered)]).reshape(shares.shape)
        return np.where(np.isnan(values).any(axis=1, keepdims=True), np.nan, found)

    def medians(self, values: FloatArray) -> FloatArray:
        return self.quantiles(values, np.array([0.5]))[:, 0]

    def centred(self, values: FloatArray) -> FloatArray:
        return values - (values @ self.weights)[:, None]

    def covariance(self, values: FloatArray) -> FloatArray:
        return (centred := self.centred(values)) * self.weights @ centred.T

    def sds(self, values: FloatArray) -> FloatArray:
        return np.sqrt(self.centred(values) ** 2 @ self.weights)

    def effective_numbers(self, values: FloatArray) -> FloatArray:
        """The posterior variance over the Monte Carlo variance of the mean, Σw²(x − x̄)²."""
        squares = self.centred(values) ** 2
        return squares @ self.weights / (squares @ self.weights**2)

    def mc_errors(self, values: FloatArray) -> FloatArray:
        """Of the medians. The weight below one has the standard error √(Σw²)/2, which the quantiles carry over."""
        error = np.sqrt(self.weights @ self.weights) / 2
        return np.diff(self.quantiles(values, 0.5 + np.array([-error, error])))[:, 0] / 2

    def resampled(self, count: int, seed: int) -> IntArray:
        """Draws that have equal weights: a systematic sample, in random order."""
        generator = np.random.default_rng(seed)
        places = (np.arange(count) + generator.random()) / count
        return generator.permutation(np.searchsorted(np.cumsum(self.weights)[:-1], places))


@dataclass(frozen=True, kw_only=True)
class Posterior(Solution):
    """Its `parameters` are those at which each one that has a prior is at its median."""

    draws: Draws
