"""DataFrames of clusters × periods become a design's matrices and labels."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.errors import listing, warn
from stepwedge.planning.design.labels import Axis, calendar_of, places, text
from stepwedge.trial.time.calendar import Calendar
from stepwedge.trial.time.dates import plain_date
from stepwedge.trial.time.scales import plain_number

CLUSTERS, PERIODS = Axis("cluster"), Axis("period")


def upright(frame: pd.DataFrame, clusters: Axis = CLUSTERS, periods: Axis = PERIODS) -> pd.DataFrame:
    """With a row for each cluster, where the names of its index and columns say that it has a row for each period."""
    turned = periods.is_titled(frame.index.name) or clusters.is_titled(frame.columns.name)
    return frame.T if turned else frame


def numbers_of(matrix: Any) -> FloatArray:
    """With NaN for any of pandas' missing values."""
    values = np.asarray(matrix)
    return np.asarray(np.where(pd.isna(values), np.nan, values) if values.dtype == object else values, float)


def aligned(matrices: Mapping[str, Any]) -> tuple[list[Any], Axis, Axis]:
    """The matrices, with every frame in the order of the first that has names; and those names."""
    frames = {name: upright(each) for name, each in matrices.items() if isinstance(each, pd.DataFrame)}
    if not frames:
        return list(matrices.values()), CLUSTERS, PERIODS
    clusters = _first_named([Axis.of("cluster", frame.index) for frame in frames.values()])
    periods = _first_named([Axis.of("period", frame.columns) for frame in frames.values()])
    for name, frame in frames.items():
        rows, columns = (
            places(f"The matrix of {name!r}", index, axis, np.ones(len(axis.labels), bool))
            for index, axis in ((frame.index, clusters), (frame.columns, periods))
        )
        frames[name] = frame.iloc[rows, columns]
    return list({**matrices, **frames}.values()), clusters, periods


def _first_named(axes: list[Axis]) -> Axis:
    return next((axis for axis in axes if axis.named), axes[0])


def in_time_order(periods: Axis, count: int) -> tuple[IntArray, Axis]:
    """The order to put the columns in, as pandas sorts 'Apr 2021' before 'Jan 2021', and 'P10' before 'P2'."""
    if not periods.named or not (read := calendar_of(periods.labels)):
        return np.arange(count), periods
    calendar, rank = read
    given, order = listing(map(text, periods.labels), 12), np.argsort(rank)
    if (np.diff(rank) < 0).any():
        if _may_wrap(periods.labels, rank):
            warn(f"The periods were kept in the order given: {given}. If that is not time's order, sort the columns.")
            return np.arange(count), periods
        warn(
            f"The design's columns ({given}) were put in time order: {listing(calendar.texts, 12)}. "
            "To keep them as they were, pass the table's to_numpy()."
        )
    if calendar.elapsed[-1] >= count:
        warn(
            f"The periods {listing(calendar.texts, 12)} have gaps, and were taken to follow one another. For exposure "
            "time and decay to count a period in which nobody is measured, give it a column of NaN."
        )
    return order, replace(periods, labels=tuple(periods.labels[place] for place in order), step=dated_step(calendar))


def _may_wrap(labels: tuple[Any, ...], rank: IntArray) -> bool:
    """Q3, Q4, Q1, Q2 may well be in order, unlike dates with their years, or labels that were sorted as text."""
    texts = list(map(text, labels))
    return bool((np.diff(rank) % len(rank) == 1).all()) and plain_date(labels[0]) is None and texts != sorted(texts)


def dated_step(calendar: Calendar) -> str:
    """The length of a period, such as '3 months', or "" where the periods are only numbered."""
    return calendar.step if plain_number(calendar.step) is None and not calendar.doubt else ""
