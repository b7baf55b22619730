"""R's functions of each row's own values: mathematics, rounding, choices and conversions."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from stepwedge._arrays import FloatArray
from stepwedge.errors import StepwedgeError, listing
from stepwedge.formula.language.operators import FUZZ, MAX_SEQUENCE, arithmetic, shared_text, truth
from stepwedge.formula.language.vectors import (
    Kind,
    Vector,
    aligned,
    any_missing,
    as_list,
    as_text,
    as_vector,
    is_true,
    one_number,
    typed_dates,
    whole,
)
from stepwedge.trial.columns import level_numbers

_DIGITS = 15  # that a double always holds
_WORDS = {**dict.fromkeys(("TRUE", "True", "true", "T"), 1.0), **dict.fromkeys(("FALSE", "False", "false", "F"), 0.0)}


def _of_one(function: Callable[[FloatArray], FloatArray]) -> Callable[[Any], Vector]:
    return lambda x: arithmetic(function, x)


def _log(x: Any, base: Any = None) -> Vector:
    if base is None:
        return arithmetic(np.log, x)
    # As in R, bases 2 and 10 are exact, so that floor(log(1000, 10)) is 3.
    return arithmetic(
        lambda x, b: np.select([b == 2, b == 10], [np.log2(x), np.log10(x)], np.log(x) / np.log(b)), x, base
    )


def _round(x: Any, digits: Any = 0) -> Vector:
    """R's rule: the nearer of the two candidates as they are stored, and the even one if they are as near."""
    places = whole(digits, "digits", -_DIGITS, _DIGITS)

    def rounded(values: FloatArray) -> FloatArray:
        size, scale = np.abs(values), 10.0**places
        floor = np.floor(size * scale)
        down, up = floor / scale, np.ceil(size * scale) / scale
        goes_down = (size - down < up - size) | ((size - down == up - size) & (floor % 2 == 0))
        return np.where(size * scale < 10.0**_DIGITS, np.copysign(np.where(goes_down, down, up), values), values)

    return arithmetic(rounded if places else np.rint, x)


def _signif(x: Any, digits: Any = 6) -> Vector:
    count = whole(digits, "digits", 1, _DIGITS)

    def rounded(values: FloatArray) -> FloatArray:
        places = count - 1 - np.floor(np.log10(np.abs(values)))
        scale = 10.0 ** np.abs(places)
        found = np.where(places >= 0, np.rint(values * scale) / scale, np.rint(values / scale) * scale)
        return np.where(np.isfinite(places), found, values)

    return arithmetic(rounded, x)


def _parallel(plain: np.ufunc, skipping: np.ufunc) -> Callable[..., Vector]:
    def extreme(x: Any, *others: Any, na_rm: Any = False) -> Vector:
        function = skipping if is_true(na_rm, "na.rm") else plain
        return arithmetic(lambda *values: reduce(function, values), x, *others)

    return extreme


def choose(test: Any, yes: Any, no: Any) -> Vector:
    """Missing only where the test is, or the branch that it takes."""
    test, yes, no = aligned(test, yes, no)
    if len(test) < max(len(yes), len(no)):
        raise StepwedgeError("its test must have a value for each row.")
    decision = truth(test)
    if all(each.is_numeric or each.kind is Kind.TIME for each in (yes, no)):
        yes, no = yes.in_days, no.in_days
    is_numeric = yes.is_numeric and no.is_numeric
    if not is_numeric:
        yes, no = shared_text(yes, no)
    values = np.where(decision == 1, yes.values, no.values)
    missing = np.isnan(decision) | np.where(decision == 1, yes.missing, no.missing)
    if not is_numeric:
        return Vector.of_labels(Kind.TEXT, np.where(missing, -1, values), yes.levels)
    if yes.kind is no.kind is Kind.LOGICAL:
        return Vector.of_logicals(values, missing)
    return Vector.of_numbers(np.where(missing, np.nan, values), missing)


def _ifelse(test: Any, yes: Any, no: Any) -> Vector:
    for branch, other in (aligned(yes, no), aligned(no, yes)):
        if branch.is_factor and other.is_numeric and not other.missing.all():
            raise StepwedgeError(
                f"{branch.name} is a factor, and R would take its level numbers here, not its labels. Write "
                f"as.numeric({branch.name}) for those, or as.character({branch.name}) for the labels."
            )
    return choose(test, yes, no)


def _xor(x: Any, y: Any) -> Vector:
    a, b = map(truth, aligned(x, y))
    return Vector.of_logicals(np.abs(a - b))


def _is_na(x: Any) -> Vector:
    vector = as_vector(x)
    return Vector.of_logicals(np.isnan(vector.values) if vector.is_numeric else vector.missing)


