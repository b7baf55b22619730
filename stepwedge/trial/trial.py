"""A checked trial, and the rows that it is analysed on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import BoolArray, FloatArray, IntArray, renumbered
from stepwedge.errors import StepwedgeError, counted, listing, warn
from stepwedge.trial.columns import Column, Labels, label_text, read_labels
from stepwedge.trial.dated import Dated
from stepwedge.trial.rollout import Rollout
from stepwedge.trial.time.calendar import Calendar

_IN_STEP = 0.7  # a rank correlation. Dates spread over just two periods have 0.87, and dates of birth next to none


@dataclass(frozen=True)
class Roles:
    """The columns that lay out the trial, by their names in the data."""

    cluster: str
    period: str
    treatments: tuple[str, ...]
    individual: str | None = None
    size: str | None = None
    within: tuple[str, ...] = ()  # columns, such as the hospital, across which the clusters' labels repeat

    def cluster_labels(self, column: Callable[[str], pd.Series]) -> pd.Series:
        """From a table's columns by name. Labels that repeat are told apart, as in "North:1"."""
        if not self.within:
            return column(self.cluster)
        parts = [read_labels(column(name), name) for name in (*self.within, self.cluster)]
        texts = [pd.Series(part.by_row(np.array(list(map(label_text, part.levels)), object), None)) for part in parts]
        return texts[0].str.cat(texts[1:], sep=":").rename(self.cluster)


@dataclass(frozen=True)
class Rows:
    """Rows in the user's order."""

    position: IntArray  # in the user's table
    cluster: IntArray
    period: IntArray  # an index into the calendar's labels
    exposure: dict[str, IntArray]  # by intervention: 0 under control, 1 in the first treated period, ...
    columns: dict[str, Column]  # the other columns that are used, as read
    groups: dict[str, Labels]  # columns that group rows within a cluster
    moved: bool = False  # whether they were put in another period than their own, which their dates must follow

    def __len__(self) -> int:
        return len(self.position)

    def __getitem__(self, which: Any) -> "Rows":
        return Rows(
            self.position[which],
            self.cluster[which],
            self.period[which],
            {name: values[which] for name, values in self.exposure.items()},
            {name: values[which] for name, values in self.columns.items()},
            {name: values[which] for name, values in self.groups.items()},
            self.moved,
        )

    def under(self, exposure: dict[str, int] | None = None, period: int | None = None) -> "Rows":
        """The same people at these exposure times, other interventions at control, and perhaps in another period."""
        times = {name: np.full(len(self), (exposure or {}).get(name, 0), np.int32) for name in self.exposure}
        if period is None:
            return replace(self, exposure=times)
        return replace(self, exposure=times, period=np.full(len(self), period), moved=True)


