"""A frailty model's cells: the sets of a unit's rows that have one row of Z, and so one frailty."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from stepwedge._arrays import FloatArray, IntArray, numbered
from stepwedge.covariance.covariance import Covariance
from stepwedge.covariance.structures import differentiate
from stepwedge.engines.cox.episodes import Episodes
from stepwedge.engines.linked.layout import group_columns


@dataclass(frozen=True)
class Cells:
    """The effects are b = Λu, with u standard normal and Λ the symmetric root of G. A = ZΛ then gives the frailties."""

    covariance: Covariance
    of_row: IntArray
    unit: IntArray  # (cells,) in order
    table: FloatArray  # each cell's row of `Episodes.z`
    groups: list[FloatArray]  # for each term, its groups' numbers in the table, in the order of their effects
    effects: IntArray  # (cells, Σ sizes) which of u each cell has

    @classmethod
    def of(cls, covariance: Covariance, units: Episodes) -> "Cells":
        cell = numbered(units.unit)
        for column in units.z.T:
            codes = numbered(column)
            cell = numbered(cell * (codes.max() + 1) + codes)
        first = np.flatnonzero(np.diff(np.maximum.accumulate(cell), prepend=-1))
        table, groups, effects, count = units.z[first], [], [], 0
        for column, part in zip(group_columns(covariance), covariance.parts):
            numbers, group = np.unique(table[:, column], return_inverse=True)
            groups.append(numbers)
            effects.append(count + group[:, None] * part.structure.size + np.arange(part.structure.size))
            count += len(numbers) * part.structure.size
        return cls(covariance, cell, units.unit[first], table, groups, np.hstack(effects))

    def __len__(self) -> int:
        return len(self.table)

    @property
    def n_effects(self) -> int:
        return int(self.effects.max()) + 1

    def total(self, values: FloatArray) -> FloatArray:
        """Each cell's sum of the rows' values."""
        return np.bincount(self.of_row, values, len(self))

    def roots(self, theta: FloatArray) -> list[FloatArray]:
        """For each term, Λ and then its derivative in each of θ, (1 + k, size, size). Those solve ΛΛ̇ + Λ̇Λ = Ġ."""
        found = []
        for part in self.covariance.parts:
            (g,), (slopes,) = differentiate(part.covariance, theta[None, part.theta])
            values, vectors = np.linalg.eigh(g)
            sd, roots = np.sqrt(np.maximum(values, 0)), np.zeros((1 + len(theta), *g.shape))
            sums = sd + sd[:, None]
            roots[0], roots[1:][part.theta] = (
                np.diag(sd),
                vectors.T @ slopes @ vectors / np.where(sums > 0, sums, np.inf),
            )
            found.append(vectors @ roots @ vectors.T)
        return found

    def loadings(self, theta: FloatArray, *, slopes: bool = True) -> list[Any]:
        """A and then, with `slopes`, its derivative in each of θ, each sparse and (cells, effects)."""
        columns = zip(group_columns(self.covariance) + 1, self.roots(theta))
        values = np.concatenate([self.table[:, at : at + roots.shape[1]] @ roots for at, roots in columns], axis=-1)
        starts, shape = np.arange(len(self) + 1) * values.shape[-1], (len(self), self.n_effects)
        values = values if slopes else values[:1]
        return [sparse.csr_matrix((each.ravel(), self.effects.ravel(), starts), shape) for each in values]

    def by_cluster(self, theta: FloatArray, u: FloatArray, n_clusters: int) -> FloatArray:
        """b, in the places that `Covariance` gives a cluster's effects. A group with no rows at risk has 0."""
        found, start = [], 0
        for part, groups, roots in zip(self.covariance.parts, self.groups, self.roots(theta)):
            own, b = (
                u[start : (start := start + len(groups) * part.structure.size)],
                np.zeros((n_clusters * part.repeats, part.structure.size)),
            )
            b[groups.astype(int)] = own.reshape(len(groups), -1) @ roots[0]
            found.append(b.reshape(n_clusters, -1))
        return np.hstack(found)
