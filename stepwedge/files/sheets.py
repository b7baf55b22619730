"""A sheet's rows become a grid, whichever library read them."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

from stepwedge.errors import StepwedgeError, listing, warn
from stepwedge.files.grid import Grid

Merged = tuple[tuple[int, int], tuple[int, int]]  # the first and the last cell, as (row, column) from 0


def _cell(value: Any) -> Any:
    if value is None:
        return ""
    if type(value) is float and value.is_integer() and abs(value) < 1e15:
        return int(value)
    return value if type(value) in (int, float) else str(value).removesuffix(" 00:00:00")


def _trimmed(rows: Iterable[Sequence[Any]]) -> Iterator[list[Any]]:
    for row in rows:
        cells = list(map(_cell, row))
        while cells and cells[-1] == "":
            cells.pop()
        yield cells


def holds_table(rows: Iterable[Sequence[Any]]) -> bool:
    filled = (sum(cell != "" for cell in row) for row in _trimmed(filter(None, rows)) if row)
    return sum(count > 1 for count in islice(filled, 200)) > 1


def uncalculated(cell: str, title: str) -> StepwedgeError:
    return StepwedgeError(
        f"Cell {cell} of sheet {title!r} has a formula that was never calculated. "
        "Open the workbook in a spreadsheet and save it."
    )


def nearly_empty(sheet: str, rows: int, columns: int | None) -> StepwedgeError:
    across = f" and column {columns:,}" if columns else ""
    return StepwedgeError(
        f"{sheet} reaches to row {rows:,}{across}, but is nearly empty. "
        "Delete the cells that lie outside its table, or copy the table to a new workbook."
    )


def sheet_grid(rows: Iterable[Sequence[Any]], merged: Iterable[Merged]) -> Grid:
    """Cells that are merged down one column give their value to each of their rows."""
    from openpyxl.utils import get_column_letter

    grid, ranges = Grid.of(_trimmed(rows)), []
    for (top, column), (bottom, last) in sorted(merged):
        if column == last:
            cells = grid.codes[top : bottom + 1, column : column + 1]
            cells[1:] = cells[:1]
            letter = get_column_letter(column + 1)
            ranges.append(f"{letter}{top + 1}:{letter}{bottom + 1}")
    if ranges:
        warn(f"Cells merged down a column ({listing(ranges, 3)}) gave their value to each of their rows.")
    return grid