@dataclass(frozen=True)
class Trial:
    """A table that has been read as a trial."""

    source: pd.DataFrame
    roles: Roles
    clusters: tuple[Any, ...]
    calendar: Calendar
    rollouts: dict[str, Rollout]
    recorded: Rows  # every row within the calendar and outside transition, with -1 or NaN for what is missing
    measured: Rows  # every complete row, those of transition periods included
    in_transition: BoolArray
    n_dropped: int = 0
    notes: tuple[str, ...] = ()
    n_outside: int = 0  # rows whose dates lie outside the calendar, which are not in `n_dropped`
    merged: tuple[str, ...] = ()  # the interventions that have several labels for one condition
    lost: tuple[Any, ...] = ()  # the clusters that have no row left
    as_read: "Trial | None" = None  # before any row or cluster was left out; its rows have no other columns

    @cached_property
    def rows(self) -> Rows:
        """The rows that are analysed."""
        return self.measured[~self.in_transition] if self.in_transition.any() else self.measured

    @cached_property
    def has_transition_periods(self) -> bool:
        """Whether the rows in transition fill whole cluster-periods, which then belong to the sequences."""
        shared = [each.transition & (each.control | each.treated) for each in self.rollouts.values()]
        return bool(self.in_transition.any() and not np.any(shared))

    @property
    def reallocated(self) -> Rows:
        """The rows that some allocation would analyse. Rows in transition for part of a period never are."""
        return self.measured if self.has_transition_periods else self.rows

    @cached_property
    def periods(self) -> IntArray:
        """The periods that have rows, as indices into the calendar's labels."""
        return renumbered(self.rows.period, len(self.calendar.labels))[1]

    @property
    def elapsed(self) -> IntArray:
        """The periods elapsed at each of `periods`."""
        return self.calendar.elapsed[self.periods]

    @property
    def periods_in_words(self) -> str:
        texts, step = self.calendar.texts, self.calendar.step
        span = f"{texts[self.periods[0]]} to {texts[self.periods[-1]]}"
        if self.calendar.is_daily:
            return f"{counted(len(self.periods), 'day')} with rows, {span}, each a period"
        words = f"{counted(len(self.periods), 'period')}, {span}"
        return f"{words} in steps of {step}" if step else words

    @property
    def cells(self) -> IntArray:
        """A number for each analysed row's cluster-period."""
        return self.rows.cluster * np.int64(len(self.calendar.labels)) + self.rows.period

    def require_grouped_dates(self) -> None:
        """Refuse what would give every single day an effect of its own, unless that was asked for."""
        if self.calendar.is_daily:
            raise StepwedgeError(f"Each day in {self.roles.period!r} is a period. Make longer ones with sw.periods.")

    def within_clusters(self, values: Any, kept: BoolArray) -> FloatArray:
        """Some analysed rows' values, less their cluster's mean."""
        cluster, values = self.rows.cluster[kept], values[kept]
        return values - (np.bincount(cluster, values) / np.maximum(np.bincount(cluster), 1))[cluster]

    @cached_property
    def dates_in_step(self) -> tuple[str, ...]:
        """The columns of dates that advance with the period within clusters, as one of birth or of go-live does not."""

        def advances(dates: Dated) -> bool:
            known = dates.codes >= 0
            ranks = (pd.Series(each).rank().to_numpy() for each in (dates.days_by_row(), self.rows.period))
            x, y = (self.within_clusters(each, known) for each in ranks)
            return bool(x @ y > _IN_STEP * np.sqrt((x @ x) * (y @ y)))

        dated = {name: column for name, column in self.rows.columns.items() if isinstance(column, Dated)}
        return tuple(name for name, dates in dated.items() if not dates.doubt and advances(dates))

    @cached_property
    def median_dates(self) -> dict[str, IntArray]:
        """For each of `dates_in_step`, the level that is each period's lower median, or -1."""

        def medians(dates: Any) -> IntArray:
            period, codes = self.rows.period[dates.codes >= 0], dates.codes[dates.codes >= 0]
            counts = np.bincount(period, minlength=len(self.calendar.labels))
            middle = np.cumsum(counts) - counts // 2 - 1
            return np.where(counts > 0, codes[np.lexsort((dates.days[codes], period))][middle], -1)

        return {name: medians(self.rows.columns[name]) for name in self.dates_in_step}

    def without(self, dropped: BoolArray, reason: str) -> "Trial":
        """Without some measured rows, which are counted, and without any cluster that has none left."""
        lost = dropped & ~self.in_transition
        trial, notes = self, list(self.notes)
        if dropped.any():
            trial = replace(self, measured=self.measured[~dropped], in_transition=self.in_transition[~dropped])
        if not len(trial.rows):
            raise StepwedgeError(f"No rows are left to analyse: all are in transition or have {reason}.")
        if lost.any():
            notes.append(f"Dropped {counted(lost.sum(), 'row')} with {reason}.")
            periods = [self.calendar.texts[index] for index in np.setdiff1d(self.periods, trial.periods)]
            if periods and not self.calendar.is_daily:  # a day may well have had one row
                notes.append(warn(f"Every row of period {listing(periods)} was dropped for {reason}."))
        kept = renumbered(trial.rows.cluster, len(self.clusters))[1]
        if len(kept) < len(self.clusters):
            gone = [self.clusters[index] for index in np.setdiff1d(np.arange(len(self.clusters)), kept)]
            notes.append(warn(f"Every row of cluster {listing(gone)} is in transition or was dropped for {reason}."))
            trial = replace(trial._of_clusters(kept), lost=(*self.lost, *gone))
        return replace(trial, n_dropped=self.n_dropped + int(lost.sum()), notes=tuple(notes))

    def _of_clusters(self, kept: IntArray) -> "Trial":
        inside = np.isin(self.measured.cluster, kept)
        rows = self.measured[inside]
        return replace(
            self,
            clusters=tuple(self.clusters[index] for index in kept),
            rollouts={name: rollout.take(kept) for name, rollout in self.rollouts.items()},
            measured=replace(rows, cluster=np.searchsorted(kept, rows.cluster)),
            in_transition=self.in_transition[inside],
        )
