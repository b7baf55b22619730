"""The left side of a formula, with its sizes and offsets, checked against the family."""

from dataclasses import dataclass, replace

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray
from stepwedge.errors import StepwedgeError
from stepwedge.formula.calculation import Calculation, as_numbers
from stepwedge.formula.expressions import Expression
from stepwedge.formula.language.vectors import Vector
from stepwedge.formula.syntax import Formula
from stepwedge.trial.columns import Labels, level_numbers
from stepwedge.trial.conditions import read_event
from stepwedge.trial.trial import Rows, Trial


@dataclass(frozen=True)
class Response:
    """Each row's mean outcome, the number of people that it stands for, and its offset."""

    name: str
    mean: FloatArray
    size: FloatArray
    offset: FloatArray
    event: str | None = None  # the label that counts as an event

    @property
    def overall(self) -> FloatArray:
        return np.array(np.average(self.mean, weights=self.size))


def _one_column(value: object, name: str, rows: Rows, *, finite: bool = True) -> FloatArray:
    if isinstance(value, Vector) and not value.is_numeric:
        labels = value.labels.used()
        if np.isnan(numbers := level_numbers(labels)).any():
            raise StepwedgeError(f"{name} must be numbers, but has {labels.levels[np.isnan(numbers).argmax()]!r}.")
        value = Vector.of_numbers(labels.spread(numbers, np.nan))
    table = as_numbers(value, name, rows, finite=finite)
    if len(table) != 1:
        raise StepwedgeError(f"{name} must give one number for each row.")
    return table[0]


def numbers_of(expression: Expression, trial: Trial, rows: Rows, *, finite: bool = True) -> FloatArray:
    return _one_column(Calculation.of(expression, trial).on(rows), expression.name, rows, finite=finite)


def _refuse(wrong: BoolArray, values: FloatArray, rows: Rows, name: str, way_out: str) -> None:
    if wrong.any():
        first = wrong.argmax()
        raise StepwedgeError(f"{name} is {values[first]:g} in row {rows.position[first] + 1}. {way_out}")


def _counts(values: FloatArray, rows: Rows, name: str, if_negative: str = "", if_fraction: str = "") -> FloatArray:
    _refuse(values < 0, values, rows, name, if_negative or "A count cannot be negative.")
    fraction = np.abs(values - np.round(values)) > 1e-6 * np.maximum(values, 1) ** 0.5
    _refuse(fraction, values, rows, name, if_fraction or "A count must be a whole number, not a fraction.")
    return np.round(values)


def read_sizes(formula: Formula, trial: Trial, rows: Rows) -> FloatArray:
    """The number of people in each row."""
    if len(formula.response) == 2:
        events, others = (numbers_of(part, trial, rows) for part in formula.response)
        first, second = (part.name for part in formula.response)
        too_many = "There are more events than trials; write cbind(events, n - events)."
        return _counts(events, rows, first) + _counts(others, rows, second, too_many)
    if name := trial.roles.size:
        sizes = numbers_of(Expression.of_column(name), trial, rows)
        return _counts(sizes, rows, name, "", "size= takes whole numbers of people, not survey weights or fractions.")
    return np.broadcast_to(1.0, len(rows))


def read_offset(formula: Formula, trial: Trial, rows: Rows, *, finite: bool = True) -> FloatArray:
    offsets = (numbers_of(offset, trial, rows, finite=finite) for offset in formula.offsets)
    return sum(offsets, np.broadcast_to(0.0, len(rows)))


def read_outcome(formula: Formula, trial: Trial, rows: Rows) -> tuple[FloatArray, str | None]:
    """The outcome, or cbind()'s first part, as numbers; and the label that counts as an event, if it has labels."""
    expression, event = formula.response[0], None
    value = Calculation.of(expression, trial).on(rows)
    has_labels = isinstance(value, Vector) and not value.is_numeric and np.isnan(level_numbers(value.labels)).any()
    if has_labels and len(formula.response) == 1:
        column = rows.columns.get(str(expression.column))
        is_declared = isinstance(column, Labels) and column.declared
        events, event = read_event(replace(value.labels, declared=is_declared), expression.name)
        value = Vector.of_numbers(events)
    return _one_column(value, expression.name, rows), event


def read_response(formula: Formula, trial: Trial, rows: Rows, family: str) -> Response:
    """The outcome on rows that each stand for at least one person."""
    name, size, offset = formula.response[0].name, read_sizes(formula, trial, rows), read_offset(formula, trial, rows)
    mean, event = read_outcome(formula, trial, rows)
    if len(formula.response) == 2:
        mean = np.round(mean) / size
    elif family == "binomial":
        way_out = "A binomial outcome is 0/1 or yes/no; for counts write cbind(events, n - events)."
        _refuse((mean < 0) | (mean > 1), mean, rows, name, way_out)
        way_out = "A proportion needs its denominator: write cbind(events, n - events), or pass size=."
        if trial.roles.size:
            way_out = f"That is not a whole number of events out of {trial.roles.size!r}. Use cbind(events, others)."
        _refuse(np.abs(mean * size - np.round(mean * size)) > 1e-3, mean, rows, name, way_out)
        mean = np.round(mean * size) / size
    elif family != "gaussian":
        mean = _counts(mean * size, rows, name) / size
    return Response(name, mean, size, offset, event)
