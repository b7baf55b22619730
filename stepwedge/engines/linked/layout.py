"""Where each random effect stands, so that Z is sparse and Z'WZ falls into small dense parts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from stepwedge import limits
from stepwedge._arrays import FloatArray, IntArray, components, numbered, ranks_within
from stepwedge.covariance.covariance import Covariance
from stepwedge.covariance.drift import Drift
from stepwedge.covariance.structures import differentiate
from stepwedge.covariance.terms import MAX_EFFECTS
from stepwedge.engines.linked.factor import Information, Prior
from stepwedge.engines.linked.inner import Markov, Separate
from stepwedge.errors import StepwedgeError

MAX_ENTRIES = 30_000_000  # of Z'WZ as it is stored. A fit holds about six such arrays, so 1.5 GB


def group_columns(covariance: Covariance) -> IntArray:
    """Which columns of `SparseEffects.piece` hold the terms' groups."""
    return np.cumsum([0, *(1 + part.structure.size for part in covariance.parts)])[:-1]


def as_copies(covariance: Covariance, table: FloatArray, units: IntArray, unit_of_row: IntArray) -> FloatArray:
    """The table of some units' rows, in which each repeat of a unit, as in a bootstrap, has groups of its own."""
    table, columns, copy = table.copy(), group_columns(covariance), _ranks(units)
    table[..., columns] = table[..., columns] * (copy.max() + 1) + copy[unit_of_row][..., None]
    return table


def _packed(sizes: IntArray) -> IntArray:
    """The part for each component. Parts are padded to one size, so components far below the largest share one."""
    is_small = 4 * sizes < sizes.max()
    shared = np.cumsum(sizes * is_small) // max(sizes.max() // 2, 1)
    return numbered(np.where(is_small, -1 - shared, np.arange(len(sizes))))


def _ranks(part: IntArray) -> IntArray:
    order, ranks = np.argsort(part, kind="stable"), np.empty(len(part), int)
    ranks[order] = ranks_within(part[order])
    return ranks


def _moments(groups: IntArray, times: FloatArray) -> tuple[IntArray, IntArray, FloatArray]:
    """Each row's moment, numbered by group and time; each moment's group; and its gap from the group's last, or 0."""
    order = np.lexsort([times, groups])
    begins, gaps = np.diff(groups[order], prepend=-1) != 0, np.diff(times[order], prepend=0.0)
    is_new, moment = begins | (gaps != 0), np.empty(len(order), int)
    moment[order] = np.cumsum(is_new) - 1
    return moment, groups[order][is_new], np.where(begins, 0.0, gaps)[is_new]


def _nonzero(values: FloatArray) -> tuple[IntArray, FloatArray]:
    """Each row's columns and values, less zeros that no row needs room for, as among indicators of periods."""
    width = int(np.count_nonzero(values, axis=1).max())
    if width == values.shape[1]:
        return np.broadcast_to(np.arange(width), values.shape), values
    columns = np.argsort(values == 0, axis=1, kind="stable")[:, :width]
    return columns, np.take_along_axis(values, columns, axis=1)


def _rows(indices: IntArray, values: FloatArray, width: int) -> Any:
    """A sparse matrix with the same number of entries in each row."""
    starts = np.arange(len(indices) + 1) * indices.shape[1]
    return sparse.csr_matrix((values.ravel(), indices.ravel(), starts), (len(indices), width))


def _in_pairs(function: Any, left: FloatArray, right: FloatArray) -> FloatArray:
    return function(left[:, :, None], right[:, None]).reshape(len(left), -1)


