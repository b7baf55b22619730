"""What a trial's rows show of when each cluster received an intervention, and for how long."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray, IntArray
from stepwedge.errors import StepwedgeError, counted, listing
from stepwedge.trial.conditions import CONTROL, TRANSITION, TREATED
from stepwedge.trial.time.calendar import Calendar


@dataclass(frozen=True)
class Rollout:
    """One intervention's history. The matrices are clusters by periods, and say which rows a cell has."""

    name: str
    clusters: tuple[Any, ...]
    calendar: Calendar
    control: BoolArray
    treated: BoolArray
    transition: BoolArray
    declared: FloatArray  # each cluster's first treated period by start=, or NaN
    replaced: BoolArray  # clusters in which another intervention takes this one's place

    @classmethod
    def of(
        cls, name: str, clusters: tuple[Any, ...], calendar: Calendar, cells: IntArray, conditions: IntArray
    ) -> "Rollout":
        """From each row's cell (cluster × periods + period) and condition."""
        seen = np.zeros((len(clusters) * len(calendar.labels), 4), bool)
        seen[cells, conditions] = True
        control, treated, transition = seen.reshape(len(clusters), -1, 4).transpose(2, 0, 1)[:3]
        unknown = np.full(len(clusters), np.nan)
        return cls(name, clusters, calendar, control, treated, transition, unknown, np.zeros(len(clusters), bool))

    def take(self, kept: IntArray) -> "Rollout":
        arrays = {key: getattr(self, key)[kept] for key in ("control", "treated", "transition", "declared", "replaced")}
        return replace(self, clusters=tuple(self.clusters[index] for index in kept), **arrays)

    def first(self, cells: BoolArray) -> FloatArray:
        return np.where(cells, self.calendar.elapsed, np.inf).min(axis=1)

    def last(self, cells: BoolArray) -> FloatArray:
        return np.where(cells, self.calendar.elapsed, -np.inf).max(axis=1)

    def named(self, which: Any) -> str:
        """'cluster 3' or 'clusters 3, 7'."""
        return f"cluster{'s' * int(which.sum() > 1)} {listing(self.clusters[i] for i in np.flatnonzero(which))}"

    @property
    def start(self) -> FloatArray:
        """Each cluster's first treated period, in elapsed periods; infinite if there is none."""
        return np.where(np.isnan(self.declared), self.first(self.treated), self.declared)

    @property
    def after_start(self) -> BoolArray:
        return self.calendar.elapsed > self.start[:, None]

    @property
    def reverts(self) -> BoolArray:
        return (self.control & self.after_start).any(axis=1) & ~self.replaced

    @property
    def hidden(self) -> BoolArray:
        """Clusters that switched somewhere in a run of unobserved periods."""
        known_until = np.maximum(self.last((self.control | self.transition) & ~self.after_start), -1)
        return np.isnan(self.declared) & np.isfinite(self.start) & (self.start > known_until + 1)

    @property
    def exposure(self) -> IntArray:
        """The exposure time that a treated row has in each cell."""
        paused = np.cumsum(self.transition & ~self.treated & self.after_start, axis=1)
        return np.maximum(self.calendar.elapsed - self.start[:, None] + 1 - paused, 1).astype(np.int32)

    def starting(self, declared: FloatArray, column: str) -> "Rollout":
        """With first treated periods from start=, which must agree with the rows. Empty may mean never."""
        self.calendar.require_order("start=")
        first, elapsed = self.first(self.treated), self.calendar.elapsed
        # Where transitions end inside periods, a cluster may by chance have no treated row in its first.
        excused = (elapsed == declared[:, None]) & (self.transition & self.treated).any()
        waiting = self.control | (self.transition & ~excused)
        waiting &= (elapsed >= declared[:, None]) & (elapsed < first[:, None])
        for clash, what in ((first < declared, "treated before"), (waiting.any(axis=1), "not yet treated in or after")):
            if clash.any():
                raise StepwedgeError(
                    f"By {self.name!r}, {self.named(clash)}: {what} the period in {column!r}. "
                    "start= takes each cluster's first treated period; correct one column or the other."
                )
        return replace(self, declared=np.where(np.isnan(declared), np.where(np.isinf(first), np.inf, np.nan), declared))

    def replaced_by(self, others: list["Rollout"]) -> "Rollout":
        """Marking the clusters where it ends for good in the period in which another begins."""
        end = self.first(self.control & self.after_start)
        last = self.last(self.treated)
        follows = [(last <= other.start) & (other.first(other.treated) == end) for other in others]
        return replace(self, replaced=np.any([np.zeros_like(self.replaced), *follows], axis=0) & (last <= end))

    def require_exposure(self, needed_for: str) -> None:
        """Refuse where exposure time cannot be counted."""
        self.calendar.require_order(needed_for)
        if self.reverts.any():
            raise StepwedgeError(
                f"{needed_for} needs a one-way switch, but {self.name!r} goes back to control in "
                f"{self.named(self.reverts)}. Correct or leave out those rows, or fit a constant effect. If the "
                "periods are out of order, pass calendar=."
            )
        if self.hidden.any():
            raise StepwedgeError(
                f"{needed_for} needs to know when each cluster switched to {self.name!r}, and unobserved periods hide "
                f"that in {self.named(self.hidden)}. Pass start=..., a column with each cluster's first treated period."
            )

    def conditions(self, needed_for: str) -> IntArray:
        """Each cluster's condition in every period, its unobserved periods included."""
        if (mixed := (self.control & self.treated).any(axis=1)).any():
            raise StepwedgeError(
                f"{needed_for} works with whole sequences, but a period has both conditions in {self.named(mixed)}. "
                "Give that period's rows a label of their own and pass it as transition=."
            )
        seen = self.control | self.treated | self.transition
        has_begun = self.transition & ~self.control & (self.calendar.elapsed == self.declared[:, None])
        conditions = np.where(self.treated | has_begun, TREATED, np.where(self.control, CONTROL, TRANSITION))
        if seen.all():
            return conditions
        self.calendar.require_order(needed_for)
        periods = np.arange(seen.shape[1])
        before = np.maximum.accumulate(np.where(seen, periods, -1), axis=1)
        after = np.minimum.accumulate(np.where(seen, periods, len(periods))[:, ::-1], axis=1)[:, ::-1]
        # A stepped wedge begins under control and ends treated, unless something has replaced the intervention.
        ends = np.column_stack(
            [conditions, np.where(self.replaced | self.reverts, CONTROL, TREATED), 0 * conditions[:, 0]]
        )
        before, after = np.take_along_axis(ends, before, 1), np.take_along_axis(ends, after, 1)
        before, after = np.where(before == TRANSITION, TREATED, before), np.where(after == TRANSITION, CONTROL, after)
        declared = ~np.isnan(self.declared)[:, None]
        by_start = np.where(self.calendar.elapsed >= self.start[:, None], TREATED, CONTROL)
        undecided = ~seen & (before != after)
        if (unknown := (undecided & ~(declared & (before == CONTROL))).any(axis=1)).any():
            raise StepwedgeError(
                f"{needed_for} needs each cluster's sequence, and unobserved periods hide it in {self.named(unknown)}. "
                "Pass start=... to fit: a column with each cluster's first treated period."
            )
        return np.where(seen, conditions, np.where(undecided, by_start, before))

    def oddities(self) -> list[str]:
        """Sentences on what departs from a plain stepped wedge."""
        ever = self.treated.any(axis=1)
        found = [
            (~ever, "is never in place in"),
            (ever & ~(self.control | self.transition).any(axis=1), "is in place throughout in"),
            ((self.control & self.treated).any(axis=1), "switches within a period in"),
            (self.reverts & (self.calendar.doubt is None), "goes back to control in"),
        ]
        notes = [f"{self.name!r} {what} {self.named(which)}." for which, what in found if which.any()]
        empty = int((~(self.control | self.treated | self.transition)).sum())
        if empty and not self.calendar.is_daily:
            notes.append(f"No rows for {counted(empty, 'cluster-period')} of {self.control.size:,}.")
        return notes
