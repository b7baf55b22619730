"""Values that are probably slips: a code for missing that nobody declared, a mistyped year, one id spelt two ways.

Each function gives a message, or None. None of them changes the data.
"""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray, IntArray, renumbered
from stepwedge.errors import counted, listing, plain
from stepwedge.trial.columns import Labels, level_numbers
from stepwedge.trial.dated import Dated
from stepwedge.trial.rollout import Rollout
from stepwedge.trial.time.calendar import Calendar
from stepwedge.trial.time.dates import as_days, day_text
from stepwedge.trial.trial import Rows

# 9, 99, 99.9, 998, 888, -99 and so on. The lesser codes count only beside one of these, as 98 does beside 99.
_CODE = re.compile(r"9+|9+\.9+|9{2,}[78]|8{3,}|7{3,}|6{3,}|-(1|9+(\.9+)?|9+[78]|8+|7+|6{2,})")
_LESSER_CODE = re.compile(r"9?[678]|88|77|66|9{2,}[0-6]")
_TAIL = 10  # how many of the highest distinct values show how the data tail off
_APART = 3  # a code lies more than this many of their usual gaps beyond them
# Under an exponential tail, values so far out have a chance of exp(-8), or 1 in 3,000. Heavier tails are covered by
# the small chance that the very highest value spells a code.
_SURPRISE = 8
_THIN = 1 / 3  # a mistyped period has no more than this share of a usual period's rows
_LONG_AGO = 3 * 365  # days
_MONTHS_A_YEAR = 12
_FEW = 0.02  # of the rows: no more than this, at either end, have a mistyped date
# A break in the dates is this many days at least, and so many usual gaps that chance has next to no part in it.
_BREAK_DAYS, _BREAK_GAPS = 60, 15


def _spelt(number: float) -> str:
    """As it was typed, though it has been in single precision."""
    return f"{number:.0f}" if float(number).is_integer() else f"{number:.7g}"


def _codes_at_end(values: FloatArray, sign: int, rows: Rows) -> FloatArray:
    """The highest values (or with sign -1 the lowest), if they spell codes and stand apart from the rest."""
    end = (np.fmax if sign > 0 else np.fmin).reduce(values)
    if sign * end < 0 or not _CODE.fullmatch(_spelt(end)):
        return np.zeros(0)
    distinct = np.sort(sign * np.unique(values[np.isfinite(values)]))[::-1]
    for count in range(1, min(len(distinct) - 1, _TAIL)):
        codes, tail = sign * distinct[:count], distinct[count : count + _TAIL + 1]
        if sign * codes[-1] < 0 or not any(kind.fullmatch(_spelt(codes[-1])) for kind in (_CODE, _LESSER_CODE)):
            break
        gap = distinct[count - 1] - tail[0]
        if sign < 0 and codes[-1] < -1 and tail[0] <= 0 and gap > _APART * min(-np.diff(tail)):
            return codes  # nothing else is negative
        if gap > _APART * np.median(-np.diff(tail)):
            surprise = _occurrences(np.isin(values, codes), rows) * gap / np.mean(tail[:-1] - tail[-1])
            if surprise >= _SURPRISE:
                return codes
    return np.zeros(0)


def _occurrences(coded: BoolArray, rows: Rows) -> int:
    """The rows that have a code. A cluster or a cell counts once if all its rows do, as they would for its beds."""

    def count(groups: IntArray) -> int:
        sizes = np.bincount(groups)
        counts = np.bincount(groups[coded], minlength=len(sizes))
        return int(np.where(counts == sizes, counts > 0, counts).sum())

    periods = int(rows.period.max()) + 1
    cells = renumbered(rows.cluster * np.int64(periods) + rows.period, (int(rows.cluster.max()) + 1) * periods)[0]
    return min(count(rows.cluster), count(cells))


def undeclared_codes(name: str, rows: Rows) -> str | None:
    """999 where the other values stop at 200. Most columns cost only a maximum and a minimum."""
    column = rows.columns[name]
    if isinstance(column, Labels):
        if column.declared or isinstance(column, Dated) or np.isnan(numbers := level_numbers(column)).any():
            return None
        column = column.by_row(numbers, np.nan)
    codes = np.concatenate([_codes_at_end(column, sign, rows) for sign in (1, -1)])
    if not len(codes):
        return None
    coded = np.isin(column, codes)
    others = column[~coded]
    if np.isnan(others).all():
        return None
    return (
        f"Column {name!r} has {listing(map(_spelt, codes))} in {counted(coded.sum(), 'row')}, far from its other "
        f"values ({np.nanmin(others):.7g} to {np.nanmax(others):.7g}). If that is a code for missing, empty those "
        f"values, or name it when the file is read, as in missing=[{_spelt(codes[0])}]."
    )


def _in_year_of_trial(moment: datetime, first: datetime, last: datetime, slack: float) -> datetime | None:
    """The same day in a year that puts it within `slack` days of the trial."""
    for year in range(first.year - 1, last.year + 2):
        with suppress(ValueError):  # 29 February
            moved = moment.replace(year=year)
            if year != moment.year and (first - moved).days <= slack and (moved - last).days <= slack:
                return moved
    return None


