"""The left side of a formula, with its sizes and offsets, checked against the family."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.errors import StepwedgeError
from stepwedge.families.family import Family, Observed
from stepwedge.formula.calculation import Calculation, as_numbers
from stepwedge.formula.dates import is_date
from stepwedge.formula.expressions import Expression
from stepwedge.formula.follow_up import FollowUp, event_code, read_strata
from stepwedge.formula.language.vectors import Vector
from stepwedge.formula.ordered import outcome_name, read_categories
from stepwedge.formula.syntax import Formula
from stepwedge.trial.columns import Labels, level_numbers
from stepwedge.trial.conditions import read_event
from stepwedge.trial.trial import Rows, Trial


@dataclass(frozen=True)
class Response:
    """Each row's mean outcome, what stands behind it, and its offset."""

    name: str
    mean: FloatArray
    trials: FloatArray  # the observations that a row adds up: a binomial denominator, or the people behind a count
    weights: FloatArray | None  # for a normal outcome, the people whose mean is a row's one observation
    offset: FloatArray
    event: str | None = None  # the label that counts as an event
    follow_up: FollowUp | None = None  # with Surv(), whose `mean` is 1 for an event and 0 for censoring
    categories: tuple[Any, ...] = ()  # of an ordinal outcome, from the lowest; `mean` is then a row's place among them

    @property
    def people(self) -> FloatArray:
        """How many each row stands for, in either way."""
        return self.trials if self.weights is None else self.weights

    @property
    def overall(self) -> FloatArray:
        return np.array(np.average(self.mean, weights=self.people))


def _one_column(value: object, name: str, rows: Rows, *, finite: bool = True) -> FloatArray:
    if isinstance(value, Vector) and not value.is_numeric:
        labels = value.labels.used()
        if np.isnan(numbers := level_numbers(labels)).any():
            raise StepwedgeError(f"{name} must be numbers, but has {labels.levels[np.isnan(numbers).argmax()]!r}.")
        value = Vector.of_numbers(labels.by_row(numbers, np.nan))
    table = as_numbers(value, name, rows, finite=finite)
    if len(table) != 1:
        raise StepwedgeError(f"{name} must give one number for each row.")
    return table[0]


def _value(expression: Expression, trial: Trial, rows: Rows) -> Any:
    if is_date(expression, trial):
        raise StepwedgeError(
            f"{expression.name} holds dates, where an amount is needed. For a length of time in days, take one date "
            "from another, as in I(discharged - admitted)."
        )
    return Calculation.of(expression, trial).on(rows)


def numbers_of(expression: Expression, trial: Trial, rows: Rows, *, finite: bool = True) -> FloatArray:
    return _one_column(_value(expression, trial, rows), expression.name, rows, finite=finite)


def read_sizes(formula: Formula, trial: Trial, rows: Rows) -> FloatArray:
    """The number of people in each row."""

    def observed(expression: Expression) -> Observed:
        return Observed(expression.name, numbers_of(expression, trial, rows), rows.position)

    if formula.has_totals:
        events, others = map(observed, formula.response)
        return events.counts() + others.counts("There are more events than trials; write cbind(events, n - events).")
    if name := trial.roles.size:
        whole = "size= takes whole numbers of people, not survey weights or fractions."
        return observed(Expression.of_column(name)).counts(if_fraction=whole)
    return np.broadcast_to(1.0, len(rows))


def read_offset(formula: Formula, trial: Trial, rows: Rows, *, finite: bool = True) -> FloatArray:
    offsets = (numbers_of(offset, trial, rows, finite=finite) for offset in formula.offsets)
    return sum(offsets, np.broadcast_to(0.0, len(rows)))


def read_outcome(formula: Formula, trial: Trial, rows: Rows) -> tuple[FloatArray, str | None]:
    """The outcome, or cbind()'s first part, as numbers; and the label that counts as an event, if it has labels."""
    expression, event = formula.response[0], None
    value = _value(expression, trial, rows)
    has_labels = isinstance(value, Vector) and not value.is_numeric and np.isnan(level_numbers(value.labels)).any()
    if has_labels and not formula.has_totals:
        column = rows.columns.get(str(expression.column))
        is_declared = isinstance(column, Labels) and column.declared
        events, event = read_event(
            replace(value.labels, declared=is_declared), expression.name, may_be_ordinal=not formula.is_survival
        )
        value = Vector.of_numbers(events)
    return _one_column(value, expression.name, rows), event


def read_response(formula: Formula, trial: Trial, rows: Rows, family: Family | None = None) -> Response:
    """The outcome on rows that each stand for at least one person. With no family, any numbers will do."""
    name, size, offset = formula.response[0].name, read_sizes(formula, trial, rows), read_offset(formula, trial, rows)
    if family and family.is_ordinal:
        places, categories = read_categories(formula.response[0], trial, rows)
        return Response(
            outcome_name(formula.response[0]), places.astype(float), size, None, offset, categories=categories
        )
    mean, event = read_outcome(formula, trial, rows)
    if formula.is_survival:
        return _as_survival(Response(name, mean, size, None, offset, event), formula, trial, rows)
    if formula.has_totals:
        mean = np.round(mean) / size
    elif family:
        mean = family.checked(Observed(name, mean, rows.position), size, trial.roles.size)
    if family and family.is_normal and trial.roles.size:
        return Response(name, mean, np.broadcast_to(1.0, len(rows)), size, offset, event)
    return Response(name, mean, size, None, offset, event)


def _as_survival(response: Response, formula: Formula, trial: Trial, rows: Rows) -> Response:
    status, *parts = formula.response
    highest = response.mean.max()
    if response.event is None and (response.mean == 1).all():  # rows that were left out may show the coding
        highest = np.nanmax(numbers_of(status, trial, trial.recorded, finite=False))
    code = event_code(Observed(status.name, response.mean, rows.position), highest)
    times = (Observed(part.name, numbers_of(part, trial, rows), rows.position) for part in parts)
    follow_up = FollowUp.of(read_strata(formula.strata, trial, rows), *times)
    event = response.event or (None if status.is_calculation and code == 1 else str(code))
    return replace(response, mean=response.mean - (code - 1), event=event, follow_up=follow_up)
