"""`periods`: each row's period and condition from its date."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray
from stepwedge.dating.follow_up import FollowUp
from stepwedge.dating.grid import Grid, Length
from stepwedge.dating.moments import DAY, as_datetimes, moment_text, read_moments
from stepwedge.dating.names import Names
from stepwedge.dating.splitting import split
from stepwedge.dating.starts import Starts
from stepwedge.errors import StepwedgeError, counted, is_number, joined, shown, warn
from stepwedge.trial.dated import is_date_text
from stepwedge.trial.oddities import stray_dates
from stepwedge.trial.reading import OUTSIDE
from stepwedge.trial.table import as_frame
from stepwedge.trial.time.scales import MAX_PERIODS

_MOST_DAYS = 36_525  # a century


def periods(
    data: Any,
    date: str = "date",
    *,
    length: str | float = "month",
    start: str | Mapping[str, str] | None = None,
    origin: Any = None,
    transition: float = 0,
    cluster: str | Sequence[str] = "cluster",
    until: str | None = None,
    event: str | None = None,
    end: Any = None,
    same_day: float = 0,
    day_first: bool | None = None,
) -> pd.DataFrame:
    """Make `period` and `treatment` from each row's date and its cluster's start date.

    Parameters
    ----------
    data : DataFrame
        A pandas, Polars or Arrow table. It is never changed.
    date : str
        The column with each row's date or, with `until`, its entry. Dates that are text are read as `read` reads them.
    length : str or float
        One period: "week", "month", "quarter", "year", a multiple such as "2 months", or a number of days.
    start : str or dict, optional
        The column with the date on which the cluster left control, empty if it never did. For several interventions,
        a dict from each one's name to its column. Without it, only the periods are made.
    origin : date or str, optional
        When period 1 begins. The default is the beginning of the first date's day, week (a Monday), month, quarter
        or year, whichever `length` counts.
    transition : float
        For so many days from the start, the condition is "transition", which `fit` and `describe` leave out.
    cluster : str or list
        The column of the units that have a start date each; ``["hospital", "ward"]`` where wards' labels repeat.
    until : str, optional
        The column with the date on which follow-up ended, or with its length in days. Each row is then split at every
        boundary and switch that it crosses.
    event : str, optional
        With `until`, the column that says whether follow-up ended in an event. Only the last piece keeps it.
    end : date or str, optional
        The trial's last day.
    same_day : float
        With `until`, the days at risk, up to 1, for follow-up that ends when it begins.
    day_first : bool, optional
        Whether 03/04/2021 is 3 April, where the dates do not show it.

    Returns
    -------
    DataFrame
        A copy with `period` (1, 2, 3, ...) and `period_begins`. `start` adds `treatment` (0, 1 or "transition") and
        `treatment_start`, the cluster's first treated period. Rows before `origin` or after `end` are kept, with no
        period and with `outside_calendar` true, and a fit counts them.

        With `until`, a row is a piece, and `date` and `until` are its own. It adds `source_row` (from 1),
        `days_at_risk`, and `entry_day` and `exit_day`, which count from the entry of the row that it came from.

    Examples
    --------
    >>> import pandas as pd
    >>> import stepwedge as sw
    >>> stays = pd.DataFrame(
    ...     {"cluster": 1, "admitted": ["2022-01-20"], "left": "2022-02-10", "fell": 1, "go_live": "2022-02-01"}
    ... )
    >>> pieces = sw.periods(stays, "admitted", start="go_live", until="left", event="fell")
    >>> pieces[["period", "treatment", "days_at_risk", "fell"]]
       period  treatment  days_at_risk  fell
    0       1          0          12.0     0
    1       2          1           9.0     1
    """
    frame, step = as_frame(data), Length.of(length)
    window, least = _days("transition", transition, _MOST_DAYS), _days("same_day", same_day, 1)
    _refuse_unused("start", start, transition=window, cluster=not isinstance(cluster, str) or cluster != "cluster")
    _refuse_unused("until", until, event=event is not None, same_day=least)
    names = Names.of(list(frame.columns), date, start, cluster, until, event)
    moments, limits = _read(frame[names.dated(frame)], {"origin": origin, "end": end}, day_first)
    entry = last = moments[names.date]
    if np.isnan(entry).all():
        raise StepwedgeError(f"Column {names.date!r} has no dates. Check date=.")
    follow_up = FollowUp.of(frame, names.date, names.until, names.event, moments, least) if names.until else None
    grid = _grid(step, names.date, entry, np.fmax(entry, follow_up.exit_) if follow_up else entry, limits)
    starts = {
        name: Starts.of(moments[column], column, names.clusters(frame), window) for name, column in names.starts.items()
    }

    row, when, of_pieces = np.arange(len(frame)), entry, {}
    if follow_up:
        pieces = split(entry, follow_up.exit_, grid, [each for own in starts.values() for each in own.switches])
        frame, of_pieces = follow_up.table(frame, pieces), follow_up.columns(pieces)
        row, when, last = pieces.row, pieces.begins, np.fmax(pieces.begins, pieces.ends)
    _report(names.date, grid, when, entry, follow_up is not None)
    outside = grid.is_outside(when)
    period = np.where(outside, np.nan, grid.period(when))
    made = {"period": _whole(period), "period_begins": as_datetimes(grid.begins(period)), **of_pieces}
    for name, own in starts.items():
        own.report(grid, float(np.nanmax(last[~outside])), suggests_origin=origin is None)
        made = _without_clash(made, name, own.conditions(row, when), _whole(own.first_periods(row, when, period, grid)))
    if outside.any() or OUTSIDE in frame:
        made[OUTSIDE] = outside
    return _with_columns(frame, made, names.roles)


def _days(argument: str, value: Any, most: float) -> float:
    if value is not None and not (is_number(value) and 0 <= value <= most):
        raise StepwedgeError(f"{argument}={shown(value)} must be a number of days, from 0 to {most:,}.")
    return round((value or 0) * DAY)


def _refuse_unused(needed: str, value: Any, **others: Any) -> None:
    if value is None and (unused := [name for name, is_given in others.items() if is_given]):
        raise StepwedgeError(f"{unused[0]}= goes with {needed}=. Give that too, or leave it out.")


def _read(
    dates: pd.DataFrame, limits: Mapping[str, Any], day_first: Any
) -> tuple[dict[str, FloatArray], dict[str, float]]:
    """The columns' moments, and those of the arguments that are dates. One order of day and month holds for all."""
    given = {name: value for name, value in limits.items() if value is not None}
    for name, value in given.items():
        is_date = isinstance(value, datetime.date | np.datetime64) and not pd.isna(value)
        if not is_date and not (isinstance(value, str) and is_date_text(value.strip())):
            raise StepwedgeError(f"{name}={shown(value)} is not a date. Write one such as '2022-03-01'.")
    moments = read_moments(
        dict(dates.items()) | {f"{name}=": pd.Series([value]) for name, value in given.items()}, day_first
    )
    return moments, {name: float(moments.pop(f"{name}=")[0]) for name in given}