def stray_dates(name: str, days: FloatArray) -> str | None:
    """A few dates of visits that a long break parts from the rest. `days` are since 1970, for each row."""
    days = np.sort(np.floor(days[~np.isnan(days)]))
    few, gaps = max(int(_FEW * len(days)), 1), np.diff(days)
    if not (inner := gaps[few:-few]).any():
        return None
    breaks = np.flatnonzero(gaps > max(_BREAK_DAYS, _BREAK_GAPS * inner[inner > 0].mean())) + 1
    first, last = breaks[breaks <= few].max(initial=0), breaks[breaks >= len(days) - few].min(initial=len(days))
    if not len(strays := np.r_[days[:first], days[last:]]):
        return None
    return (
        f"Column {name!r} has {listing(map(day_text, np.unique(strays)), 4)} in {counted(len(strays), 'row')}, apart "
        f"from the other dates ({day_text(days[first])} to {day_text(days[last - 1])}). If the year is mistyped, "
        "correct it: it was taken as it stands."
    )


def stray_periods(name: str, calendar: Calendar, period: IntArray) -> str | None:
    """Periods that lie apart from the rest, as 2012-05-01 does among the months of 2021."""
    times = calendar.times
    if calendar.is_daily and times:
        return stray_dates(name, as_days(times)[period[period >= 0]])
    if len(times) < 3:
        return None
    dated = isinstance(times[0], datetime)
    place = np.array([time.toordinal() for time in times] if dated else times, float)
    gaps = np.diff(place)
    if gaps.min() < 0:  # an ordered categorical, whose order is the user's own
        return None
    usual = np.quantile(gaps, 0.5, method="lower")
    run = np.append(0, np.cumsum(gaps > 2.5 * usual))  # a run goes on over one unmeasured period
    if not run[-1]:
        return None
    rows = np.bincount(period + 1, minlength=len(times) + 1)[1:]
    main = np.flatnonzero(run == np.bincount(run, rows).argmax())
    first, last = main[0], main[-1]
    distance = np.maximum(place[first] - place, place - place[last])
    far, thin = distance > max(place[last] - place[first], usual), rows <= _THIN * np.median(rows[main])

    def is_stray(index: int) -> bool:
        if not dated:
            is_code = abs(place[index]) > 9 and bool(_CODE.fullmatch(_spelt(place[index])))
            return far[index] and (thin[index] or is_code)
        if thin[index]:
            return far[index] or bool(_in_year_of_trial(times[index], times[first], times[last], 0))
        if (run == run[index]).sum() > 1:
            return False
        # A whole period: its place is empty in another year, or it is too far off to be a baseline or a follow-up.
        moved = _in_year_of_trial(times[index], times[first], times[last], 1.5 * usual if far[index] else 0)
        return (moved is not None and moved not in times) or (far[index] and distance[index] > _LONG_AGO)

    strays = [index for index in np.flatnonzero(distance > 0).tolist() if is_stray(index)]
    if not strays:
        return None
    slip = "the year is mistyped" if dated else "it is mistyped, or a code for missing"
    return (
        f"Column {name!r} has {listing((calendar.texts[index] for index in strays), 4)} in "
        f"{counted(rows[strays].sum(), 'row')}, apart from the other periods ({calendar.texts[first]} to "
        f"{calendar.texts[last]}). If {slip}, correct it: it was taken as a period of its own."
    )


def _bare(label: str) -> str:
    """Without accents, spaces or punctuation, except between digits, where 1-11 is not 11-1."""
    letters = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", label.casefold()))
    return re.sub(r"(?<!\d)[ ._'’-]+|[ ._'’-]+(?!\d)", "", letters)


def wrapped_periods(name: str, rollout: Rollout) -> str | None:
    """Months 10, 11, 12, 1, 2 sort as 1, 2, 10, 11, 12, and then every cluster seems to go back to control."""
    calendar, count = rollout.calendar, len(rollout.calendar.labels)
    if not rollout.reverts.any():
        return None
    first = int(np.diff(calendar.elapsed).argmax()) + 1
    if calendar.elapsed[-1] < count:  # no gap shows where the year turns
        first = int((rollout.treated.sum(axis=0) / np.maximum(rollout.control.sum(axis=0), 0.5)).argmin())
        if not calendar.is_text and count != _MONTHS_A_YEAR:
            return None
    order = np.roll(np.arange(count), -first)
    begun = np.cumsum(rollout.treated[:, order], axis=1) > rollout.treated[:, order]
    if (rollout.control[:, order] & begun).any():
        return None
    return (
        f"In the order taken for {name!r} ({listing(calendar.texts, 12)}), {rollout.name!r} goes back to control. "
        f"If the trial ran over the turn of a year, pass calendar={[plain(calendar.labels[at]) for at in order]}."
    )


def alike_clusters(clusters: Sequence[Any]) -> str | None:
    """'1.1' beside '1.10', or 'St Mary' beside 'St. Mary'."""
    if not isinstance(clusters[0], str):
        return None
    numbers = level_numbers(Labels(np.zeros(0, int), tuple(clusters)))
    spellings: dict[Any, list[str]] = {}
    for label, number in zip(clusters, numbers):
        spellings.setdefault(_bare(label) if np.isnan(number) else number, []).append(label)
    alike = [repr(label) for group in spellings.values() if len(group) > 1 for label in group]
    if not alike:
        return None
    return (
        f"Cluster ids that spell one number or name were kept apart: {listing(alike, 4)}. Retype them if they are one."
    )
