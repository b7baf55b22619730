"""The boundaries of a trial's periods. Each period has its first moment, and not its last."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.dating.moments import DAY, as_datetimes, from_datetimes
from stepwedge.errors import StepwedgeError, counted, is_number, shown

_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_DAYS = {"day": 1, "week": 7}
_SHORTEST, _LONGEST = 1 / 1440, 36_525  # days: a minute and a century
_MONDAY = 4  # days after 1 January 1970


def _month(moments: Any) -> FloatArray:
    """Months since 1970."""
    return np.where(np.isnan(moments), np.nan, as_datetimes(moments).astype("datetime64[M]").astype(np.int64))


def _opening(months: Any) -> FloatArray:
    """The first moment of each month since 1970."""
    moments = from_datetimes(np.nan_to_num(months).astype(np.int64).astype("datetime64[M]"))
    return np.where(np.isnan(months), np.nan, moments)


@dataclass(frozen=True)
class Length:
    """So many days, weeks, months, quarters or years."""

    count: float
    unit: str

    @classmethod
    def of(cls, given: Any) -> "Length":
        if is_number(given) and _SHORTEST <= given <= _LONGEST:
            return cls(float(given), "day")
        words = re.fullmatch(r"([1-9]\d{0,2})? ?([a-z]+?)s?", given.strip().lower()) if isinstance(given, str) else None
        if words and words[2] in _MONTHS | _DAYS:
            return cls(int(words[1] or 1), words[2])
        raise StepwedgeError(
            f"length={shown(given)} is not known. Use 'week', 'month', 'quarter', 'year', a multiple such as "
            "'2 months', or a number of days above 0."
        )

    def __str__(self) -> str:
        return counted(self.count, self.unit) if self.count % 1 == 0 else f"{self.count:g} days"

    def opening(self, moment: float) -> float:
        """The first moment of the calendar's own day, week, month, quarter or year. A week begins on Monday."""
        if self.unit in _MONTHS:
            return float(_opening(_month(np.array(moment)) // _MONTHS[self.unit] * _MONTHS[self.unit]))
        day = moment // DAY
        return (day - (day - _MONDAY) % _DAYS[self.unit]) * DAY


@dataclass(frozen=True)
class Grid:
    """Period 1 begins at `origin`. The trial's calendar runs from then until just before `end`."""

    length: Length
    origin: float
    end: float = np.inf

    def begins(self, period: Any) -> FloatArray:
        """Months that begin on a 31st begin on the last day of a shorter one."""
        count, unit = self.length.count, self.length.unit
        if unit in _DAYS:
            return self.origin + np.round((period - 1) * count * _DAYS[unit] * DAY)
        first = _month(np.array(self.origin))
        month, (day, time) = first + (period - 1) * count * _MONTHS[unit], divmod(self.origin - _opening(first), DAY)
        return np.minimum(_opening(month) + day * DAY, _opening(month + 1) - DAY) + time

    def period(self, moments: Any) -> FloatArray:
        """The number of each moment's period, counting on beyond the calendar in both directions."""
        count, unit = self.length.count, self.length.unit
        if unit in _DAYS:
            near = np.round((moments - self.origin) / (count * _DAYS[unit] * DAY)) + 1
        else:
            near = np.floor((_month(moments) - _month(np.array(self.origin))) / (count * _MONTHS[unit])) + 1
        return near - (moments < self.begins(near))

    def is_outside(self, moments: FloatArray) -> Any:
        return (moments < self.origin) | (moments >= self.end)
