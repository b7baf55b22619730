"""What every family gives. A method that a family leaves out raises, so none is ever taken for another."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray, IntArray
from stepwedge.errors import StepwedgeError
from stepwedge.families.links import LOG, Derivatives, Link

_ROUNDING = 1e-6  # times its square root, how far from whole a count may be after being stored as a mean


@dataclass(frozen=True)
class Observed:
    """A column of numbers from the data, with what a message needs to point at one."""

    name: str
    values: FloatArray
    positions: IntArray  # in the user's table

    def refuse(self, wrong: BoolArray, way_out: str) -> None:
        if wrong.any():
            first = wrong.argmax()
            raise StepwedgeError(f"{self.name} is {self.values[first]:g} in row {self.positions[first] + 1}. {way_out}")

    def counts(self, if_negative: str = "", if_fraction: str = "") -> FloatArray:
        """The values, which must be whole and not negative."""
        whole = np.round(self.values)
        self.refuse(self.values < 0, if_negative or "A count cannot be negative.")
        is_fraction = np.abs(self.values - whole) > _ROUNDING * np.maximum(self.values, 1) ** 0.5
        self.refuse(is_fraction, if_fraction or "A count must be a whole number, not a fraction.")
        return whole


@dataclass(frozen=True)
class Family:
    """A distribution and its link. `y` is a mean per observation, and `dispersion` the family's own parameter."""

    link: Link

    name: ClassVar[str]  # for family=
    title: ClassVar[str]  # as in "Poisson distribution"
    outcome: ClassVar[str]  # as in "for a binary outcome"
    effect_names: ClassVar[Mapping[Link, str]]  # for each link that it takes, the usual one first
    mean_range: ClassVar[tuple[float, float]]  # with neither end included
    written_with: ClassVar[str | None] = None  # a function on the formula's left side that implies it
    has_dispersion: ClassVar[bool] = False  # whether its likelihood has a parameter besides the mean
    dispersion_is_scale: ClassVar[bool] = False  # whether that parameter only divides the `deviance`, as GEE's scale
    has_scale: ClassVar[bool] = True  # whether GEE estimates a factor on its variance
    is_normal: ClassVar[bool] = False  # a row that is a mean is then one more precise observation, not several
    is_binary: ClassVar[bool] = False
    is_count: ClassVar[bool] = False
    is_survival: ClassVar[bool] = False  # a time to an event, whose `Response` has a `follow_up`
    is_ordinal: ClassVar[bool] = False
    has_mean: ClassVar[bool] = True  # and so an observed scale for its ICCs

    def __post_init__(self) -> None:
        if self.link not in self.effect_names:
            raise StepwedgeError(f"family={self.name!r} has no {self.link.name} link.")

    @classmethod
    def usual(cls) -> "Family":
        """With its usual link."""
        return cls(next(iter(cls.effect_names)))

    @property
    def effect_name(self) -> str:
        return self.effect_names[self.link]

    @property
    def description(self) -> str:
        return f"{self.title} distribution, {self.link.name} link"

    def with_ties(self, ties: Any) -> "Family":
        raise StepwedgeError("ties= is for Cox models, whose outcome is Surv(time, event). Leave it out.")

    def checked(self, y: Observed, size: FloatArray, size_column: str | None) -> FloatArray:
        """The outcome, if it is one that rows of these sizes could have."""
        raise NotImplementedError

    def allows(self, mean: FloatArray) -> BoolArray:
        return (mean > self.mean_range[0]) & (mean < self.mean_range[1])

    def can_leave_range(self) -> bool:
        """Whether the link can give a mean that the family does not allow."""
        low, high = self.link.mean(np.array([-np.inf, np.inf]))
        return bool(low < self.mean_range[0] or high > self.mean_range[1])

    def variance(self, mean: FloatArray, dispersion: FloatArray | float = 0.0) -> FloatArray:
        """V(μ)."""
        raise NotImplementedError

    def deviance(self, y: FloatArray, mean: FloatArray) -> FloatArray:
        """Of one observation, where the dispersion is a scale. Merged rows keep its sum about their mean."""
        raise NotImplementedError

    def first_guess(self, linear: FloatArray, y: FloatArray) -> FloatArray:
        """Where the search for the random effects' modes starts, given a predictor that the family allows."""
        return linear

    def in_mean(self, mean: FloatArray, y: FloatArray, dispersion: FloatArray | None) -> Derivatives:
        """The part of one observation's log-likelihood that has μ in it, and its derivatives in μ."""
        raise NotImplementedError

    def log_likelihood(self, linear: FloatArray, y: FloatArray, dispersion: FloatArray | None = None) -> Derivatives:
        """The same in η, by the chain rule. With no dispersion it is the quasi-likelihood."""
        mean = self.link.mean(linear)
        value, first, second, third = self.in_mean(mean, y, dispersion)
        slope, (bend, twist) = self.link.slope(mean), self.link.bends(mean)
        return (
            value,
            first * slope,
            second * slope**2 + first * bend,
            third * slope**3 + 3 * second * slope * bend + first * twist,
        )

    def constant(self, y: FloatArray, trials: FloatArray) -> float:
        """The part of all the rows' log-likelihood that has no parameter in it."""
        raise NotImplementedError

    def dispersion_term(self, y: FloatArray, dispersion: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The part of one observation's log-likelihood that has the dispersion and not μ, and its derivative."""
        raise NotImplementedError

    def in_dispersion(self, mean: FloatArray, y: FloatArray, dispersion: FloatArray) -> tuple[FloatArray, ...]:
        """The derivatives in the dispersion of the first three that `log_likelihood` gives."""
        raise NotImplementedError

    def moment_dispersion(self, mean: FloatArray, squares: FloatArray, df: FloatArray) -> FloatArray:
        """GEE's estimate, (fits,), from means and squared residuals (fits, rows). Zero unless V(μ) depends on it."""
        return np.zeros(len(mean))

    def quasi_likelihood(self, mean: FloatArray, y: FloatArray, dispersion: float) -> FloatArray:
        """As Pan (2001) uses it for QIC."""
        return self.log_likelihood(self.link.linear(mean), y, np.array(dispersion) if dispersion else None)[0]

    def draw(self, mean: FloatArray, dispersion: float, generator: np.random.Generator) -> FloatArray:
        """One observation at each mean."""
        raise NotImplementedError

    def to_statsmodels(self, dispersion: float) -> Any:
        """statsmodels' family, or None if it has none."""
        return None


class Events(Family):
    """A family that counts events, whose log-likelihood is y log μ + rest(μ)."""

    def rest(self, mean: FloatArray, y: FloatArray, dispersion: FloatArray | None) -> Derivatives:
        raise NotImplementedError

    def in_mean(self, mean: FloatArray, y: FloatArray, dispersion: FloatArray | None) -> Derivatives:
        rest = self.rest(mean, y, dispersion)
        return y * np.log(mean) + rest[0], y / mean + rest[1], rest[2] - y / mean**2, rest[3] + 2 * y / mean**3

    def log_likelihood(self, linear: FloatArray, y: FloatArray, dispersion: FloatArray | None = None) -> Derivatives:
        """Under the log link y log μ is yη, which stays exact where μ underflows."""
        if self.link != LOG:
            return super().log_likelihood(linear, y, dispersion)
        mean = np.exp(linear)
        rest = self.rest(mean, y, dispersion)
        first, second, third = rest[1] * mean, rest[2] * mean**2, rest[3] * mean**3
        return y * linear + rest[0], y + first, first + second, first + 3 * second + third
