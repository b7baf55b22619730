"""A period column that holds the dates of visits. Each day is then a period."""

from dataclasses import replace

import numpy as np
import pandas as pd

from stepwedge._arrays import BoolArray, IntArray
from stepwedge.errors import StepwedgeError
from stepwedge.trial.columns import read_labels
from stepwedge.trial.dated import Dated, as_dated
from stepwedge.trial.time.calendar import MANY_DAYS, Calendar, calendar_of_days, read_calendar
from stepwedge.trial.time.dates import as_days
from stepwedge.trial.time.scales import MAX_PERIODS

MAX_DAYS = 10_000  # 27 years of them
_ALIKE = 0.15  # gaps within this share of the median are one length of period, as 28 and 31 days are


def _are_visits(dates: Dated, name: str) -> bool:
    """Whether they are too many, or too irregular, to be the names of periods."""
    if len(dates.levels) > MAX_PERIODS:
        return True
    has_times = (dates.days % 1).any()
    if len(dates.levels) < MANY_DAYS or (has_times and 2 * len(dates.levels) < len(dates)):
        return False
    gaps = np.diff(np.sort(dates.days))
    usual = np.median(gaps)
    is_regular = usual > 1 and np.mean(np.abs(gaps - usual) <= _ALIKE * usual) > 0.5
    return not is_regular and read_calendar(pd.Index(list(dates.levels)), name)[0].doubt is not None


def read_visits(dates: Dated, name: str) -> tuple[Calendar, IntArray] | None:
    """A calendar of days and each row's place in it, unless the dates are the names of periods."""
    if dates.doubt and len(dates.levels) > MAX_PERIODS:
        raise StepwedgeError(dates.doubt)
    if dates.doubt or not _are_visits(dates, name):
        return None
    days, index = np.unique(np.floor(dates.days).astype(np.int64), return_inverse=True)
    if len(days) > MAX_DAYS:
        raise StepwedgeError(
            f"Column {name!r} has {len(days):,} different days, and the limit is {MAX_DAYS:,}. Group them into the "
            "trial's periods first."
        )
    calendar = replace(calendar_of_days(days), is_text=dates.is_text, of_visits=True)
    return calendar, dates.by_row(index.astype(np.int32), -1)


def place_visits(series: pd.Series, own: Dated, calendar: Calendar) -> tuple[IntArray, BoolArray]:
    """For new rows, the last of the calendar's days up to theirs, or -1 outside it; and whether it is their own."""
    dates = as_dated(read_labels(series, str(series.name)).used(), str(series.name), own.day_first)
    days = np.floor(dates.days_by_row()) if isinstance(dates, Dated) else np.full(len(series), np.inf)
    known = as_days(calendar.times)
    period = np.where(days > known[-1], -1, np.searchsorted(known, days, "right") - 1)
    return period, known[period] == days
