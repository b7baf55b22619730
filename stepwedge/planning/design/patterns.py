"""Which clusters have which interventions when, from sequences, from matrices or from data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import BoolArray, FloatArray, IntArray
from stepwedge.errors import StepwedgeError, is_number, listing, plain, shown, warn, whole_number
from stepwedge.planning.design.frames import CLUSTERS, PERIODS, aligned, dated_step, in_time_order, numbers_of
from stepwedge.planning.design.labels import Axis, places
from stepwedge.trial.reading import as_list, find_roles, read_trial
from stepwedge.trial.schedule import UNPLACED, Schedule, kinds, placed, steps
from stepwedge.trial.table import as_frame, fold
from stepwedge.trial.time.scales import MAX_PERIODS
from stepwedge.trial.trial import Trial

MAX_CLUSTERS = 10_000
RESERVED = ("cluster", "period", "individual", "y")
BATCH = "batch"  # the column that a batched trial adds


@dataclass(frozen=True, eq=False)
class Pattern(Schedule):
    """A design's schedule, with the names of its clusters and periods."""

    # Stored designs may lack these, and then read the defaults from the class.
    clusters: Axis = CLUSTERS
    periods: Axis = PERIODS
    batches: IntArray | None = None  # each cluster's, from 0
    steps: IntArray | None = None  # each cluster's sequence, where gaps split those into more kinds of row

    def __post_init__(self) -> None:
        check_size(*self.observed.shape)
        if (empty := ~self.observed.any(axis=1)).any():
            raise StepwedgeError(f"Cluster {self.clusters.listing(empty)} is never observed. Leave it out.")

    def take(self, clusters: IntArray) -> "Pattern":
        """New clusters, with no names, that have these ones' sequences."""
        batches, steps = (None if each is None else each[clusters] for each in (self.batches, self.steps))
        treated, observed = self.treated[:, clusters], self.observed[clusters]
        return Pattern(self.names, treated, observed, CLUSTERS, self.periods, batches, steps)

    def observed_in(self, cells: BoolArray) -> "Pattern":
        """A cluster that misses a period stays in its sequence."""
        pattern = replace(self, observed=cells)
        is_split = pattern.sequences.max() > self.sequences.max()
        return replace(pattern, steps=self.stated_sequences) if is_split else pattern

    @cached_property
    def sequences(self) -> IntArray:
        """No two batches share a sequence, even if they run together."""
        return kinds(np.column_stack([*self.treated, self.observed, *self.columns.values()]))

    @property
    def stated_sequences(self) -> IntArray:
        """Those that are counted in words, as a description of the same trial counts them."""
        return self.sequences if self.steps is None else self.steps

    @property
    def columns(self) -> dict[str, IntArray]:
        """What it adds to a trial's table, for each cluster."""
        return {} if self.batches is None else {BATCH: self.batches + 1}

    @property
    def observed_periods(self) -> BoolArray:
        return self.observed.sum(axis=0) > 0


def check_size(clusters: int, periods: int) -> None:
    if not 2 <= clusters <= MAX_CLUSTERS:
        raise StepwedgeError(f"A design needs from 2 to {MAX_CLUSTERS:,} clusters, and this has {clusters:,}.")
    if not 1 <= periods <= MAX_PERIODS:
        raise StepwedgeError(f"A design needs from 1 to {MAX_PERIODS:,} periods, and this has {periods:,}.")


def read_names(interventions: Any) -> tuple[str, ...]:
    names = as_list(plain(interventions))
    if not names or not all(isinstance(name, str) and name.strip() and "`" not in name for name in names):
        raise StepwedgeError("Interventions are named by text that is not blank and has no `, such as ('a', 'b').")
    if len({*map(fold, names), *RESERVED}) < len(names) + len(RESERVED):
        raise StepwedgeError(f"The interventions {listing(names)} need distinct names, other than {listing(RESERVED)}.")
    return tuple(names)


def read_counts(clusters: Any, length: int | None = None) -> list[int]:
    """Clusters in each sequence."""
    clusters = plain(clusters)
    counts = [] if isinstance(clusters, str | Mapping | pd.DataFrame) or not np.iterable(clusters) else list(clusters)
    if not counts or len(counts) != (length or len(counts)):
        example = [6] * (length or 4)
        raise StepwedgeError(f"Give the number of clusters in each sequence, such as {example}.")
    if odd := [count for count in counts if not is_number(count)]:
        raise StepwedgeError(f"The number of clusters in a sequence must be a whole number, not {shown(odd[0])}.")
    if isinstance(clusters, pd.Series) and not clusters.index.is_monotonic_increasing:
        order = places("clusters=", clusters.index, Axis("sequence"), np.ones(len(counts), bool))
        counts = [counts[place] for place in order]
    return [whole_number("clusters", plain(count), 0) for count in counts]


