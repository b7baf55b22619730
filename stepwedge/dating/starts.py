"""The date on which each cluster started an intervention, and the conditions that follow from it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import BoolArray, FloatArray, IntArray
from stepwedge.dating.grid import Grid
from stepwedge.dating.moments import moment_text
from stepwedge.errors import StepwedgeError, listing, warn
from stepwedge.trial.columns import Labels
from stepwedge.trial.conditions import IN_TRANSITION


@dataclass(frozen=True)
class Starts:
    column: str
    clusters: Labels
    dates: FloatArray  # of each cluster; infinite for one that never starts
    window: float  # the length of the transition

    @classmethod
    def of(cls, moments: FloatArray, column: str, clusters: Labels, window: float) -> "Starts":
        """A date in any one of a cluster's rows is enough."""
        span = pd.Series(moments).groupby(clusters.codes).agg(["min", "max"]).reindex(range(len(clusters.levels)))
        first, last = span.to_numpy().T
        starts = cls(column, clusters, np.nan_to_num(first, nan=np.inf), window)
        if (varies := first < last).any():
            raise StepwedgeError(
                f"{column!r} has more than one date in {starts._named(varies)}, such as "
                f"{moment_text(first[varies][0])} and {moment_text(last[varies][0])}. Give each cluster one start. "
                "If these are different clusters, add the column that tells them apart to cluster=."
            )
        if np.isnan(first).all():
            raise StepwedgeError(f"Column {column!r} has no dates, so no cluster would ever start. Check start=.")
        return starts

    def _named(self, which: BoolArray) -> str:
        return f"cluster{'s' if which.sum() > 1 else ''} {listing(np.array(self.clusters.levels, object)[which])}"

    @property
    def switches(self) -> list[FloatArray]:
        """For each row of the table, when its cluster left control and when it was treated."""
        begun = self.clusters.by_row(self.dates, np.nan)
        return [begun, begun + self.window]

    def conditions(self, row: IntArray, moments: FloatArray) -> Any:
        """0, 1 or the label of transition, at these moments in these rows' clusters."""
        begun, treated = (each[row] for each in self.switches)
        unknown, in_transition = np.isnan(moments) | np.isnan(begun), (begun <= moments) & (moments < treated)
        numbers = (moments >= treated).astype(np.int64)
        if not in_transition.any():
            return np.where(unknown, np.nan, numbers) if unknown.any() else numbers
        labels = numbers.astype(object)
        labels[in_transition], labels[unknown] = IN_TRANSITION, np.nan
        return labels

    def first_periods(self, row: IntArray, moments: FloatArray, period: FloatArray, grid: Grid) -> FloatArray:
        """For each of these rows, the period in which its cluster's transition ends.

        It is the next one where `Rollout.starting` would find that the rows gainsay that.
        """
        treated_from = np.where(np.isinf(self.dates), np.nan, self.dates + self.window)
        first, cluster = grid.period(treated_from), self.clusters[row]
        inside, (begun, ended) = period == cluster.by_row(first, np.nan), (each[row] for each in self.switches)
        has_control, has_transition, has_treated = (
            np.isin(np.arange(len(first)), cluster.codes[inside & each])
            for each in (moments < begun, (begun <= moments) & (moments < ended), moments >= ended)
        )
        is_waiting = has_control | (has_transition & ~(has_transition & has_treated).any())
        return cluster.by_row(first + (is_waiting & ~has_treated), np.nan)

    def report(self, grid: Grid, last: float, *, suggests_origin: bool) -> None:
        """Warn of clusters that never start, and of starts inside a period. `last` is the last date in the calendar."""
        if (never := np.isinf(self.dates)).any():
            warn(f"There is no date in {self.column!r} for {self._named(never)}: taken never to start.")
        if (late := ~never & (self.dates > last)).any():
            warn(f"{self.column!r} is after the trial's last date in {self._named(late)}, under control throughout.")
        if (early := self.dates + self.window <= grid.origin).any():
            warn(f"{self.column!r} is no later than the trial's origin in {self._named(early)}, treated throughout.")
        dates = np.where(never | late | grid.is_outside(self.dates), np.nan, self.dates)
        period = grid.period(dates)
        begun, ended = (pd.Series(each).nunique() for each in (period, grid.period(dates + self.window)))
        if ended < begun:
            warn(
                f"Clusters start in {begun} different periods, but their transitions end in {ended}. A fit goes by the "
                "first treated period, so it will see fewer sequences. A shorter transition would keep them apart."
            )
        if not (inside := dates > grid.begins(period)).any():
            return
        message = (
            f"{self.column!r} falls inside a period in {self._named(inside)}, as {moment_text(dates[inside][0])} does "
            f"in period {period[inside][0]:.0f}, which begins on {moment_text(grid.begins(period[inside])[0])}. "
            "Each row was given the condition on its own date."
        )
        if suggests_origin and (origin := self._origin_of(dates[~np.isnan(dates)], grid)) is not None:
            message += f" With origin={moment_text(origin)!r}, every start opens a period."
        warn(message)

    @staticmethod
    def _origin_of(dates: FloatArray, grid: Grid) -> float | None:
        """The last origin, no later than the grid's, that would put every start on a boundary."""
        from_start = Grid(grid.length, dates.min())
        origin = float(from_start.begins(from_start.period(np.array(grid.origin))))
        moved = Grid(grid.length, origin)
        return origin if (moved.begins(moved.period(dates)) == dates).all() else None
