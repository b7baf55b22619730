"""Covariance structures: each is a small matrix, as a function of its variances and correlations.

The optimiser works on unconstrained parameters, in which a variance is a square, so that it can reach zero smoothly.
Methods take any leading dimensions. They must also hold for complex numbers, from which their derivatives are taken.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray, IntArray, transposed
from stepwedge.errors import StepwedgeError, listing


def differentiate(function: Callable[[FloatArray], FloatArray], at: FloatArray) -> tuple[FloatArray, FloatArray]:
    """For a (batch, k) argument, the (batch, ...) values and (batch, k, ...) derivatives.

    A complex step has no subtraction, so it is exact to rounding (Squire and Trapp 1998).
    """
    stepped = function(at[:, None, :] + 1e-30j * np.eye(at.shape[1]))
    return stepped[:, 0].real, stepped.imag * 1e30


class Kind(Enum):
    """What a variance component is."""

    VARIANCE = auto()
    COVARIANCE = auto()
    AUTOCORRELATION = auto()


class Structure:
    """What every structure gives. The defaults suit parameters that are all variances."""

    names: tuple[str, ...]

    @property
    def kinds(self) -> tuple[Kind, ...]:
        return (Kind.VARIANCE,) * len(self.names)

    @property
    def size(self) -> int:
        """The number of random effects."""
        return len(self.names)

    @property
    def is_rate(self) -> BoolArray:
        """Which values are rates of decay, and so have no units."""
        return np.array([kind is Kind.AUTOCORRELATION for kind in self.kinds], bool)

    def covariance(self, values: FloatArray) -> FloatArray:
        raise NotImplementedError

    def values(self, parameters: FloatArray) -> FloatArray:
        return parameters**2

    def start(self, spread: float, rate: float) -> FloatArray:
        return np.full(len(self.names), spread)

    def boundary(self, parameters: FloatArray) -> FloatArray:
        """The nearest edge for each parameter, or NaN if it has none."""
        return np.zeros_like(parameters)

    def reported(self, values: FloatArray) -> FloatArray:
        """The values for the columns as the user gave them, rather than standardised."""
        return values

    def parameters(self, reported: FloatArray) -> FloatArray:
        """The parameters that give these reported values, which are checked."""
        return np.sqrt(_not_negative(reported, self.names))


def _not_negative(variances: FloatArray, names: tuple[str, ...]) -> FloatArray:
    if (variances < 0).any():
        raise StepwedgeError(
            f"The variance of {names[variances.argmin()]!r} is {variances.min():g}: it cannot be negative."
        )
    return variances


@dataclass(frozen=True)
class Diagonal(Structure):
    """Independent effects, each with its own variance."""

    names: tuple[str, ...]
    scales: FloatArray  # what each column was multiplied by

    def covariance(self, values: FloatArray) -> FloatArray:
        return values[..., None] * np.eye(self.size)

    def reported(self, values: FloatArray) -> FloatArray:
        return values * self.scales**2

    def parameters(self, reported: FloatArray) -> FloatArray:
        return super().parameters(reported) / self.scales


@dataclass(frozen=True)
class Unstructured(Structure):
    """Correlated effects, through a Cholesky factor. The variances come first, then the covariances."""

    effects: tuple[str, ...]
    basis: FloatArray  # what the columns were multiplied by

    @cached_property
    def _entries(self) -> tuple[IntArray, IntArray]:
        rows, columns = np.tril_indices(self.size, -1)
        return np.r_[np.arange(self.size), rows], np.r_[np.arange(self.size), columns]

    @cached_property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        effects = self.effects
        return tuple(effects[i] if i == j else f"cov({effects[j]}, {effects[i]})" for i, j in zip(*self._entries))

    @property
    def size(self) -> int:
        return len(self.effects)

    @property
    def kinds(self) -> tuple[Kind, ...]:
        return tuple(Kind.VARIANCE if i == j else Kind.COVARIANCE for i, j in zip(*self._entries))

    def _lower(self, entries: FloatArray) -> FloatArray:
        lower = np.zeros((*entries.shape[:-1], self.size, self.size), entries.dtype)
        lower[..., self._entries[0], self._entries[1]] = entries
        return lower

    def _flat(self, matrix: FloatArray) -> FloatArray:
        return matrix[..., self._entries[0], self._entries[1]]

    def covariance(self, values: FloatArray) -> FloatArray:
        lower = self._lower(values)
        return lower + transposed(lower) * (1 - np.eye(self.size))

    def values(self, parameters: FloatArray) -> FloatArray:
        factor = self._lower(parameters)
        return self._flat(factor @ transposed(factor))

    def start(self, spread: float, rate: float) -> FloatArray:
        return self._flat(spread * (np.eye(self.size) + (rate - 0.5) * np.tri(self.size, k=-1)))

    def boundary(self, parameters: FloatArray) -> FloatArray:
        return np.where(np.arange(len(parameters)) < self.size, 0.0, np.nan)

    def reported(self, values: FloatArray) -> FloatArray:
        return self._flat(self.basis @ self.covariance(values) @ self.basis.T)

    def parameters(self, reported: FloatArray) -> FloatArray:
        _not_negative(reported[: self.size], self.names)
        inverse = np.linalg.inv(self.basis)
        values, vectors = np.linalg.eigh(inverse @ self.covariance(reported) @ inverse.T)
        if values[0] < -1e-9 * values[-1]:
            raise StepwedgeError(f"{listing(self.names[self.size :])} would need a correlation outside -1 to 1.")
        return self._flat(np.linalg.qr((vectors * np.sqrt(np.maximum(values, 0))).T)[1].T)


@dataclass(frozen=True)
class Decay(Structure):
    """Effects of periods, whose correlation falls by a factor with each elapsed period (Kasza et al. 2019)."""

    names: tuple[str, ...]
    lags: IntArray

    @property
    def size(self) -> int:
        return len(self.lags)

    @property
    def kinds(self) -> tuple[Kind, ...]:
        return Kind.VARIANCE, Kind.AUTOCORRELATION

    def covariance(self, values: FloatArray) -> FloatArray:
        return values[..., 0, None, None] * values[..., 1, None, None] ** self.lags

    def values(self, parameters: FloatArray) -> FloatArray:
        return np.stack([parameters[..., 0], np.sin(parameters[..., 1])], axis=-1) ** 2

    def start(self, spread: float, rate: float) -> FloatArray:
        return self.parameters(np.array([spread**2, rate]))

    def boundary(self, parameters: FloatArray) -> FloatArray:
        return np.array([0.0, np.round(parameters[1] / (np.pi / 2)) * np.pi / 2])

    def parameters(self, reported: FloatArray) -> FloatArray:
        if not 0 <= reported[1] <= 1:
            raise StepwedgeError(f"{self.names[1]} is {reported[1]:g}, and must be between 0 and 1.")
        return np.array([np.sqrt(_not_negative(reported[:1], self.names)[0]), np.arcsin(np.sqrt(reported[1]))])