def from_spans(
    names: tuple[str, ...], counts: list[int], starts: FloatArray, ends: FloatArray, n_periods: int, transition: int = 0
) -> Pattern:
    """`starts` and `ends` are interventions × sequences. The `transition` periods before a start are unobserved."""
    check_size(sum(counts), n_periods)
    periods = np.arange(n_periods)
    wait = np.repeat(starts, counts, axis=1)[..., None] - periods
    treated = (wait <= 0) & (periods < np.repeat(ends, counts, axis=1)[..., None])
    return Pattern(names, treated, ~((wait > 0) & (wait <= transition)).any(axis=0))


def _carried_forward(treated: BoolArray, observed: BoolArray) -> BoolArray:
    """An unobserved cell keeps the condition last seen, which is control to begin with."""
    last = np.maximum.accumulate(np.where(observed, np.arange(observed.shape[1]), 0), axis=1)
    return np.take_along_axis(treated & observed, last[None], axis=2)


def from_matrices(given: Any) -> Pattern:
    named = given if isinstance(given, Mapping) else {"treatment": given}
    names = read_names(list(named))
    matrices, clusters, periods = aligned(named)
    try:
        values = np.array([numbers_of(matrix) for matrix in matrices])
    except (TypeError, ValueError, OverflowError):
        values = np.zeros(0)
    if values.ndim != 3:
        raise StepwedgeError(
            "A design is a matrix of clusters × periods with rows of one length, or a dict of such matrices of one "
            "shape. For clusters per sequence use Design.stepped([6, 6, 6, 6]), and for data Design.from_data(data)."
        )
    check_size(*values.shape[1:])
    order, periods = in_time_order(periods, values.shape[2])
    values = values[:, :, order]
    missing = np.isnan(values)
    if len(odd := values[~(missing | (values == 0) | (values == 1))]):
        raise StepwedgeError(
            f"A design holds 0, 1, or NaN where unobserved, not {odd[0]:g}. For a partial effect use delayed() in the "
            "formula, and for several interventions a dict of matrices."
        )
    if (missing != missing[0]).any():
        raise StepwedgeError(f"The matrices of {listing(names)} must have NaN in the same cells.")
    return Pattern(names, _carried_forward(values == 1, ~missing[0]), ~missing[0], clusters, periods)


def from_data(data: Any, cluster: str, period: str, treatment: Any, **labels: Any) -> Pattern:
    frame = as_frame(data)
    trial = read_trial(frame, find_roles(tuple(frame.columns), cluster, period, treatment), **labels)
    trial.calendar.require_order("a design")
    elapsed, rollouts = trial.calendar.elapsed, list(trial.rollouts.values())
    check_size(len(trial.clusters), int(elapsed[-1]) + 1)
    observed = np.zeros((len(trial.clusters), elapsed[-1] + 1), bool)
    observed[trial.rows.cluster, elapsed[trial.rows.period]] = True
    treated = np.zeros((len(rollouts), *observed.shape), bool)
    for own, rollout in zip(treated, rollouts):
        own[:, elapsed] = rollout.treated
        if (mixed := rollout.treated & rollout.control).any():
            warn(f"Periods with both conditions, in {rollout.named(mixed.any(axis=1))}, are taken as unobserved.")
            observed[:, elapsed] &= ~mixed
    treated = _carried_forward(treated, observed)
    for own, rollout in zip(treated, rollouts):
        own |= (np.arange(own.shape[1]) >= rollout.declared[:, None]) & (own.cumsum(axis=1) == 0)
    pattern = Pattern(read_names(trial.roles.treatments), treated, observed, *_axes(trial))
    sequence = placed(trial, steps(trial))
    is_split = (sequence == UNPLACED).any() or pattern.sequences.max() > sequence.max()
    # Clusters that start together and stop at different times do follow different sequences.
    return replace(pattern, steps=sequence) if is_split and not any(r.reverts.any() for r in rollouts) else pattern


def _axes(trial: Trial) -> tuple[Axis, Axis]:
    calendar, names = trial.calendar, trial.clusters
    unsorted = all(isinstance(name, str) for name in names) and list(names) != sorted(names)
    labels = dict(zip(calendar.elapsed.tolist(), calendar.labels))
    periods = tuple(map(labels.get, range(calendar.elapsed[-1] + 1)))
    return (
        Axis("cluster", names, True, trial.roles.cluster, unsorted),
        Axis("period", periods, True, trial.roles.period, step=dated_step(calendar)),
    )
