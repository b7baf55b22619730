"""A trial's columns as a formula sees them."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stepwedge.errors import StepwedgeError
from stepwedge.formula.dates import dates_of, first_day
from stepwedge.formula.language.categories import MAX_COLUMNS
from stepwedge.formula.language.vectors import Kind, Vector
from stepwedge.trial.columns import Column, Labels, as_variable, label_text, level_numbers, read_labels
from stepwedge.trial.dated import Dated
from stepwedge.trial.table import fold
from stepwedge.trial.time.dates import as_days
from stepwedge.trial.trial import Rows, Trial


def labels_of(name: str, trial: Trial, rows: Rows) -> Labels:
    """A variable as categories."""
    if name == trial.roles.period:
        calendar = trial.calendar
        plain = all(isinstance(label, int | float | str) for label in calendar.labels)
        return Labels(rows.period, calendar.labels if plain else calendar.texts)
    if name in rows.exposure:
        return Labels(np.sign(rows.exposure[name]).astype(np.int8), (0, 1))
    column = rows.columns[name]
    return column if isinstance(column, Labels) else read_labels(column, name, most=MAX_COLUMNS)


def values_of(name: str, trial: Trial, rows: Rows) -> Column:
    """A variable outside C(): an intervention is 0/1 and the period is linear time."""
    if name == trial.roles.period:
        if name in rows.columns and (dates := dates_of(name, trial, rows)) is not None:
            return dates.days_by_row() - float(as_days(trial.calendar.times[:1])[0]) + 1
        if _is_in_doubt(trial) and not all(isinstance(label, int | float) for label in trial.calendar.labels):
            trial.calendar.require_order("linear time")
        return labels_of(name, trial, rows).by_row(trial.calendar.linear.astype(float), np.nan)
    if name in rows.exposure:
        return labels_of(name, trial, rows).by_row(np.array([0.0, 1.0]), np.nan)
    column, own = rows.columns[name], trial.recorded.columns[name]
    if isinstance(own, Dated):
        if not own.is_text and not own.declared:
            return date_vector(name, trial, rows).numbers
        return (
            column
            if getattr(column, "levels", None) is own.levels
            else _on_levels(labels_of(name, trial, rows), Labels(own.codes, own.levels, own.declared))
        )
    if isinstance(own, Labels) and not (isinstance(column, Labels) and column.levels == own.levels):
        # New rows: what they are is settled by the trial's own column, not by the few values that they have.
        if isinstance(as_variable(own, name), Labels):
            return _on_levels(labels_of(name, trial, rows), own)
    elif isinstance(column, Labels) and not isinstance(own, Labels):
        column = replace(column, declared=False)
    return as_variable(column, name)


def _is_in_doubt(trial: Trial) -> bool:
    return bool(trial.calendar.doubt) and not trial.calendar.uneven_dates


def date_vector(name: str, trial: Trial, rows: Rows) -> Vector:
    """A variable that holds dates. It has their labels, and their days for whatever needs a number."""
    dates, origin = dates_of(name, trial, rows), first_day(trial)
    assert dates is not None
    own = trial.recorded.columns.get(name)
    is_text = name != trial.roles.period and isinstance(own, Dated) and own.is_text
    vector = Vector.of_labels(
        _factor_kind(name, trial) or (Kind.TEXT if is_text else Kind.TIME), dates.codes, dates.texts
    )
    return replace(vector, name=name, days=dates.doubt or dates.days - origin, origin=origin)


def _on_levels(labels: Labels, own: Labels) -> Labels:
    """Coded as `own` is, with any further labels after its levels."""
    places = {fold(label_text(level)): code for code, level in enumerate(own.levels)}
    further = [level for level in labels.levels if fold(label_text(level)) not in places]
    places |= {fold(label_text(level)): code for code, level in enumerate(further, len(own.levels))}
    codes = labels.by_row(np.array([places[fold(label_text(level))] for level in labels.levels], np.int32), -1)
    return Labels(codes, (*own.levels, *further), own.declared)


def _dtype(name: str, trial: Trial) -> Any:
    return trial.source[name].dtype if name in trial.source else np.dtype(float)


def _factor_kind(name: str, trial: Trial) -> Kind | None:
    if not isinstance(dtype := _dtype(name, trial), pd.CategoricalDtype):
        return None
    return Kind.ORDERED if dtype.ordered else Kind.FACTOR


def is_logical(name: str, trial: Trial) -> bool:
    """Whether the data has the column as True and False."""
    own = trial.recorded.columns.get(name)
    as_objects = isinstance(own, Labels) and not own.declared and all(type(level) is bool for level in own.levels)
    return as_objects or _dtype(name, trial).kind == "b"


def condition_labels(name: str, trial: Trial) -> tuple[Any, Any]:
    """What the data has for control and for the intervention."""
    if name not in trial.source or name in trial.merged:
        return 0, 1
    rows, treated = trial.rows, trial.rows.exposure[name] > 0
    cells = trial.source[name].iloc[rows.position[[treated.argmin(), treated.argmax()]]]
    labels = read_labels(cells, name)
    return labels.levels[labels.codes[0]], labels.levels[labels.codes[1]]


def is_labelled(name: str, trial: Trial) -> bool:
    """Whether R would take an intervention's column for a factor or a logical, and not for numbers."""
    if _dtype(name, trial).kind in "iuf":
        return False
    is_text = np.isnan(level_numbers(Labels(np.zeros(0, int), condition_labels(name, trial)))).any()
    return name not in trial.merged and bool(is_text or is_logical(name, trial) or _factor_kind(name, trial))


