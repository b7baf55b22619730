"""`length=` and `origin=`: the dates of a simulated trial's periods, and of each cluster's switch."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from stepwedge._arrays import Array, FloatArray, IntArray
from stepwedge.dating.grid import Grid, Length
from stepwedge.dating.moments import as_datetimes, from_datetimes
from stepwedge.errors import StepwedgeError, shown
from stepwedge.planning.design.patterns import Pattern

_ORIGIN = "2024-01-01"  # the first day of a week, a month, a quarter and a year
_DAYS = {"day": 1, "week": 7, "month": 365.25 / 12, "quarter": 365.25 / 4, "year": 365.25}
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
        step, first = Length.of(length), _day(_ORIGIN if origin is None else origin)
        if step.count % 1:
            raise StepwedgeError(
                f"length={step.count:g} is not a whole number of days, as simulated dates are. Round it."
            )
        days, periods = step.count * _DAYS[step.unit], pattern.observed.shape[1]
        if first < _FIRST or days * periods > (_LAST - first).astype(int):
            raise StepwedgeError("origin= and length= give dates outside the years 1900 to 2099. Change one of them.")
        begins = Grid(step, float(from_datetimes(first))).begins(np.arange(periods + 1) + 1)
        edges = as_datetimes(begins).astype("datetime64[D]")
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
