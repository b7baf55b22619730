"""Arithmetic, comparison and logic, with R's treatment of logicals, factors and missing values."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.errors import StepwedgeError, listing, warn
from stepwedge.formula.language.vectors import (
    Basis,
    Kind,
    Vector,
    aligned,
    alphabetical,
    any_missing,
    as_text,
    as_vector,
    one_number,
    relabelled,
    typed_dates,
    whole,
)
from stepwedge.trial.columns import level_numbers
from stepwedge.trial.table import fold

MAX_SEQUENCE = 100_000
FUZZ = 1e-10  # R's own, so that a sequence reaches an end that rounding has moved


def arithmetic(function: Callable[..., FloatArray], *values: Any) -> Vector:
    """Logicals count as 0 and 1. The result is missing where it needs a missing value: NA^0 is 1."""
    vectors = aligned(*values)
    return Vector.of_numbers(function(*(vector.numbers for vector in vectors)), any_missing(vectors))


def _add(left: Any, right: Any) -> Vector:
    """R cannot add text. In Python that joins it, as in C(sex + site)."""
    a, b = aligned(left, right)
    if not (a.kind is b.kind is Kind.TEXT and np.isnan([*level_numbers(a.labels), *level_numbers(b.labels)]).any()):
        return arithmetic(np.add, a, b)
    pairs = np.where(any_missing([a, b]), -1, a.values * np.int64(len(b.levels)) + b.values)
    distinct, codes = np.unique(pairs, return_inverse=True)
    texts = [f"{a.levels[pair // len(b.levels)]}{b.levels[pair % len(b.levels)]}" for pair in distinct]
    return relabelled(Vector.of_labels(Kind.TEXT, np.where(pairs < 0, -1, codes), texts), texts)


def truth(vector: Vector) -> FloatArray:
    """1, 0 or NaN. Any number but zero is true."""
    return np.where(np.isnan(vector.numbers), np.nan, vector.numbers != 0)


def negation(value: Any) -> Vector:
    return Vector.of_logicals(1 - truth(as_vector(value)))


def _logic(decisive: int, left: Any, right: Any) -> Vector:
    """One decisive side settles it even if the other is missing: FALSE & NA is FALSE, and TRUE | NA is TRUE."""
    a, b = map(truth, aligned(left, right))
    settled = (a == decisive) | (b == decisive)
    return Vector.of_logicals(np.where(settled, decisive, 1 - decisive), ~settled & np.isnan(a + b))


def _as_meant(column: Vector, other: Vector, *, is_constant: bool) -> Vector:
    """An intervention is 0/1 and a period may be 1, 2, 3, but each can be compared with its own labels or codes too."""
    if column.written is None:
        return column
    if not other.is_numeric:
        return column.as_written
    codes = level_numbers(column.written.labels)
    if is_constant and len(codes) and ((other.values >= codes.min()) & (other.values <= codes.max())).all():
        return Vector.of_numbers(column.written.numbers)
    return column


def _compared(left: Any, right: Any) -> tuple[Vector, Vector]:
    a, b = aligned(left, right)
    a, b = _as_meant(a, b, is_constant=len(b) == 1), _as_meant(b, a, is_constant=len(a) == 1)
    return _in_days(a, b)


def _in_days(a: Vector, b: Vector) -> tuple[Vector, Vector]:
    """Dates are compared with numbers and with other dates in days. As in R, text is compared with text as text."""
    kinds = {a.kind, b.kind}
    is_possible = all(each.is_numeric or each.days is not None for each in (a, b))
    is_in_doubt = any(isinstance(each.days, str) for each in (a, b)) and Kind.NUMBER not in kinds
    if is_possible and not is_in_doubt and kinds & {Kind.NUMBER, Kind.TIME} and Kind.ORDERED not in kinds:
        return a.in_days, b.in_days
    return a, b


def shared_text(left: Vector, right: Vector) -> tuple[Vector, Vector]:
    """Both as text, on one list of levels."""
    left, right = as_text(left), as_text(right)
    levels = list(dict.fromkeys(left.levels + right.levels))
    places = {level: place for place, level in enumerate(levels)}
    first, second = (each.recoded([places[level] for level in each.levels], levels) for each in (left, right))
    return first, second


def with_labels_of(column: Vector, constants: Vector) -> Vector:
    """Constants as text. One that differs from a label only by case or spaces is that label, as it is in the data."""
    labels, constants = as_text(column).levels, as_text(constants)
    by_fold = {fold(label): label for label in labels}
    meant = [text if text in labels else by_fold.get(fold(text), text) for text in constants.levels]
    for text, label in zip(constants.levels, meant):
        if label not in labels:
            warn(f"No row of {column.name} is {text!r}. Its values are: {listing(map(repr, labels))}.")
        elif label != text:
            warn(f"{text!r} was taken for {label!r}, as {column.name} has it.")
    return replace(constants, levels=tuple(meant))


def _equality(function: Callable[..., Any], left: Any, right: Any) -> Vector:
    a, b = _compared(left, right)
    if a.is_numeric and b.is_numeric:
        return Vector.of_logicals(function(a.values, b.values), np.isnan(a.values) | np.isnan(b.values))
    if len(b) == 1 < len(a):
        b = with_labels_of(a, b)
    elif len(a) == 1 < len(b):
        a = with_labels_of(b, a)
    a, b = shared_text(a, b)
    return Vector.of_logicals(function(a.values, b.values), a.missing | b.missing)


def _ranks(ordered: Vector, other: Vector) -> FloatArray:
    """Where each of `other`'s values stands among the levels of an ordered factor."""
    levels, other = as_text(ordered).levels, as_text(other)
    if ordered.order_in_doubt or not set(other.levels) <= set(levels):
        raise StepwedgeError(f"{ordered.name} can be compared only with its levels: {listing(map(repr, levels), 20)}.")
    return other.labels.by_row(np.array([levels.index(level) for level in other.levels], float), np.nan)