def require_two_labels(name: str, trial: Trial) -> None:
    """C(phase) or phase == 2 would want labels that control= has merged."""
    if name in trial.merged:
        raise StepwedgeError(
            f"By control=, {name!r} has only two conditions, so its own values cannot be used in a calculation or as "
            "categories. For an effect of each value, make a 0/1 column for each and pass treatment=[...]."
        )


def _as_written(name: str, trial: Trial, rows: Rows) -> Vector | None:
    """The period or an intervention by its own labels, where those are not its numbers in a formula."""
    kind, is_period = _factor_kind(name, trial), name == trial.roles.period
    if is_period and name in rows.columns and not kind:
        return date_vector(name, trial, rows)
    labels = labels_of(name, trial, rows)
    if not is_period:
        labels = replace(labels, levels=condition_labels(name, trial))
    if kind:
        labels = _on_levels(labels, read_labels(trial.source[name].iloc[:0], name))
    elif list(labels.levels) == (trial.calendar.linear.tolist() if is_period else [0, 1]):
        return None
    is_time = is_period and np.isnan(level_numbers(labels)).any()
    written = Vector.of_labels(kind or (Kind.TIME if is_time else Kind.TEXT), labels.codes, labels.levels)
    if written.kind is Kind.TIME and dates_of(name, trial, rows) is not None:
        dates = date_vector(name, trial, rows)
        return replace(written, days=dates.days, origin=dates.origin)
    return written


def is_recoded(name: str, trial: Trial) -> bool:
    """Whether the period or an intervention is numbers in the data, and other numbers in a formula."""
    if name not in (trial.roles.period, *trial.roles.treatments) or _dtype(name, trial).kind not in "iuf":
        return False
    return _as_written(name, trial, trial.rows[:1]) is not None


def vector_of(name: str, trial: Trial, rows: Rows) -> Vector:
    """A variable inside a calculation."""
    require_two_labels(name, trial)
    if name == trial.roles.period or name in rows.exposure:
        written = _as_written(name, trial, rows)
        if written is not None and name == trial.roles.period and _is_in_doubt(trial) and written.kind is Kind.TIME:
            return replace(written, name=name, order_in_doubt=True)
        return replace(Vector.of_numbers(values_of(name, trial, rows)), name=name, written=written)
    column, own = rows.columns[name], trial.recorded.columns[name]
    if isinstance(own, Dated) and (not own.declared or getattr(column, "levels", None) is own.levels):
        return date_vector(name, trial, rows)
    with suppress(StepwedgeError):  # numbers among other values, such as <5, are text to a calculation
        column = values_of(name, trial, rows)
    if isinstance(column, Labels):
        is_text = all(isinstance(level, str) for level in column.levels)
        kind = _factor_kind(name, trial) or (Kind.TEXT if is_text else Kind.TIME)
        levels = column.levels if kind is not Kind.TIME else [str(x).removesuffix(" 00:00:00") for x in column.levels]
        return replace(Vector.of_labels(kind, column.codes, levels), name=name)
    if is_logical(name, trial):
        return replace(Vector.of_logicals(column), name=name)
    spelt = rows.columns[name]
    written = Vector.of_labels(Kind.TEXT, spelt.codes, spelt.levels) if isinstance(spelt, Labels) else None
    return replace(Vector.of_numbers(column), name=name, written=written)
