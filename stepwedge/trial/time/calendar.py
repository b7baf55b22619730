"""Put a trial's periods in order, and count the time between them."""

import re
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from datetime import datetime, time, timedelta
from decimal import Decimal
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.errors import StepwedgeError, listing
from stepwedge.trial.time.dates import DATE_READERS
from stepwedge.trial.time.scales import DAY, MAX_PERIODS, Scale, midnight, plain_number, scales
from stepwedge.trial.time.serials import serial_date, serial_dates

MANY_DAYS = 30


@dataclass(frozen=True)
class Calendar:
    """A trial's periods, in time order.

    Attributes
    ----------
    labels, texts
        The periods as values, and as short unique text.
    elapsed
        Periods since the first, counting those in which nobody was measured.
    linear
        Linear time: plain numbers as they stand, otherwise `elapsed + 1`.
    is_text
        Whether the periods are text that is not all numbers, and so categorical as a fixed term.
    step
        One period in words, or "" if that is not known.
    doubt
        Why the order or the spacing cannot be told, or None. With a doubt, the fields above are a best guess.
    times
        The periods as dates or as numbers, where they were read so and `calendar=` did not list them.
    of_visits
        Whether the column has the dates of visits, which were grouped into days.
    uneven_dates
        Whether the periods are dates whose spacing alone is in doubt. `linear` then counts days.
    """

    labels: tuple[Any, ...]
    texts: tuple[str, ...]
    elapsed: IntArray
    linear: FloatArray
    is_text: bool
    step: str
    doubt: str | None
    times: tuple[Any, ...] = ()
    _known: dict[str, int] = field(default_factory=dict, repr=False)
    _scales: tuple[Scale, ...] = field(default=(), repr=False)
    of_visits: bool = False
    uneven_dates: bool = False

    @property
    def is_daily(self) -> bool:
        """Whether the periods are many single days, which nobody would think of as a design's periods."""
        steps = [scale.step == DAY and isinstance(scale.read(self.labels[0]), datetime) for scale in self._scales]
        return self.of_visits or (len(self.labels) >= MANY_DAYS and any(steps))

    @property
    def counts_days(self) -> bool:
        """Whether `linear` is in days."""
        return self.is_daily or self.uneven_dates

    def require_order(self, needed_for: str) -> None:
        """Refuse to go on if the order or the spacing of the periods is in doubt."""
        if self.doubt:
            raise StepwedgeError(
                f"{self.doubt} The order and spacing of the periods are needed for {needed_for}. "
                "Pass calendar=[...] with every period in order, including any in which nobody was measured."
            )

    def locate(self, values: pd.Index, column: str) -> FloatArray:
        """Periods elapsed at each value of a `start=` column; NaN where it is missing."""
        positions = np.full(len(values), np.nan)
        present = np.flatnonzero(~values.isna())
        for place, value in zip(present, _plain(values[present])):
            if value == "":
                continue
            found = _find(value, self._known, self._scales)
            if found is None and (date := serial_date(value)):
                found = _find(date, self._known, self._scales)
                found = found if found in self.elapsed else None  # only a period that is there confirms the reading
            if found is None:
                raise StepwedgeError(
                    f"Column {column!r} has {_text(value)!r}, which cannot be placed among the periods "
                    f"({listing(self.texts)}). Write it as the periods are written, leave it empty for a cluster "
                    "that never starts, or pass calendar=[...] with every period in order."
                )
            positions[place] = found
        return positions


def _plain(values: Iterable[Any]) -> list[Any]:
    """Python's own numbers and text, and pandas' times, whatever the dtype."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.datetime64 | np.timedelta64):
            return pd.Index([value])[0]
        if isinstance(value, str):
            return str(value).strip()
        if isinstance(value, float | np.floating | Decimal):
            number = float(str(value))
            return plain_number(number if number.is_integer() else float(f"{number:.14g}"))
        return int(value) if isinstance(value, bool | np.bool_ | np.integer) else value

    if isinstance(values, pd.Index) and values.dtype.kind in "iuf":
        array = values.to_numpy()
        values = array if array.dtype == np.float32 else array.tolist()  # float32's 0.1 is not float64's
    return [value if type(value) is int else plain(value) for value in values]


def _text(value: Any) -> str:
    if isinstance(value, datetime):
        return value.date().isoformat() if value.time() == time() else value.isoformat(" ").removesuffix("+00:00")
    return str(pd.Timedelta(value)).removesuffix(" 00:00:00") if isinstance(value, timedelta) else str(value)


def _key(value: Any) -> str:
    return _text(value).casefold()


def _natural(value: Any) -> tuple[Any, ...]:
    """A sort key with 2 before 10, and a baseline before everything."""
    parts = re.split(r"([0-9]{1,30})", _key(value))
    later = not parts[0].startswith(("base", "before", "pre"))
    return later, [int(part) if place % 2 else part for place, part in enumerate(parts)], _text(value)


def _find(value: Any, known: Mapping[str, int], readings: Iterable[Scale]) -> int | None:
    """A label's position: by its spelling, or else where every scale that can read it agrees."""
    if _key(value) in known:
        return known[_key(value)]
    found = {scale.position(value) for scale in readings} - {None}
    return found.pop() if len(found) == 1 else None


