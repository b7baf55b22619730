"""Links g, with η = g(μ)."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from stepwedge._arrays import FloatArray

# Gauss-Hermite quadrature for a standard normal variable. Eighty nodes are ample for any variance that trials show.
NODES, WEIGHTS = hermite_e.hermegauss(80)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
_NEGLIGIBLE_WEIGHT = 1e-14  # a node that adds less than rounding does to a bounded mean


@dataclass(frozen=True)
class Link:
    name: ClassVar[str]
    gives_ratios: ClassVar[bool] = False  # whether exp(β) is a ratio
    latent_variance: ClassVar[float | None] = None  # of the variable whose threshold gives this link, if one does
    is_collapsible: ClassVar[bool] = False  # whether a cluster's own effect is also the population's

    def linear(self, mean: FloatArray) -> FloatArray:
        raise NotImplementedError

    def mean(self, linear: FloatArray) -> FloatArray:
        raise NotImplementedError

    def slope(self, mean: FloatArray) -> FloatArray:
        """dμ/dη."""
        raise NotImplementedError

    def bends(self, mean: FloatArray) -> tuple[FloatArray, FloatArray]:
        """d²μ/dη² and d³μ/dη³."""
        raise NotImplementedError

    def population_mean(self, linear: FloatArray, variance: FloatArray) -> FloatArray:
        """E g⁻¹(η + b), for b normal with this variance."""
        sd, used = np.sqrt(variance), WEIGHTS > _NEGLIGIBLE_WEIGHT
        terms = (weight * self.mean(linear + sd * node) for node, weight in zip(NODES[used], WEIGHTS[used]))
        return sum(terms, np.zeros(len(linear)))

    def to_statsmodels(self) -> Any:
        from statsmodels.genmod.families import links

        return getattr(links, type(self).__name__)()


class Identity(Link):
    name = "identity"
    is_collapsible = True

    def linear(self, mean: FloatArray) -> FloatArray:
        return np.asarray(mean)

    def mean(self, linear: FloatArray) -> FloatArray:
        return np.asarray(linear)

    def slope(self, mean: FloatArray) -> FloatArray:
        return np.ones_like(mean)

    def bends(self, mean: FloatArray) -> tuple[FloatArray, FloatArray]:
        return np.zeros_like(mean), np.zeros_like(mean)

    def population_mean(self, linear: FloatArray, variance: FloatArray) -> FloatArray:
        return linear


class Log(Link):
    name = "log"
    gives_ratios = True
    is_collapsible = True

    def linear(self, mean: FloatArray) -> FloatArray:
        return np.log(mean)

    def mean(self, linear: FloatArray) -> FloatArray:
        return np.exp(linear)

    def slope(self, mean: FloatArray) -> FloatArray:
        return mean

    def bends(self, mean: FloatArray) -> tuple[FloatArray, FloatArray]:
        return mean, mean

    def population_mean(self, linear: FloatArray, variance: FloatArray) -> FloatArray:
        return np.exp(linear + variance / 2)


class Logit(Link):
    name = "logit"
    gives_ratios = True
    latent_variance = np.pi**2 / 3

    def linear(self, mean: FloatArray) -> FloatArray:
        return special.logit(mean)

    def mean(self, linear: FloatArray) -> FloatArray:
        return special.expit(linear)

    def slope(self, mean: FloatArray) -> FloatArray:
        return mean * (1 - mean)

    def bends(self, mean: FloatArray) -> tuple[FloatArray, FloatArray]:
        slope = self.slope(mean)
        return slope * (1 - 2 * mean), slope * (1 - 6 * slope)


IDENTITY, LOG, LOGIT = Identity(), Log(), Logit()
