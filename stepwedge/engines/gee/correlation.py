"""The inverse of a working correlation, applied in time linear in the cluster's size."""

from dataclasses import dataclass

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray, symmetric_power, transposed
from stepwedge.covariance.working import Working
from stepwedge.engines.gee.moments import Lags
from stepwedge.engines.panel import Panel

_SINGULAR = 1e-8  # an eigenvalue of R below which its inverse has lost half its digits
_BISECTIONS = 30


@dataclass(frozen=True)
class Correlation:
    """R = a small matrix for each person + Z C Z', with Z the period indicators, scaled by √trials for merged rows."""

    z: FloatArray
    shared: FloatArray  # C
    people: FloatArray  # fits × blocks × people × visits × visits; outside a cohort, one number a fit

    @classmethod
    def of(cls, rows: Panel, visits: int, working: Working, theta: FloatArray, lags: Lags) -> "Correlation":
        shared, own = working.correlations(theta, lags.matrix)
        z = rows.z * np.sqrt(rows.trials)[..., None]
        if visits == 1:
            return cls(z, shared[:, None], (1 - shared[:, None, None, :1, :1]))
        by_person = z.reshape(*z.shape[:2], -1, visits, z.shape[-1])
        padding = (1 - by_person.sum(axis=-1))[..., None] * np.eye(visits)
        return cls(z, shared[:, None], by_person @ (own - shared)[:, None, None] @ transposed(by_person) + padding)

    def inverse(self) -> "Inverse":
        alone = Inverse(np.linalg.inv(self.people), self.z[..., :0], self.shared[..., :0, :0])
        z = alone.apply(self.z)
        inflation = self.shared @ (transposed(self.z) @ z) + np.eye(z.shape[-1])
        return Inverse(alone.people, z, np.linalg.inv(inflation) @ self.shared)

    def margin(self) -> FloatArray:
        """For each fit, a smallest eigenvalue, which is above zero just if every cluster's R is positive definite."""
        own = np.linalg.eigvalsh(self.people).min(axis=(1, 2, 3))
        alone = Inverse(symmetric_power(self.people, -1), self.z[..., :0], self.shared[..., :0, :0])
        root = symmetric_power(transposed(self.z) @ alone.apply(self.z), 0.5)
        return np.minimum(own, 1 + np.linalg.eigvalsh(root @ self.shared @ root).min(axis=(1, 2)))


@dataclass(frozen=True)
class Inverse:
    """R⁻¹ = people - z @ middle @ z', by Woodbury's identity."""

    people: FloatArray
    z: FloatArray
    middle: FloatArray

    def apply(self, columns: FloatArray) -> FloatArray:
        if (visits := self.people.shape[-1]) == 1:
            own = self.people[..., 0] * columns
        else:
            own = self.people @ columns.reshape(*columns.shape[:2], -1, visits, columns.shape[-1])
            own = own.reshape(*own.shape[:2], *columns.shape[2:])
        if not self.z.size:
            return own
        shared = self.z @ (self.middle @ (transposed(self.z) @ columns))
        return np.subtract(own, shared, out=shared)  # in place, as it is as large as X

    def of_block(self, block: int) -> "Inverse":
        people = self.people[:, [block]] if self.people.shape[1] > 1 else self.people
        return Inverse(people, self.z[:, block, None], self.middle[:, block, None])


def bounded(
    rows: Panel, visits: int, working: Working, theta: FloatArray, lags: Lags, keep_margin: BoolArray
) -> tuple[FloatArray, BoolArray]:
    """Estimates that are not positive definite, drawn towards valid ones, and which those were.

    A bounded matrix keeps a margin of a tenth of the valid one's, as a nearly singular one gives one cluster all the
    weight. Fits that `keep_margin` are held to that margin even while positive definite, which stops them from cycling.
    """

    def margin(at: FloatArray) -> FloatArray:
        return Correlation.of(rows, visits, working, np.nan_to_num(at), lags).margin()

    safe = working.safe(theta)
    if (safe == theta).all():
        return theta, np.zeros(len(theta), bool)
    own = margin(theta)
    if not ((own < _SINGULAR) | keep_margin).any():
        return theta, np.zeros(len(theta), bool)
    least = margin(safe) / 10
    outside = own < np.where(keep_margin, least, _SINGULAR)
    low, high = np.zeros((len(theta), 1)), np.ones((len(theta), 1))
    for _ in range(_BISECTIONS if outside.any() else 0):
        fine = (margin(safe + (low + high) / 2 * (theta - safe)) >= least)[:, None]
        low, high = np.where(fine, (low + high) / 2, low), np.where(fine, high, (low + high) / 2)
    return np.where(outside[:, None], safe + low * (theta - safe), theta), outside
