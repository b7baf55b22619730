"""An expression that has learnt its means, knots and levels from a trial, and so can be applied to any rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stepwedge._arrays import Array, BoolArray, FloatArray
from stepwedge.errors import StepwedgeError, collected_warnings, counted
from stepwedge.formula.dates import at_median_dates, first_day, periods_as_dates, time_date
from stepwedge.formula.expressions import Expression
from stepwedge.formula.language.evaluation import Evaluation, Memory
from stepwedge.formula.language.grammar import Form, Node
from stepwedge.formula.language.python import is_python
from stepwedge.formula.language.vectors import Basis, Kind, Vector, as_list
from stepwedge.formula.variables import date_vector, labels_of, require_two_labels, values_of, vector_of
from stepwedge.trial.columns import Labels, is_missing
from stepwedge.trial.trial import Rows, Trial


@dataclass(frozen=True, eq=False)
class Calculation:
    """R's functions learn from every recorded row, as they do in R. Anything else learns from the analysed rows."""

    expression: Expression
    trial: Trial
    memory: Memory
    value: Any  # on the analysed rows: a Vector, a Basis, an Encoding or a constant
    remarks: tuple[str, ...]  # what it warns of

    @classmethod
    def of(cls, expression: Expression, trial: Trial) -> "Calculation":
        memory = Memory(
            {}, {}, first_day(trial) if any(n.function == "as.Date" for n in expression.tree.walk()) else 0.0
        )
        sees_more = expression.is_calculation and expression.learns and len(trial.recorded) > len(trial.rows)
        with collected_warnings() as remarks:
            if sees_more:
                _evaluate(expression, trial, trial.recorded, memory)
            value = _evaluate(expression, trial, trial.rows, memory)
        return cls(expression, trial, memory, value, tuple(dict.fromkeys(remarks)))

    def on(self, rows: Rows) -> Any:
        own, roles = self.trial.rows, self.trial.roles
        laid_out = {roles.period, *roles.treatments}.intersection(self.expression.variables)
        if rows.moved and (date := time_date(self.expression, self.trial)):
            rows = at_median_dates(date, self.trial, rows)
        if rows is own or (rows.columns is own.columns and len(rows) == len(own) and not laid_out):
            return self.value
        if not self.is_rowwise:
            raise StepwedgeError(
                f"{self.expression.name} depends on a whole column, so it cannot be worked out for other rows, periods "
                "or conditions. Make it a column of the data."
            )
        return self._on(rows)

    def missing_on(self, rows: Rows) -> BoolArray:
        """Which rows it has no value in."""
        return np.broadcast_to(getattr(self.on(rows), "missing", False), len(rows))

    def _on(self, rows: Rows) -> Any:
        with collected_warnings():
            if len(rows) > 1:
                return _evaluate(self.expression, self.trial, rows, self.memory)
            # A single value would be taken for a constant.
            value = _evaluate(self.expression, self.trial, rows[[0, 0]], self.memory)
        return value[:1] if isinstance(value, Vector | Basis) else value

    @cached_property
    def is_rowwise(self) -> bool:
        """Python code such as x.rank() or x.cumsum() remembers nothing. It is found out by trying rows on their own."""
        if not isinstance(self.value, Vector | Basis) or not any(map(is_python, self.expression.tree.walk())):
            return True
        whole = self.value.table if isinstance(self.value, Basis) else self.value.values[None]
        tried = [int(np.nan_to_num(whole[0]).argmin()), int(np.nan_to_num(whole[0]).argmax())]
        columns = self.trial.rows.columns
        tried += [int(is_missing(columns[name]).argmax()) for name in self.expression.variables if name in columns]
        try:
            return all(_agree(self._on(self.trial.rows[[row]]), self.value[[row]]) for row in tried)
        except StepwedgeError:
            return False


def _agree(one: Any, other: Any) -> bool:
    if type(one) is not type(other):
        return False
    if isinstance(one, Vector) and isinstance(other, Vector) and not other.is_numeric:
        return as_list(one) == as_list(other)
    first, second = (each.table if isinstance(each, Basis) else each.values for each in (one, other))
    return first.shape == second.shape and bool(np.allclose(first, second, equal_nan=True))


def _evaluate(expression: Expression, trial: Trial, rows: Rows, memory: Memory) -> Any:
    as_dates = list(periods_as_dates(expression, trial))

    def column(node: Node) -> Vector:
        if any(node is each for each in as_dates):
            return date_vector(node.value, trial, rows)
        if node.form is Form.COLUMN:
            return vector_of(node.value, trial, rows)
        require_two_labels(node.value, trial)
        return _as_factor(labels_of(node.value, trial, rows))

    if name := expression.categorical_column:
        return _as_factor(labels_of(name, trial, rows))
    if name := expression.column:
        values = values_of(name, trial, rows)
        return _as_factor(values) if isinstance(values, Labels) else Vector.of_numbers(values)
    with np.errstate(all="ignore"):
        value = Evaluation(column, len(rows), memory).value(expression.tree)
    if isinstance(value, Vector | Basis) and len(value) != len(rows):
        raise StepwedgeError(f"{expression.name} must give one value for each row.")
    return value.in_days if isinstance(value, Vector) and _counts_days(value, expression, trial) else value


def _counts_days(value: Vector, expression: Expression, trial: Trial) -> bool:
    """I(date) is a number, as the date is. The labels of the period, and of text, stay categories."""
    return value.kind is Kind.TIME and expression.variables != (trial.roles.period,)


def _as_factor(labels: Labels) -> Vector:
    return Vector.of_labels(Kind.FACTOR, labels.codes, labels.levels)


def as_numbers(value: Any, name: str, rows: Rows, *, finite: bool = True) -> FloatArray:
    """Columns × rows."""
    if isinstance(value, Basis):
        table: Array = value.table
    elif isinstance(value, Vector) and (value.is_numeric or value.days is not None):
        table = value.numbers[None]
    elif isinstance(value, int | float):
        table = np.full((1, len(rows)), float(value))
    else:
        raise StepwedgeError(f"{name} must give one number for each row.")
    if finite and not (fine := np.isfinite(table).all(axis=0)).all():
        if (missing := getattr(value, "missing", np.zeros(1, bool))).any():
            raise StepwedgeError(
                f"{name} has no value in row {rows.position[missing.argmax()] + 1}. Fill in the columns that it "
                "needs, or leave that row out."
            )
        kind = "infinite" if np.isinf(table).any() else "undefined"
        raise StepwedgeError(
            f"{name} is {kind} in {counted((~fine).sum(), 'row')}, the first being row "
            f"{rows.position[fine.argmin()] + 1}. Correct the values, or set them to missing."
        )
    return table
