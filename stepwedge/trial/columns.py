"""One column, however it was typed, becomes numbers or labels."""

import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import Array, BoolArray, FloatArray, IntArray, renumbered
from stepwedge.errors import StepwedgeError, listing, warn
from stepwedge.trial.table import fold, in_formula

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE | re.ASCII)
_WITH_UNIT = re.compile(r"(?P<before>[^\w\s<>≤≥#+-]?) ?[+-]?\d[\d.,]* ?(?P<after>[^\d<>≤≥+]*)")
_SAMPLE = 512  # rows


@dataclass(frozen=True)
class Labels:
    """A code for each row, -1 where it is missing, and the label of each code."""

    codes: IntArray
    levels: tuple[Any, ...]
    declared: bool = False  # the user made it a categorical, so its order and its nature stand

    def __getitem__(self, rows: Any) -> "Labels":
        return replace(self, codes=self.codes[rows])

    def __len__(self) -> int:
        return len(self.codes)

    def by_row(self, per_level: Any, missing: Any) -> Array:
        """A value for each row from a value for each level."""
        return np.append(per_level, np.array(missing, np.asarray(per_level).dtype))[self.codes]

    def used(self) -> "Labels":
        """Without the levels that no row has."""
        # Mostly there are none, which a few rows show.
        if np.bincount(self.codes[:: len(self.codes) // _SAMPLE + 1] + 1, minlength=len(self.levels) + 1)[1:].all():
            return self
        codes, kept = renumbered(np.concatenate([self.codes + 1, np.zeros(1, self.codes.dtype)]), len(self.levels) + 1)
        return replace(self, codes=codes[:-1] - 1, levels=tuple(self.levels[code - 1] for code in kept[1:]))


Column = FloatArray | Labels


def is_missing(column: Column) -> BoolArray:
    return column.codes < 0 if isinstance(column, Labels) else np.isnan(column)


def label_text(value: Any) -> str:
    """A label as it is printed, with 3.0 as '3'."""
    return str(_plain(value))


def quoted_label(value: Any) -> str:
    """A label in a message: text has quotation marks, and a date has no midnight."""
    value = _plain(value)
    return repr(str(value)) if isinstance(value, str) else str(value).removesuffix(" 00:00:00")


def _plain(value: Any) -> Any:
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, Decimal):
        value = float(value)
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 1e15 else value


def natural_order(label: Any) -> tuple[Any, ...]:
    text = str(label)
    if _NUMBER.fullmatch(text):
        return 0, float(text), text
    parts = re.split(r"(\d{1,18})", text.casefold())
    return 1, [int(part) if index % 2 else part for index, part in enumerate(parts)], text


def read_labels(values: Any, name: str, *, keep_case: bool = False, most: int | None = None) -> Labels:
    """Distinct values in their natural order, with spellings that differ only as `fold` allows merged."""
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        codes = pd.Categorical(values).codes.astype(np.int32)
        return _merge_spellings(Labels(codes, tuple(dtype.categories), declared=True), name, keep_case)
    if isinstance(dtype, np.dtype) and dtype.kind == "i" and len(values):
        array = np.asarray(values)
        low, high = int(array.min()), int(array.max())
        if high - low < 2**31 - 1:
            codes, used = renumbered(np.subtract(array, low, dtype=np.int64).astype(np.int32), high - low + 1)
            return Labels(codes, tuple((used.astype(np.int64) + low).tolist()))
    is_dates = getattr(dtype, "kind", "") == "M"
    try:
        codes, distinct = pd.factorize(values, sort=is_dates)
    except (TypeError, NotImplementedError):
        raise StepwedgeError(f"Column {name!r} holds lists or other containers. Give it one value a row.") from None
    if most is not None and len(distinct) > 10 * most:  # tenfold, as spellings may yet be merged
        raise StepwedgeError(f"Column {name!r} has {len(distinct):,} different values, and the limit here is {most:,}.")
    labels = Labels(codes.astype(np.int32), tuple(distinct))
    return labels if is_dates else _merge_spellings(labels, name, keep_case)


def _merge_spellings(raw: Labels, name: str, keep_case: bool) -> Labels:
    labels = [_plain(level) for level in raw.levels]
    if any(isinstance(label, str) for label in labels):
        labels = [str(label) for label in labels]
    keys = [(each.strip() if keep_case else fold(each)) if isinstance(each, str) else each for each in labels]
    spellings: dict[Any, list[int]] = {}
    for code, key in enumerate(keys):
        if key != "" and key == key:
            spellings.setdefault(key, []).append(code)
    groups = list(spellings.values())
    if merged := [group for group in groups if len({labels[code] for code in group}) > 1]:
        counts = np.bincount(raw.codes + 1, minlength=len(labels) + 1)[1:]
        for group in merged:
            group.sort(key=lambda code: (-counts[code], labels[code]))
        examples = listing(sorted(" = ".join(repr(labels[code]) for code in group) for group in merged), 3)
        warn(
            f"Labels in {name!r} that differ only in letter case, spacing or a full stop were read as one: {examples}."
        )
    if not raw.declared:
        groups.sort(key=lambda group: natural_order(labels[group[0]]))
    recode = np.full(len(labels) + 1, -1, np.int32)
    for new, group in enumerate(groups):
        recode[group] = new
    levels = [labels[group[0]] for group in groups]
    return Labels(recode[raw.codes], tuple(x.strip() if isinstance(x, str) else x for x in levels), raw.declared)


def read_column(series: pd.Series, name: str) -> Column:
    """Numbers where the column's type says so, and otherwise labels."""
    if series.dtype.kind in "biuf":
        return series.to_numpy(float, na_value=np.nan) if series.dtype != float else series.to_numpy()
    return read_labels(series, name)


def level_numbers(labels: Labels) -> FloatArray:
    """The number that each level spells, or NaN."""
    return np.array(
        [float(x) if isinstance(x, numbers.Real) or _NUMBER.fullmatch(str(x)) else np.nan for x in labels.levels]
    )


def as_variable(column: Column, name: str) -> Column:
    """The column as a formula sees it outside C(): text that is all numbers is numbers, however each is spelt."""
    if not isinstance(column, Labels) or column.declared:
        return column
    values = level_numbers(column)
    numeric = ~np.isnan(values)
    if numeric.all():
        return column.by_row(values, np.nan)
    others = [level for level, is_number in zip(column.levels, numeric) if not is_number]
    as_categories = f"a covariate can also be C({in_formula(name)}), as categories"
    if not isinstance(others[0], str):
        raise StepwedgeError(
            f"Column {name!r} holds dates or other objects, such as {quoted_label(others[0])}. "
            f"Turn it into numbers; {as_categories}."
        )
    if column.by_row(numeric, False).mean() > 0.5 or numeric.mean() > 0.5 or all(map(_is_local_number, others)):
        raise StepwedgeError(
            f"Column {name!r} is numbers but for values such as {others[0]!r}. "
            f"Replace those with plain numbers, such as 1234.5, or with missing values; {as_categories}."
        )
    return column


def _is_local_number(text: str) -> bool:
    """'1,5', '1,200' and '12%' are numbers to their author, and would be a silent mistake as categories."""
    return bool(re.fullmatch(r"[+-]?\d[\d.,]*\s?%?", text))


def are_amounts(labels: Sequence[Any]) -> bool:
    """Whether they are all numbers with one unit, as '$12.50' or '71 kg' is."""
    units = {
        match and (match["before"], match["after"].rstrip("s")) for match in map(_WITH_UNIT.fullmatch, map(str, labels))
    }
    return len(units) == 1 and None not in units
