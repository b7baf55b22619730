"""The allocations that a design and its strata allow: all of them, or a sample.

`sizes` is the clusters in each sequence, and `strata` each cluster's stratum. A result is allocations × clusters.
"""

import numpy as np

from stepwedge._arrays import IntArray, ranks_within

MOST_LISTED, MOST_DRAWN = 1_000_000, 100_000
MOST_CELLS_LISTED, MOST_CELLS_DRAWN = 25_000_000, 5_000_000  # allocations × clusters


def listed(sizes: IntArray, strata: IntArray) -> IntArray | None:
    """Every allocation that gives each sequence its share of each stratum, rounded up or down; None if too many."""
    count, members = len(strata), np.bincount(strata)
    shares = np.outer(members, sizes)
    least, most = shares // count, -(-shares // count)
    one = np.eye(len(sizes), dtype=np.int16)
    table, used = np.zeros((1, 0), np.int16), np.zeros((1, len(sizes)), np.int16)
    for stratum, size in enumerate(members):
        room, own = sizes - least[stratum + 1 :].sum(axis=0), np.zeros_like(used)
        for unplaced in range(size, 0, -1):
            is_short = own < least[stratum]
            has_spare = np.where(is_short, least[stratum] - own, 0).sum(axis=1, keepdims=True) < unplaced
            is_open = (used < room) & (own < most[stratum]) & (is_short | has_spare)
            if is_open.sum() > min(MOST_LISTED, MOST_CELLS_LISTED // count):
                return None
            rows, sequences = np.nonzero(is_open)
            table = np.column_stack([table[rows], sequences.astype(np.int16)])
            used, own = used[rows] + one[sequences], own[rows] + one[sequences]
    return table[:, np.argsort(np.argsort(strata, kind="stable"))]


def drawn(sizes: IntArray, strata: IntArray, rng: np.random.Generator) -> IntArray:
    """Distinct allocations, each drawn as `allocate` draws one: the strata take stretches of a ring of sequences."""
    count = len(strata)
    draws = min(MOST_DRAWN, MOST_CELLS_DRAWN // count)
    sequences = np.repeat(np.arange(len(sizes), dtype=np.int16), sizes)
    places = (ranks_within(sequences) + rng.random((draws, len(sizes)))[:, sequences]) / sizes[sequences]
    ring = sequences[places.argsort(axis=1)]
    turns = rng.permuted(np.tile(np.arange(strata.max() + 1), (draws, 1)), axis=1)
    queue = (turns[:, strata] + rng.random((draws, count))).argsort(axis=1).argsort(axis=1)
    table = np.take_along_axis(ring, (queue + rng.integers(count, size=(draws, 1))) % count, axis=1)
    return table[distinct_rows(table)]


def distinct_rows(table: IntArray) -> IntArray:
    """The place of one row of each kind, in the rows' sorted order."""
    order = np.lexsort(table.T[::-1])
    return order[np.r_[True, np.diff(table[order], axis=0).any(axis=1)]]
