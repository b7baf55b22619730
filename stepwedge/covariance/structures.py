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

_STEP = 1e-30  # imaginary, so it can be far below rounding
_ROUNDING = 1e-9  # of the largest eigenvalue, which a correlation of exactly 1 may leave on the wrong side of zero


def differentiate(function: Callable[[FloatArray], FloatArray], at: FloatArray) -> tuple[FloatArray, FloatArray]:
    """For a (batch, k) argument, the (batch, ...) values and (batch, k, ...) derivatives.

    A complex step has no subtraction, so it is exact to rounding (Squire and Trapp 1998).
    """
    stepped = function(at[:, None, :] + 1j * _STEP * np.eye(at.shape[1]))
    return stepped[:, 0].real, stepped.imag / _STEP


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
    def is_autocorrelation(self) -> BoolArray:
        """Which values are autocorrelations, and so have no units."""
        return np.array([kind is Kind.AUTOCORRELATION for kind in self.kinds], bool)

    @property
    def basis(self) -> FloatArray:
        """What the columns are multiplied by, so that a slope on years near 2020 is well conditioned."""
        return np.eye(self.size)

    def covariance(self, values: FloatArray) -> FloatArray:
        raise NotImplementedError

    def values(self, theta: FloatArray) -> FloatArray:
        return theta**2

    def start(self, sd: float, autocorrelation: float) -> FloatArray:
        return np.full(len(self.names), sd)

    def boundary(self, theta: FloatArray) -> FloatArray:
        """The nearest edge for each parameter, or NaN if it has none."""
        return np.zeros_like(theta)

    def reported(self, values: FloatArray) -> FloatArray:
        """The values for the columns as the user gave them, rather than standardised."""
        return values

    def theta_of(self, covariance: FloatArray) -> FloatArray:
        """The θ that gives this covariance, which must be positive definite."""
        raise NotImplementedError

    def theta_of_sds(self, given: FloatArray) -> FloatArray:
        """For a batch of reported values, written as standard deviations and correlations. NaN if they are invalid."""
        return given

    def theta_of_reported(self, reported: FloatArray) -> FloatArray:
        """The parameters that give these reported values, which are checked."""
        return np.sqrt(not_negative(reported, self.names))


def not_negative(variances: FloatArray, names: tuple[str, ...]) -> FloatArray:
    if (variances < 0).any():
        raise StepwedgeError(
            f"The variance of {names[variances.argmin()]!r} is {variances.min():g}: it cannot be negative."
        )
    return variances


@dataclass(frozen=True)
class Diagonal(Structure):
    """Independent effects, each with its own variance."""

    names: tuple[str, ...]
    scales: FloatArray

    @property
    def basis(self) -> FloatArray:
        return np.diag(self.scales)

    def covariance(self, values: FloatArray) -> FloatArray:
        return values[..., None] * np.eye(self.size)

    def reported(self, values: FloatArray) -> FloatArray:
        return values * self.scales**2

    def theta_of(self, covariance: FloatArray) -> FloatArray:
        return np.sqrt(np.diag(covariance))

    def theta_of_sds(self, given: FloatArray) -> FloatArray:
        return given / self.scales

    def theta_of_reported(self, reported: FloatArray) -> FloatArray:
        return super().theta_of_reported(reported) / self.scales


@dataclass(frozen=True)
class Unstructured(Structure):
    """Correlated effects, through a Cholesky factor. The variances come first, then the covariances."""

    effects: tuple[str, ...]
    standardising: FloatArray

    @property
    def basis(self) -> FloatArray:
        return self.standardising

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

    def values(self, theta: FloatArray) -> FloatArray:
        factor = self._lower(theta)
        return self._flat(factor @ transposed(factor))

    def start(self, sd: float, autocorrelation: float) -> FloatArray:
        return self._flat(sd * (np.eye(self.size) + (autocorrelation - 0.5) * np.tri(self.size, k=-1)))

    def boundary(self, theta: FloatArray) -> FloatArray:
        return np.where(np.arange(len(theta)) < self.size, 0.0, np.nan)

    def reported(self, values: FloatArray) -> FloatArray:
        return self._flat(self.basis @ self.covariance(values) @ self.basis.T)

    def theta_of(self, covariance: FloatArray) -> FloatArray:
        return self._flat(np.linalg.cholesky(covariance))

    def theta_of_sds(self, given: FloatArray) -> FloatArray:
        sds, correlations = np.hsplit(np.nan_to_num(given, posinf=0), [self.size])
        values, vectors = np.linalg.eigh(self.covariance(np.hstack([np.ones_like(sds), correlations])))
        root = np.linalg.inv(self.basis) @ (sds[..., None] * vectors * np.sqrt(np.abs(values))[:, None])
        is_valid = (values[:, :1] >= 0) & np.isfinite(given).all(axis=1, keepdims=True)
        return np.where(is_valid, self._flat(transposed(np.linalg.qr(transposed(root))[1])), np.nan)

    def theta_of_reported(self, reported: FloatArray) -> FloatArray:
        not_negative(reported[: self.size], self.names)
        inverse = np.linalg.inv(self.basis)
        values, vectors = np.linalg.eigh(inverse @ self.covariance(reported) @ inverse.T)
        if values[0] < -_ROUNDING * values[-1]:
            raise StepwedgeError(f"{listing(self.names[self.size :])} would need a correlation outside -1 to 1.")
        return self._flat(np.linalg.qr((vectors * np.sqrt(np.maximum(values, 0))).T)[1].T)
