"""The modes for many nearby parameters, with about one pass over the rows for each.

A cluster's rows that have one row of Z form a cell, and share a random part b. Newton's method then needs only each
cell's log-likelihood as a function of its b, and near a point where that was found, Taylor's cubic gives it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray, IntArray, numbered, ranks_within
from stepwedge.engines.glmm.modes import ROUGH_STEP, Modes, Posteriors, newton
from stepwedge.engines.panel import Panel
from stepwedge.engines.solution import Parameters
from stepwedge.families.family import Family
from stepwedge.families.links import Derivatives

_NEAR = 0.015  # in η. The cubic's weight is out by half its square, which is 1e-4, and the value by far less
_IN_CACHE = 1 << 14  # numbers in each array of a pass


@dataclass(frozen=True)
class Cells:
    """Arrays over cells are fits × clusters × cells, and padded."""

    rows: Panel  # as one cluster with no padding, in order of cell
    order: IntArray  # their places in the padded rows, flattened
    sizes: IntArray
    is_cell: BoolArray  # (clusters, cells)

    @classmethod
    def of(cls, rows: Panel) -> "Cells":
        cell = numbered(cluster := np.nonzero(rows.is_row)[1])
        for column in rows.z[rows.is_row].T:
            cell = numbered(cell * len(cell) + numbered(column))
        order, sizes = np.argsort(cell, kind="stable"), np.bincount(cell)
        cluster = cluster[order][np.cumsum(sizes) - 1]
        is_cell = np.zeros((rows.y.shape[1], (place := ranks_within(cluster)).max() + 1), bool)
        is_cell[cluster, place] = True
        flat = Panel(*(each[rows.is_row][order][None, None] for each in vars(rows).values()))
        return cls(flat, np.flatnonzero(rows.is_row)[order], sizes, is_cell)

    def _padded(self, values: FloatArray) -> FloatArray:
        padded = np.zeros((len(values), *self.is_cell.shape))
        padded[:, self.is_cell] = values
        return padded

    def total(self, values: FloatArray) -> FloatArray:
        """From (fits, rows)."""
        return self._padded(np.add.reduceat(values, np.cumsum(self.sizes) - self.sizes, axis=1))

    @property
    def z(self) -> FloatArray:
        return np.moveaxis(self._padded(self.rows.z[0, 0, np.cumsum(self.sizes) - 1].T), 0, -1)[None]

    def search(
        self, family: Family, own: Callable[[Panel, Parameters], FloatArray | None], posteriors: Posteriors, near: Modes
    ) -> Callable[[Parameters], Modes]:
        """Each search starts one Newton step from `near`. `own` gives the family's own parameters for the rows."""
        rows, x = self.rows, np.ascontiguousarray(self.rows.x[0, 0].T)
        linear, score, weight = (
            each.ravel()[self.order][None] for each in (near.linear, near.score, near.posterior.weight)
        )
        working, weighted_x = self.total(score + weight * (linear - rows.offset[0])), self.total(weight * x)
        weight, size = self.total(weight), max(_IN_CACHE // len(self.order), 1)
        radius = 0.0 if family.can_leave_range() else _NEAR  # near the range's end, no step is small

        def exactly(given: Parameters, b: FloatArray) -> list[FloatArray]:
            linear = given.beta @ x + rows.offset[0] + np.repeat(b[:, self.is_cell], self.sizes, axis=1)
            found = family.log_likelihood(linear[:, None], rows.y, own(rows, given))
            return [self.total(rows.trials[0] * each[:, 0]) for each in found]

        def modes(given: Parameters) -> Modes:
            posterior_at = posteriors(given.theta)
            guess = posterior_at(weight).times(working - np.tensordot(given.beta, weighted_x, 1))
            at, known = np.full(guess.shape, np.inf), np.zeros((4, *guess.shape))

            def likelihood(b: FloatArray) -> Derivatives:
                far = np.flatnonzero(~(np.abs(b - at).max(axis=(1, 2)) <= radius))
                for which in (far[start : start + size] for start in range(0, len(far), size)):
                    at[which], known[:, which] = b[which], exactly(given[which], b[which])
                step, (value, first, second, third) = b - at, known
                value = value + step * (first + step * (second + step * third / 3) / 2)
                return value, first + step * (second + step * third / 2), -(second + step * third), third

            return newton(likelihood, self.is_cell, np.zeros(guess.shape), posterior_at, guess, ROUGH_STEP)

        return modes
