"""The ways in which a trial's sequences could have been allocated to its clusters."""

import math
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import IntArray
from stepwedge.errors import StepwedgeError, listing, warn
from stepwedge.inference.options import Loop
from stepwedge.trial.columns import read_labels
from stepwedge.trial.reading import as_list
from stepwedge.trial.table import role_column
from stepwedge.trial.trial import Trial

MOST_DRAWS = 200_000_000  # allocations × clusters
_ROUNDING = 1e-12  # 1 - 0.95 is not exactly 1 / 20


def read_strata(trial: Trial, strata: Any) -> IntArray:
    """Each cluster's stratum, from one column or several."""
    rows, codes = trial.rows, [np.zeros(len(trial.clusters), int)]
    for given in as_list(strata):
        name = role_column("strata", given, list(trial.source.columns))
        values = pd.Series(read_labels(trial.source[name], name).codes[rows.position])
        span = values.where(values >= 0).groupby(rows.cluster).agg(["min", "max"])
        if (wrong := (span["min"] != span["max"]).to_numpy()).any():
            raise StepwedgeError(
                f"strata={name!r} must have one value for each cluster, but is missing or varies in cluster "
                f"{listing(np.array(trial.clusters, object)[wrong])}."
            )
        codes.append(span["min"].to_numpy(int))
    return np.unique(np.column_stack(codes), axis=0, return_inverse=True)[1].ravel()


@dataclass(frozen=True)
class Allocations:
    """Each row gives every cluster a sequence. The first is the observed one."""

    table: IntArray
    exact: bool
    distinct: int

    @classmethod
    def of(cls, received: IntArray, strata: IntArray, loop: Loop) -> "Allocations":
        members = [np.flatnonzero(strata == stratum) for stratum in np.unique(strata)]
        distinct = math.prod(_arrangements(received[each]) for each in members)
        if distinct == 1:
            raise StepwedgeError("There is only one allocation: the clusters in each stratum share a sequence.")
        if min(distinct, loop.reps) * len(received) > MOST_DRAWS:
            raise StepwedgeError(
                f"reps={loop.reps:,} times {len(received)} clusters is over the limit of {MOST_DRAWS:,}."
            )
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

    @property
    def count(self) -> int:
        return len(self.table) - (not self.exact)

    def describe(self, seed: int) -> str:
        return f"all {self.count:,} allocations" if self.exact else f"{self.count:,} random allocations (seed {seed})"

    def too_few(self, level: float) -> list[str]:
        """A note, if no outcome could reach the level."""
        fewest = min(self.distinct, len(self.table))
        if 1 / fewest <= 1 - level + _ROUNDING:
            return []
        cause = f"only {fewest} allocations" if fewest == self.distinct else f"reps={self.count}"
        return [warn(f"With {cause}, p cannot fall below {1 / fewest:.3g}: too few to ever reach {1 - level:.3g}.")]


def _arrangements(sequences: IntArray) -> int:
    return math.factorial(len(sequences)) // math.prod(map(math.factorial, np.bincount(sequences).tolist()))


def _listed(sequences: IntArray) -> IntArray:
    """Every distinct order, by placing one sequence's clusters at a time among those already placed."""
    table = np.zeros((1, 0), int)
    for sequence, count in zip(*np.unique(sequences, return_counts=True)):
        width = table.shape[1] + count
        places = np.array(list(combinations(range(width), count)))
        taken = (places[:, :, None] == np.arange(width)).any(axis=1)
        wider = np.full((len(table), *taken.shape), sequence)
        wider[:, ~taken] = np.tile(table, len(taken))
        table = wider.reshape(-1, width)
    return table
