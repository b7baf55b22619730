"""The inverse of a working correlation, applied in time linear in the cluster's size."""

from dataclasses import dataclass

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray, symmetric_power, transposed
from stepwedge.covariance.working import Working
from stepwedge.engines.moments import Lags
from stepwedge.engines.panel import Panel


@dataclass(frozen=True)
class Correlation:
    """R = a block for each person + Z C Z', with Z the period indicators, scaled by √size for merged rows."""

    z: FloatArray
    shared: FloatArray  # C
    blocks: FloatArray  # fits × clusters × people × visits × visits; outside a cohort, one number a fit

    @classmethod
    def of(cls, rows: Panel, visits: int, working: Working, alpha: FloatArray, lags: Lags) -> "Correlation":
        shared, own = working.correlations(alpha, lags.matrix)
        z = rows.z * np.sqrt(rows.size)[..., None]
        if visits == 1:
            return cls(z, shared[:, None], (1 - shared[:, None, None, :1, :1]))
        by_person = z.reshape(*z.shape[:2], -1, visits, z.shape[-1])
        padding = (1 - by_person.sum(axis=-1))[..., None] * np.eye(visits)
        return cls(z, shared[:, None], by_person @ (own - shared)[:, None, None] @ transposed(by_person) + padding)

    def inverse(self) -> "Inverse":
        people = Inverse(np.linalg.inv(self.blocks), self.z[..., :0], self.shared[..., :0, :0])
        z = people.apply(self.z)
        inflation = self.shared @ (transposed(self.z) @ z) + np.eye(z.shape[-1])
        return Inverse(people.blocks, z, np.linalg.inv(inflation) @ self.shared)

    def margin(self) -> FloatArray:
        """For each fit, a smallest eigenvalue, which is above zero just if every cluster's R is positive definite."""
        own = np.linalg.eigvalsh(self.blocks).min(axis=(1, 2, 3))
        people = Inverse(symmetric_power(self.blocks, -1), self.z[..., :0], self.shared[..., :0, :0])
        root = symmetric_power(transposed(self.z) @ people.apply(self.z), 0.5)
        return np.minimum(own, 1 + np.linalg.eigvalsh(root @ self.shared @ root).min(axis=(1, 2)))


@dataclass(frozen=True)
class Inverse:
    """R⁻¹ = blocks - z @ middle @ z', by Woodbury's identity."""

    blocks: FloatArray
    z: FloatArray
    middle: FloatArray

    def apply(self, columns: FloatArray) -> FloatArray:
        if (visits := self.blocks.shape[-1]) == 1:
            own = self.blocks[..., 0] * columns
        else:
            own = self.blocks @ columns.reshape(*columns.shape[:2], -1, visits, columns.shape[-1])
            own = own.reshape(*own.shape[:2], *columns.shape[2:])
        return own - self.z @ (self.middle @ (transposed(self.z) @ columns)) if self.z.size else own

    def of_cluster(self, cluster: int) -> "Inverse":
        blocks = self.blocks[:, [cluster]] if self.blocks.shape[1] > 1 else self.blocks
        return Inverse(blocks, self.z[:, cluster, None], self.middle[:, cluster, None])


def bounded(
    rows: Panel, visits: int, working: Working, alpha: FloatArray, lags: Lags, wary: BoolArray
) -> tuple[FloatArray, BoolArray]:
    """Estimates that are not positive definite, drawn towards valid ones, and which those were.

    A bounded matrix keeps a margin of a tenth of the valid one's, as a nearly singular one gives one cluster all the
    weight. `wary` fits are held to that margin even while positive definite, which stops them from cycling.
    """

    def margin(at: FloatArray) -> FloatArray:
        return Correlation.of(rows, visits, working, np.nan_to_num(at), lags).margin()

    safe = working.safe(alpha)
    if (safe == alpha).all():
        return alpha, np.zeros(len(alpha), bool)
    own = margin(alpha)
    if not ((own < 1e-8) | wary).any():
        return alpha, np.zeros(len(alpha), bool)
    least = margin(safe) / 10
    outside = own < np.where(wary, least, 1e-8)
    low, high = np.zeros((len(alpha), 1)), np.ones((len(alpha), 1))
    for _ in range(30 * int(outside.any())):
        fine = (margin(safe + (low + high) / 2 * (alpha - safe)) >= least)[:, None]
        low, high = np.where(fine, (low + high) / 2, low), np.where(fine, high, (low + high) / 2)
    return np.where(outside[:, None], safe + low * (alpha - safe), alpha), outside
