"""The groups within a cluster that a random term is repeated over."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stepwedge._arrays import IntArray, ranks_within, renumbered
from stepwedge.errors import StepwedgeError
from stepwedge.formula.syntax import Bar
from stepwedge.trial.trial import Rows, Trial


@dataclass(frozen=True)
class Grouping:
    """A cluster's rows split by period, by condition and by other columns, such as the ward."""

    trial: Trial
    by_period: bool = False
    conditions: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()

    @property
    def is_person(self) -> bool:
        return self.trial.roles.individual in self.columns and not (self.by_period or self.conditions)

    @property
    def is_cluster(self) -> bool:
        return not (self.by_period or self.conditions or self.columns)

    @property
    def name(self) -> str:
        if self.is_person:
            return "individual"
        if not (self.conditions or self.columns):
            return "cluster_period" if self.by_period else "cluster"
        return ":".join(["cluster", *self.columns, *self.conditions, *["period"] * self.by_period])

    def keys(self, rows: Rows) -> IntArray:
        """One number for each combination of cluster and columns, in that order; negative for an unknown label."""
        keys = rows.cluster.astype(np.int64)
        for name in self.columns:
            labels = rows.groups[name]
            keys = np.where((labels.codes < 0) | (keys < 0), -1, keys * len(labels.levels) + labels.codes)
        return keys

    @cached_property
    def _ranks(self) -> tuple[IntArray, IntArray]:
        """The trial's keys, and each one's place within its cluster."""
        rows = self.trial.measured
        keys, first = np.unique(self.keys(rows), return_index=True)
        return keys, ranks_within(rows.cluster[first])

    @property
    def count(self) -> int:
        """The most groups that a cluster has."""
        others = int(self._ranks[1].max()) + 1 if self.columns else 1
        return others * 2 ** len(self.conditions) * (len(self.trial.periods) if self.by_period else 1)

    def slots(self, rows: Rows) -> IntArray | None:
        """Each row's group within its cluster, negative if the trial has no such group. None if there is one group."""
        if self.is_cluster:
            return None
        slots = look_up(self.keys(rows), *self._ranks) if self.columns else np.zeros(len(rows), np.int32)
        for name in self.conditions:
            slots = 2 * slots + (rows.exposure[name] > 0)
        if self.by_period:
            periods = self.trial.periods
            place = np.full(len(self.trial.calendar.labels), -1, np.int32)
            place[periods] = np.arange(len(periods))
            slots = np.where(place[rows.period] < 0, -1, slots * len(periods) + place[rows.period])
        return slots


def look_up(wanted: IntArray, keys: IntArray, values: IntArray) -> IntArray:
    """The value for each wanted key among sorted keys, or -1."""
    at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[at] == wanted, values[at], -1)


def _distinct(*codes: IntArray) -> int:
    """The number of distinct combinations."""
    combined = np.zeros(len(codes[0]), np.int64)
    for each in codes:
        combined = combined * (int(each.max()) + 1) + each
        combined = renumbered(combined, int(combined.max()) + 1)[0]
    return int(combined.max()) + 1


def find_grouping(bar: Bar, trial: Trial) -> Grouping:
    """What a bar's grouping means in this trial. An id made by hand for the cluster or its periods is recognised."""
    roles, rows = trial.roles, trial.rows
    conditions = tuple(name for name in roles.treatments if name in bar.groups)
    columns = tuple(dict.fromkeys(name for name in bar.groups if name in rows.groups))
    by_period = roles.period in bar.groups
    codes = [rows.groups[name].codes for name in columns]
    if roles.cluster not in bar.groups and roles.individual not in columns:  # people's ids may repeat across clusters
        written = [*codes, *[rows.period] * by_period, *(rows.exposure[name] > 0 for name in conditions)]
        if _distinct(*written, rows.cluster) > _distinct(*written):
            group = ":".join(bar.groups)
            raise StepwedgeError(
                f"{bar.text} groups by {group!r}, which is neither the cluster ({roles.cluster!r}) nor within it. "
                f"The grouping goes after the bar: (1|{roles.cluster}), or (1|{roles.cluster}:{group}) for groups "
                "numbered afresh in each cluster."
            )
    if columns and roles.individual not in columns:
        groups, cells = _distinct(rows.cluster, *codes), _distinct(rows.cluster, rows.period)
        if groups == len(trial.clusters):
            columns = ()
        elif groups == cells == _distinct(rows.cluster, rows.period, *codes):
            columns, by_period = (), True
    return Grouping(trial, by_period, conditions, columns)
