"""R's functions that make factors. Each keeps in `memory` the levels that it first found."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from formulaic.transforms.contrasts import Contrasts

from stepwedge.errors import StepwedgeError, listing
from stepwedge.formula.language.elementwise import require_order
from stepwedge.formula.language.operators import with_labels_of
from stepwedge.formula.language.vectors import (
    Coded,
    Kind,
    Vector,
    aligned,
    alphabetical,
    as_list,
    as_text,
    as_vector,
    in_natural_order,
    is_true,
    relabelled,
    spelling,
    whole,
)

MAX_COLUMNS = 2_000
_MOST_LEVELS = 10 * MAX_COLUMNS  # some may be unused, or go to as.numeric()


def as_factor(vector: Vector) -> Vector:
    """With the levels that it has: numbers in order, and text in natural order."""
    name, vector = vector.name, vector.as_written
    if vector.is_numeric and len(np.unique(vector.values)) > _MOST_LEVELS:
        raise StepwedgeError(f"{name} has too many different values: the limit is {MAX_COLUMNS:,} model columns.")
    vector = replace(vector.categorised(), name=name)
    if vector.is_factor:
        return vector
    if vector.kind is Kind.TIME:
        return replace(_used(vector), kind=Kind.FACTOR)
    vector = in_natural_order(_used(vector))
    is_in_doubt = alphabetical(vector.levels) != list(vector.levels)
    return replace(vector, kind=Kind.FACTOR, order_in_doubt=is_in_doubt, sorted_as_text=True)


def _used(vector: Vector) -> Vector:
    labels = vector.labels.used()
    return replace(vector, values=labels.codes, levels=labels.levels, days=None)


def _with_levels(factor: Vector, levels: Any) -> Vector:
    """Values that are not among the levels become missing."""
    places = {spelling(level): place for place, level in enumerate(levels)}
    return factor.recoded([places.get(spelling(level), -1) for level in factor.levels], levels)


def _remembered(factor: Vector, memory: dict[str, Any]) -> Vector:
    first = memory.setdefault("factor", factor[:0])
    return replace(_with_levels(factor, first.levels), order_in_doubt=first.order_in_doubt)


def _named_levels(factor: Vector, named: Any) -> list[Any]:
    """The factor's own levels for those that an argument names, in the argument's order."""
    vector, own = as_vector(named), {spelling(level): level for level in factor.levels}
    if vector.is_numeric and not any(isinstance(level, str) for level in factor.levels):
        by_value = {level: level for level in factor.levels}  # where TRUE is 1
        return [by_value.get(value, value) for value in as_list(vector) if value is not None]
    return [own.get(text, text) for text in as_list(with_labels_of(factor, vector)) if text is not None]


def _with_missing_level(factor: Vector) -> Vector:
    codes = np.where(factor.missing, len(factor.levels), factor.values)
    return replace(factor, values=codes, missing=codes < 0, levels=(*factor.levels, "NA"))


def _is_coding(value: Any) -> bool:
    is_matrix = isinstance(value, list) and any(isinstance(row, list) for row in value)
    return is_matrix or isinstance(value, Contrasts | type | Mapping)


def _factor(
    x: Any,
    levels: Any = None,
    labels: Any = None,
    exclude: Any = None,
    ordered: Any = None,
    *,
    contrasts: Any = None,
    memory: dict[str, Any],
) -> Vector:
    """factor(x, contr.sum) is not R, and is read as C(x, contr.sum)."""
    if _is_coding(levels):
        levels, contrasts = None, levels
    factor = as_factor(as_vector(x))
    is_ordered = factor.kind is Kind.ORDERED if ordered is None else is_true(ordered, "ordered")
    if levels is None:
        factor = _remembered(_used(factor), memory)
    else:
        named = _named_levels(factor, levels)
        if len(set(named)) < len(named):
            raise StepwedgeError("levels= names a level twice.")
        factor = replace(_with_levels(factor, named), order_in_doubt=False, sorted_as_text=False)
    if exclude is not None:
        # R leaves NA out only while it is among those excluded.
        left_out = _named_levels(factor, exclude)
        factor = factor if as_vector(exclude).missing.any() else _with_missing_level(factor)
        factor = _with_levels(factor, [level for level in factor.levels if level not in left_out])
    if labels is not None:
        require_order(factor)
        factor = relabelled(factor, _labels(labels, len(factor.levels), numbered=True))
    if is_ordered:
        require_order(factor)
    factor = replace(factor, kind=Kind.ORDERED if is_ordered else Kind.FACTOR)
    return factor if contrasts is None else _coded(factor, contrasts, memory={})


def _labels(labels: Any, count: int, *, numbered: bool = False) -> list[str]:
    texts = as_list(as_text(as_vector(labels)))
    if numbered and len(texts) == 1 < count:
        return [f"{texts[0]}{number + 1}" for number in range(count)]
    if len(texts) != count or None in texts:
        raise StepwedgeError(f"labels= needs one label for each of the {count} levels.")
    return texts


def _coded(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: Any = True, memory: dict[str, Any]
) -> Vector:
    """formulaic's C()."""
    factor = as_factor(as_vector(data))
    factor = _remembered(factor, memory) if levels is None else _with_levels(factor, _named_levels(factor, levels))
    if isinstance(contrasts, Vector | str | int | float):
        raise StepwedgeError("its second argument takes contrasts, such as contr.sum or Treatment('b').")
    spans = is_true(spans_intercept, "spans_intercept")
    return Coded(Kind.FACTOR, factor.values, factor.missing, factor.levels, contrasts=contrasts, spans_intercept=spans)


