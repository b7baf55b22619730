"""The rows of a Cox model. Risk sets span clusters, so a cluster cannot be summarised by less than its rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray, IntArray
from stepwedge.covariance.terms import SparseEffects
from stepwedge.engines.cox.risk_sets import RiskSets, scaled, totals
from stepwedge.engines.model import Sample

SAME_LEVEL = 1e-5  # in a column of unit variance: far above the error in the direction that is found


@dataclass(frozen=True)
class Strata:
    """The groups of rows that have a baseline hazard of their own: those of strata() that have events.

    Where coefficients are infinite or unidentified, the likelihood's limit is that of a model in which rows share a
    baseline hazard only if they are level in those directions. So these split the strata further.
    """

    direction: FloatArray  # of the formula's columns; zero if every coefficient has an estimate
    levels: FloatArray  # the values of X times it that events have, in order
    keys: IntArray  # for each stratum, its level of strata() × the number of `levels` + its place among those

    @classmethod
    def of(cls, direction: FloatArray, x: FloatArray, stratum: IntArray) -> "Strata":
        """From the rows of X that have events, and their levels of strata()."""
        values = np.unique(x @ direction)
        strata = cls(direction, values[np.diff(values, prepend=-np.inf) > SAME_LEVEL], np.zeros(0, int))
        return replace(strata, keys=np.unique(strata._keys(x, stratum)))

    def __len__(self) -> int:
        return len(self.keys)

    def _keys(self, x: FloatArray, stratum: IntArray) -> IntArray:
        values = x @ self.direction
        level = np.searchsorted(self.levels, values + SAME_LEVEL, "right") - 1
        is_level = (level >= 0) & (values - self.levels[level] <= SAME_LEVEL)
        return np.where(is_level & (stratum >= 0), stratum * np.int64(len(self.levels)) + level, -1)

    def of_rows(self, x: FloatArray, stratum: IntArray) -> IntArray:
        """From rows of X and their levels of strata(). It is -1 where no event was seen, so that the hazard is 0."""
        keys = self._keys(x, stratum)
        place = np.minimum(np.searchsorted(self.keys, keys), len(self) - 1)
        return np.where(self.keys[place] == keys, place, -1)


@dataclass(frozen=True)
class Episodes:
    """The rows in `Strata`, by unit. Each is at risk over (entry, exit]."""

    count: int = field(kw_only=True)  # of units
    unit: IntArray
    row: IntArray  # where it is among the sample's rows
    entry: FloatArray  # -inf for a row that is at risk from the start
    exit: FloatArray
    event: BoolArray
    stratum: IntArray
    x: FloatArray  # (rows, p) in the model's basis, without the baseline hazards' columns of zeros
    offset: FloatArray
    z: FloatArray  # as `SparseEffects.piece` has it

    @classmethod
    def of(cls, sample: Sample, strata: Strata) -> "Episodes":
        response, times = sample.response, sample.response.follow_up
        assert times is not None
        x = sample.fixed.piece(sample.order)
        stratum = strata.of_rows(x, times.stratum[sample.order])
        row = sample.order[stratum >= 0]
        return cls(
            sample.rows.cluster[row].astype(np.int64),
            row,
            np.full(len(row), -np.inf) if times.entry is None else times.entry[row],
            times.exit[row],
            response.mean[row] > 0,
            stratum[stratum >= 0],
            (x @ sample.basis[:, : sample.basis.shape[1] - len(strata)])[stratum >= 0],
            response.offset[row],
            _random_columns(sample, row),
            count=sample.n_clusters,
        )

    def __len__(self) -> int:
        return self.count

    @property
    def unit_size(self) -> int:
        return (self.x.size + self.z.size + 7 * len(self.x)) // self.count + 1

    def _arrays(self) -> list[FloatArray]:
        return [getattr(self, each.name) for each in fields(self)[1:]]

    @classmethod
    def joined(cls, parts: Sequence["Episodes"]) -> "Episodes":
        starts = np.cumsum([0, *map(len, parts)])
        arrays = zip(*(replace(part, unit=part.unit + start)._arrays() for part, start in zip(parts, starts)))
        return cls(*map(np.concatenate, arrays), count=int(starts[-1]))

    @cached_property
    def starts(self) -> IntArray:
        """Where each unit's rows begin, and then where the last one's end."""
        return np.searchsorted(self.unit, np.arange(self.count + 1))

    def rows_of(self, index: IntArray) -> IntArray:
        """The rows of these units, in turn."""
        sizes = np.diff(self.starts)[index]
        return np.arange(sizes.sum()) + np.repeat(self.starts[index] - (np.cumsum(sizes) - sizes), sizes)

    def take(self, index: IntArray) -> "Episodes":
        """These units, numbered afresh. -1 stands for none."""
        index = index[index >= 0]
        rows, unit = self.rows_of(index), np.repeat(np.arange(len(index)), np.diff(self.starts)[index])
        return Episodes(unit, *(array.take(rows, axis=0) for array in self._arrays()[1:]), count=len(index))

    def risk_sets(self, ties: str) -> RiskSets:
        entry = self.entry if np.isfinite(self.entry).any() else None
        return RiskSets.of(entry, self.exit, self.event, self.stratum, ties)

    def centred(self, values: FloatArray) -> FloatArray:
        """Less their stratum's mean, which the partial likelihood cannot see, and which could overflow."""
        sizes = np.maximum(np.bincount(self.stratum), 1)
        return values - scaled(totals(self.stratum, len(sizes)) @ values, 1 / sizes).take(self.stratum, axis=0)


def _random_columns(sample: Sample, which: IntArray) -> FloatArray:
    """For each term, each row's group and then its own columns, whether or not the term spans clusters."""
    if isinstance(sample.random, SparseEffects):
        return sample.random.piece(which)
    columns = [np.zeros((len(which), 0))]
    for term, built, slots in sample.random.terms:
        slot = np.zeros(len(which), int) if slots is None else slots[which]
        group = sample.rows.cluster[which] * np.int64(term.grouping.count) + np.maximum(slot, 0)
        columns += [group, scaled(built.piece(which) @ term.basis, slot >= 0)]
    return np.column_stack(columns)
