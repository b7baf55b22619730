"""The values that the caller has declared to mean missing."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from stepwedge._arrays import Array, BoolArray, FloatArray
from stepwedge.errors import StepwedgeError, listing, suggestion, warn
from stepwedge.trial.table import fold

# 999.9 is 999.90002 once it has been in single precision, and 999.89990 in SAS's four bytes, which keep 20 bits.
_SHORT_STORAGE = 2.0**-20
# A comma before three digits may separate thousands, so 9,999 matches only where it is typed so.
_NUMBER = re.compile(r"(?i)[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|\d+,(?!\d{3}$)\d+|inf|infinity)", re.ASCII)
_DATE = re.compile(r"\d{4}-\d\d-\d\d( 00:00:00)?", re.ASCII)


@dataclass(frozen=True)
class Missing:
    """`missing=` as text: the values for every column, or those for each column that it names."""

    everywhere: frozenset[str]
    by_column: Mapping[str, frozenset[str]]

    def of(self, column: str) -> frozenset[str]:
        return self.everywhere.union(*(texts for name, texts in self.by_column.items() if fold(name) == fold(column)))

    def check_columns(self, columns: Sequence[str]) -> None:
        for name in self.by_column:
            if fold(name) not in map(fold, columns):
                way_out = suggestion(name, columns) or f" The columns are: {listing(columns, 30)}."
                raise StepwedgeError(f"Missing values were given for {name!r}, which is not a column.{way_out}")

    def flag_ordinary(self, column: str, taken: Iterable[float], others: FloatArray) -> None:
        """Warn where a code for every column took what looks like one more id or measurement."""
        codes = sorted(set(taken))
        if not codes or not self.everywhere or len(distinct := np.unique(others[np.isfinite(others)])) < 2:
            return
        for code in codes:
            if abs(distinct - code).min() <= np.diff(distinct).max() and not code < 0 <= distinct[0]:
                warn(
                    f"Column {column!r} lost its {code:.7g} to missing=, though its other values run from "
                    f"{distinct[0]:.7g} to {distinct[-1]:.7g}. If it is real there, name the columns in which it "
                    f"means missing, as in missing={{'y': [{code:.7g}]}}."
                )


def declared_numbers(texts: Iterable[str]) -> list[float]:
    return [float(text.replace(",", ".")) for text in texts if _NUMBER.fullmatch(text)]


def is_declared(values: Array, texts: Collection[str]) -> BoolArray:
    """Which numbers or dates are among the declared values, however they were stored."""
    found = np.zeros(len(values), bool)
    if values.dtype.kind == "M":
        for text in filter(_DATE.fullmatch, texts):
            with suppress(ValueError):
                found |= values == np.datetime64(text)
        return found
    for code in declared_numbers(texts):
        if code % 1 > 0:
            found |= abs(values - code) <= _SHORT_STORAGE * abs(code)
        else:
            found |= values == (np.float32(code) if values.dtype == np.float32 else code)
    return found
