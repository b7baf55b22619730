"""The posterior where a cell's rows share their random part. Its algebra is on the cells, with their total weights.

If each cell also has an effect of its own, as in the nested-exchangeable model, a cell is like a person with one visit.
No system is then cells × cells, and the work grows only as the periods do.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray, IntArray, ranks_within
from stepwedge.covariance.covariance import Covariance
from stepwedge.engines.glmm.modes import ByCluster, OwnRows
from stepwedge.engines.panel import grouped

_MANY_EFFECTS = 3  # with fewer, the rows' own algebra is as quick as summing them


@dataclass(frozen=True)
class ByCell:
    place: IntArray  # each row's cell among all the fits' and clusters', fits × clusters × rows
    n_cells: int  # in a cluster, with the padding
    order: IntArray  # of θ, as the cells' posterior takes it
    of_cells: Callable[[FloatArray], ByCluster]
    weight: FloatArray

    def _sums(self, values: FloatArray) -> FloatArray:
        fits, clusters, _ = self.place.shape
        sums = np.bincount(self.place.ravel(), values.ravel(), fits * clusters * self.n_cells)
        return sums.reshape(fits, clusters, -1)

    @cached_property
    def cells(self) -> ByCluster:
        return self.of_cells(self._sums(np.broadcast_to(self.weight, self.place.shape)))

    def total(self, values: FloatArray) -> FloatArray:
        return values.sum(axis=2)

    def apply(self, columns: FloatArray) -> FloatArray:
        columns = np.broadcast_to(columns, (*self.place.shape, columns.shape[-1]))
        sums = np.stack([self._sums(column) for column in np.moveaxis(columns, -1, 0)], axis=-1)
        return self.cells.apply(sums).reshape(-1, columns.shape[-1])[self.place]

    def times(self, vector: FloatArray) -> FloatArray:
        vector = vector if len(vector) == len(self.place) else vector.repeat(len(self.place), axis=0)
        return self.cells.times(self._sums(vector)).take(self.place)

    def diagonal(self) -> FloatArray:
        return self.cells.diagonal().take(self.place)

    def log_det(self) -> FloatArray:
        return self.cells.log_det()

    def in_theta(self, score: FloatArray, random: FloatArray, direct: FloatArray, net: FloatArray) -> FloatArray:
        return self.cells.in_theta(*map(self._sums, (score, random, direct, net)))[:, np.argsort(self.order)]


@dataclass(frozen=True)
class SharedRows:
    """Which rows share their random part. Padding is put in its cluster's first cell, where it has no weight."""

    cell: IntArray  # within its cluster, fits × clusters × rows
    cells: OwnRows
    order: IntArray

    @classmethod
    def of(cls, z: FloatArray, is_row: BoolArray, covariance: Covariance) -> "SharedRows | None":
        """None where it would save nothing, and in a cohort, whose people link the cells."""
        if covariance.person or z.shape[-1] < _MANY_EFFECTS:
            return None
        rows, cluster = z[is_row], np.flatnonzero(is_row) // z.shape[2]

        def shared(cell: IntArray, rows: FloatArray, covariance: Covariance, order: IntArray) -> "SharedRows | None":
            table, padded = np.zeros((is_row[..., 0].size, cell.max() + 1, rows.shape[1])), np.zeros(is_row.shape, int)
            table[cluster, cell], padded[is_row] = rows, cell
            cells = OwnRows(table.reshape(*is_row.shape[:2], *table.shape[1:]), 1, covariance)
            return cls(padded, cells, order) if (table[cluster, cell] == rows).all() else None

        if split := covariance.split:
            cell = (own := rows[:, split.cells]).argmax(axis=1)
            are_intercepts = np.count_nonzero(own) == len(own) and (own[np.arange(len(own)), cell] == 1).all()
            if are_intercepts and (found := shared(cell, rows[:, split.others], split.covariance, split.order)):
                return found
        group = grouped(cluster, [rows @ np.sqrt(2 + np.arange(rows.shape[1]) * np.pi)])  # `shared` checks the guess
        if 2 * (group.max() + 1) > len(group):
            return None
        its_cluster = np.zeros(group.max() + 1, int)
        its_cluster[group] = cluster
        return shared(ranks_within(its_cluster)[group], rows, covariance, np.arange(len(covariance.names)))

    @property
    def size(self) -> int:
        return max(self.cell.size, self.cells.size)

    def take(self, index: IntArray) -> "SharedRows":
        return replace(self, cell=self.cell[0][index], cells=self.cells.take(index))

    def __call__(self, theta: FloatArray) -> Callable[[FloatArray], ByCell]:
        _, clusters, n_cells, _ = self.cells.z.shape
        place = self.cell + n_cells * np.arange(len(theta) * clusters).reshape(-1, clusters, 1)
        return partial(ByCell, place, n_cells, self.order, self.cells(theta[:, self.order]))