@dataclass(frozen=True)
class _Placed:
    """Each value's position in time, and how it was found."""

    positions: Sequence[Any]
    step: str = ""
    doubt: str | None = None
    scales: tuple[Scale, ...] = ()
    unmeasured: Mapping[str, int] = field(default_factory=dict)


def _ranks(keys: Sequence[Any]) -> list[int]:
    rank = {key: place for place, key in enumerate(sorted(set(keys)))}
    return [rank[key] for key in keys]


def _merges(scale: Scale, values: list[Any]) -> bool:
    """Whether different numbers as written, such as 1.1 and 1.10, would become one period."""
    if scale.clock is not plain_number:
        return False
    spellings = {(scale.read(value), *re.findall(r"\d+", _text(value))) for value in values}
    return len({spelling[0] for spelling in spellings}) < len(spellings)


def _inferred(values: list[Any], readings: list[Scale]) -> _Placed:
    if len(values) == 1:
        return _Placed([0])
    if not readings:
        return _Placed(_by_spelling(values), doubt=_why_unread(values))
    sure = [scale for scale in readings if not scale.doubt]
    if not sure:
        doubt = readings[0].doubt
        if all(map(serial_date, values)):
            doubt = f"{doubt}, and may be dates that a spreadsheet has left as serial numbers"
        return _Placed(_ranks([readings[0].read(value) for value in values]), doubt=doubt)
    positions = [[scale.position(value) for value in values] for scale in sure]
    if any(other != positions[0] for other in positions[1:]):
        doubt = "they can be read in more than one way (day or month first, or years of 52 or 53 weeks)"
        return _Placed(positions[0], doubt=doubt)
    # Where the readings differ only in the unit (01/02/2021, 01/03/2021), months are the likelier.
    step = max((scale.words for scale in sure), key=lambda words: "month" in words)
    return _Placed(positions[0], step, scales=tuple(sure))


def _why_unread(values: list[Any]) -> str:
    """Names the labels that are not dates or not numbers, if most are."""
    for kind, readers in (("dates", DATE_READERS), ("numbers", [plain_number])):
        odd = sorted(_text(value) for value in values if all(read(value) is None for read in readers))
        if 0 < len(odd) <= len(values) / 2:
            return f"they are {kind}, but for {listing(map(repr, odd), 3)}"
    return "they are not dates, and are not numbered in one clear way"


def _times(labels: list[Any], readings: Sequence[Scale]) -> tuple[Any, ...]:
    times = tuple(map(readings[0].read, labels)) if readings else ()
    return times if all(isinstance(time, datetime | int | float) for time in times) else ()


def _by_spelling(values: list[Any]) -> list[int]:
    rank = {text: place for place, text in enumerate(dict.fromkeys(map(_text, sorted(values, key=_natural))))}
    return [rank[_text(value)] for value in values]


def _as_ordered(values: list[Any], readings: list[Scale]) -> _Placed:
    def agrees(scale: Scale) -> bool:
        return not scale.doubt and all(a < b for a, b in pairwise(map(scale.tick, values)))

    placed = _inferred(values, [scale for scale in readings if agrees(scale)])
    return _Placed(range(len(values))) if placed.doubt else placed


def _as_listed(values: list[Any], name: str, calendar: Any) -> _Placed:
    if isinstance(calendar, str | bytes | Set | Mapping | pd.DataFrame) or not np.iterable(calendar):
        raise StepwedgeError("calendar= must be a list of every period, in order.")
    calendar = calendar if hasattr(calendar, "__len__") else list(calendar)
    _check_count(len(calendar), "calendar=")
    listed = _plain(calendar)
    if not listed or any(np.iterable(each) and not isinstance(each, str) for each in listed) or pd.isna(listed).any():
        raise StepwedgeError("calendar= must list every period in order, one value each, with none missing.")
    known: dict[str, int] = {}
    for place, period in enumerate(listed):
        if known.setdefault(_key(period), place) != place:
            raise StepwedgeError(f"calendar= has {_text(period)!r} twice. List each period once, in order.")
    positions = _matched(values, listed, known)
    if None in positions:
        absent = sorted((value for value, place in zip(values, positions) if place is None), key=_natural)
        raise StepwedgeError(
            f"Column {name!r} has periods that are not in calendar=: {listing(map(_text, absent))}. "
            f"List every period, written as in the data. The calendar has {listing(map(_text, listed))}."
        )
    first = min(place for place in positions if place is not None)
    spaced = _as_ordered(listed, scales(listed, ordered=True))
    step = spaced.step if spaced.positions[-1] == len(listed) - 1 else ""
    beyond = tuple(replace(scale, origin=scale.origin + first * scale.step) for scale in spaced.scales if step)
    unmeasured = {key: place - first for key, place in known.items()}
    return _Placed([place - first for place in positions], step, None, beyond, unmeasured)


