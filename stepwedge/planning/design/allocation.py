"""Randomise clusters to a design's sequences."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import IntArray, ranks_within
from stepwedge.errors import StepwedgeError, plain, whole_number
from stepwedge.planning.design.labels import ABSENT, Axis, find, flat, is_default, is_row_numbers, places, warn_of_order
from stepwedge.planning.design.patterns import Pattern
from stepwedge.trial.columns import read_labels
from stepwedge.trial.reading import as_list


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
    order = np.lexsort([rng.permutation(count), rng.permutation(count)[groups]])
    batches = np.zeros(count, int) if pattern.batches is None else pattern.batches
    for batch in np.unique(batches):
        own = np.flatnonzero(batches == batch)
        rows[order[batches[order] == batch]] = own[_interleaved(pattern.sequences[own], rng)]
    table = table.assign(**pattern.columns)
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
