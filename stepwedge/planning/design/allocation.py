"""Randomise clusters to a design's sequences."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import IntArray, ranks_within
from stepwedge.errors import StepwedgeError, counted, joined, listing, plain, warn, whole_number
from stepwedge.inference.randomisation.scheme import LAYOUT, ROW_NAMES, in_order_of_switching
from stepwedge.planning.design.labels import ABSENT, Axis, find, flat, is_default, is_row_numbers, places, warn_of_order
from stepwedge.planning.design.patterns import Pattern
from stepwedge.planning.design.space import distinct_rows
from stepwedge.trial.columns import natural_order, read_labels
from stepwedge.trial.reading import as_list
from stepwedge.trial.table import as_frame


def allocate(pattern: Pattern, clusters: Any, strata: Any, seed: Any) -> pd.DataFrame:
    count, rng = len(pattern.observed), np.random.default_rng(whole_number("seed", plain(seed), 0))
    for argument, value in (("clusters", clusters), ("strata", strata)):
        if isinstance(value, set | frozenset):
            raise StepwedgeError(f"{argument}= needs an order, or the seed would not reproduce the draw. Pass a list.")
        if isinstance(value, pd.DataFrame):
            raise StepwedgeError(f"{argument}= takes one value for each cluster. Pass one column of the table.")
    if isinstance(strata, Mapping):
        strata = pd.Series(list(strata.values()), pd.Index(list(strata), name="cluster", tupleize_cols=False), object)
    axis = _default(pattern, strata) if clusters is None else Axis("cluster", tuple(as_list(plain(clusters))), True)
    names = list(axis.names(count))
    if len(set(_codes("clusters", names, count))) < count:
        raise StepwedgeError("clusters= has the same name twice. Give each cluster its own.")
    table, groups = pd.DataFrame({"cluster": names}), np.zeros(count, int)
    if strata is not None:
        labels = _in_order(strata, clusters, axis, count)
        groups = _codes("strata", labels, count)
        table["stratum"] = labels
    rows = np.empty(count, int)
    batches = np.zeros(count, int) if pattern.batches is None else pattern.batches
    members = [np.flatnonzero(batches == batch) for batch in np.unique(batches)]
    rings = np.concatenate([own[_interleaved(pattern.sequences[own], rng)] for own in members])
    rows[np.lexsort([rng.permutation(count), rng.permutation(count)[groups], batches])] = rings
    return _with_sequences(table.assign(**pattern.columns), pattern, rows)


def allocate_among(pattern: Pattern, among: Any, clusters: Any, strata: Any, seed: Any) -> pd.DataFrame:
    """One row of `among`, each with the same chance, whatever the order of its rows and columns."""
    rng = np.random.default_rng(whole_number("seed", plain(seed), 0))
    if clusters is not None or strata is not None:
        raise StepwedgeError(
            "among= names the clusters and lists all that is allowed. Leave out clusters= and strata=."
        )
    names, accepted = _read_among(among, pattern)
    distinct = distinct_rows(accepted[:, sorted(range(len(names)), key=lambda place: natural_order(names[place]))])
    if len(distinct) == 1:
        raise StepwedgeError("among= has only one allocation, so nothing would be random. List all that were accepted.")
    if len(distinct) < len(accepted):
        warn(f"among= repeats {counted(len(accepted) - len(distinct), 'row')}. Each allocation was counted once.")
    rows = pattern.examples[accepted[rng.choice(distinct)]]
    return _with_sequences(pd.DataFrame({"cluster": names}), pattern, rows)


def switching_order(pattern: Pattern) -> IntArray:
    """The design's sequences, in the order in which a table of allocations numbers them."""
    if pattern.batches is not None:
        raise StepwedgeError(
            "A batched design is randomised a batch at a time. Use each batch's own design, with its own clusters."
        )
    try:
        return in_order_of_switching(pattern)
    except StepwedgeError:  # its way out is for a finished trial
        raise StepwedgeError(
            "A table of allocations numbers sequences in order of switching, but two of this design's switch together "
            "and differ in other periods. Randomise with a design that has one sequence for each switch."
        ) from None


