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
_LEAST, _MOST = 1e-150, 1 - 2**-53  # probabilities whose variance, and its square, are not rounded to zero
_MOST_LOG_HAZARD = 200.0  # beyond which powers of the hazard would overflow

Derivatives = tuple[FloatArray, FloatArray, FloatArray, FloatArray]  # a value and its first three derivatives


@dataclass(frozen=True)
class Link:
    name: ClassVar[str]
    gives_ratios: ClassVar[bool] = False  # whether exp(β) is a ratio
    latent_variance: ClassVar[float | None] = None  # of the variable whose threshold gives this link, if one does
    scale_name: ClassVar[str] = ""  # of the linear predictor, where it is not the mean or its log
    latent_name: ClassVar[str] = ""  # that variable's distribution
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
    name, scale_name = "logit", "log odds"
    gives_ratios = True
    latent_variance, latent_name = np.pi**2 / 3, "logistic"

    def linear(self, mean: FloatArray) -> FloatArray:
        return special.logit(mean)

    def mean(self, linear: FloatArray) -> FloatArray:
        return special.expit(linear)

    def slope(self, mean: FloatArray) -> FloatArray:
        return mean * (1 - mean)

    def bends(self, mean: FloatArray) -> tuple[FloatArray, FloatArray]:
        slope = self.slope(mean)
        return slope * (1 - 2 * mean), slope * (1 - 6 * slope)


class ThinTailed(Link):
    """A distribution function F that rounds to 1 at an η that data can reach: 8.3 for the probit, 3.6 for the cloglog.

    So, as in R, `mean` stops just short of 0 and 1. Likelihoods use `log_tails`, which is exact.
    """

    def log_tails(self, linear: FloatArray) -> tuple[Derivatives, Derivatives]:
        """log F(η) and log(1 − F(η))."""
        raise NotImplementedError


class Probit(ThinTailed):
    name = scale_name = "probit"
    latent_variance, latent_name = 1.0, "normal"

    def linear(self, mean: FloatArray) -> FloatArray:
        return special.ndtri(mean)

    def mean(self, linear: FloatArray) -> FloatArray:
        return np.clip(special.ndtr(linear), _LEAST, _MOST)

    def slope(self, mean: FloatArray) -> FloatArray:
        return np.exp(-(self.linear(mean) ** 2) / 2) / np.sqrt(2 * np.pi)

    def bends(self, mean: FloatArray) -> tuple[FloatArray, FloatArray]:
        linear, slope = self.linear(mean), self.slope(mean)
        return -linear * slope, (linear**2 - 1) * slope

    def population_mean(self, linear: FloatArray, variance: FloatArray) -> FloatArray:
        return self.mean(linear / np.sqrt(1 + variance))

    def log_tails(self, linear: FloatArray) -> tuple[Derivatives, Derivatives]:
        def tail(sign: int) -> Derivatives:
            z = sign * linear
            first = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))  # φ(z) / Φ(z)
            second = -first * (z + first)
            return special.log_ndtr(z), sign * first, second, -sign * (second * (z + 2 * first) + first)

        return tail(1), tail(-1)


class CLogLog(ThinTailed):
    """μ = 1 − exp(−H), where H = exp(η) is the cumulative hazard."""

    name, scale_name = "cloglog", "complementary log-log"
    gives_ratios = True
    latent_variance, latent_name = np.pi**2 / 6, "extreme-value"

    @staticmethod
    def _hazard(linear: FloatArray) -> FloatArray:
        return np.exp(np.minimum(linear, _MOST_LOG_HAZARD))

    def linear(self, mean: FloatArray) -> FloatArray:
        return np.log(-np.log1p(-mean))

    def mean(self, linear: FloatArray) -> FloatArray:
        return np.clip(-np.expm1(-self._hazard(linear)), _LEAST, _MOST)

    def slope(self, mean: FloatArray) -> FloatArray:
        return -special.xlog1py(1 - mean, -mean)

    def bends(self, mean: FloatArray) -> tuple[FloatArray, FloatArray]:
        hazard, slope = -np.log1p(-mean), self.slope(mean)
        return slope * (1 - hazard), slope * (1 - 3 * hazard + hazard**2)

    def log_tails(self, linear: FloatArray) -> tuple[Derivatives, Derivatives]:
        hazard = self._hazard(linear)
        small, large = linear + np.log(special.exprel(-hazard)), np.log1p(-np.exp(-np.maximum(hazard, 1)))
        first = 1 / special.exprel(hazard)  # H / (exp H − 1)
        second = first * (1 - hazard - first)
        third = second * (1 - hazard - 2 * first) - first * hazard
        return (np.where(linear < 0, small, large), first, second, third), (-hazard, -hazard, -hazard, -hazard)


IDENTITY, LOG, LOGIT, PROBIT, CLOGLOG = Identity(), Log(), Logit(), Probit(), CLogLog()
