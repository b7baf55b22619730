"""The Kaplan-Meier curve of rows that are each at risk in (entry, exit]."""

from dataclasses import dataclass

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class KaplanMeier:
    """Each array is sorted on its own."""

    entries: FloatArray
    exits: FloatArray
    event_times: FloatArray

    @classmethod
    def of(cls, entry: FloatArray, exit_: FloatArray, event: BoolArray) -> "KaplanMeier":
        return cls(np.sort(entry), np.sort(exit_), np.sort(exit_[event]))

    def at_risk(self, times: FloatArray) -> IntArray:
        """At the very start, those who enter then."""
        entered = np.where(
            times == self.entries[0], *(np.searchsorted(self.entries, times, side) for side in ("right", "left"))
        )
        return entered - np.searchsorted(self.exits, times)

    def steps(self) -> tuple[FloatArray, FloatArray]:
        """Times from the first entry to the last exit, and S(t) = Π (1 − events / at risk) from each."""
        times, events = np.unique(self.event_times, return_counts=True)
        survival = np.cumprod(np.r_[1.0, 1 - events / self.at_risk(times)])
        return np.r_[self.entries[0], times, self.exits[-1]], np.r_[survival, survival[-1]]
