"""Positive, skewed outcomes such as costs: the gamma, with variance φμ² and shape k = 1/φ.

With the deviance d(y, μ) = 2(y/μ − 1 − log(y/μ)), one observation's log-likelihood is

    −d(y, μ) / 2φ + (k log k − k − log Γ(k)) − log y

Only the last term, which has no parameter in it, depends on the outcome's unit.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import special

from stepwedge._arrays import FloatArray
from stepwedge.families.family import Family, Observed
from stepwedge.families.links import LOG, Derivatives, Link

_NEAR_NORMAL = 0.01  # below this φ, Stirling's series is closer than the exact form, whose terms cancel


def _log(y: FloatArray) -> FloatArray:
    """Rows that are padding have an outcome of zero, and no weight."""
    return np.log(np.where(y > 0, y, 1.0))


class Gamma(Family):
    """Its dispersion is φ, the squared coefficient of variation. With none, φ is left to GEE's scale."""

    name, title, outcome = "gamma", "gamma", "a gamma"
    effect_names: ClassVar[Mapping[Link, str]] = {LOG: "ratio of means"}
    mean_range = (0.0, np.inf)
    has_dispersion = True
    dispersion_is_scale = True

    def checked(self, y: Observed, size: FloatArray, size_column: str | None) -> FloatArray:
        y.refuse(
            y.values <= 0,
            "A gamma outcome must be above 0. To keep such rows and still estimate a ratio of means, use "
            "family='gaussian' with link='log' and method='gee'.",
        )
        return y.values

    def variance(self, mean: FloatArray, dispersion: FloatArray | float = 0.0) -> FloatArray:
        return np.where(dispersion, dispersion, 1.0) * mean**2

    def deviance(self, y: FloatArray, mean: FloatArray) -> FloatArray:
        return -2 * self.log_likelihood(np.log(mean), y)[0]

    def first_guess(self, linear: FloatArray, y: FloatArray) -> FloatArray:
        """Far above the outcomes the likelihood is nearly straight, and Newton's step would be much too long."""
        return np.broadcast_to(_log(y), linear.shape)

    def log_likelihood(self, linear: FloatArray, y: FloatArray, dispersion: FloatArray | None = None) -> Derivatives:
        shape, log_ratio = 1.0 if dispersion is None else 1 / dispersion, _log(y) - linear
        score = shape * np.expm1(log_ratio)
        weight = shape + score
        return shape * log_ratio - score, score, -weight, weight

    def constant(self, y: FloatArray, trials: FloatArray) -> float:
        return -float(np.log(y).sum())

    def dispersion_term(self, y: FloatArray, dispersion: FloatArray) -> tuple[FloatArray, FloatArray]:
        shape, near_normal = 1 / dispersion, dispersion < _NEAR_NORMAL
        value = shape * (np.log(shape) - 1) - special.gammaln(shape)
        slope = shape**2 * (special.digamma(shape) - np.log(shape))
        return (
            np.where(near_normal, np.log(shape / (2 * np.pi)) / 2 - dispersion / 12 + dispersion**3 / 360, value),
            np.where(near_normal, -shape / 2 - 1 / 12 + dispersion**2 / 120, slope),
        )

    def in_dispersion(self, mean: FloatArray, y: FloatArray, dispersion: FloatArray) -> tuple[FloatArray, ...]:
        return tuple(-each / dispersion for each in self.log_likelihood(np.log(mean), y, dispersion)[:3])

    def quasi_likelihood(self, mean: FloatArray, y: FloatArray, dispersion: float) -> FloatArray:
        return -y / mean - np.log(mean)

    def draw(self, mean: FloatArray, dispersion: float, generator: np.random.Generator) -> FloatArray:
        """Never zero, to which a draw with a very small shape can underflow."""
        return np.maximum(mean * generator.gamma(1 / dispersion, dispersion, len(mean)), np.finfo(float).tiny)

    def to_statsmodels(self, dispersion: float) -> Any:
        from statsmodels.genmod import families

        return families.Gamma(self.link.to_statsmodels())
