"""`length=` and `origin=`: the dates of a simulated trial's periods, and of each cluster's switch."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from stepwedge._arrays import Array, FloatArray, IntArray
from stepwedge.errors import StepwedgeError, is_number, shown, whole_number
from stepwedge.planning.design.patterns import Pattern

_ORIGIN = "2024-01-01"  # the first day of a week, a month and a quarter
_MONTHS = {"month": 1, "quarter": 3}
_DAYS_A_MONTH = 365.25 / 12
_FIRST, _LAST = np.datetime64("1900-01-01"), np.datetime64("2100-01-01")


@dataclass(frozen=True, eq=False)
class Timetable:
    edges: Array  # the first day of each period, and the day after the last
    days: float  # in a period, on average
    starts: dict[str, Array]  # by its column's name, each cluster's first day of an intervention; NaT for never

    @classmethod
    def of(cls, pattern: Pattern, length: Any, origin: Any) -> "Timetable | None":
        if length is None:
            if origin is not None:
                raise StepwedgeError("origin= would be ignored. For dates, pass length= too, such as length='month'.")
            return None
        if (pattern.treated[..., :-1] > pattern.treated[..., 1:]).any():
            raise StepwedgeError(
                "In this design an intervention stops, which a go-live date cannot say. Leave length= out."
            )
        edges, days = _edges(_day(_ORIGIN if origin is None else origin), length, pattern.observed.shape[1])
        if edges[0] < _FIRST or edges[-1] > _LAST:
            raise StepwedgeError("origin= and length= give dates outside the years 1900 to 2099. Change one of them.")
        names = [f"go_live_{name}" for name in pattern.names] if len(pattern.names) > 1 else ["go_live"]
        starts = np.where(pattern.treated.any(axis=2), edges[pattern.treated.argmax(axis=2)], np.datetime64("NaT", "D"))
        return cls(edges, days, dict(zip(names, starts)))

    def dates(self, period: IntArray, rank: IntArray, size: IntArray) -> Array:
        """The days on which a cell's people arrive, evenly from its period's first."""
        return self.edges[period] + np.diff(self.edges)[period] * rank // size

    def elapsed(self, dates: Array) -> FloatArray:
        """In periods."""
        return (dates - self.edges[0]).astype(float) / self.days


def _day(origin: Any) -> np.datetime64:
    if isinstance(origin, str | date | np.datetime64):
        with suppress(ValueError):
            return np.datetime64(date.fromisoformat(origin if isinstance(origin, str) else str(origin)[:10]))
    raise StepwedgeError(f"origin= takes a date with the year first, such as {_ORIGIN!r}, not {shown(origin)}.")


def _edges(origin: np.datetime64, length: Any, periods: int) -> tuple[Array, float]:
    steps = np.arange(periods + 1)
    if isinstance(length, str) and length in _MONTHS:
        month, months = origin.astype("datetime64[M]"), _MONTHS[length]
        if month != origin:
            raise StepwedgeError(f"With length={length!r}, origin= is the first of a month, such as '{month}-01'.")
        return (month + months * steps).astype("datetime64[D]"), months * _DAYS_A_MONTH
    if not is_number(length) and not (isinstance(length, str) and length == "week"):
        raise StepwedgeError(f"length= takes 'week', 'month', 'quarter' or a number of days, not {shown(length)}.")
    days = 7 if length == "week" else min(whole_number("length", length, 1), int((_LAST - _FIRST).astype(int)) + 1)
    return origin + days * steps, days
