"""An ordinal outcome: whole numbers, or labels that have an order."""

from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import IntArray
from stepwedge.errors import StepwedgeError, listing
from stepwedge.families.family import Observed
from stepwedge.families.ordinal import MOST_CATEGORIES
from stepwedge.formula.calculation import Calculation, as_numbers
from stepwedge.formula.expressions import Expression
from stepwedge.formula.language.grammar import Form
from stepwedge.formula.language.vectors import Kind, Vector
from stepwedge.formula.variables import vector_of
from stepwedge.trial.columns import Labels, label_text, level_numbers, quoted_label
from stepwedge.trial.trial import Rows, Trial

_ORDERING = ("ordered", "as.ordered")
_LISTED = 12  # labels in a message


def outcome_name(expression: Expression) -> str:
    """Without any ordered(..., levels=) around it."""
    tree = expression.tree
    is_wrapped = tree.function in _ORDERING and [each.form for each in tree.arguments[:1]] == [Form.COLUMN]
    return tree.arguments[0].text if is_wrapped else expression.name


def _no_order(expression: Expression, value: Vector, rows: Rows) -> StepwedgeError:
    tree, levels = expression.tree, value.labels.used().levels
    while tree.function in (*_ORDERING, "factor", "as.factor", "C") and len(tree.arguments) == 1:
        tree = tree.arguments[0]
    text = tree.text
    labels = listing(map(quoted_label, levels), _LISTED)
    way_out = f"Write ordered({text}, levels=c({labels})) in the formula, with the labels put from lowest to highest"
    if value.kind is Kind.FACTOR and not value.sorted_as_text:
        way_out += f", or just ordered({text}) if they already are"
    return StepwedgeError(
        f"{text} is {quoted_label(value.levels[value.values[0]])} in row {rows.position[0] + 1}, and its labels have "
        f"no order. {way_out}. Whole numbers or an ordered categorical will do too."
    )


def _labels(expression: Expression, trial: Trial, rows: Rows) -> Labels:
    """With the levels from lowest to highest, whether or not a row has them."""
    name = expression.name
    value = Calculation.of(expression, trial).on(rows)
    value = vector_of(expression.column, trial, rows) if expression.column else value
    if not isinstance(value, Vector) or value.is_numeric:
        if len(table := as_numbers(value, name, rows)) != 1:
            raise StepwedgeError(f"{name} must give one category for each row.")
        Observed(name, table[0], rows.position).refuse(
            table[0] % 1 != 0,
            "An ordinal outcome is a whole number or an ordered label, not a mean or a fraction. For half points, "
            f"write ordered({expression.tree.text}).",
        )
        levels, codes = np.unique(table[0], return_inverse=True)
        return Labels(codes, tuple(map(int, levels)))
    if value.missing.any():
        raise StepwedgeError(f"{name} has no value in row {rows.position[value.missing.argmax()] + 1}. Leave it out.")
    numbers = level_numbers(value.labels.used())
    is_rising = not np.isnan(numbers).any() and (np.diff(numbers) > 0).all()
    if not is_rising and (value.kind is not Kind.ORDERED or value.sorted_as_text):
        column = expression.categorical_column
        raise _no_order(expression, vector_of(column, trial, rows) if column else value, rows)
    return value.labels


def read_categories(expression: Expression, trial: Trial, rows: Rows) -> tuple[IntArray, tuple[Any, ...]]:
    """Each row's place among the categories that the analysed rows have, and those categories."""
    own = _labels(expression, trial, trial.rows).used()
    if len(own.levels) > MOST_CATEGORIES:
        raise StepwedgeError(
            f"{expression.name} has {len(own.levels):,} categories, and the limit is {MOST_CATEGORIES}. Group them, as "
            f"in ordered(cut({expression.tree.text}, 10)), or fit it with family='gaussian'."
        )
    if rows is trial.rows:
        return own.codes, own.levels
    other = _labels(expression, trial, rows)
    places = other.by_row(pd.Index(map(label_text, own.levels)).get_indexer(list(map(label_text, other.levels))), -1)
    if places.min() < 0:
        at = places.argmin()
        raise StepwedgeError(
            f"{expression.name} is {quoted_label(other.levels[other.codes[at]])} in row {rows.position[at] + 1}, which "
            "is in transition, and in no row that was analysed. Merge that category with a neighbour, and fit again."
        )
    return places, own.levels


def unused_categories(expression: Expression, trial: Trial) -> list[Any]:
    labels = _labels(expression, trial, trial.rows)
    return [level for level in labels.levels if level not in labels.used().levels]