def _read_among(among: Any, pattern: Pattern) -> tuple[list[Any], IntArray]:
    """The clusters' names; and allocations × clusters, in the design's numbers for the sequences."""
    if not (hasattr(among, "columns") or isinstance(among, Mapping)) or not len(among):
        raise StepwedgeError(f"among= takes a table such as candidates gives, with {LAYOUT}.")
    table = (among if isinstance(among, pd.DataFrame) else as_frame(among)).drop(
        columns=list(ROW_NAMES), errors="ignore"
    )
    order, names, count = switching_order(pattern), table.columns.tolist(), len(pattern.observed)
    if len(names) != count or len(set(_codes("among", names, count))) < count:
        raise StepwedgeError(
            f"among= needs one column for each of the design's {count} clusters, and has: {listing(names, 30)}."
        )
    numbers = table.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    sizes = np.bincount(pattern.sequences)[order]
    if (wrong := (np.sort(numbers) != np.repeat(np.arange(len(order)) + 1, sizes)).any(axis=1)).any():
        raise StepwedgeError(
            f"Row {wrong.argmax() + 1} of among= does not fit the design, whose sequences 1 to {len(order)} have "
            f"{joined(map(str, sizes))} clusters. It takes {LAYOUT}."
        )
    return names, order[numbers.astype(int) - 1]


def _with_sequences(table: pd.DataFrame, pattern: Pattern, rows: IntArray) -> pd.DataFrame:
    """Each cluster takes the sequence of one of the design's `rows`."""
    table["sequence"] = pattern.sequences[rows] + 1
    for name, treated in zip(pattern.names, pattern.treated[:, rows]):
        starts = pd.Series(treated.argmax(axis=1) + 1, dtype="Int64").where(treated.any(axis=1))
        table["start" if len(pattern.names) == 1 else f"start_{name}"] = starts
    return table


def by_cluster(argument: str, values: Any, pattern: Pattern) -> tuple[list[Any], IntArray]:
    """A label for each of the design's clusters, from a list in their order or a Series or dict; and its number."""
    count = len(pattern.observed)
    if isinstance(values, set | frozenset | pd.DataFrame):
        raise StepwedgeError(f"{argument}= takes one value for each cluster. Pass a list, a Series or a dict.")
    if isinstance(values, Mapping | pd.Series):
        series = values if isinstance(values, pd.Series) else pd.Series(dict(values), dtype=object)
        found = places(f"{argument}=", series.index, pattern.clusters, np.ones(count, bool), by_order=series is values)
        labels = series.iloc[found].tolist()
    else:
        warn_of_order(f"{argument}=", pattern.clusters)
        labels = list(map(plain, values))
    return labels, _codes(argument, labels, count)


def _default(pattern: Pattern, strata: Any) -> Axis:
    """The design's clusters or, if it has only numbered them, those that `strata` names."""
    count = len(pattern.observed)
    if pattern.clusters.named or not isinstance(strata, pd.Series) or len(strata) != count:
        return pattern.clusters
    index = flat(strata.index)
    if is_row_numbers(index) or (find(index, range(1, count + 1)) != ABSENT).all():
        return pattern.clusters
    return axis if (axis := Axis.of("cluster", index)).named else pattern.clusters


def _in_order(strata: Any, clusters: Any, axis: Axis, count: int) -> list[Any]:
    """Each cluster's stratum. Labelled strata may cover other clusters too."""
    if not isinstance(strata, pd.Series):
        warn_of_order("strata=", axis)
        return as_list(plain(strata))
    if isinstance(clusters, pd.Series) and clusters.index.equals(strata.index):  # two columns of one table
        return strata.tolist()
    if len(strata) > count and not is_default(strata.index):
        strata = strata[find(flat(strata.index), axis.names(count)) != ABSENT]
    elif isinstance(clusters, pd.Series) and set(clusters.index) == set(strata.index) != set(clusters):  # sorted apart
        axis = Axis("row", tuple(clusters.index), True)
    return strata.iloc[places("strata=", strata.index, axis, np.ones(count, bool))].tolist()


def _codes(argument: str, labels: list[Any], count: int) -> IntArray:
    if len(labels) != count:
        raise StepwedgeError(
            f"{argument}= has {len(labels)} values, and the design has {count} clusters. Give one for each."
        )
    if not all(isinstance(label, Hashable) for label in labels):
        raise StepwedgeError(f"{argument}= holds lists. Give each cluster one name or number.")
    codes = read_labels(pd.Series(labels), argument).used().codes
    if codes.min() < 0:
        raise StepwedgeError(f"{argument}= has no value for cluster number {codes.argmin() + 1}. Fill it in.")
    return codes


def _interleaved(sequences: IntArray, rng: np.random.Generator) -> IntArray:
    """The design's rows in a ring, any stretch of which has the sequences nearly in proportion.

    Each stratum takes one stretch. The ring is cut at random, so every cluster has the same chance of each row.
    """
    rows, counts = np.argsort(sequences, kind="stable"), np.bincount(sequences)
    places = (ranks_within(sequences[rows]) + rng.random(len(counts))[sequences[rows]]) / counts[sequences[rows]]
    return np.roll(rows[np.argsort(places)], rng.integers(len(rows)))