def _as_numeric(x: Any) -> Vector:
    """A factor gives its level numbers, text the numbers that it spells, and a date its days since the first."""
    vector = as_vector(x).as_written
    vector = vector if vector.is_factor else vector.in_days
    if vector.is_numeric:
        return Vector.of_numbers(vector.values, vector.missing)
    if vector.kind is Kind.TEXT:
        return Vector.of_numbers(vector.labels.by_row(level_numbers(vector.labels), np.nan))
    if vector.kind is Kind.TIME:
        raise StepwedgeError(
            f"{vector.name} holds labels of times. The period is 1, 2, 3, ... as it stands; for any other "
            "column, make one of numbers from it."
        )
    require_order(vector)
    return Vector.of_numbers(np.where(vector.missing, np.nan, vector.values + 1))


def _as_date(x: Any, *, origin: float) -> Vector:
    """Whole days since the trial's first date."""
    vector = as_vector(x).as_written
    dates = vector.in_days if vector.days is not None else typed_dates(vector, origin)
    if dates is None:
        raise StepwedgeError("it takes a column of dates, or text such as '2022-03-01'.")
    is_whole = vector.days is not None and not np.nansum(dates.values % 1)
    return replace(dates, values=np.floor(dates.values), written=replace(vector, kind=Kind.TIME) if is_whole else None)


def require_order(factor: Vector) -> None:
    if factor.order_in_doubt:
        raise StepwedgeError(
            f"it depends on the order of the levels, and R may not sort {listing(map(repr, factor.levels))} in that "
            "way. Give the order: factor(..., levels=c(...))."
        )


def _as_logical(x: Any) -> Vector:
    vector = as_vector(x).as_written
    if vector.is_numeric:
        return Vector.of_logicals(truth(vector))
    text = as_text(vector)
    return Vector.of_logicals(text.labels.by_row(np.array([_WORDS.get(word, np.nan) for word in text.levels]), np.nan))


def _combine(*values: Any) -> list[Any] | Vector:
    """c(), which gives a list so that Python's functions can take it too. c(scale(age)) is the column itself."""
    if len(values) == 1 and isinstance(values[0], Vector):
        return values[0]
    items = []
    for value in values:
        items += as_list(value) if isinstance(value, Vector) else value if isinstance(value, list) else [value]
    return items


def _seq(from_: Any, to: Any, by: Any = None, length_out: Any = None) -> list[Any]:
    start, end = one_number(from_, "from"), one_number(to, "to")
    if length_out is not None and by is None:
        return np.linspace(start, end, whole(length_out, "length.out", 1, MAX_SEQUENCE)).tolist()
    step = np.copysign(1, end - start) if by is None else one_number(by, "by")
    if length_out is not None or not step or not 0 <= (end - start) / step < MAX_SEQUENCE:
        raise StepwedgeError(f"give by= or length.out=, to reach the end in at most {MAX_SEQUENCE:,} steps.")
    values = start + step * np.arange(int((end - start) / step + FUZZ) + 1)
    return as_list(Vector.of_numbers(np.clip(values, min(start, end), max(start, end))))


def _find_interval(x: Any, vec: Any, *, left_open: Any = False) -> Vector:
    ends = as_vector(vec).numbers
    if not (np.diff(ends) >= 0).all() or np.isnan(ends).any():
        raise StepwedgeError("its ends must be numbers in rising order.")
    values = as_vector(x).numbers
    places = np.searchsorted(ends, values, "left" if is_true(left_open, "left.open") else "right")
    return Vector.of_numbers(np.where(np.isnan(values), np.nan, places))


def _complete_cases(x: Any, *others: Any) -> Vector:
    return Vector.of_logicals(~any_missing(aligned(x, *others)))


_PLAIN: dict[str, Callable[[FloatArray], FloatArray]] = {
    **{name: getattr(np, name) for name in ("abs", "sqrt", "sign", "floor", "trunc", "exp", "exp2", "expm1")},
    **{name: getattr(np, name) for name in ("log2", "log10", "log1p", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "ceiling": np.ceil,
    "exp10": special.exp10,
    "plogis": special.expit,
    "qlogis": special.logit,
    "pnorm": special.ndtr,
    "qnorm": special.ndtri,
}
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: _of_one(function) for name, function in _PLAIN.items()},
    "I": lambda x: x,
    "log": _log,
    "round": _round,
    "signif": _signif,
    "pmin": _parallel(np.minimum, np.fmin),
    "pmax": _parallel(np.maximum, np.fmax),
    "ifelse": _ifelse,
    "xor": _xor,
    "findInterval": _find_interval,
    "is.na": _is_na,
    "is.finite": lambda x: Vector.of_logicals(np.isfinite(as_vector(x).numbers)),
    "complete.cases": _complete_cases,
    "as.numeric": _as_numeric,
    "as.double": _as_numeric,
    "as.integer": lambda x: arithmetic(np.trunc, _as_numeric(x)),
    "as.Date": _as_date,
    "as.logical": _as_logical,
    "as.character": lambda x: as_text(as_vector(x)),
    "c": _combine,
    "seq": _seq,
}
