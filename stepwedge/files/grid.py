"""A sheet or a text file as a rectangle of cells, before any of them is understood."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import Array, BoolArray, IntArray
from stepwedge.errors import StepwedgeError

_BATCH = 5_000
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\u200b\u200e\u200f\ufeff]")


def cleaned(texts: Iterable[str]) -> list[str]:
    """Each text without outer spaces or invisible marks, and with its accents composed."""
    joined = "\0".join(texts)
    if not joined.isascii() or "\x1b" in joined:
        joined = unicodedata.normalize("NFC", _INVISIBLE.sub("", joined))
    return list(map(str.strip, joined.split("\0")))


def check_shape(widths: IntArray) -> None:
    """Refuse rows so uneven that their rectangle would be large and nearly empty."""
    widest = widths.max(initial=0)
    if len(widths) * widest > 20 * widths.sum() + 10**8:
        raise StepwedgeError(f"Row {widths.argmax() + 1} has {widest:,} cells, far more than the rest. Remove it.")


@dataclass(frozen=True)
class Grid:
    """Each cell is a code for one of `cells`. Equal cells of a column share one, so no value is looked at twice.

    Code 0 is the empty cell. Cells are text, or a workbook's numbers. Only a text file has a `separator`.
    """

    codes: IntArray
    cells: Array
    widths: IntArray
    separator: str | None

    @classmethod
    def of(cls, rows: Iterable[Sequence[Any]], separator: str | None = None) -> "Grid":
        rows = iter(rows)
        lengths: list[int] = []
        batches, distinct, count = [np.zeros(0, np.int32)], [np.array([""], object)], 1
        while batch := list(islice(rows, _BATCH)):
            lengths.extend(map(len, batch))
            codes, cells = pd.factorize(np.fromiter(chain.from_iterable(batch), object))
            batches.append((codes + count).astype(np.int32))
            distinct.append(cells)
            count += len(cells)
        raw, cells = pd.factorize(np.concatenate(distinct))
        is_text = np.fromiter(map(type, cells), object) == np.array(str, object)
        cells[is_text] = cleaned(cells[is_text])
        clean, cells = pd.factorize(cells)
        flat, widths = clean[raw].astype(np.int32)[np.concatenate(batches)], np.array(lengths, np.intp)
        check_shape(widths)
        widest = widths.max(initial=0)
        codes = np.zeros((len(widths), widest), np.int32)
        codes[np.arange(widest) < widths[:, None]] = flat
        return cls(codes, cells, widths, separator)

    def row(self, row: int) -> list[str]:
        return [str(cell) for cell in self.cells[self.codes[row]]]

    def quote(self, row: int) -> str:
        """'row 3 (a, b)', counting from 1 as a spreadsheet does."""
        text = ", ".join(filter(None, self.row(row)))
        return f"row {row + 1} ({text[:60]}{'...' if len(text) > 60 else ''})"

    def spelt_as(self, codes: IntArray) -> IntArray:
        """Every code, in any column, for the same cells as these."""
        return np.flatnonzero(np.fromiter(map(set(self.cells[codes]).__contains__, self.cells), bool))

    def rows_with(self, codes: IntArray) -> BoolArray:
        """Which rows have any of these codes."""
        is_wanted = np.zeros(len(self.cells), bool)
        is_wanted[codes] = True
        return np.asarray(is_wanted[self.codes].any(axis=1))

    def containing(self, *parts: str) -> list[IntArray]:
        """For each part, the codes of the cells whose text has it in lower case."""
        found: list[list[int]] = [[] for _ in parts]
        for start in range(0, len(self.cells), _BATCH):
            cells = self.cells[start : start + _BATCH].tolist()
            if not self.separator:
                cells = [cell if type(cell) is str else "" for cell in cells]
            joined = "".join(cells).lower()
            for part, codes in zip(parts, found):
                if part in joined:
                    codes += [code for code, cell in enumerate(cells, start) if part in cell.lower()]
        return [np.array(codes, np.intp) for codes in found]

    def matches(self, pattern: re.Pattern[str], codes: IntArray) -> BoolArray:
        """Which of these cells match in full."""
        inverse, used = pd.factorize(codes.ravel())
        found = np.fromiter(map(bool, map(pattern.fullmatch, map(str, self.cells[used]))), bool, len(used))
        return found[inverse].reshape(codes.shape)
