"""How the clusters were randomised: freely, within strata, or among a table of accepted allocations."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import IntArray
from stepwedge.errors import StepwedgeError, counted, listing, shown, warn
from stepwedge.inference.options import Loop
from stepwedge.inference.randomisation.allocations import Allocations
from stepwedge.trial.columns import label_text, read_labels
from stepwedge.trial.reading import as_list
from stepwedge.trial.schedule import Schedule
from stepwedge.trial.table import as_frame, fold, role_column
from stepwedge.trial.trial import Trial

ROW_NAMES = ("column_1", "Unnamed: 0")  # what sw.read and pandas call the row names that R's write.csv saves
LAYOUT = "a row for each allocation, a column for each cluster, and sequences numbered from 1 in order of switching"


@dataclass(frozen=True, eq=False)
class Scheme:
    """From `strata=` and `allocations=`."""

    strata: Any = None
    accepted: Any = None

    def __post_init__(self) -> None:
        if self.accepted is not None and as_list(self.strata):
            raise StepwedgeError("allocations= lists all that the randomisation allowed, so leave strata= out.")

    @property
    def in_words(self) -> str:
        if self.accepted is not None:
            return "a permutation test among the allocations that the constrained randomisation accepted"
        within = f" within strata of {listing(as_list(self.strata))}" if as_list(self.strata) else ""
        return f"a permutation test that reassigned sequences among clusters{within}"

    def check(self, trial: Trial) -> None:
        """Refuse a slip before other work is done."""
        read_strata(trial, self.strata)
        if self.accepted is not None:
            self.allocations(trial, Schedule.of_trial(trial, "A permutation test"), Loop(1, 0, None))

    def allocations(self, trial: Trial, schedule: Schedule, loop: Loop) -> Allocations:
        if self.accepted is None:
            return Allocations.of(schedule.sequences, read_strata(trial, self.strata), loop)
        return Allocations.among(schedule.sequences, _read_accepted(self.accepted, trial, schedule), loop)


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


def in_order_of_switching(schedule: Schedule) -> IntArray:
    """The sequences by their first switch, and then by that to each intervention in turn."""
    treated = schedule.treated[:, schedule.examples]
    starts = np.where(treated.any(axis=2), treated.argmax(axis=2), treated.shape[2])
    if len(np.unique(starts, axis=1).T) < len(schedule.examples):
        raise StepwedgeError(
            "allocations= numbers sequences in order of switching, but some clusters switch together and yet differ "
            "in other periods. Correct their conditions, or leave those periods out."
        )
    return np.lexsort([*starts[::-1], starts.min(axis=0)])


def _numbers(table: pd.DataFrame) -> pd.DataFrame:
    return table.astype(object).apply(pd.to_numeric, errors="coerce").astype(float)


def _columns(table: pd.DataFrame, trial: Trial, count: int) -> list[int]:
    """The place of each analysed cluster's column, in a trial of `count` sequences."""

    def key(label: Any) -> str:
        return fold(label_text(label))

    names, own = [key(name) for name in table.columns], [key(label) for label in trial.clusters]
    if lacking := [label for label, name in zip(trial.clusters, own) if names.count(name) != 1]:
        raise StepwedgeError(
            f"allocations= needs one column named for cluster {listing(lacking)}, and has: {listing(table.columns)}. "
            f"It takes {LAYOUT}."
        )
    others = [column for column, name in zip(table.columns, names) if name not in own]
    # A cluster that left the trial has a column of sequences, unlike a score or a row number.
    if unknown := [
        column
        for column in others
        if not _numbers(table[[column]]).isin(range(1, count + len(others) + 1)).all(axis=None)
    ]:
        raise StepwedgeError(f"allocations= has the column {listing(unknown)}, and the data no such cluster. Drop it.")
    if others:
        warn(f"Cluster {listing(others)} has no rows to analyse, so its column of allocations= was not used.")
    return [names.index(name) for name in own]


def _read_accepted(given: Any, trial: Trial, schedule: Schedule) -> IntArray:
    """Allocations × clusters, in the schedule's numbers for the sequences."""
    is_columns = isinstance(given, Mapping) and len({np.shape(each) for each in given.values()} - {()}) == 1
    if not is_columns and not hasattr(given, "columns"):
        raise StepwedgeError(f"allocations= takes a DataFrame with {LAYOUT}, not {shown(given)}.")
    table = given if isinstance(given, pd.DataFrame) else as_frame(given)
    table, order = table.drop(columns=list(ROW_NAMES), errors="ignore"), in_order_of_switching(schedule)
    columns = _columns(table, trial, len(order))
    if (repeated := table.duplicated()).any():
        warn(f"allocations= repeats {counted(repeated.sum(), 'row')}. Each allocation was counted once.")
    numbers = _numbers(cells := table[~repeated].iloc[:, columns]).to_numpy()
    if numbers.max(initial=0) > len(order) and np.array_equal(np.unique(numbers), np.arange(numbers.max()) + 1):
        raise StepwedgeError(
            f"allocations= has {numbers.max():g} sequences, and the analysed rows show {len(order)}. If one has lost "
            "all its clusters, keep the rows that give those clusters that sequence, drop their columns, and number "
            "the rest from 1. If two differ only in a period with no rows, give them one number."
        )
    if (wrong := ~np.isin(numbers, np.arange(len(order)) + 1)).any():
        raise StepwedgeError(
            f"allocations= has {shown(cells.to_numpy()[wrong][0])}, and the trial's sequences are 1 to {len(order)}. "
            f"It takes {LAYOUT}."
        )
    accepted = order[numbers.astype(int) - 1]
    if not (accepted == schedule.sequences).all(axis=1).any():
        own = (f"{label}: {at + 1}" for label, at in zip(trial.clusters, np.argsort(order)[schedule.sequences]))
        raise StepwedgeError(
            f"The trial's own allocation ({listing(own, 30)}) is not among allocations=, so they cannot be those that "
            f"it was drawn from. Check that the table has {LAYOUT}."
        )
    if (accepted == schedule.sequences).all():
        raise StepwedgeError("allocations= has only the trial's own allocation. List all that were accepted.")
    if (np.sort(accepted) != np.sort(schedule.sequences)).any() and len(columns) == table.shape[1]:
        warn("Some rows of allocations= do not give each sequence as many clusters as the trial did. Check them.")
    return accepted