def _alphabetical_ranks(a: Vector, b: Vector) -> tuple[FloatArray, FloatArray]:
    column = a if len(a) >= len(b) else b
    way_out = f"Give the order, as in ordered({column.name}, levels=c(...)), or name the values with %in%."
    if a.kind is not Kind.TEXT or b.kind is not Kind.TEXT:
        raise StepwedgeError(f"it compares labels that have no order, or labels with numbers. {way_out}")
    is_dated = a.days is not None or b.days is not None
    a, b = shared_text(a, b)
    if is_dated and not all(re.match(r"\d{4}-\d\d-\d\d", str(level)) for level in a.levels):
        raise StepwedgeError(f"text dates would be compared alphabetically. Write as.Date({column.name}).")
    way_out = f"For dates, write as.Date({column.name})." if is_dated else way_out
    if (order := alphabetical(a.levels)) is None:
        raise StepwedgeError(f"the alphabetical order of {listing(map(repr, a.levels))} is not clear. {way_out}")
    warn(f"{column.name} is text, so it was compared alphabetically, as in R: {listing(order)}. {way_out}")
    places = np.array([order.index(level) for level in a.levels], float)
    return a.labels.by_row(places, np.nan), b.labels.by_row(places, np.nan)


def _order(function: Callable[..., Any], left: Any, right: Any) -> Vector:
    a, b = _compared(left, right)
    dates = next((each for each in (a, b) if each.kind is Kind.TIME and isinstance(each.days, np.ndarray)), None)
    if dates is not None and (typed := typed_dates(b if dates is a else a, dates.origin)) is not None:
        x, y = (each.numbers if each is dates else typed.values for each in (a, b))
    elif ordered := [each for each in (a, b) if each.kind in (Kind.ORDERED, Kind.TIME)]:
        x, y = (_ranks(ordered[0], each) for each in (a, b))
    elif any(each.is_numeric for each in (a, b)) and Kind.TEXT not in (a.kind, b.kind):
        x, y = a.numbers, b.numbers
    else:
        x, y = _alphabetical_ranks(a, b)
    return Vector.of_logicals(function(x, y), np.isnan(x) | np.isnan(y))


def _among(left: Any, right: Any) -> Vector:
    """Never missing: NA %in% c(1, 2) is FALSE."""
    column, table = as_vector(left), as_vector(right)
    column, table = _in_days(_as_meant(column, table[~table.missing], is_constant=True), table)
    if column.missing.any() and not table.missing.any():
        warn(f"As in R, %in% is FALSE where {column.name} is missing, so those rows were kept. == would drop them.")
    if column.is_numeric and table.is_numeric:
        found = np.isin(column.values, table.values)
    else:
        texts, wanted = shared_text(column, with_labels_of(column, table))
        found = np.isin(texts.values, wanted.values)
    return Vector.of_logicals(np.where(column.missing, table.missing.any(), found))


def _steps(first: Any, last: Any) -> Vector:
    if len(as_vector(first)) != 1 or len(as_vector(last)) != 1:
        raise StepwedgeError(
            "inside a function, a:b counts from a to b. Write a * b, or interaction(a, b) for factors."
        )
    start, end = one_number(first, "from"), one_number(last, "to")
    if not abs(end - start) < MAX_SEQUENCE:
        raise StepwedgeError(f"a sequence has at most {MAX_SEQUENCE:,} values.")
    return Vector.of_numbers(start + np.copysign(np.arange(int(abs(end - start) + FUZZ) + 1), end - start))


def subset(value: Any, index: Any) -> Vector:
    """x[test], as in mean(y[treatment == 0]); or a column of a matrix, as in scale(age)[, 1]."""
    if isinstance(index, tuple) and len(index) == 2 and index[0] is None:
        table = value.table if isinstance(value, Basis) else as_vector(value).numbers[None]
        return Vector.of_numbers(table[whole(index[1], "the column", 1, len(table)) - 1], value.missing)
    vector = as_vector(value)
    if not isinstance(index, Vector) or index.kind is not Kind.LOGICAL or len(index) != len(vector):
        raise StepwedgeError("[ ] takes a test for each row, as in mean(y[treatment == 0]), and not a position.")
    if index.missing.any():
        raise StepwedgeError(f"{index.name} is missing in some rows. Leave them out with & !is.na(...).")
    return vector[index.values == 1]


PREFIXES: dict[str, Callable[[Any], Vector]] = {
    "-": partial(arithmetic, np.negative),
    "+": partial(arithmetic, np.positive),
    "!": negation,
    "~": negation,
}
OPERATORS: dict[str, Callable[[Any, Any], Vector]] = {
    "+": _add,
    "-": partial(arithmetic, np.subtract),
    "*": partial(arithmetic, np.multiply),
    "/": partial(arithmetic, np.divide),
    "^": partial(arithmetic, np.power),
    **dict.fromkeys(("%%", "%"), partial(arithmetic, np.mod)),
    **dict.fromkeys(("%/%", "//"), partial(arithmetic, np.floor_divide)),
    "==": partial(_equality, np.equal),
    "!=": partial(_equality, np.not_equal),
    "<": partial(_order, np.less),
    "<=": partial(_order, np.less_equal),
    ">": partial(_order, np.greater),
    ">=": partial(_order, np.greater_equal),
    "&": partial(_logic, 0),
    "|": partial(_logic, 1),
    "%in%": _among,
    ":": _steps,
}
