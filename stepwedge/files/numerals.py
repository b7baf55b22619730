"""Cells as numbers under each decimal mark, and whether a number would lose something of their spelling."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stepwedge._arrays import Array, BoolArray, FloatArray

# Ids that no number can spell: 007, or more digits than a number keeps.
_PADDED, _TOO_LONG = re.compile(r"\x000\d"), re.compile(r"\x00-?\d{16,}(?![\d.e])")
_NO_MEANING = re.compile(r"\.0*$|^-(?=0\.?0*$)")  # the .0 of 1.0, and the sign that rounding leaves on −0
# No numbering scheme has -1.5 or 1e-3, so beside those 1.5 and 1.50 are one measurement.
_MEASURED = re.compile(r"-\d*\.\d*[1-9]|e[-+]")
_MONTH_YEAR = re.compile(r"(0?[1-9]|1[0-2])\.(19|20)\d\d")
_YEAR_MONTH = re.compile(r"(19|20)\d\d\.(0?[1-9]|1[0-2])")


def are_months(cells: Iterable[object]) -> bool:
    return all(type(cell) is str and _MONTH_YEAR.fullmatch(cell) for cell in cells)


@dataclass(frozen=True)
class Numerals:
    """A column's distinct cells, as Python spells numbers and as those numbers."""

    spelt: Array
    numbers: FloatArray

    def without(self, lost: BoolArray) -> "Numerals":
        return Numerals(self.spelt[~lost], self.numbers[~lost]) if lost.any() else self

    def _is_round(self) -> BoolArray:
        return self.numbers == np.floor(self.numbers)

    def _are_digits(self) -> bool:
        """Whether none has a point or an exponent, or is infinite."""
        return bool(self._is_round().all()) and not any(map("".join(self.spelt.tolist()).__contains__, ".en"))

    def are_ids(self) -> bool:
        joined = "\0".join(["", *self.spelt[self._is_round()].tolist()])
        return bool((self._are_digits() and _PADDED.search(joined)) or _TOO_LONG.search(joined))

    def need_spelling(self) -> bool:
        """Whether the numbers lose what an id or a period needs: 1.1 beside 1.10, or the 0 of 11.2020 or 2020.10."""
        if are_months(self.spelt) or all(map(_YEAR_MONTH.fullmatch, self.spelt)):
            return any(text.endswith("0") for text in self.spelt)
        ordered = np.sort(self.numbers)
        repeated = np.unique(ordered[1:][ordered[1:] == ordered[:-1]])
        if not len(repeated) or _MEASURED.search("\0".join(self.spelt.tolist())):
            return False
        spellings = self.spelt[pd.Index(self.numbers).isin(repeated)]
        return len(repeated) < len({_NO_MEANING.sub("", text) for text in spellings})

    def values(self) -> Array:
        """The numbers, as integers if all are whole."""
        is_whole = self._is_round().all() and abs(self.numbers).max(initial=0) < 1e15
        return self.numbers.astype(np.int64) if is_whole or self._are_digits() else self.numbers


def _number_pattern(mark: str, groups: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{groups} '’]\d{{3}})+|[1-9]\d?(?:[{groups}]\d\d)+[{groups}]\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?|inf|infinity)", re.ASCII)


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_PYTHON_SPELLING = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}
_SAMPLE = 20


def _plain(cells: Array) -> dict[str, Numerals]:
    """Readings of text that has only digits, signs, e and one kind of mark: there, `float` has our own grammar."""
    with suppress(TypeError, ValueError):
        joined = "\0".join(cells.tolist())
        marks = joined.encode().translate(None, b"0123456789+-e\0")
        if not marks:
            return dict.fromkeys(_NUMBERS, Numerals(cells, cells.astype(float)))
        if not marks.strip(b"."):
            return {".": Numerals(cells, cells.astype(float))}
        if not marks.strip(b","):
            spelt = np.fromiter(joined.replace(",", ".").split("\0"), object, len(cells))
            return {",": Numerals(spelt, spelt.astype(float))}
    return {}


def _normalised(texts: Array) -> list[str]:
    joined = unicodedata.normalize("NFKC", "\0".join(texts.tolist())).replace("−", "-").lower()
    return joined.split("\0") if len(texts) else []


def _is_text(cells: Array) -> BoolArray:
    return np.fromiter(map(type, cells), object, len(cells)) == np.array(str, object)


def _reading(cells: Array, mark: str) -> Numerals | None:
    is_text = _is_text(cells)
    texts = _normalised(cells[is_text])
    if not all(map(_NUMBERS[mark].fullmatch, texts)):
        return None
    spelt = cells.copy()
    spelt[is_text] = "\0".join(texts).translate(_PYTHON_SPELLING[mark]).split("\0")[: len(texts)]
    spelt = np.fromiter(map(str, spelt), object, len(spelt))
    return Numerals(spelt, spelt.astype(float))


def number_readings(cells: Array) -> dict[str, Numerals]:
    """The cells as numbers, under each decimal mark with which all of them are numbers."""
    marks = [mark for mark in _NUMBERS if len(cells) <= _SAMPLE or _reading(cells[:_SAMPLE], mark)]
    plain = _plain(cells) if marks else {}
    return {mark: found for mark in marks if (found := plain.get(mark) or _reading(cells, mark))}
