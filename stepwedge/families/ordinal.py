"""Ordered categories, by a cumulative link: P(Y ≤ c) = F(θ_c − η), so a positive effect means higher categories.

A row between the thresholds θ₋ and θ₊ has the probability p = F(θ₊ − η) − F(θ₋ − η) (McCullagh 1980).
"""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from scipy import special

from stepwedge._arrays import FloatArray
from stepwedge.families.family import Family
from stepwedge.families.links import CLOGLOG, LOGIT, PROBIT, Derivatives, Link

MOST_CATEGORIES = 101  # a score from 0 to 100
COUNTS_BY_CATEGORY = (
    "For an ordinal outcome, give each category's count a row of its own, and pass that column as size=."
)
FAR = 1e4  # stands for an infinite threshold: every F is exactly 0 or 1 there, and nothing overflows
_MOST_LOG_HAZARD = 200.0  # beyond which powers of the hazard would overflow

# Each gives F, 1 − F, and F's first three derivatives, with no loss of digits in either tail.


def _logistic(t: FloatArray) -> tuple[FloatArray, ...]:
    below, above = special.expit(t), special.expit(-t)
    density = below * above
    return below, above, density, density * (above - below), density * (1 - 6 * density)


def _normal(t: FloatArray) -> tuple[FloatArray, ...]:
    density = np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi)
    return special.ndtr(t), special.ndtr(-t), density, -t * density, (t**2 - 1) * density


def _extreme_value(t: FloatArray) -> tuple[FloatArray, ...]:
    hazard = np.exp(np.minimum(t, _MOST_LOG_HAZARD))
    above = np.exp(-hazard)
    density = hazard * above
    return -np.expm1(-hazard), above, density, density * (1 - hazard), density * (1 - 3 * hazard + hazard**2)


_DISTRIBUTIONS = {LOGIT: _logistic, PROBIT: _normal, CLOGLOG: _extreme_value}


class Ordinal(Family):
    """`y` is the category's place, from 0. Its own parameters are each row's `cuts`: θ₋ and θ₊, along a first axis."""

    name, title, outcome = "ordinal", "ordinal", "an ordinal"
    effect_names: ClassVar[Mapping[Link, str]] = {
        LOGIT: "common odds ratio",
        PROBIT: "shift in normal scores",
        CLOGLOG: "inverse hazard ratio",
    }
    mean_range = (0.0, 1.0)  # of a cumulative probability
    has_scale = False
    has_mean = False
    is_ordinal = True

    @property
    def description(self) -> str:
        return f"ordinal outcome, cumulative {self.link.name} link"

    def distribution(self, t: FloatArray) -> tuple[FloatArray, ...]:
        """F(t), 1 − F(t), and F's first three derivatives."""
        return _DISTRIBUTIONS[self.link](t)

    def _ratios(self, linear: FloatArray, cuts: FloatArray) -> tuple[FloatArray, list[FloatArray]]:
        """p, and for k = 1, 2, 3 the kth derivative of p in each cut, over p."""
        below, above, *derivatives = self.distribution(cuts - linear)
        p = np.where(below[0] > 0.5, above[0] - above[1], below[1] - below[0])
        inverse = np.stack([-1 / p, 1 / p])
        return p, [each * inverse for each in derivatives]

    def log_likelihood(self, linear: FloatArray, y: FloatArray, dispersion: FloatArray | None = None) -> Derivatives:
        """log p and its derivatives in η. The cuts take the place of a dispersion, and say all that y does."""
        assert dispersion is not None
        p, ratios = self._ratios(linear, dispersion)
        first, second, third = (each[0] + each[1] for each in ratios)
        return np.log(p), -first, second - first**2, first * (3 * second - 2 * first**2) - third

    def in_cuts(self, linear: FloatArray, cuts: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The derivatives in each cut of the first three that `log_likelihood` gives."""
        one, two, three = self._ratios(linear, cuts)[1]
        first, second = one.sum(axis=0), two.sum(axis=0)
        crossed = two - first * one
        return one, -crossed, three - second * one - 2 * first * crossed

    def constant(self, y: FloatArray, trials: FloatArray) -> float:
        """As in clmm, there is no multinomial coefficient."""
        return 0.0

    def probabilities(self, linear: FloatArray, thresholds: FloatArray) -> FloatArray:
        """Rows × categories. The thresholds may be the same for all rows, or each row's own."""
        t = np.clip(thresholds - linear[:, None], -FAR, FAR)
        below, above = self.distribution(np.pad(t, [(0, 0), (1, 1)], constant_values=[(0, 0), (-FAR, FAR)]))[:2]
        return np.where(below[:, :-1] > 0.5, above[:, :-1] - above[:, 1:], np.diff(below))

    @staticmethod
    def residuals(probabilities: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        """P(Y < y) − P(Y > y), whose mean is zero, and its variance (C. Li and Shepherd 2012)."""
        signs = np.sign(y[:, None] - np.arange(probabilities.shape[1]))
        return (probabilities * signs).sum(axis=1), (1 - (probabilities**3).sum(axis=1)) / 3

    def draw_places(self, linear: FloatArray, thresholds: FloatArray, generator: np.random.Generator) -> FloatArray:
        """How many thresholds lie below each row's latent variable, which is η plus a draw from F."""
        latent = linear + self.link.linear(generator.random(len(linear)))
        return (latent[:, None] > thresholds).sum(axis=1)
