"""The ways a label can name a date. Each reader gives a label's first moment, or None."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import Array, FloatArray

_MONTHS = "january february march april may june july august september october november december"
MONTHS = {spelt: n for n, name in enumerate(_MONTHS.split(), 1) for spelt in (name, name[:3])} | {"sept": 9}

_PARTS = {
    "Y": r"(?P<year>(?:19|20|21)\d\d)",
    "y": r"(?P<year>(?:19|20|21)\d\d|\d\d)",
    "M": r"(?P<month>\d\d)",
    "m": r"(?P<month>\d\d?)",
    "B": rf"(?P<month>{'|'.join(MONTHS)})",
    "D": r"(?P<day>\d\d)",
    "d": r"(?P<day>\d\d?)(?:st|nd|rd|th)?",
    "Q": r"(?:q|qtr|quarter) ?(?P<quarter>[1-4])",
    "q": r"(?P<quarter>[1-4]) ?q",
    "H": r"h(?P<semester>[12])",
    "W": r"(?:w|wk|week) ?(?P<week>\d\d?)",
    "w": r"(?P<week>\d\d?) ?wk",
    "T": r"(?:(?:[ t:]|, )(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.0+)?)? ?(?P<half>[ap]m)?"
    r" ?(?:z|utc|[+-]\d\d:?\d\d)?)?",
    "A": r"(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?[., ]{1,3})?",
    "-": r"[-/. _年月]{1,3}",
    "e": "[.月日]?",
    "~": r"[-/., _']{0,3}",
    "h": "-",
    "s": "/",
    "n": "m",
}


def _compiled(*layouts: str) -> tuple[re.Pattern[str], ...]:
    """Patterns from layouts, which are spelt with one character for each of the parts above."""
    return tuple(re.compile("".join(_PARTS[part] for part in layout), re.ASCII) for layout in layouts)


_DAYS = ("AY-m-deT", "Ad~B~yT", "AB~d-yT", "AB~d~YT", "Y~B~dT")
_PLAIN = _compiled(*_DAYS, "YMD", "B~Y", "Y~B", "Y-me", "Y~nm", "m-Y", "YM", "Y~Q", "Q~y", "y~Q", "q~y", "Y~H", "H~Y")


def as_moment(value: Any) -> datetime | None:
    """A date, timestamp or pandas period as the time on the local clock."""
    if isinstance(value, pd.Period):
        value = value.start_time
    if isinstance(value, datetime):
        return datetime.combine(value.date(), value.time())
    return datetime(value.year, value.month, value.day) if isinstance(value, date) else None


def _moment(parts: dict[str, str]) -> datetime:
    year = int(parts["year"])
    if year < 100:
        year += 2000 if year < 69 else 1900  # POSIX's rule
    if "quarter" in parts:
        return datetime(year, 3 * int(parts["quarter"]) - 2, 1)
    if "semester" in parts:
        return datetime(year, 6 * int(parts["semester"]) - 5, 1)
    day, hour, minute, second = (int(parts.get(key) or 0) for key in ("day", "hour", "minute", "second"))
    if parts.get("half"):
        hour = hour % 12 + 12 * (parts["half"] == "pm")
    month = MONTHS.get(parts["month"]) or int(parts["month"])
    return datetime(year, month, day if "day" in parts else 1, hour, minute, second)


@dataclass(frozen=True)
class Dates:
    """Reads dates that are stored as dates, or are written in one of `layouts`."""

    layouts: tuple[re.Pattern[str], ...]

    def __call__(self, value: Any) -> datetime | None:
        if not isinstance(value, str | int):
            return as_moment(value)
        text = str(value).lower()
        for layout in self.layouts:
            if match := layout.fullmatch(text):
                with suppress(ValueError):
                    return _moment(match.groupdict())
        return None


def year_span(value: Any) -> datetime | None:
    """A financial or school year: 2019-20 or 2019/2020."""
    match = re.fullmatch(r"((?:19|20)\d\d) ?[-/–] ?(\d\d|\d{4})", str(value), re.ASCII)
    return datetime(int(match[1]), 1, 1) if match and str(int(match[1]) + 1).endswith(match[2]) else None


_WEEKS = _compiled("Y~W", "W-Y", "w~Y")


def _year_and_week(value: Any) -> tuple[int, int] | None:
    matches = (layout.fullmatch(str(value).lower()) for layout in _WEEKS)
    return next(((int(match["year"]), int(match["week"])) for match in matches if match), None)


def iso_week(value: Any) -> datetime | None:
    """2020-W53: some years have 53 weeks."""
    if found := _year_and_week(value):
        with suppress(ValueError):
            return datetime.fromisocalendar(*found, 1)
    return None


def stata_week(value: Any) -> timedelta | None:
    """2020w52: every year has 52 weeks. ISO's own spelling is never read so."""
    found = _year_and_week(value)
    if not found or not 1 <= found[1] <= 52 or "-w" in str(value).lower():
        return None
    return timedelta(weeks=52 * found[0] + found[1])


plain_date = Dates(_PLAIN)
# Whole dates, for any column of a file. 1.2.10 and 01-02-03 are left out, as they are as likely to be ids.
day_first_date = Dates(_compiled(*_DAYS, "Ad-m-YT", "dsmsyT"))
month_first_date = Dates(_compiled(*_DAYS, "Am-d-YT", "msdsyT"))
DATE_READERS: tuple[Callable[[Any], datetime | timedelta | None], ...] = (
    year_span,
    Dates(_PLAIN + _compiled("B~y", "d-m-yT")),
    Dates(_PLAIN + _compiled("B~y", "m-d-yT")),
    Dates(_compiled("M-y")),
    Dates(_compiled("y-M")),
    Dates(_compiled("yhMhD")),
    iso_week,
    stata_week,
)


def date_readings(cells: Array) -> dict[bool, list[Any]]:
    """The cells as dates, day first (True) and month first (False), where all of them can be."""
    if not all(type(cell) is str for cell in cells):
        return {}
    if all(map(re.compile(r"(19|20)\d\d-\d\d-\d\d([ T]\d\d:\d\d:\d\d(\.\d{1,9})?)?", re.ASCII).fullmatch, cells)):
        with suppress(ValueError):
            return dict.fromkeys((True, False), cells.astype("datetime64[us]").tolist())
    readers = {True: day_first_date, False: month_first_date}
    return {order: list(map(read, cells)) for order, read in readers.items() if all(map(read, cells))}


def as_days(moments: Sequence[Any]) -> FloatArray:
    """Days since 1970, on the local clock."""
    if any(getattr(moment, "tzinfo", None) for moment in moments):
        moments = [as_moment(moment) for moment in moments]
    try:
        array = pd.DatetimeIndex(moments).to_numpy()  # far the quicker
    except ValueError:  # before pandas 3, years such as 9999
        array = np.array(moments)
    return (array.astype("datetime64[us]") - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")


def day_text(days: float) -> str:
    """The date of a moment that is given in days since 1970."""
    return str(np.datetime64(int(np.floor(days)), "D"))
