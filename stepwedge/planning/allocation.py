"""Randomise clusters to a design's sequences."""

from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import IntArray, ranks_within
from stepwedge.errors import StepwedgeError, whole_number
from stepwedge.planning.patterns import Pattern
from stepwedge.trial.columns import read_labels
from stepwedge.trial.reading import as_list


def allocate(pattern: Pattern, clusters: Any, strata: Any, seed: Any) -> pd.DataFrame:
    count, rng = len(pattern.observed), np.random.default_rng(whole_number("seed", seed, 0))
    if isinstance(clusters, set | frozenset):
        raise StepwedgeError("clusters= needs an order, or the seed would not reproduce the draw. Pass a list.")
    names = list(range(1, count + 1)) if clusters is None else as_list(clusters)
    if len(set(_codes("clusters", names, count))) < count:
        raise StepwedgeError("clusters= has the same name twice. Give each cluster its own.")
    table, groups = pd.DataFrame({"cluster": names}), np.zeros(count, int)
    if strata is not None:
        labels = [strata.get(name) for name in names] if isinstance(strata, dict) else as_list(strata)
        groups = _codes("strata", labels, count)
        table["stratum"] = labels
    rows = np.empty(count, int)
    rows[np.lexsort([rng.permutation(count), rng.permutation(count)[groups]])] = _interleaved(pattern.sequences, rng)
    table["sequence"] = pattern.sequences[rows] + 1
    for name, treated in zip(pattern.names, pattern.treated[:, rows]):
        starts = pd.Series(treated.argmax(axis=1) + 1, dtype="Int64").where(treated.any(axis=1))
        table["start" if len(pattern.names) == 1 else f"start_{name}"] = starts
    return table


def _codes(argument: str, labels: list[Any], count: int) -> IntArray:
    if len(labels) != count:
        raise StepwedgeError(f"{argument}= has {len(labels)} values, and the design has {count} clusters.")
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