def _relevel(x: Any, ref: Any, *, memory: dict[str, Any]) -> Vector:
    """As in R, a number is a level's position and text is its label."""
    factor = _remembered(as_factor(as_vector(x)), memory)
    if as_vector(ref).is_numeric:
        require_order(factor)
        first = [factor.levels[whole(ref, "ref", 1, len(factor.levels)) - 1]]
    else:
        first = _named_levels(factor, ref)
    if len(first) != 1 or first[0] not in factor.levels:
        raise StepwedgeError(f"ref= must be one of: {listing(map(repr, map(spelling, factor.levels)), 20)}.")
    return replace(_with_levels(factor, list(dict.fromkeys([*first, *factor.levels]))), kind=Kind.FACTOR)


def _breaks(values: Any, breaks: Any) -> Any:
    ends = as_vector(breaks).numbers
    if len(ends) != 1:
        return np.sort(ends[~np.isnan(ends)])
    low, high = np.nanmin(values), np.nanmax(values)
    ends = np.linspace(low, high, whole(breaks, "breaks", 2, MAX_COLUMNS) + 1)
    # R widens the range by a thousandth at each end, so that the extremes fall inside.
    ends[[0, -1]] = low - (high - low) / 1000, high + (high - low) / 1000
    return ends


def _interval_labels(ends: Any, digits: int, *, right: bool, closed: bool) -> list[str]:
    spellings = ([f"{end + 0:.{count}g}".replace("inf", "Inf") for end in ends] for count in range(digits, 18))
    texts = next(texts for texts in spellings if len(set(texts)) == len(texts))
    labels = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in zip(texts, texts[1:])]  # noqa: RUF007
    if closed:
        end = 0 if right else -1
        labels[end] = f"[{labels[end][1:-1]}]"
    return labels


def _cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: Any = False,
    right: Any = True,
    dig_lab: Any = 3,
    ordered_result: Any = False,
    *,
    memory: dict[str, Any],
) -> Vector:
    values = as_vector(x).numbers
    if "ends" not in memory:
        memory["ends"] = _breaks(values, breaks)
    ends, right, closed = memory["ends"], is_true(right, "right"), is_true(include_lowest, "include.lowest")
    if len(ends) < 2 or not (np.diff(ends) > 0).all():
        raise StepwedgeError(f"its breaks must be two or more different numbers, and are: {listing(ends.tolist())}.")
    codes = np.searchsorted(ends, values, "left" if right else "right") - 1
    if closed:
        codes[values == ends[0]], codes[values == ends[-1]] = 0, len(ends) - 2
    codes[(codes >= len(ends) - 1) | np.isnan(values)] = -1
    if labels is False:
        return Vector.of_numbers(np.where(codes < 0, np.nan, codes + 1))
    texts = _interval_labels(ends, whole(dig_lab, "dig.lab", 1, 17), right=right, closed=closed)
    factor = Vector.of_labels(Kind.ORDERED if is_true(ordered_result, "ordered_result") else Kind.FACTOR, codes, texts)
    return factor if labels is None else relabelled(factor, _labels(labels, len(texts)))


def _interaction(x: Any, *others: Any, drop: Any = False, sep: Any = ".", memory: dict[str, Any]) -> Vector:
    """The first factor's levels vary fastest."""
    factors = [
        _remembered(as_factor(each), memory.setdefault(str(at), {})) for at, each in enumerate(aligned(x, *others))
    ]
    codes, labels = factors[0].values, [spelling(level) for level in factors[0].levels]
    for factor in factors[1:]:
        if len(labels) * len(factor.levels) > _MOST_LEVELS:
            raise StepwedgeError(f"it has too many combinations: the limit is {MAX_COLUMNS:,} model columns.")
        codes = np.where((codes < 0) | factor.missing, -1, codes + len(labels) * factor.values.astype(np.int64))
        labels = [f"{label}{sep}{spelling(level)}" for level in factor.levels for label in labels]
    crossed = relabelled(Vector.of_labels(Kind.FACTOR, codes, labels), labels)
    crossed = replace(crossed, order_in_doubt=any(factor.order_in_doubt for factor in factors))
    return _remembered(_used(crossed), memory) if is_true(drop, "drop") else crossed


def _strata(x: Any, *others: Any, memory: dict[str, Any]) -> Vector:
    return _interaction(x, *others, drop=True, sep=", ", memory=memory)


def _ordered(x: Any, levels: Any = None, labels: Any = None, *, memory: dict[str, Any]) -> Vector:
    return _factor(x, levels, labels, ordered=True, memory=memory)


def _as_factor(x: Any, *, memory: dict[str, Any]) -> Vector:
    """Unlike factor(), it keeps levels that no row has."""
    return _remembered(as_factor(as_vector(x)), memory)


CATEGORIES: dict[str, Callable[..., Vector]] = {
    "C": _coded,
    "factor": _factor,
    "as.factor": _as_factor,
    "ordered": _ordered,
    "as.ordered": lambda x, *, memory: _ordered(x, memory=memory),
    "droplevels": lambda x, *, memory: _factor(x, memory=memory),
    "addNA": lambda x, *, memory: _with_missing_level(_as_factor(x, memory=memory)),
    "relevel": _relevel,
    "cut": _cut,
    "interaction": _interaction,
    "strata": _strata,
}
