"""R's values: numbers, logicals, text and factors, any of which may be missing, and how one becomes another."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import BoolArray, FloatArray, IntArray
from stepwedge.errors import StepwedgeError, listing
from stepwedge.trial.columns import Labels, level_numbers, natural_order
from stepwedge.trial.time.dates import as_days, date_readings


class Kind(Enum):
    NUMBER = auto()
    LOGICAL = auto()
    TEXT = auto()
    FACTOR = auto()
    ORDERED = auto()
    TIME = auto()  # dates, or periods that are not plain numbers: labels in order, which stand for `days` or nothing


@dataclass(frozen=True, eq=False)
class Vector:
    """`values` are numbers, with 0 and 1 for a logical; or, for the other kinds, indices into `levels`.

    A number that is `missing` is NaN. One that is NaN but not missing, such as log(-1), is undefined.
    """

    kind: Kind
    values: FloatArray | IntArray
    missing: BoolArray
    levels: tuple[Any, ...] = ()
    name: str = "it"  # for messages
    written: "Vector | None" = None  # a column as it stands in the data, where that is not `values`
    order_in_doubt: bool = False  # R might have the levels in another order
    days: FloatArray | str | None = None  # for dates, each level's days since `origin`, or why they cannot be read
    origin: float = 0.0  # the trial's first date, in days since 1970
    sorted_as_text: bool = False  # a factor made from text, whose order nobody gave

    @classmethod
    def of_numbers(cls, values: Any, missing: Any = None) -> "Vector":
        """Without `missing`, NaN is missing."""
        values = np.atleast_1d(np.asarray(values, float))
        return cls(Kind.NUMBER, values, np.isnan(values) & (True if missing is None else missing))

    @classmethod
    def of_logicals(cls, values: Any, missing: Any = False) -> "Vector":
        values = np.atleast_1d(np.where(missing, np.nan, np.asarray(values, float)))
        return cls(Kind.LOGICAL, values, np.isnan(values))

    @classmethod
    def of_labels(cls, kind: Kind, codes: IntArray, levels: Sequence[Any]) -> "Vector":
        return cls(kind, codes, codes < 0, tuple(levels))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, which: Any) -> "Vector":
        written = None if self.written is None else self.written[which]
        return replace(self, values=self.values[which], missing=self.missing[which], written=written)

    @property
    def is_numeric(self) -> bool:
        return self.kind in (Kind.NUMBER, Kind.LOGICAL)

    @property
    def is_factor(self) -> bool:
        return self.kind in (Kind.FACTOR, Kind.ORDERED)

    @property
    def labels(self) -> Labels:
        return Labels(self.values, self.levels)

    @property
    def as_written(self) -> "Vector":
        return self if self.written is None else replace(self.written, name=self.name)

    @property
    def numbers(self) -> FloatArray:
        """For arithmetic. R has none for a factor, so one whose labels are numbers can safely stand for them."""
        if self.is_numeric:
            return self.values
        if isinstance(self.days, str):
            raise StepwedgeError(self.days)
        if self.days is not None:
            return self.labels.by_row(self.days, np.nan)
        numbers = level_numbers(self.labels)
        if self.kind is Kind.TIME:
            raise StepwedgeError(
                f"{self.name} holds times that are not whole dates. Make a column of numbers from them."
            )
        if np.isnan(numbers).any():
            example = self.levels[np.isnan(numbers).argmax()]
            raise StepwedgeError(
                f"{self.name} has labels such as {example!r}, where numbers are needed. Compare it with a label, as in "
                f"{self.name} == {example!r}, or correct the column."
            )
        return self.labels.by_row(numbers, np.nan)

    @property
    def in_days(self) -> "Vector":
        """Dates as numbers, and anything else as it is."""
        return self if self.days is None else replace(Vector.of_numbers(self.numbers), name=self.name)

    def categorised(self) -> "Vector":
        """As labels, with a level for each value."""
        if not self.is_numeric:
            return self
        codes, distinct = pd.factorize(self.values, sort=True)
        if self.kind is Kind.LOGICAL:
            return Vector.of_labels(Kind.FACTOR, codes, [bool(value) for value in distinct])
        # As in R, numbers that agree to 15 digits are one level, so that 0.1 + 0.2 is 0.3.
        levels = [int(value) if value.is_integer() else float(f"{value:.15g}") for value in distinct.tolist()]
        return replace(relabelled(Vector.of_labels(Kind.FACTOR, codes, levels), levels), name=self.name)

    def recoded(self, places: Sequence[int], levels: Sequence[Any]) -> "Vector":
        """With level i moved to `places[i]` among new levels, or made missing by -1."""
        codes = self.labels.by_row(np.array(places, np.int32), -1)
        return replace(self, values=codes, missing=codes < 0, levels=tuple(levels), written=None, days=None)


@dataclass(frozen=True, eq=False)
class Coded(Vector):
    """A factor with the contrasts that C() gave it."""

    contrasts: Any = None
    spans_intercept: bool = True


@dataclass(frozen=True, eq=False)
class Basis:
    """Several columns, such as a spline's. `table` is columns × rows."""

    fields: tuple[str, ...]
    table: FloatArray
    missing: BoolArray
    spans_intercept: bool = False

    def __len__(self) -> int:
        return len(self.missing)

    def __getitem__(self, which: Any) -> "Basis":
        return replace(self, table=self.table[:, which], missing=self.missing[which])


