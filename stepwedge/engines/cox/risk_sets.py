"""Sums over risk sets and over time, by cumulative sums: no array is rows × events.

Each event e is one step of the baseline hazard. Row k has the weight wₑₖ in it: 1 if it is at risk then, in the same
stratum, and 0 if not. Under Efron's method, the rows of d tied events have 1, 1 − 1/d, ..., 1/d in those d steps.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from stepwedge._arrays import BoolArray, FloatArray, IntArray, ranks_within


def scaled(values: FloatArray, factors: FloatArray) -> FloatArray:
    """Each row of a vector or a matrix, times its factor."""
    return (values.T * factors).T


def totals(group: IntArray, count: int, weights: FloatArray | None = None) -> Any:
    """The sparse matrix, (groups, rows), that adds up each group's rows."""
    weights = np.ones(len(group)) if weights is None else weights
    return sparse.csc_matrix((weights, group, np.arange(len(group) + 1)), (count, len(group)))


@dataclass(frozen=True)
class RiskSets:
    """Each stratum has a slot for the time before its first event, and then one for each time that has events."""

    stratum: IntArray  # (rows,)
    first: IntArray | None  # (rows,) the last slot before a row is at risk, if rows enter late
    last: IntArray  # (rows,) the last slot in which it is
    events: IntArray  # (events,) their rows, by stratum and time
    fraction: FloatArray  # (events,) 1 − wₑₖ for the tied events' own rows
    bounds: IntArray  # (strata + 1,) where each stratum's slots begin

    @classmethod
    def of(
        cls, entry: FloatArray | None, exit: FloatArray, event: BoolArray, stratum: IntArray, ties: str
    ) -> "RiskSets":
        """For rows at risk over (entry, exit], in strata numbered from 0. `ties` is "efron" or "breslow"."""
        times, events = np.unique(exit[event]), np.flatnonzero(event)
        starts = np.arange(stratum.max(initial=0) + 2) * (len(times) + 1)

        def keys(time: FloatArray) -> IntArray:
            return starts[stratum] + np.searchsorted(times, time, "right")

        leaving = keys(exit)
        slots = np.union1d(starts[:-1], leaving[events])
        last = np.searchsorted(slots, leaving, "right") - 1
        first = None if entry is None else np.searchsorted(slots, keys(entry), "right") - 1
        events = events[np.argsort(last[events], kind="stable")]
        slot = last[events]
        fraction = ranks_within(slot) / np.bincount(slot)[slot] if ties == "efron" else np.zeros(len(slot))
        return cls(stratum, first, last, events, fraction, np.searchsorted(slots, starts))

    @property
    def n_slots(self) -> int:
        return int(self.bounds[-1])

    @cached_property
    def slot(self) -> IntArray:
        """Each event's."""
        return self.last[self.events]

    @cached_property
    def has_fractions(self) -> bool:
        return bool(self.fraction.any())

    def in_slots(self, values: FloatArray) -> FloatArray:
        """The sum of the events' values in each slot."""
        return self._by_slot @ values

    def among_ties(self, values: FloatArray) -> FloatArray:
        """For each event, the sum over it and those tied with it."""
        return self.in_slots(values)[self.slot]

    @cached_property
    def _by_slot(self) -> Any:
        return totals(self.slot, self.n_slots)

    @cached_property
    def _ends(self) -> Any:
        leaving = totals(self.last, self.n_slots)
        return leaving if self.first is None else leaving - totals(self.first, self.n_slots)

    def _accumulated(self, values: FloatArray, direction: int) -> FloatArray:
        """In place, and afresh in each stratum, so that one's large sums cannot swamp another's small ones."""
        for start, stop in pairwise(self.bounds.tolist()):
            own = values[start:stop][::direction]
            own.cumsum(axis=0, out=own)
        return values

    def over_rows(self, values: FloatArray) -> FloatArray:
        """Σₖ wₑₖvₖ for each event, from a value or a row of values for each row."""
        sums = self._accumulated(self._ends @ values, -1).take(self.slot, axis=0)
        return sums - scaled(self.among_ties(values[self.events]), self.fraction) if self.has_fractions else sums

    def cumulative(self, values: FloatArray) -> FloatArray:
        """For each slot, the sum of the events' values up to and including its own."""
        return self._accumulated(self.in_slots(values), 1)

    def over_time(self, values: FloatArray) -> FloatArray:
        """Σₑ wₑₖvₑ for each row, from a value or a row of values for each event."""
        cumulative = self.cumulative(values)
        sums = cumulative.take(self.last, axis=0)
        if self.first is not None:
            sums -= cumulative.take(self.first, axis=0)
        if self.has_fractions:
            sums[self.events] -= self.among_ties(scaled(values, self.fraction))
        return sums
