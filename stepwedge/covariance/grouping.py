"""The groups that a random term is repeated over."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stepwedge._arrays import IntArray, numbered, ranks_within, renumbered
from stepwedge.errors import StepwedgeError
from stepwedge.formula.syntax import Bar
from stepwedge.trial.trial import Rows, Trial

_OWN_NAMES = ("cluster", "cluster_period", "cluster_time", "decay", "residual")


@dataclass(frozen=True)
class Grouping:
    """A cluster's rows, or else all the trial's, split by period, by condition and by other columns."""

    trial: Trial
    by_period: bool = False
    conditions: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    spans_clusters: bool = False  # as a hospital or a clinician does

    @property
    def is_person(self) -> bool:
        return self.trial.roles.individual in self.columns and not (self.by_period or self.conditions)

    @property
    def is_cluster(self) -> bool:
        return not (self.by_period or self.conditions or self.columns)

    @cached_property
    def is_above(self) -> bool:
        """Whether its groups are made of whole clusters, or of whole cluster-periods."""
        if not self.spans_clusters:
            return False
        rows = self.trial.rows
        whole = [rows.cluster, rows.period] if self.by_period else [rows.cluster]
        return distinct(*whole, *(rows.groups[name].codes for name in self.columns)) == distinct(*whole)

    @property
    def is_crossed(self) -> bool:
        return self.spans_clusters and not self.is_above

    @property
    def is_shared(self) -> bool:
        """Whether any two people in a cluster-period are in one group, conditions apart."""
        return not self.columns or self.is_above

    def contains(self, level: "Grouping") -> bool:
        """Whether two clusters that share a group of a level above them share one of these too, in any one period."""
        if not self.is_above:
            return False
        own, other = ([self._firsts[name] for name in each.columns] for each in (self, level))
        return distinct(*other, *own) == distinct(*other)

    @cached_property
    def _firsts(self) -> dict[str, IntArray]:
        """The grouping columns' labels in each cluster-period's first row."""
        first = np.unique(self.trial.cells, return_index=True)[1]
        return {name: labels.codes[first] for name, labels in self.trial.rows.groups.items()}

    @property
    def name(self) -> str:
        parts = [*self.columns, *self.conditions, *["period"] * self.by_period]
        if self.spans_clusters:
            return f"`{parts[0]}`" if ":".join(parts) in _OWN_NAMES else ":".join(parts)
        if self.is_person:
            return "individual"
        if not (self.conditions or self.columns):
            return "cluster_period" if self.by_period else "cluster"
        return ":".join(["cluster", *parts])

    def groups(self, rows: Rows) -> IntArray:
        """A number for each row's group, the same on any rows. A row with an unknown label is in a group of its own."""
        parts = [] if self.spans_clusters else [rows.cluster]
        parts += [rows.groups[name].codes for name in self.columns]
        sizes = [len(rows.groups[name].levels) for name in self.columns]
        parts += [rows.exposure[name] > 0 for name in self.conditions] + [rows.period] * self.by_period
        sizes += [2] * len(self.conditions) + [len(self.trial.calendar.labels)] * self.by_period
        keys, is_unknown = parts[0].astype(np.int64), parts[0] < 0
        for part, size in zip(parts[1:], sizes[self.spans_clusters :]):
            keys, is_unknown = keys * size + part, is_unknown | (part < 0)
        return np.where(is_unknown, -1 - np.arange(len(rows)), keys) if is_unknown.any() else keys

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


def distinct(*codes: IntArray) -> int:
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
    if roles.cluster not in bar.groups and roles.individual not in columns:  # people's ids may repeat across clusters
        spanning = Grouping(trial, by_period, conditions, columns, spans_clusters=True)
        groups = numbered(spanning.groups(rows))
        if distinct(groups, rows.cluster) > groups.max() + 1:
            is_backwards = any(factor.column == roles.cluster for term in bar.terms for factor in term)
            if is_backwards or not groups.any() or (conditions and not columns):
                what = "holds the conditions that are compared" if conditions else "has one value"
                what = f"is not the cluster ({roles.cluster!r})" if is_backwards else what
                raise StepwedgeError(
                    f"{bar.text} groups by {':'.join(bar.groups)!r}, which {what}. The grouping goes after the bar, "
                    f"as in (1|{roles.cluster}) or (1 + {roles.treatments[0]}|{roles.cluster})."
                )
            return spanning
    if columns and roles.individual not in columns:
        codes = [rows.groups[name].codes for name in columns]
        n_groups, cells = distinct(rows.cluster, *codes), distinct(rows.cluster, rows.period)
        if n_groups == len(trial.clusters):
            columns = ()
        elif n_groups == cells == distinct(rows.cluster, rows.period, *codes):
            columns, by_period = (), True
    return Grouping(trial, by_period, conditions, columns)
