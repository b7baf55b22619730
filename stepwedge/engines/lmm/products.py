"""Each block's cross-products: the one pass over the rows of a Gaussian model."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.covariance.persons import Person
from stepwedge.engines.model import Sample
from stepwedge.formula.matrix import PIECE


@dataclass(frozen=True)
class Products:
    """[Z X y]'[Z X y] for each unit, and a cohort's further sums, by key."""

    plain: FloatArray
    n_rows: FloatArray
    keys: IntArray
    sums: FloatArray
    counts: FloatArray

    def __len__(self) -> int:
        return len(self.plain)

    @property
    def unit_size(self) -> int:
        return self.plain[0].size * (1 + len(self.keys))

    @classmethod
    def joined(cls, parts: Sequence["Products"]) -> "Products":
        keys = np.unique(np.concatenate([part.keys for part in parts]))
        places = [(keys[:, None] == part.keys).astype(float) for part in parts]
        return cls(
            np.concatenate([part.plain for part in parts]),
            np.concatenate([part.n_rows for part in parts]),
            keys,
            np.concatenate([np.einsum("ab,ubij->uaij", place, part.sums) for place, part in zip(places, parts)]),
            np.concatenate([part.counts @ place.T for place, part in zip(places, parts)]),
        )


def weighted_rows(sample: Sample, origin: FloatArray, sd: float) -> Iterator[tuple[int, IntArray, FloatArray]]:
    """A block, some of its rows, and their [Z X y] with y centred and scaled. No person is split."""
    order, response = sample.order, sample.response
    width = sample.random.n_effects + len(origin) + 1
    cuts = np.r_[0 : len(order) : max(PIECE // width, 1024), len(order)]
    if sample.person is not None:
        people = sample.person[order]
        cuts = np.unique(np.r_[np.searchsorted(people, people[cuts[:-1]]), len(order)])
    for first, last in pairwise(cuts):
        which = order[first:last]
        x = sample.x(which)
        y = (response.mean[which] - response.offset[which] - x @ origin) / sd
        columns = np.vstack([sample.random.piece(which).T, x.T, y])
        if response.weights is not None:
            columns *= np.sqrt(response.weights[which])
        blocks = sample.rows.cluster[which]
        for start, end in pairwise([0, *(np.flatnonzero(np.diff(blocks)) + 1), len(which)]):
            yield int(blocks[start]), which[start:end], columns[:, start:end].T


def cross_products(sample: Sample, person: Person | None, origin: FloatArray, sd: float) -> Products:
    count, width = sample.n_clusters, sample.random.n_effects + len(origin) + 1
    plain, n_rows = np.zeros((count, width, width)), np.zeros(count)
    sums: dict[int, FloatArray] = defaultdict(lambda: np.zeros_like(plain))
    counts: dict[int, FloatArray] = defaultdict(lambda: np.zeros(count))
    for block, which, rows in weighted_rows(sample, origin, sd):
        plain[block] += rows.T @ rows
        n_rows[block] += len(rows)
        if person and sample.person is not None:
            time = sample.trial.calendar.elapsed[sample.rows.period[which]]
            for key, number, products in person.sums(rows, sample.person[which], time):
                sums[key][block] += products
                counts[key][block] += number
    keys = sorted(sums)
    by_key = np.array([sums[key] for key in keys]).reshape(len(keys), *plain.shape)
    numbers = np.array([counts[key] for key in keys]).reshape(len(keys), count)
    return Products(plain, n_rows, np.array(keys, int), np.ascontiguousarray(by_key.swapaxes(0, 1)), numbers.T)
