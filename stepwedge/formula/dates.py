"""Dates in a formula: they count days since the trial's first, and one that advances with the period is time."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import datetime

import numpy as np

from stepwedge.errors import StepwedgeError
from stepwedge.formula.expressions import Expression
from stepwedge.formula.language.grammar import Form, Node
from stepwedge.trial.columns import Labels
from stepwedge.trial.dated import Dated, as_dated
from stepwedge.trial.time.dates import as_days
from stepwedge.trial.trial import Rows, Trial

_YEAR = 365.25
_USUAL_LENGTHS = np.array([7, 14, 28, _YEAR / 12, _YEAR / 6, _YEAR / 4, _YEAR / 2, _YEAR])  # in days
_CLOSE = 0.04  # of a usual length: just under half the way from four weeks to a month
_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=", "%in%")
_ON_ONE_SCALE = ("pmin", "pmax", "bs", "ns", "cut", "findInterval")  # their arguments are in the same units


def dates_of(name: str, trial: Trial, rows: Rows) -> Dated | None:
    """A variable, if the trial has it as dates. Other rows' text is read as the trial's own was."""
    own = trial.recorded.columns.get(name)
    if name == trial.roles.period and name not in rows.columns:
        labels = as_dated(Labels(rows.period, trial.calendar.labels), name)
        return labels if isinstance(labels, Dated) else None
    if not isinstance(own, Dated):
        return None
    column = rows.columns[name]
    if isinstance(column, Dated) and column.levels is own.levels:
        return column
    if not isinstance(column, Labels) and np.isnan(column).all():
        return replace(own, codes=np.full(len(rows), -1))
    if isinstance(column, Labels) and not column.levels:
        return replace(own, codes=column.codes)
    if not isinstance(column := as_dated(column, name, own.day_first), Dated):
        raise StepwedgeError(f"Column {name!r} must hold dates, as it does in the trial, such as {own.texts[0]}.")
    return column


def _holds_dates(name: str, trial: Trial) -> bool:
    return dates_of(name, trial, trial.recorded) is not None


def first_day(trial: Trial) -> float:
    """The day from which all a formula's dates count, so that one may be taken from another. In days since 1970."""
    columns = trial.recorded.columns
    names = trial.dates_in_step or [name for name, column in columns.items() if isinstance(column, Dated)]
    found = [dates_of(name, trial, trial.recorded) for name in (*names, trial.roles.period)]
    firsts = [
        float(np.floor(np.fmin.reduce(dates.days_by_row()))) for dates in found if dates is not None and not dates.doubt
    ]
    return min(firsts[: len(names)] or firsts, default=0.0)


def time_date(expression: Expression, trial: Trial) -> str | None:
    """The column of dates by which an expression follows calendar time. With two, it is an age or a length of stay."""
    if not set(trial.dates_in_step).intersection(expression.variables):
        return None
    dates = [name for name in expression.variables if _holds_dates(name, trial)]
    return dates[0] if len(dates) == 1 else None


def is_time(expressions: Iterable[Expression], trial: Trial) -> bool:
    """Whether a term with these factors changes with calendar time: through the period, or through a date."""
    period = trial.roles.period if trial.roles.period not in trial.dates_in_step else None
    return any(period in each.variables or time_date(each, trial) for each in expressions)


def at_median_dates(name: str, trial: Trial, rows: Rows) -> Rows:
    """The rows, each on the median date of its period. Of two middle dates it is the earlier, so that a row has it."""
    own = trial.rows.columns[name]
    assert isinstance(own, Dated)
    return replace(rows, columns=rows.columns | {name: replace(own, codes=trial.median_dates[name][rows.period])})


def periods_as_dates(expression: Expression, trial: Trial) -> Iterator[Node]:
    """Where a dated period stands beside another date, as in `period - birth`, and so counts days and not periods."""
    period = trial.roles.period
    if period not in expression.variables or not _holds_dates(period, trial):
        return

    def gives_dates(node: Node) -> bool:
        if node.form is Form.COLUMN:
            return node.value != period and _holds_dates(node.value, trial)
        return node.function == "as.Date" or (not node.joins(*_COMPARISONS) and any(map(gives_dates, node.parts)))

    for node in expression.tree.walk():
        shares_units = node.joins("+", "-", *_COMPARISONS) or node.function in _ON_ONE_SCALE
        if shares_units and any(map(gives_dates, node.parts)):
            parts = (part for each in node.parts if not each.joins(*_COMPARISONS) for part in each.walk())
            yield from (part for part in parts if part.form is Form.COLUMN and part.value == period)


def _column(expression: Expression) -> str | None:
    tree = expression.tree
    tree = tree.arguments[0] if tree.function == "as.Date" and tree.arguments else tree
    return tree.value if tree.form is Form.COLUMN else None


def is_date(expression: Expression, trial: Trial) -> bool:
    """Whether it is a column of dates, or as.Date() of one, whose numbers in a formula count days.

    A period column that has regular dates counts periods, and so is not one.
    """
    name = _column(expression)
    if name is None or not _holds_dates(name, trial):
        return False
    return expression.column != trial.roles.period or trial.calendar.counts_days


def _snapped(days: float) -> float:
    distances = np.abs(days / _USUAL_LENGTHS - 1)
    return float(_USUAL_LENGTHS[distances.argmin()] if distances.min() < _CLOSE else days)


def days_per_period(expression: Expression, trial: Trial) -> float:
    """The length of one of the trial's periods in days, for an expression that `is_date`.

    It is the calendar's own, if that is made of dates. Otherwise it is the slope of the date on the period, within
    clusters. Either is rounded to a week, a month or the like when it is that close.
    """
    calendar, rows, name = trial.calendar, trial.rows, str(_column(expression))
    if calendar.of_visits:
        return 1.0
    if len(calendar.times) == len(calendar.labels) > 1 and isinstance(calendar.times[0], datetime):
        return _snapped(float(np.ptp(as_days(calendar.times)) / np.ptp(calendar.elapsed)))
    dates = dates_of(name, trial, rows)
    assert dates is not None
    days = dates.days_by_row()
    if name != trial.roles.period and name not in trial.dates_in_step:
        raise StepwedgeError(
            f"{name!r} does not advance with {trial.roles.period!r}, so the length of a period in days is not known. "
            f"Write a number in its place, such as I({expression.tree.text} / 30)."
        )
    known = ~np.isnan(days)
    elapsed = trial.within_clusters(calendar.elapsed[rows.period], known)
    return _snapped(float(elapsed @ days[known] / (elapsed @ elapsed)))