@dataclass(frozen=True)
class Layout:
    """The effects of some rows. Each part has room for as many groups of each term as any part needs."""

    outer: Covariance  # of one part's outer effects; the inner term has no repeats in it
    inner: int  # which term that is
    shape: tuple[int, int, int]  # parts, q₁, q₂
    first: list[IntArray]  # for each term, where each row's effects begin
    values: list[FloatArray]  # for each term, (rows, size)
    gaps: FloatArray | None  # between an inner term's times

    @classmethod
    def of(cls, covariance: Covariance, table: FloatArray) -> "Layout":
        """From `SparseEffects.piece`."""
        structures, columns = [part.structure for part in covariance.parts], group_columns(covariance)
        groups = [numbered(table[:, column]) for column in columns]
        values = [table[:, column + 1 : column + 1 + each.size] for column, each in zip(columns, structures)]
        component = components(groups)
        drifts = [isinstance(each, Drift) for each in structures]
        inner = int(np.argmax(drifts if any(drifts) else [len(c) * s.size for c, s in zip(component, structures)]))
        gaps = None
        if any(drifts):
            groups[inner], group_of_moment, gaps = _moments(groups[inner], values[inner][:, 0])
            component[inner], values[inner] = component[inner][group_of_moment], np.ones((len(table), 1))
        part_of = _packed(np.sum([np.bincount(own) * each.size for own, each in zip(component, structures)], axis=0))
        parts = [part_of[own] for own in component]
        ranks = [_ranks(own) for own in parts]
        repeats = [0 if term == inner else int(own.max()) + 1 for term, own in enumerate(ranks)]
        outer = Covariance(tuple(zip(structures, repeats)))
        count, q1, q2 = int(part_of.max()) + 1, (int(ranks[inner].max()) + 1) * structures[inner].size, outer.n_effects
        if q2 > MAX_EFFECTS or count * (q1 + q2) * q2 > MAX_ENTRIES:
            raise StepwedgeError(
                f"The model links {q1:,} effects of {structures[inner].names[0]!r} with {q2:,} others in one block, "
                f"which is too many. The limits are {MAX_EFFECTS:,} others, and {MAX_ENTRIES:,} pairs over all the "
                "blocks. Leave out a random term."
            )
        limits.LINKED.require(count * (q1 + q2) * q2)
        starts = [count * q1 + own * q2 + each.effects.start for own, each in zip(parts, outer.parts)]
        starts[inner] = parts[inner] * q1
        first = [start + rank * each.size for start, rank, each in zip(starts, ranks, structures)]
        if gaps is not None:
            gaps = np.bincount(first[inner], gaps, count * q1)
        return cls(outer, inner, (count, q1, q2), [own[group] for own, group in zip(first, groups)], values, gaps)

    def _entries(self, terms: Sequence[int]) -> tuple[IntArray, FloatArray]:
        """Each row's effects of these terms, and its values for them."""
        indices, values = [np.zeros((len(self.first[0]), 0), int)], [np.zeros((len(self.first[0]), 0))]
        for term in terms:
            columns, own = _nonzero(self.values[term])
            indices.append(self.first[term][:, None] + columns)
            values.append(own)
        return np.hstack(indices), np.hstack(values)

    @cached_property
    def z(self) -> Any:
        count, q1, q2 = self.shape
        return _rows(*self._entries(range(len(self.first))), count * (q1 + q2))

    @cached_property
    def z_transposed(self) -> Any:
        return self.z.T

    @cached_property
    def _shapes(self) -> list[tuple[int, int, int]]:
        (count, q1, q2), size = self.shape, self.values[self.inner].shape[1]
        return [(count * q1 // size, size, size), (count, q1, q2), (count, q2, q2)]

    @cached_property
    def _pairs(self) -> Any:
        """Rows × the entries of A₁₁, A₁₂ and A₂₂ in turn: each row's products of two of its values."""
        (count, q1, q2), size = self.shape, self._shapes[0][1]
        inner, z1 = self._entries([self.inner])
        outer, z2 = self._entries([term for term in range(len(self.first)) if term != self.inner])
        outer = outer - count * q1
        local, ends = outer % max(q2, 1), np.cumsum(np.prod(self._shapes, axis=1))
        places = [(inner * size, inner % size), (ends[0] + inner * q2, local), (ends[1] + outer * q2, local)]
        return _rows(
            np.hstack([_in_pairs(np.add, *each) for each in places]),
            np.hstack([_in_pairs(np.multiply, *each) for each in ((z1, z1), (z1, z2), (z2, z2))]),
            ends[2],
        )

    @cached_property
    def _pairs_transposed(self) -> Any:
        return self._pairs.T

    def information(self, weights: FloatArray) -> Information:
        flat, arrays = self._pairs_transposed @ weights, []
        for shape in self._shapes:
            size = shape[0] * shape[1] * shape[2]
            arrays.append(flat[:size].reshape(shape))
            flat = flat[size:]
        return Information(*arrays)

    def row_variances(self, entries: FloatArray) -> FloatArray:
        """The diagonal of ZΣZ', from `Factor.entries`."""
        return self._pairs @ entries

    def prior(self, theta: FloatArray) -> Prior:
        part, (outer, chain) = self.outer.parts[self.inner], self.outer.linearised(theta[None])
        if isinstance(part.structure, Drift) and self.gaps is not None:
            return Prior(partial(Markov, part.structure, self.gaps, theta[part.theta]), part.theta, outer[0], chain)
        own, slopes = differentiate(part.covariance, theta[None, part.theta])
        return Prior(partial(Separate, own[0], slopes[0]), part.theta, outer[0], chain)

    def directions(self, theta: FloatArray) -> list[tuple[FloatArray, FloatArray]]:
        """The derivatives of the inner term's g, and of G₂, in each variance, covariance and autocorrelation."""
        part = self.outer.parts[self.inner]
        inner = np.zeros((len(theta), part.structure.size, part.structure.size))
        inner[part.theta] = differentiate(part.structure.covariance, self.outer.values(theta)[None, part.theta])[1][0]
        return list(zip(inner, self.outer.directions(theta)))

    def by_term(self, effects: FloatArray) -> list[FloatArray]:
        """For each term, the effects of each row's group, (rows, size)."""
        return [effects[first[:, None] + np.arange(own.shape[1])] for first, own in zip(self.first, self.values)]
