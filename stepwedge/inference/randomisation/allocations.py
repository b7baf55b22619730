"""The ways in which a trial's sequences could have been allocated to its clusters."""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from stepwedge._arrays import IntArray
from stepwedge.errors import StepwedgeError, warn
from stepwedge.inference.options import Loop

MOST_DRAWS = 200_000_000  # allocations × clusters
_ROUNDING = 1e-12  # 1 - 0.95 is not exactly 1 / 20


@dataclass(frozen=True)
class Allocations:
    """Each row gives every cluster a sequence. The first is the observed one."""

    table: IntArray
    exact: bool
    distinct: int
    is_listed: bool = False  # by the user, from a constrained randomisation

    @classmethod
    def of(cls, received: IntArray, strata: IntArray, loop: Loop) -> "Allocations":
        members = [np.flatnonzero(strata == stratum) for stratum in np.unique(strata)]
        distinct = math.prod(_arrangements(received[each]) for each in members)
        if distinct == 1:
            raise StepwedgeError("There is only one allocation: the clusters in each stratum share a sequence.")
        received = _compact(received, min(distinct, loop.reps), loop)
        if distinct <= loop.reps:
            table = received[None]
            for each in members:
                listed = _listed(received[each])
                table = np.repeat(table, len(listed), axis=0)
                table[:, each] = np.tile(listed, (len(table) // len(listed), 1))
            return cls(table[np.argsort((table != received).any(axis=1), kind="stable")], True, distinct)
        table, generator = np.tile(received, (loop.reps + 1, 1)), np.random.default_rng(loop.seed)
        for each in members:
            table[1:, each] = generator.permuted(table[1:, each], axis=1)
        return cls(table, False, distinct)

    @classmethod
    def among(cls, received: IntArray, accepted: IntArray, loop: Loop) -> "Allocations":
        """Rows of `accepted`, one of which is the observed allocation."""
        if len(accepted) <= loop.reps:
            order = np.argsort((accepted != received).any(axis=1), kind="stable")
            return cls(accepted[order], True, len(accepted), is_listed=True)
        received = _compact(received, loop.reps, loop)
        accepted = accepted.astype(received.dtype)
        drawn = np.random.default_rng(loop.seed).integers(len(accepted), size=loop.reps)
        return cls(np.vstack([received, accepted[drawn]]), False, len(accepted), is_listed=True)

    @property
    def count(self) -> int:
        return len(self.table) - (not self.exact)

    def describe(self, seed: int) -> str:
        if self.exact:
            return f"all {self.count:,} {'accepted ' if self.is_listed else ''}allocations"
        source = f" from the {self.distinct:,} accepted" if self.is_listed else ""
        return f"{self.count:,} random allocations{source} (seed {seed})"

    def too_few(self, level: float) -> list[str]:
        """A note, if no outcome could reach the level."""
        fewest = min(self.distinct, len(self.table))
        if 1 / fewest <= 1 - level + _ROUNDING:
            return []
        cause = f"only {fewest} allocations" if fewest == self.distinct else f"reps={self.count}"
        return [warn(f"With {cause}, p cannot fall below {1 / fewest:.3g}: too few to ever reach {1 - level:.3g}.")]


def _compact(received: IntArray, count: int, loop: Loop) -> IntArray:
    """The observed allocation, in integers small enough for a table of `count` to be held."""
    if count * len(received) > MOST_DRAWS:
        raise StepwedgeError(
            f"reps={loop.reps:,} times {len(received)} clusters is over the limit of {MOST_DRAWS:,}. "
            f"Use reps={MOST_DRAWS // len(received):,} or fewer."
        )
    return received.astype(np.int16 if received.max() < np.iinfo(np.int16).max else int)


def _arrangements(sequences: IntArray) -> int:
    return math.factorial(len(sequences)) // math.prod(map(math.factorial, np.bincount(sequences).tolist()))


def _listed(sequences: IntArray) -> IntArray:
    """Every distinct order, by placing one sequence's clusters at a time among those already placed."""
    table = np.zeros((1, 0), sequences.dtype)
    for sequence, count in zip(*np.unique(sequences, return_counts=True)):
        width = table.shape[1] + count
        places = np.array(list(combinations(range(width), count)))
        taken = (places[:, :, None] == np.arange(width)).any(axis=1)
        wider = np.full((len(table), *taken.shape), sequence)
        wider[:, ~taken] = np.tile(table, len(taken))
        table = wider.reshape(-1, width)
    return table
