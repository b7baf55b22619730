"""What is known of the clusters before randomisation, from a table with a row for each."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import BoolArray, FloatArray, IntArray
from stepwedge.errors import StepwedgeError, counted, listing, plain, shown
from stepwedge.trial.columns import Column, Labels, as_variable, is_missing, natural_order, read_column, read_labels
from stepwedge.trial.reading import as_list
from stepwedge.trial.schedule import kinds
from stepwedge.trial.table import as_frame, role_column


@dataclass(frozen=True, eq=False)
class Characteristics:
    """In the order of the clusters' names, so that the order of the table's rows changes nothing."""

    names: list[Any]
    covariates: FloatArray  # (clusters, columns), standardised
    strata: IntArray

    @classmethod
    def read(cls, table: Any, cluster: Any, balance: Any, strata: Any, count: int) -> "Characteristics":
        if not hasattr(table, "columns") and not isinstance(table, dict):
            raise StepwedgeError(f"candidates takes a table with a row for each cluster, not {shown(table)}.")
        frame = as_frame(table)
        if frame.index.name == cluster and cluster not in frame.columns:
            frame = frame.reset_index()
        names = _names(frame, role_column("cluster", cluster, list(frame.columns)), count)
        order = sorted(range(count), key=lambda row: natural_order(names[row]))
        frame, names = frame.iloc[order], [names[row] for row in order]
        if not (balanced := _columns("balance", balance, frame)):
            raise StepwedgeError(f"balance= needs at least one column, from: {listing(frame.columns, 30)}.")
        codes = [np.zeros(count, int)]
        for name in _columns("strata", strata, frame):
            codes.append(read_labels(frame[name], name).codes)
            _refuse_missing(codes[-1] < 0, name, names)
        covariates = np.hstack([_standardised(_covariate(frame, name, names), name) for name in balanced])
        return cls(names, covariates, kinds(np.column_stack(codes)))


def _names(frame: pd.DataFrame, column: str, count: int) -> list[Any]:
    labels = read_labels(frame[column], column).used()
    if (labels.codes < 0).any():
        raise StepwedgeError(f"Column {column!r} has no value in row {labels.codes.argmin() + 1}. Name every cluster.")
    if repeated := [level for level, rows in zip(labels.levels, np.bincount(labels.codes)) if rows > 1]:
        raise StepwedgeError(f"Cluster {listing(repeated)} has more than one row. Give each cluster one.")
    if len(labels) != count:
        raise StepwedgeError(
            f"The table has {counted(len(labels), 'cluster')}, and the design has {count}. Give a row for each."
        )
    return [labels.levels[code] for code in labels.codes]


def _columns(argument: str, given: Any, frame: pd.DataFrame) -> list[str]:
    if isinstance(given, dict | pd.Series | pd.DataFrame):
        raise StepwedgeError(f"{argument}= takes the names of columns, from: {listing(frame.columns, 30)}.")
    names = [role_column(argument, name, list(frame.columns)) for name in as_list(plain(given))]
    if twice := {name for name in names if names.count(name) > 1}:
        raise StepwedgeError(f"{argument}= has {listing(sorted(twice))} more than once. Name each column once.")
    return names


def _refuse_missing(is_lacking: BoolArray, column: str, names: list[Any]) -> None:
    if is_lacking.any():
        which = listing(names[row] for row in np.flatnonzero(is_lacking))
        raise StepwedgeError(f"Column {column!r} has no usable value for cluster {which}. Fill it in, or leave it out.")


def _covariate(frame: pd.DataFrame, name: str, names: list[Any]) -> Column:
    column = read_column(frame[name], name)
    _refuse_missing(is_missing(column), name, names)
    try:
        column = as_variable(column, name)
    except StepwedgeError:  # its way out is for a formula
        raise StepwedgeError(
            f"Column {name!r} is neither plain numbers nor categories: it has {listing(frame[name].unique(), 6)}. "
            "Write numbers such as 1234.5 throughout, or words throughout."
        ) from None
    if isinstance(column, Labels):
        return column.used()
    _refuse_missing(np.isinf(column), name, names)
    return column


def _standardised(column: Column, name: str) -> FloatArray:
    """Mean 0 and SD 1. Each of k categories has an indicator, and together they weigh as k − 1 covariates.

    So no category is a reference, and two categories score the same as a column of 0 and 1.
    """
    if isinstance(column, Labels):
        k = len(column.levels)
        if k == len(column):
            raise StepwedgeError(
                f"Column {name!r} puts every cluster in a category of its own, which cannot be balanced. "
                "Write it as plain numbers, group its values, or leave it out of balance=."
            )
        values, weight = np.eye(k)[column.codes], (k - 1) / k
    else:
        values, weight = column[:, None] / (np.abs(column).max() or 1), 1
    if np.ptp(values) < 1e-12:  # no more than rounding
        raise StepwedgeError(f"Column {name!r} is the same for every cluster. Leave it out of balance=.")
    return np.sqrt(weight) * (values - values.mean(axis=0)) / values.std(axis=0, ddof=1)
