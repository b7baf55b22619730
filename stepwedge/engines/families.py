"""Families and links, with the derivatives up to the third that the Laplace approximation's gradient needs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from stepwedge._arrays import BoolArray, FloatArray

Derivatives = tuple[FloatArray, FloatArray, FloatArray, FloatArray]  # a value and its first three derivatives

LINKS_OF = {
    "gaussian": ("identity", "log"),
    "binomial": ("logit", "log", "identity"),
    "poisson": ("log", "identity"),
    "negative_binomial": ("log", "identity"),
}
_LINK: dict[str, Callable[[FloatArray], FloatArray]] = {"identity": np.asarray, "log": np.log, "logit": special.logit}
_MEAN: dict[str, Callable[[FloatArray], FloatArray]] = {"identity": np.asarray, "log": np.exp, "logit": special.expit}


@dataclass(frozen=True)
class Family:
    """A negative binomial's variance is μ + dispersion × μ². With no dispersion it is the Poisson."""

    name: str
    link: str

    def linear(self, mean: FloatArray) -> FloatArray:
        return _LINK[self.link](mean)

    def mean(self, linear: FloatArray) -> FloatArray:
        return _MEAN[self.link](linear)

    def slope(self, mean: FloatArray) -> FloatArray:
        """The derivative of the mean in the linear predictor."""
        return mean * (1 - mean) if self.link == "logit" else mean if self.link == "log" else np.ones_like(mean)

    def variance(self, mean: FloatArray, dispersion: FloatArray | float = 0.0) -> FloatArray:
        if self.name == "gaussian":
            return np.ones_like(mean)
        return mean * (1 - mean) if self.name == "binomial" else mean * (1 + dispersion * mean)

    def allows(self, mean: FloatArray) -> BoolArray:
        low = -np.inf if self.name == "gaussian" else 0
        return (mean > low) & (mean < (1 if self.name == "binomial" else np.inf))

    def likelihood(self, linear: FloatArray, y: FloatArray, dispersion: FloatArray | None = None) -> Derivatives:
        """One person's log-likelihood, less its constant, and its derivatives in the linear predictor."""
        if self.link == "logit":
            small = np.exp(-np.abs(linear))
            mean, slope = np.where(linear > 0, 1.0, small) / (1 + small), small / (1 + small) ** 2
            return y * linear - np.maximum(linear, 0) - np.log1p(small), y - mean, -slope, slope * (2 * mean - 1)
        mean = self.mean(linear)
        # Each family is y log μ + rest(μ). The first part is linear under the log link, so it is kept apart.
        if self.name == "binomial":
            ratio = 1 / (1 - mean)
            rest = (1 - y) * np.log1p(-mean), (y - 1) * ratio, (y - 1) * ratio**2, 2 * (y - 1) * ratio**3
        elif dispersion is None:
            rest = -mean, np.full_like(mean, -1), 0 * mean, 0 * mean
        else:
            ratio = dispersion / (1 + dispersion * mean)
            first = -(y + 1 / dispersion) * ratio
            rest = -(y + 1 / dispersion) * np.log1p(dispersion * mean), first, -first * ratio, 2 * first * ratio**2
        if self.link == "log":
            first, second, third = rest[1] * mean, rest[2] * mean**2, rest[3] * mean**3
            return y * linear + rest[0], y + first, first + second, first + 3 * second + third
        return y * np.log(mean) + rest[0], y / mean + rest[1], rest[2] - y / mean**2, rest[3] + 2 * y / mean**3

    def in_dispersion(self, mean: FloatArray, y: FloatArray, dispersion: FloatArray) -> tuple[FloatArray, ...]:
        """The derivatives in the dispersion of the log-likelihood, its score and its second derivative."""
        excess = dispersion * mean
        series = mean**2 * (1 / 2 - 2 * excess / 3 + 3 * excess**2 / 4)
        spread = np.where(excess < 1e-4, series, (np.log1p(excess) - excess / (1 + excess)) / dispersion**2)
        first, second = (mean - y) / (1 + excess) ** 2, (1 - excess + 2 * dispersion * y) / (1 + excess) ** 3
        if self.link == "log":
            first, second = first * mean, second * mean**2 + first * mean
        return spread - y * mean / (1 + excess), first, second

    def constant(self, y: FloatArray, size: FloatArray) -> float:
        """The part of the log-likelihood that has no parameters."""
        events = np.round(y * size)
        if self.name == "binomial":
            return float((-np.log1p(size) - special.betaln(events + 1, size - events + 1)).sum())
        return float((special.xlogy(events, size) - special.gammaln(events + 1)).sum())

    def quasi_likelihood(self, mean: FloatArray, y: FloatArray, dispersion: float) -> FloatArray:
        """As Pan (2001) uses it for QIC."""
        if self.name == "gaussian":
            return -((y - mean) ** 2) / 2
        return self.likelihood(self.linear(mean), y, np.array(dispersion) if dispersion else None)[0]


def rising(y: FloatArray, dispersion: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The sum of log(1 + dispersion × j) over j < y, which completes a negative binomial, and its derivative."""
    size, ones = 1 / dispersion, y * (y - 1) / 2
    squares = ones * (2 * y - 1) / 3
    near_poisson = dispersion * y < 1e-3  # where the gamma functions would cancel
    value = special.gammaln(y + size) - special.gammaln(size) + y * np.log(dispersion)
    slope = size * (y - size * (special.digamma(y + size) - special.digamma(size)))
    return (
        np.where(near_poisson, dispersion * (ones - dispersion * (squares / 2 - dispersion * ones**2 / 3)), value),
        np.where(near_poisson, ones - dispersion * (squares - dispersion * ones**2), slope),
    )
