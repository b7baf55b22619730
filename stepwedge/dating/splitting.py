"""Follow-up is cut into pieces that each lie within one period and under one condition."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray, IntArray
from stepwedge.dating.grid import Grid
from stepwedge.errors import StepwedgeError

MAX_PIECES = 5_000_000


@dataclass(frozen=True)
class Pieces:
    """In order of row and then of time. A piece has its last moment, so an event on a boundary is in the earlier."""

    row: IntArray
    begins: FloatArray
    ends: FloatArray
    is_last: BoolArray


def split(entry: FloatArray, exit_: FloatArray, grid: Grid, switches: Sequence[FloatArray]) -> Pieces:
    """At each boundary of the calendar, and at each row's own `switches`. A row that lacks a date stays whole."""
    rows = np.arange(len(entry))
    first, last = np.maximum(grid.period(entry) + 1, 1), grid.period(np.minimum(exit_, grid.end))
    counts = np.nan_to_num(np.maximum(last - first + 1, 0)).astype(np.int64)
    if (total := int(counts.sum()) + len(rows)) > MAX_PIECES and counts.any():
        raise StepwedgeError(
            f"Splitting would make about {total:,} rows, and the limit is {MAX_PIECES:,}. Use end= or a longer length=."
        )
    crossing = np.repeat(rows, counts)
    crossed = first[crossing] + np.arange(len(crossing)) - np.repeat(np.cumsum(counts) - counts, counts)
    row = np.concatenate([crossing, *[rows] * (len(switches) + 1)])
    inner = [np.where(grid.is_outside(each), np.nan, each) for each in switches]
    cut = np.concatenate([grid.begins(crossed), *inner, np.full(len(rows), grid.end)])
    within = (entry[row] < cut) & (cut < exit_[row])
    row, begins = np.r_[rows, row[within]], np.r_[entry, cut[within]]
    order = np.lexsort((begins, row))
    row, begins = row[order], begins[order]
    is_new = np.r_[True, (np.diff(row) != 0) | (np.diff(begins) != 0)]
    row, begins = row[is_new], begins[is_new]
    is_last = np.r_[np.diff(row) != 0, True]
    return Pieces(row, begins, np.where(is_last, exit_[row], np.roll(begins, -1)), is_last)