def relabelled(vector: Vector, labels: Sequence[Any]) -> Vector:
    """With a new label for each level. Levels that get the same one merge."""
    places = {label: place for place, label in enumerate(dict.fromkeys(labels))}
    return vector.recoded([places[label] for label in labels], list(places))


def typed_dates(vector: Vector, origin: float) -> Vector | None:
    """Text such as '2022-03-01' as days since the origin, unless it is no date or could be read as two."""
    if vector.kind is not Kind.TEXT:
        return None
    readings = list(date_readings(np.array(vector.levels, object)).values())
    if len(readings) < 2 or readings[0] != readings[1]:
        return None
    return Vector.of_numbers(vector.labels.by_row(as_days(readings[0]) - origin, np.nan))


def spelling(label: Any) -> str:
    """A label as R's as.character() writes it."""
    if isinstance(label, bool | np.bool_):
        return "TRUE" if label else "FALSE"
    return f"{label:.15g}" if isinstance(label, float) else str(label)


def as_text(vector: Vector) -> Vector:
    labelled = vector.as_written.categorised()
    return replace(relabelled(labelled, [spelling(level) for level in labelled.levels]), kind=Kind.TEXT)


def in_natural_order(vector: Vector) -> Vector:
    """Text, with its levels as a person would sort them."""
    levels = sorted(vector.levels, key=natural_order)
    places = {level: place for place, level in enumerate(levels)}
    return vector.recoded([places[level] for level in vector.levels], levels)


def alphabetical(texts: Sequence[Any]) -> list[Any] | None:
    """The order that R gives these, or None if it depends on the machine's language."""
    if not all(isinstance(text, str) for text in texts):
        return sorted(texts)
    keys = (str, str.casefold, lambda text: re.sub(r"[\W_]", "", text.casefold()))
    first, *others = (sorted(texts, key=key) for key in keys)
    return first if all(other == first for other in others) and "".join(texts).isascii() else None


def as_vector(value: Any) -> Vector:
    """From a constant, a list or an array. None is R's NA."""
    if isinstance(value, Vector):
        return value
    if isinstance(value, Basis):
        if len(value.fields) > 1:
            raise StepwedgeError("a spline or polynomial is several columns, so it must be a term of its own.")
        return Vector.of_numbers(value.table[0], value.missing)
    if isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and value.ndim <= 1:
        return Vector.of_numbers(value, False)
    is_series = isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1
    series = pd.Series(value if is_series else [value])
    if isinstance(series.dtype, pd.CategoricalDtype):
        kind = Kind.ORDERED if series.cat.ordered else Kind.FACTOR
        return Vector.of_labels(kind, series.cat.codes.to_numpy(np.int32), series.cat.categories.tolist())
    content = pd.api.types.infer_dtype(series)
    if content in ("boolean", "empty") or series.isna().all():
        return Vector.of_logicals(series.to_numpy(float, na_value=np.nan))
    try:
        if content in ("string", "mixed", "mixed-integer") and any(isinstance(each, str) for each in series.unique()):
            codes, levels = pd.factorize(series)
            return as_text(Vector.of_labels(Kind.TEXT, codes, list(levels)))
        return Vector.of_numbers(series.to_numpy(float, na_value=np.nan))
    except (TypeError, ValueError, OverflowError):
        raise StepwedgeError("it is given something that is not a number, text or a column.") from None


def as_list(vector: Vector) -> list[Any]:
    """As Python's own values, with None for what is missing."""
    if not vector.is_numeric:
        return vector.labels.by_row(np.array(vector.levels, object), None).tolist()
    convert: Any = bool if vector.kind is Kind.LOGICAL else lambda x: int(x) if x.is_integer() else x
    return [None if gone else convert(x) for x, gone in zip(vector.values.tolist(), vector.missing)]


def aligned(*values: Any) -> list[Vector]:
    """Vectors that can be combined row by row. R would also repeat a short one, which is nearly always a slip."""
    vectors = [as_vector(value) for value in values]
    lengths = sorted({len(vector) for vector in vectors} - {1})
    if len(lengths) > 1 or 0 in lengths:
        raise StepwedgeError(
            f"it combines {listing(f'{length:,}' for length in lengths)} values, where it needs one for each row or "
            "one for all. To test for any of several values, write x %in% c(...)."
        )
    return vectors


def any_missing(vectors: Sequence[Vector]) -> BoolArray:
    return np.logical_or.reduce(np.broadcast_arrays(*(vector.missing for vector in vectors)))


def one_number(value: Any, argument: str) -> float:
    vector = as_vector(value)
    if len(vector) != 1 or not vector.is_numeric or np.isnan(vector.values[0]):
        raise StepwedgeError(f"{argument}= takes one number.")
    return float(vector.values[0])


def whole(value: Any, argument: str, least: int, most: int) -> int:
    number = one_number(value, argument)
    if not (least <= number <= most and number.is_integer()):
        raise StepwedgeError(f"{argument}= takes a whole number from {least:,} to {most:,}.")
    return int(number)


def is_true(value: Any, argument: str) -> bool:
    vector = as_vector(value)
    if len(vector) != 1 or not vector.is_numeric or vector.values[0] not in (0, 1):
        raise StepwedgeError(f"{argument}= takes TRUE or FALSE.")
    return bool(vector.values[0])