def _grid(length: Length, name: str, entry: FloatArray, exit_: FloatArray, limits: Mapping[str, float]) -> Grid:
    first, last, end = float(np.nanmin(entry)), float(np.nanmax(exit_)), limits.get("end", np.inf)
    # A day on its own is the last day, and so runs until midnight.
    grid = Grid(length, limits.get("origin", length.opening(first)), end + (DAY if end % DAY == 0 else 0))
    span = f"{moment_text(first)} to {moment_text(last)}"
    if grid.origin >= grid.end or not ((entry < grid.end) & ((entry >= grid.origin) | (exit_ > grid.origin))).any():
        given = joined(f"{key}={moment_text(value)!r}" for key, value in limits.items())
        raise StepwedgeError(f"With {given}, no row is within the trial's calendar. The dates run from {span}.")
    if (count := float(grid.period(np.array(min(last, grid.end - 1))))) > MAX_PERIODS:
        raise StepwedgeError(
            f"Periods of {length} from {moment_text(grid.origin)} would number {count:,.0f}, and the limit is "
            f"{MAX_PERIODS:,}. The dates run from {span}. Correct any that is mistyped, give origin= or end=, or use "
            "a longer length=."
        )
    if stray := stray_dates(name, entry[~grid.is_outside(entry)] / DAY):
        warn(stray)
    return grid


def _report(name: str, grid: Grid, when: FloatArray, entry: FloatArray, is_split: bool) -> None:
    if (undated := np.isnan(entry)).any():
        warn(
            f"Column {name!r} has no date, and so no period, in {counted(undated.sum(), 'row')}, the first being row "
            f"{undated.argmax() + 1}."
        )
    sides = {"before its origin": (when < grid.origin).sum(), "after its end": (when >= grid.end).sum()}
    if counts := [f"{counted(count, 'piece' if is_split else 'row')} {side}" for side, count in sides.items() if count]:
        warn(
            f"Outside the trial's calendar: {joined(counts)}. They were kept with no period, and a fit leaves them out."
        )


def _whole(numbers: FloatArray) -> Any:
    return numbers if np.isnan(numbers).any() else numbers.astype(np.int64)


def _without_clash(made: dict[str, Any], name: str, conditions: Any, first: Any) -> dict[str, Any]:
    if taken := {name, f"{name}_start"} & {*made, OUTSIDE}:
        raise StepwedgeError(f"start= would make a second column {taken.pop()!r}. Give the intervention another name.")
    return made | {name: conditions, f"{name}_start": first}


def _with_columns(frame: pd.DataFrame, made: Mapping[str, Any], used: Mapping[str, str]) -> pd.DataFrame:
    if clash := [name for name in made if name in used]:
        raise StepwedgeError(f"Column {clash[0]!r}, which is {used[clash[0]]}=, would be replaced. Rename it.")
    if frame.columns[frame.columns.duplicated()].isin(list(made)).any():
        raise StepwedgeError("The table has two columns with a name that is to be made, such as period. Drop them.")
    before, result = frame[[name for name in made if name in frame]], frame.copy(deep=False)
    for name, values in made.items():
        result[name] = values
    for name, old in before.items():
        was, now = (each.astype(object).where(each.notna(), "").to_numpy() for each in (old, result[name]))
        differs = was != now
        if differs.any():
            warn(f"The table had a column {name!r}. It was replaced, which changed {counted(differs.sum(), 'row')}.")
    return result