def _matched(values: list[Any], listed: list[Any], known: Mapping[str, int]) -> list[Any]:
    """Each value's place in the user's calendar: by spelling, or else as the same number or date."""
    spelt = [known.get(_key(value)) for value in values]
    matches = set()
    for read in (plain_number, *DATE_READERS) if None in spelt else ():
        places = {read(period): place for place, period in enumerate(listed)}
        if None in places or len(places) < len(listed):
            continue
        found = tuple(places.get(read(value)) for value in values)
        if None not in found and (read is not plain_number or len(set(found)) == len(set(map(_key, values)))):
            matches.add(found)
    return list(matches.pop()) if len(matches) == 1 else spelt


def _check_count(count: int, holder: str) -> None:
    if count > MAX_PERIODS:
        raise StepwedgeError(
            f"{holder} has {count:,} periods, and the limit is {MAX_PERIODS:,}. "
            "If these are the dates of visits, group them into the trial's periods first."
        )


def calendar_of_days(days: IntArray) -> Calendar:
    """From distinct days since 1970, in order. Any moment of a day, however it is written, is placed in it."""
    labels = tuple(pd.DatetimeIndex(days.astype("datetime64[D]").astype("datetime64[s]")))
    readers = DATE_READERS[1:3]  # day first and month first
    by_day = tuple(Scale(read, midnight, midnight(labels[0]), DAY, "1 day", None, False) for read in readers)
    elapsed = days - days[0]
    return Calendar(labels, tuple(map(_text, labels)), elapsed, elapsed + 1.0, False, "1 day", None, labels, {}, by_day)


def read_calendar(
    values: pd.Index, name: str, calendar: Sequence[Any] | None = None, ordered: bool = False
) -> tuple[Calendar, IntArray]:
    """The calendar of the distinct `values` of the period column `name`, and each value's index into its labels.

    `calendar` is the user's list of every period. With `ordered`, the values' own order stands.

    Examples
    --------
    >>> calendar, index = read_calendar(pd.Index(["Jan 2021", "Nov 2020", "Feb 2021"]), "month")
    >>> calendar.texts, calendar.elapsed.tolist(), calendar.step, index.tolist()
    (('Nov 2020', 'Jan 2021', 'Feb 2021'), [0, 2, 3], '1 month', [1, 0, 2])
    """
    _check_count(len(values), f"Column {name!r}")
    given = _plain(values)
    if not given or any(isinstance(value, int | float) and not abs(value) < 1e100 for value in given):
        raise StepwedgeError(f"Column {name!r} has {'an infinite' if given else 'no'} period. Give each row's period.")
    serials = serial_dates(given, name) if calendar is None else {}
    typed, given = given, [serials.get(value, value) for value in given]
    ordered = ordered and not serials  # no order of categories can hold one period twice
    readings = scales(given, ordered)
    has_text = any(isinstance(value, str) for value in given)
    if has_text:
        readings = [scale for scale in readings if not _merges(scale, given)]
    is_text = has_text and not (readings and all(plain_number(value) is not None for value in given))
    if calendar is not None:
        placed = _as_listed(given, name, calendar)
    else:
        placed = (_as_ordered if ordered else _inferred)(given, readings)

    spellings: dict[int, list[Any]] = {}
    dated = {position for position, value in zip(placed.positions, typed) if value not in serials}
    for position, value, spelt in zip(placed.positions, given, typed):
        if spelt not in serials or position not in dated:  # a period keeps the name that was typed for it
            spellings.setdefault(position, []).append(value)
    elapsed = sorted(spellings)
    labels = [each[0] if len(each) == 1 else min(each, key=_natural) for each in map(spellings.__getitem__, elapsed)]
    linear = [position + 1.0 for position in elapsed]
    if readings and readings[0].as_it_stands:
        labels = [plain_number(label) for label in labels]
        linear = labels if labels == sorted(labels) else linear
    texts = tuple(map(_text, labels))
    doubt = placed.doubt and f"The periods in {name!r} ({listing(texts, 5)}) cannot be placed in time: {placed.doubt}."
    known = {**placed.unmeasured, **dict(zip(map(_key, given), placed.positions))}
    counts = np.array(elapsed)
    times = _times(labels, placed.scales or readings) if calendar is None else ()
    made = Calendar(
        tuple(labels), texts, counts, np.array(linear, float), is_text, placed.step, doubt, times, known, placed.scales
    )
    return made, counts.searchsorted(placed.positions)
