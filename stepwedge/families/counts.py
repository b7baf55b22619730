"""Counts: the Poisson, and the negative binomial with variance μ + αμ²."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy import special

from stepwedge._arrays import FloatArray
from stepwedge.families.family import Events, Observed
from stepwedge.families.links import IDENTITY, LOG, Derivatives, Link

# Below these values of αμ and αy, the exact forms lose half their digits to cancellation, and a series takes over.
_SMALL_EXCESS, _NEAR_POISSON = 1e-4, 1e-3
_MOST_STEPS, _LAST_STEP = 100, 1e-13  # Newton's method for α, which ends at rounding


class Poisson(Events):
    name, title, outcome = "poisson", "Poisson", "a Poisson"
    effect_names: ClassVar[Mapping[Link, str]] = {LOG: "rate ratio", IDENTITY: "rate difference"}
    mean_range = (0.0, np.inf)
    is_count = True

    def checked(self, y: Observed, size: FloatArray, size_column: str | None) -> FloatArray:
        return replace(y, values=y.values * size).counts() / size

    def variance(self, mean: FloatArray, dispersion: FloatArray | float = 0.0) -> FloatArray:
        return mean

    def rest(self, mean: FloatArray, y: FloatArray, dispersion: FloatArray | None) -> Derivatives:
        return -mean, np.full_like(mean, -1), np.zeros_like(mean), np.zeros_like(mean)

    def constant(self, y: FloatArray, trials: FloatArray) -> float:
        events = np.round(y * trials)
        return float((special.xlogy(events, trials) - special.gammaln(events + 1)).sum())

    def draw(self, mean: FloatArray, dispersion: float, generator: np.random.Generator) -> FloatArray:
        return generator.poisson(mean)

    def to_statsmodels(self, dispersion: float) -> Any:
        from statsmodels.genmod import families

        return families.Poisson(self.link.to_statsmodels())


class NegativeBinomial(Poisson):
    """Its dispersion is α. With none it is the Poisson."""

    name, title, outcome = "negative_binomial", "negative binomial", "a negative binomial"
    has_dispersion = True

    def variance(self, mean: FloatArray, dispersion: FloatArray | float = 0.0) -> FloatArray:
        return mean * (1 + dispersion * mean)

    def rest(self, mean: FloatArray, y: FloatArray, dispersion: FloatArray | None) -> Derivatives:
        """−(y + 1/α) log(1 + αμ)."""
        if dispersion is None:
            return super().rest(mean, y, dispersion)
        ratio = dispersion / (1 + dispersion * mean)
        first = -(y + 1 / dispersion) * ratio
        return -(y + 1 / dispersion) * np.log1p(dispersion * mean), first, -first * ratio, 2 * first * ratio**2

    def dispersion_term(self, y: FloatArray, dispersion: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Σ log(1 + αj) over j < y."""
        shape, ones = 1 / dispersion, y * (y - 1) / 2
        squares = ones * (2 * y - 1) / 3
        near_poisson = dispersion * y < _NEAR_POISSON
        value = special.gammaln(y + shape) - special.gammaln(shape) + y * np.log(dispersion)
        slope = shape * (y - shape * (special.digamma(y + shape) - special.digamma(shape)))
        return (
            np.where(near_poisson, dispersion * (ones - dispersion * (squares / 2 - dispersion * ones**2 / 3)), value),
            np.where(near_poisson, ones - dispersion * (squares - dispersion * ones**2), slope),
        )

    def in_dispersion(self, mean: FloatArray, y: FloatArray, dispersion: FloatArray) -> tuple[FloatArray, ...]:
        excess = dispersion * mean
        series = mean**2 * (1 / 2 - 2 * excess / 3 + 3 * excess**2 / 4)
        exact = (np.log1p(excess) - excess / (1 + excess)) / dispersion**2
        value = np.where(excess < _SMALL_EXCESS, series, exact) - y * mean / (1 + excess)
        first, second = (mean - y) / (1 + excess) ** 2, (1 - excess + 2 * dispersion * y) / (1 + excess) ** 3
        slope, bend = self.link.slope(mean), self.link.bends(mean)[0]
        return value, first * slope, second * slope**2 + first * bend

    def moment_dispersion(self, mean: FloatArray, squares: FloatArray, df: FloatArray) -> FloatArray:
        """The α that brings Pearson's statistic down to `df`, by Newton's method on its reciprocal."""
        dispersion = np.zeros((len(mean), 1))
        for _ in range(_MOST_STEPS):
            terms = squares / self.variance(mean, dispersion)
            total, slope = terms.sum(axis=1), (terms * mean / (1 + dispersion * mean)).sum(axis=1)
            step = np.maximum(total / df - 1, 0) * total / slope
            dispersion += step[:, None]
            if not (step > _LAST_STEP).any():
                break
        return dispersion[:, 0]

    def draw(self, mean: FloatArray, dispersion: float, generator: np.random.Generator) -> FloatArray:
        return generator.poisson(mean * generator.gamma(1 / dispersion, dispersion, len(mean)) if dispersion else mean)

    def to_statsmodels(self, dispersion: float) -> Any:
        from statsmodels.genmod import families

        if not dispersion:
            return super().to_statsmodels(dispersion)
        return families.NegativeBinomial(self.link.to_statsmodels(), alpha=dispersion)
