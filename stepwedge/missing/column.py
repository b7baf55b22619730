"""From drawn values of the formula's outcome back to the user's column, with its own scale and labels."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray
from stepwedge.engines.model import Model
from stepwedge.errors import StepwedgeError, joined, warn
from stepwedge.formula.expressions import Expression
from stepwedge.formula.language.grammar import Form, Node
from stepwedge.formula.logarithms import log_unit
from stepwedge.formula.response import numbers_of
from stepwedge.trial.columns import Labels, is_missing, level_numbers, read_column
from stepwedge.trial.trial import Rows

Inverse = Callable[[FloatArray], FloatArray]
_INVERSES: dict[str, Inverse] = {
    "I": np.asarray,
    "log": np.exp,
    "log1p": np.expm1,
    "log2": np.exp2,
    "log10": lambda values: 10**values,
    "qlogis": lambda values: 1 / (1 + np.exp(-values)),
}
_WHOLE = 1e-9  # how far from a whole number rounding leaves a count that was divided and multiplied back


def column_to_impute(model: Model) -> str:
    """The column of the outcome that has missing values. Those that are also covariates or sizes are taken as given."""
    formula, trial = model.formula, model.trial
    given = {*formula.covariates, trial.roles.size}
    own = [name for name in formula.response[0].variables if name in trial.rows.columns and name not in given]
    gaps = [name for name in own if is_missing(trial.recorded.columns[name]).any()]
    if not own or gaps[1:]:
        which = f"{joined(map(repr, gaps))} both have missing values" if own else "has no column of its own"
        raise StepwedgeError(
            f"Cannot tell what to impute: in the outcome {formula.response[0].name}, {which}. Make the outcome one "
            "column of the data, and impute that."
        )
    return (gaps or own)[0]


def _has(node: Node, column: str) -> bool:
    return any(each.form is Form.COLUMN and each.value == column for each in node.walk())


def _undone(node: Node, values: FloatArray, column: str, value_of: Callable[[Node], FloatArray]) -> FloatArray | None:
    """What the column must be for the node to have these values. None unless every value has just one answer."""
    if node.form is Form.COLUMN:
        return values
    inner = [part for part in node.parts if _has(part, column)]
    if len(inner) != 1:
        return None
    if node.form is Form.CALL and len(node.arguments) == 1:
        inverse = _INVERSES.get(node.parts[0].text.removeprefix("np."))
        return _undone(inner[0], inverse(values), column, value_of) if inverse else None
    if node.form is Form.CALL and (unit := log_unit(node)):  # a logarithm with a base
        return _undone(inner[0], np.exp(unit * values), column, value_of)
    if node.form is Form.BRACKETS or (node.form is Form.PREFIX and node.value in "+-"):
        return _undone(inner[0], -values if node.value == "-" else values, column, value_of)
    if not (node.joins("+", "-") or node.joins("*", "/")):
        return None
    operators = ["+" if node.joins("+", "-") else "*", *node.value]
    opposites = {"+": np.subtract, "-": np.add, "*": np.divide, "/": np.multiply}
    for operator, part in zip(operators, node.parts):
        if part is not inner[0]:
            values = opposites[operator](values, value_of(part))
    own = operators[node.parts.index(inner[0])]
    return None if own == "/" else _undone(inner[0], -values if own == "-" else values, column, value_of)


def _two_labels(model: Model, column: str) -> FloatArray | None:
    """Where the column has just two values, which make the outcome 0 and 1: a row of the table that has each."""
    rows, outcome = model.trial.rows, model.response.mean
    own = rows.columns[column]
    values = own.codes if isinstance(own, Labels) else own
    if model.formula.response[0].variables != (column,) or model.response.people.max() > 1 or model.formula.has_totals:
        return None
    examples = np.array([outcome.argmin(), outcome.argmax()])
    if not np.isin(outcome, (0, 1)).all() or (values != values[examples][outcome.astype(int)]).any():
        return None
    return rows.position[examples]


def _each_category(model: Model, column: str, sizes: FloatArray) -> FloatArray:
    """A row of the table that has each of an ordinal outcome's categories."""
    rows, outcome, places = model.trial.rows, model.formula.response[0], model.response.mean.astype(int)
    own, examples = rows.columns[column], np.unique(places, return_index=True)[1]
    values = own.codes if isinstance(own, Labels) else own
    if outcome.variables != (column,) or (values != values[examples][places]).any():
        raise StepwedgeError(
            f"A drawn category of {outcome.name} cannot be turned back into one value of {column!r}. Make the outcome "
            "a column of the data, and impute that."
        )
    if sizes.max() > 1:
        raise StepwedgeError("Several people with missing outcomes need not share a category. Give each a row.")
    return rows.position[examples]


def filler(model: Model, column: str, rows: Rows, sizes: FloatArray) -> Callable[[FloatArray], pd.Series]:
    """From each row's drawn mean to the completed column."""
    trial, outcome, source = model.trial, model.formula.response[0], model.trial.source[column]
    examples = _each_category(model, column, sizes) if model.family.is_ordinal else _two_labels(model, column)

    def with_labels(means: FloatArray) -> pd.Series:
        taken = np.arange(len(source))
        taken[rows.position] = np.asarray(examples)[means.astype(int)]
        return source.take(taken).set_axis(source.index)

    if examples is not None and (model.family.is_binary or model.family.is_ordinal) and sizes.max() == 1:
        return with_labels
    read = read_column(source, column)
    numbers = read.by_row(level_numbers(read), np.nan) if isinstance(read, Labels) else read
    has_labels = source.dtype.kind == "b" or (np.isnan(numbers) & ~is_missing(read)).any()
    if examples is not None and (has_labels or not outcome.column):
        raise StepwedgeError(
            f"{outcome.name} is a yes or a no, which family={model.family.name!r} would not draw. Impute it with "
            "family='binomial'; the tables can then be fitted in any way."
        )
    if examples is not None and not model.family.is_binary:
        warn(f"{column!r} is 0 or 1, and its imputed values need not be. For 0 or 1, impute with family='binomial'.")

    def value_of(node: Node) -> FloatArray:
        variables = tuple(name for name in outcome.variables if _has(node, name))
        return numbers_of(Expression(node.text, node, variables, variables), trial, rows)

    def undone(means: FloatArray) -> FloatArray | None:
        with np.errstate(all="ignore"):
            return _undone(outcome.tree, means * sizes if model.formula.has_totals else means, column, value_of)

    if has_labels or undone(np.zeros(len(rows))) is None:
        raise StepwedgeError(
            f"A drawn value of {outcome.name} cannot be turned back into one value of {column!r}. Make the outcome a "
            f"column of the data and impute that, or impute {column!r} itself and fit {outcome.name} to the tables."
        )

    def with_numbers(means: FloatArray) -> pd.Series:
        values, completed = np.asarray(undone(means)), numbers.copy()
        if not np.isfinite(values).all():
            row = rows.position[np.isfinite(values).argmin()] + 1
            raise StepwedgeError(
                f"The value drawn for {column!r} in row {row} is infinite. Check that row, and shift=."
            )
        is_whole = not model.family.is_normal and np.allclose(values, np.round(values), rtol=_WHOLE, atol=0)
        completed[rows.position] = np.round(values) if is_whole else values
        keeps_type = is_whole and source.dtype.kind in "iu" and values.max() < 2 ** (8 * source.dtype.itemsize - 1)
        return pd.Series(completed, source.index).astype(source.dtype if keeps_type else float)

    return with_numbers
