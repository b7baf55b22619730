"""One parameter's prior: how it is read, how it is written, and its map to the whole line."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special, stats

from stepwedge._arrays import FloatArray
from stepwedge.errors import StepwedgeError, is_number, plain, shown


@dataclass(frozen=True)
class Prior:
    """One of scipy's continuous distributions. It is kept unfrozen, since freezing one is slow."""

    key: str  # as `priors=` has it
    family: Any
    shapes: tuple[float, ...] = ()
    loc: float = 0.0
    scale: float = 1.0
    is_default: bool = True

    @classmethod
    def read(cls, key: str, frozen: Any) -> "Prior":
        family = getattr(frozen, "dist", None)
        if not isinstance(family, stats.rv_continuous):
            raise StepwedgeError(
                f"The prior for {key!r} is {shown(frozen)}. It must be a continuous scipy distribution with its "
                "numbers filled in, such as scipy.stats.norm(0, 0.5)."
            )
        names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, frozen.args)) | frozen.kwds
        if not all(is_number(plain(value)) for value in given.values()):
            raise StepwedgeError(f"The prior for {key!r} must have one number for each of its arguments.")
        *shapes, loc, scale = (float(given[name]) for name in names)
        prior = cls(key, family, tuple(shapes), loc, scale, is_default=False)
        with np.errstate(all="ignore"):
            quartiles = prior.quantiles(0.25, 0.75)
        if not np.isfinite(quartiles).all() or not quartiles[0] < quartiles[1]:
            raise StepwedgeError(
                f"The prior for {key!r}, {prior}, is no distribution. Its scale, and any degrees of freedom or "
                "shapes, must be finite and above zero."
            )
        return prior

    @property
    def arguments(self) -> tuple[float, ...]:
        return *self.shapes, self.loc, self.scale

    def log_density(self, values: FloatArray) -> FloatArray:
        return self.family.logpdf(values, *self.arguments)

    def quantiles(self, *shares: float) -> FloatArray:
        return self.family.ppf(shares, *self.arguments)

    @cached_property
    def support(self) -> tuple[float, float]:
        low, high = self.family.support(*self.arguments)
        return float(low), float(high)

    def is_a(self, family: Any) -> bool:
        return type(self.family) is type(family)

    @property
    def has_heavy_tails(self) -> bool:
        """As Cauchy's has, and Student's on 3 degrees of freedom or fewer."""
        if self.is_a(stats.norm):
            return False
        lowest, low, high, highest = self.quantiles(0.001, 0.25, 0.75, 0.999)
        return bool(highest - lowest > 12 * (high - low))

    def within(self, low: float, high: float, example: str) -> "Prior":
        """Itself, if it gives no chance to anything outside this range."""
        if self.support[0] < low or self.support[1] > high:
            allowed = f"lies between {low:g} and {high:g}" if np.isfinite(high) else "cannot be negative"
            raise StepwedgeError(
                f"The prior for {self.key!r}, {self}, runs from {self.support[0]:g} to {self.support[1]:g}, but that "
                f"parameter {allowed}. Use one that stays in range, such as scipy.stats.{example}."
            )
        return self

    def from_line(self, u: FloatArray) -> tuple[FloatArray, FloatArray]:
        """A value in the support, which has a lower end, and log |d value / du|. u is its logarithm or its logit."""
        low, high = self.support
        if np.isinf(high):
            return low + np.exp(u), u
        return low + (high - low) * special.expit(u), np.log(high - low) + special.log_expit(u) + special.log_expit(-u)

    def to_line(self, values: FloatArray) -> FloatArray:
        low, high = self.support
        return np.log(values - low) if np.isinf(high) else special.logit((values - low) / (high - low))

    def __str__(self) -> str:
        """As a paper would state it, with every number named."""
        names = (self.family.shapes or "").replace(",", " ").split()
        names = ["shape"] if names == ["a"] else names
        numbers = dict(zip([*names, "location", "scale"], self.arguments))
        if self.is_a(stats.norm):
            return f"normal(mean {self.loc:g}, SD {self.scale:g})"
        if self.is_a(stats.uniform):
            return f"uniform({self.loc:g} to {self.loc + self.scale:g})"
        if self.is_a(stats.beta) and (self.loc, self.scale) == (0, 1):
            return f"beta({self.shapes[0]:g}, {self.shapes[1]:g})"
        if self.is_a(stats.truncnorm):
            low, high = (self.loc + self.scale * end for end in self.shapes)
            return f"normal(mean {self.loc:g}, SD {self.scale:g}) cut to the range {low:g} to {high:g}"
        if self.is_a(stats.lognorm) and not self.loc:
            return f"log-normal(median {self.scale:g}, SD of the log {self.shapes[0]:g})"
        if not self.loc and self.support[0] == 0:
            del numbers["location"]
        title = _TITLES.get(self.family.name, f"scipy's {self.family.name}")
        return f"{title}({', '.join(f'{name} {value:g}' for name, value in numbers.items())})"


_TITLES = {
    "halfnorm": "half-normal",
    "halfcauchy": "half-Cauchy",
    "cauchy": "Cauchy",
    "t": "Student's t",
    "expon": "exponential",
    "gamma": "gamma",
    "invgamma": "inverse gamma",
    "laplace": "Laplace",
    "logistic": "logistic",
}


def two_figures(value: float, like: float | None = None) -> float:
    """A default's numbers are rounded, so that what is printed is what was used. `like` sets the decimal place."""
    return round(float(value), 1 - int(np.floor(np.log10(like or value)))) + 0.0
