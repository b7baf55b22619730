"""Read further rows against a trial that has been read, for prediction."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import BoolArray, IntArray
from stepwedge.errors import StepwedgeError
from stepwedge.trial.columns import Labels, label_text, read_column, read_labels
from stepwedge.trial.conditions import CONTROL, TREATED
from stepwedge.trial.dated import Dated
from stepwedge.trial.rollout import Rollout
from stepwedge.trial.table import find_column, fold, match_column
from stepwedge.trial.trial import Rows, Trial
from stepwedge.trial.visits import place_visits


def _codes(series: pd.Series, name: str, levels: Collection[Any], *, keep_case: bool = False) -> IntArray:
    """Each value's place among the levels, or -1."""
    key = label_text if keep_case else lambda label: fold(label_text(label))
    known, labels = (
        {key(level): code for code, level in enumerate(levels)},
        read_labels(series, name, keep_case=keep_case),
    )
    return labels.by_row(np.array([known.get(key(level), -1) for level in labels.levels], int), -1)


def _require(wrong: Any, series: pd.Series, reason: str) -> None:
    if wrong.any():
        first = int(wrong.argmax())
        what = "is missing" if pd.isna(series.iloc[first]) else f"is {series.iloc[first]}, {reason}"
        raise StepwedgeError(f"Cannot predict row {series.index[first] + 1}: {series.name!r} {what}.")


def _exposure(known: Rollout, clusters: Labels, in_trial: IntArray, period: IntArray, treated: BoolArray) -> IntArray:
    """From the rows' own switch where they show it, or else the trial's where they agree with it; otherwise 0."""
    cells = clusters.codes * np.int64(len(known.calendar.labels)) + period
    shown = Rollout.of(known.name, clusters.levels, known.calendar, cells, np.where(treated, TREATED, CONTROL))
    first, start = shown.start[clusters.codes], np.where(in_trial < 0, np.inf, known.start[in_trial])
    waited = shown.last(shown.control & (known.calendar.elapsed < shown.start[:, None]))[clusters.codes]
    agrees, own = (waited < start) & (start <= first), ~shown.hidden[clusters.codes]
    return np.select([agrees, own], [known.exposure[in_trial, period], shown.exposure.ravel()[cells]], 0).astype(
        np.int32
    )


def read_new_rows(
    trial: Trial, frame: pd.DataFrame, covariates: Collection[str], by_exposure: Collection[str], any_day: bool = False
) -> Rows:
    """Those that have a period and their conditions. Labels mean what they meant in the trial.

    Where days are the periods, `any_day` allows one on which the trial had no rows.
    """
    frame, roles, own = frame.reset_index(drop=True), trial.roles, trial.measured

    def column(name: str) -> pd.Series:
        return frame[find_column(name, list(frame.columns))]

    codes = [read_labels(column(name), name).codes for name in (roles.period, *roles.treatments)]
    frame = frame[np.min(codes, axis=0) >= 0]
    if frame.empty:
        return own[:0]

    def optional(name: str, levels: Collection[Any]) -> IntArray:
        if match_column(name, list(frame.columns)) is None:
            return np.full(len(frame), -1)
        return _codes(column(name), name, levels, keep_case=name == roles.individual)

    def as_in_trial(name: str, values: IntArray, rows: Rows) -> IntArray:
        """What each label stood for in the trial's own rows."""
        labels = read_labels(trial.source[name], name)
        meaning = np.full(len(labels.levels) + 1, -1)
        meaning[labels.codes[rows.position]] = values
        found = meaning[_codes(column(name), name, labels.levels)]
        _require(found < 0, column(name), "which the trial's rows do not have")
        return found

    cluster = np.full(len(frame), -1)
    if isinstance(dates := own.columns.get(roles.period), Dated):
        period, is_exact = place_visits(column(roles.period), dates, trial.calendar)
        _require(period < 0, column(roles.period), "which is not a date within the trial")
        _require(~(is_exact | any_day), column(roles.period), "a day with no rows, and the model has effects of days")
    else:
        period = as_in_trial(roles.period, own.period, own)
    if match_column(roles.cluster, list(frame.columns)) is not None:
        cluster = _codes(roles.cluster_labels(column), roles.cluster, trial.clusters)
    exposure = {}
    for name, rollout in trial.rollouts.items():
        treated = as_in_trial(name, np.where(trial.rows.exposure[name] > 0, TREATED, CONTROL), trial.rows) == TREATED
        exposure[name] = treated.astype(np.int32)
        if name in by_exposure:
            own_clusters = read_labels(roles.cluster_labels(column), roles.cluster)
            _require(own_clusters.codes < 0, column(roles.cluster), "which is a missing value")
            exposure[name] *= (times := _exposure(rollout, own_clusters, cluster, period, treated))
            _require(treated & (times == 0), column(name), "and neither these rows nor the trial say when it switched")
    columns = {name: read_column(column(name), name) for name in covariates if name in own.columns}

    def group(name: str, labels: Labels) -> Labels:
        """Where it is not given, a cluster's hospital or the like is the one that it has in the trial."""
        codes, of_cluster = optional(name, labels.levels), np.full(len(trial.clusters) + 1, -1)
        of_cluster[own.cluster] = labels.codes
        if (of_cluster[own.cluster] == labels.codes).all():
            is_given = (
                match_column(name, list(frame.columns)) is not None and read_labels(column(name), name).codes >= 0
            )
            codes = np.where(is_given, codes, of_cluster[cluster])
        return Labels(codes, labels.levels)

    groups = {name: group(name, labels) for name, labels in own.groups.items()}
    return Rows(frame.index.to_numpy(), cluster, period, exposure, columns, groups)
