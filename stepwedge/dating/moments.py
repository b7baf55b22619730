"""Columns of dates, read as `read` reads them, as microseconds since 1970 on the local clock. NaN is missing.

A float holds those exactly, so a moment that falls on a boundary is never rounded across it.
"""

from collections.abc import Mapping
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import Array, FloatArray
from stepwedge.errors import StepwedgeError
from stepwedge.files.cells import Column, typed
from stepwedge.files.options import Options, checked
from stepwedge.trial.columns import label_text
from stepwedge.trial.dated import why_unread
from stepwedge.trial.time.dates import as_moment

DAY = 86_400e6


def from_datetimes(values: Any) -> FloatArray:
    moments = np.asarray(values, "datetime64[us]")
    return np.where(np.isnat(moments), np.nan, moments.astype(np.int64))


def as_datetimes(moments: FloatArray) -> Array:
    dates = np.nan_to_num(moments).astype(np.int64).astype("datetime64[us]")
    return np.where(np.isnan(moments), np.datetime64("NaT", "us"), dates)


def moment_text(moment: float) -> str:
    return str(np.datetime64(int(moment), "us").astype("datetime64[s]")).replace("T", " ").removesuffix(" 00:00:00")


def _cells(series: pd.Series, name: str) -> Column:
    def text(cell: Any) -> str:
        cell = pd.Timestamp(cell) if isinstance(cell, np.datetime64) else cell
        return str(as_moment(cell)) if isinstance(cell, date) else label_text(cell).strip()

    try:
        codes, cells = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise StepwedgeError(f"Column {name!r} holds lists or other containers. Give it one date a row.") from None
    return Column(name, codes, np.array([text(cell) for cell in cells], object))


def _options(day_first: Any) -> Options:
    unset = dict.fromkeys(("sheet", "table", "encoding", "separator", "decimal", "header", "skip_rows", "missing"))
    return checked(**unset, day_first=day_first, value_labels=True)


def _refusal(series: pd.Series, name: str) -> StepwedgeError:
    present = series.dropna()
    if series.dtype.kind in "biuf":
        return StepwedgeError(
            f"Column {name!r} has numbers, such as {label_text(present.iloc[0])}, where dates are needed. Write them "
            "as dates, such as 2022-03-01. A spreadsheet's serial numbers become dates once the cells are formatted so."
        )
    return StepwedgeError(why_unread(tuple(map(str, present.unique())), name))


def read_moments(columns: Mapping[str, pd.Series], day_first: Any) -> dict[str, FloatArray]:
    """As in a file, one column that shows whether the day is first settles it for all.

    Where they have different time zones, the first is the local one.
    """
    zones = [zone for each in columns.values() if (zone := getattr(each.dtype, "tz", None))]
    read = {
        name: series
        for name, series in columns.items()
        if isinstance(series.dtype, np.dtype | pd.DatetimeTZDtype) and series.dtype.kind == "M"
    }
    text = [_cells(series, name) for name, series in columns.items() if name not in read]
    options, moments = _options(day_first), {}
    if text:
        read |= dict(typed(text, options).items())
    for name, given in columns.items():
        series = read[name][: len(given)]  # a lone date is padded to the length of the columns
        if series.isna().all():
            moments[name] = np.full(len(given), np.nan)
        elif series.dtype.kind != "M":
            raise _refusal(series, name)
        else:
            local = series if series.dt.tz is None else series.dt.tz_convert(zones[0])
            moments[name] = from_datetimes(local.dt.tz_localize(None))
    return moments
