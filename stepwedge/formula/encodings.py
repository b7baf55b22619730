"""Effect encodings: how an intervention's effect depends on exposure time or on the calendar."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray, IntArray
from stepwedge.errors import StepwedgeError, is_number, listing, one_of, whole_number


@dataclass(frozen=True)
class Seen:
    """What a trial's treated rows cover."""

    exposures: tuple[int, ...]
    periods: tuple[int, ...]
    period_texts: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class Encoding:
    """A new encoding gives its columns' suffixes, and their values for treated rows."""

    column: str
    seen: Seen = Seen((), (), ())

    @property
    def full_from(self) -> int | None:
        """The exposure time from which the effect is complete, if the encoding says so."""
        return None

    def suffixes(self) -> list[str]:
        raise NotImplementedError

    def treated(self, exposure: IntArray, period: IntArray) -> FloatArray:
        raise NotImplementedError

    def covers(self, exposure: IntArray, period: IntArray) -> BoolArray:
        """Whether the encoding has an effect for each of these treated rows."""
        return np.ones(len(exposure), bool)

    def columns(self, exposure: IntArray, period: IntArray) -> FloatArray:
        return self.treated(np.maximum(exposure, 1), period) * (exposure > 0)[:, None]

    def given(self, seen: Seen) -> "Encoding":
        return replace(self, seen=seen)


@dataclass(frozen=True, kw_only=True)
class General(Encoding):
    """One effect for each exposure time (Kenny et al. 2022), perhaps levelling off."""

    plateau: int | None = None

    @property
    def full_from(self) -> int | None:
        return self.plateau

    @property
    def _times(self) -> list[int]:
        return sorted({min(time, self.plateau or time) for time in self.seen.exposures})

    def given(self, seen: Seen) -> Encoding:
        if self.plateau and self.plateau > max(seen.exposures):
            raise StepwedgeError(
                f"plateau={self.plateau} is beyond the longest exposure to {self.column!r}, "
                f"which is {max(seen.exposures)}. Use a shorter one."
            )
        return super().given(seen)

    def suffixes(self) -> list[str]:
        return [f"[exposure{'>=' if time == self.plateau else '='}{time}]" for time in self._times]

    def treated(self, exposure: IntArray, period: IntArray) -> FloatArray:
        return (np.minimum(exposure, self.plateau or exposure)[:, None] == self._times).astype(float)

    def covers(self, exposure: IntArray, period: IntArray) -> BoolArray:
        return np.isin(np.minimum(exposure, self.plateau or exposure), self._times)


class Departures(General):
    """Added to a constant effect, it lets each later exposure time depart from the first."""

    @property
    def _times(self) -> list[int]:
        return list(self.seen.exposures[1:])

    def given(self, seen: Seen) -> Encoding:
        if len(seen.exposures) < 2:
            raise StepwedgeError(f"{self.column!r} is seen at only one exposure time.")
        return super().given(seen)

    def covers(self, exposure: IntArray, period: IntArray) -> BoolArray:
        return np.isin(exposure, self.seen.exposures)


class Linear(Encoding):
    """An immediate effect, and a change with each further period."""

    def suffixes(self) -> list[str]:
        return ["", "[slope]"]

    def treated(self, exposure: IntArray, period: IntArray) -> FloatArray:
        return np.column_stack([np.ones(len(exposure)), exposure - 1])


class Proportional(Encoding):
    """An effect in proportion to exposure time."""

    def suffixes(self) -> list[str]:
        return ["[slope]"]

    def treated(self, exposure: IntArray, period: IntArray) -> FloatArray:
        return exposure[:, None].astype(float)


@dataclass(frozen=True, kw_only=True)
class Spline(Encoding):
    """A natural cubic spline. Coefficient k is its height at the kth of the equally spaced knots."""

    knots: int

    def given(self, seen: Seen) -> Encoding:
        if self.knots > len(seen.exposures):
            raise StepwedgeError(
                f"knots={self.knots} needs as many exposure times, and {self.column!r} has {len(seen.exposures)}. "
                "Use fewer knots."
            )
        return super().given(seen)

    def suffixes(self) -> list[str]:
        return [f"[spline={knot + 1}]" for knot in range(self.knots)]

    def treated(self, exposure: IntArray, period: IntArray) -> FloatArray:
        from scipy.interpolate import CubicSpline

        longest = max(self.seen.exposures)
        basis = CubicSpline(np.linspace(0, longest, self.knots), np.eye(self.knots), bc_type="natural")
        return basis(np.minimum(exposure, longest)) + np.maximum(exposure - longest, 0)[:, None] * basis(longest, 1)


@dataclass(frozen=True, kw_only=True)
class Delayed(Encoding):
    """Known shares of the full effect, and then all of it (Hussey and Hughes 2007)."""

    shares: tuple[float, ...]

    @property
    def full_from(self) -> int:
        return len(self.shares) + 1

    def suffixes(self) -> list[str]:
        return [""]

    def treated(self, exposure: IntArray, period: IntArray) -> FloatArray:
        return np.array([*self.shares, 1.0])[np.minimum(exposure, self.full_from) - 1, None]


class CalendarTime(Encoding):
    """One effect for each period."""

    def suffixes(self) -> list[str]:
        return [f"[period={self.seen.period_texts[period]}]" for period in self.seen.periods]

    def treated(self, exposure: IntArray, period: IntArray) -> FloatArray:
        return (period[:, None] == self.seen.periods).astype(float)

    def covers(self, exposure: IntArray, period: IntArray) -> BoolArray:
        return np.isin(period, self.seen.periods)


def time_on_treatment(column: str, shape: str = "general", *, plateau: Any = None, knots: Any = None) -> Encoding:
    one_of("time_on_treatment's shape", shape, ("general", "linear", "proportional", "spline"))
    for argument, value, owner in (("plateau", plateau, "general"), ("knots", knots, "spline")):
        if value is not None and shape != owner:
            raise StepwedgeError(f"{argument}= goes with time_on_treatment's {owner!r} shape, not {shape!r}.")
    if shape == "general":
        return General(column=column, plateau=None if plateau is None else whole_number("plateau", plateau, 1))
    if shape == "spline":
        return Spline(column=column, knots=whole_number("knots", 4 if knots is None else knots, 2))
    return Linear(column=column) if shape == "linear" else Proportional(column=column)


def delayed(column: str, shares: Any) -> Encoding:
    values = list(shares) if isinstance(shares, Iterable) else [shares]
    if not all(is_number(share) and 0 <= share <= 1 for share in values):
        raise StepwedgeError(f"delayed() takes shares of the full effect between 0 and 1, not {listing(values)}.")
    return Delayed(column=column, shares=tuple(map(float, values)))


def calendar_time(column: str) -> Encoding:
    return CalendarTime(column=column)


ENCODINGS: dict[str, Callable[..., Encoding]] = {
    "time_on_treatment": time_on_treatment,
    "delayed": delayed,
    "calendar_time": calendar_time,
}
