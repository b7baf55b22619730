"""Rows laid out as units × people × visits and padded, so that blocks can be batched."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from stepwedge import limits
from stepwedge._arrays import Array, BoolArray, FloatArray, IntArray, numbered, ranks_within
from stepwedge.covariance.grouping import Grouping
from stepwedge.engines.model import Sample
from stepwedge.families.family import Family

OWN_NUMBERS = 10  # what a row's outcome, weight and residuals take in a fit, as so many more columns


@dataclass(frozen=True)
class Panel:
    """Outside a cohort each row is a person with one visit. Rows that are alike may be merged into one."""

    x: FloatArray
    z: FloatArray
    y: FloatArray  # the mean of the row's observations
    trials: FloatArray  # their number, over all the rows that were merged into it
    squares: FloatArray  # their sum of squares about that mean or, if merged `by_deviance`, of deviances
    offset: FloatArray
    period: IntArray
    is_row: BoolArray  # and not padding, where every other array is zero

    def __len__(self) -> int:
        return len(self.y)

    @property
    def visits(self) -> int:
        """The most that a person has."""
        return self.y.shape[2]

    @property
    def unit_size(self) -> int:
        return self.x[0].size + self.z[0].size + 8 * self.y[0].size

    def _arrays(self) -> list[Array]:
        return [getattr(self, field.name) for field in fields(self)]

    def batch(self, index: IntArray | None) -> "Panel":
        """As fits × blocks × rows, with each person's visits adjacent. With no index, one fit of all the units."""
        flat = [array.reshape(len(array), self.y[0].size, *array.shape[3:]) for array in self._arrays()]
        return Panel(*(array[None] if index is None else array[index] for array in flat))

    @classmethod
    def joined(cls, parts: Sequence["Panel"]) -> "Panel":
        def join(arrays: Sequence[Array]) -> Array:
            shape = np.max([array.shape for array in arrays], axis=0)
            return np.concatenate([np.pad(a, [(0, 0), *((0, n) for n in (shape - a.shape)[1:])]) for a in arrays])

        return cls(*(join(arrays) for arrays in zip(*(part._arrays() for part in parts))))

    @classmethod
    def of(cls, sample: Sample, family: Family, *, merge: bool, by_deviance: bool = False) -> "Panel":
        order, response = sample.order, sample.response
        y, trials = response.mean[order], response.trials[order]
        squares = trials * y * (1 - y) if family.is_binary else np.zeros(len(y))
        if merge and sample.person is None:
            first, group = alike(sample)
            total = np.bincount(group, trials)
            mean = np.bincount(group, trials * y) / total
            apart = family.deviance(y, mean[group]) if by_deviance else (y - mean[group]) ** 2
            squares = np.bincount(group, squares + trials * apart)
            order, y, trials = order[first], mean, total
        _require_room(sample, len(order))
        return cls.laid_out(sample, order, sample.x(order), y, trials, squares, response.offset[order])

    @classmethod
    def laid_out(cls, sample: Sample, order: IntArray, x: FloatArray, *values: FloatArray) -> "Panel":
        """In the cells, and with the Z, of these rows of the sample. `values` are y, trials, squares and offset."""
        block = sample.rows.cluster[order]
        visit = np.zeros(len(order), int) if sample.person is None else ranks_within(sample.person[order])
        person = ranks_within(block[visit == 0])[np.cumsum(visit == 0) - 1]
        shape = (sample.n_clusters, person.max() + 1, visit.max() + 1)
        _require_room(sample, int(np.prod(shape)))

        def padded(values: Array) -> Array:
            array = np.zeros(shape + values.shape[1:], values.dtype)
            array[block, person, visit] = values
            return array

        columns = x, sample.random.piece(order), *values
        return cls(*map(padded, (*columns, sample.rows.period[order], np.ones(len(order), bool))))


def _require_room(sample: Sample, rows: int) -> None:
    """For a panel that `sizes.py` did not foresee, as when Gauss nodes turn out not to be exact enough."""
    limits.PANEL.require(rows * (sample.basis.shape[1] + sample.random.n_effects + OWN_NUMBERS))


def cells_and_keys(sample: Sample, *, in_z_alone: bool = False) -> tuple[IntArray, list[Array]]:
    """Each row's cell, and what else its X, Z, offset and any category depend on. All are in the sample's order."""
    order = sample.order
    cell = sample.rows.cluster[order].astype(np.int64) * len(sample.trial.calendar.labels) + sample.rows.period[order]
    built = [built for _, built, _ in sample.random.terms] + ([] if in_z_alone else [sample.fixed])
    factors = [values for each in built for term in each.terms for values in term]
    keys = [key for values in factors for key in (values.table if values.codes is None else [values.codes])]
    keys += [] if in_z_alone else [sample.response.offset]
    keys += [sample.response.mean] if sample.response.categories else []
    keys += [slots for term, _, slots in sample.random.terms if slots is not None and _splits_cells(term.grouping)]
    return numbered(cell), [key[order] for key in keys]


def firsts(group: IntArray) -> IntArray:
    """Each group's first row, where groups are numbered in order of appearance."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(group), prepend=-1))


def grouped(group: IntArray, keys: Sequence[Array]) -> IntArray:
    """The groups split by each key, and numbered in order of appearance."""
    first = firsts(group := numbered(group))[group]
    for key in (each for each in keys if not np.array_equal(each, each[first])):
        codes = numbered(key)
        group = numbered(group * (codes.max() + 1) + codes)
    return group


def alike(sample: Sample, *, in_z_alone: bool = False) -> tuple[IntArray, IntArray]:
    """The first row of each set that shares a cell, X, Z, offset and any category, and each row's set, by cluster."""
    group = grouped(*cells_and_keys(sample, in_z_alone=in_z_alone))
    return firsts(group), group


def _splits_cells(grouping: Grouping) -> bool:
    return bool(grouping.columns or grouping.conditions)
