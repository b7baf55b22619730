"""Excel workbooks: the choice of a sheet, and its cells."""

import io
import re
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

import pandas as pd

from stepwedge.errors import StepwedgeError, listing, warn
from stepwedge.trial.files.cells import typed
from stepwedge.trial.files.grid import Grid
from stepwedge.trial.files.layout import find_table
from stepwedge.trial.files.options import MAX_UNPACKED, Options, chosen

_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+)(\d+):\1(\d+)"')
_UNCALCULATED = re.compile(rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>')


def _check_archive(data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        # zipfile never unpacks more than a member declares, so the declared sizes can be trusted.
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED:
            raise StepwedgeError("It unpacks to over 2 GB, which is the limit. Save the sheet as CSV.")
        if not any(name.startswith("xl/") and name.endswith(".xml") for name in archive.namelist()):
            raise StepwedgeError("It is a zip archive but no .xlsx workbook. Unpack it, or save it as .xlsx or CSV.")


def _cell(value: Any) -> Any:
    if value is None:
        return ""
    if type(value) is float and value.is_integer() and abs(value) < 1e15:
        return int(value)
    return value if type(value) in (int, float) else str(value).removesuffix(" 00:00:00")


def _rows(sheet: Any) -> Iterator[list[Any]]:
    sheet.reset_dimensions()  # some programs declare too small a range, which would cut the table short
    for row in sheet.iter_rows(values_only=True):
        cells = list(map(_cell, row))
        while cells and cells[-1] == "":
            cells.pop()
        yield cells


def _holds_table(sheet: Any) -> bool:
    filled = (sum(cell != "" for cell in row) for row in _rows(sheet) if row)
    return sheet.sheet_state == "visible" and sum(count > 1 for count in islice(filled, 200)) > 1


def _markup(sheet: Any) -> Iterator[bytes]:
    """The sheet's XML in overlapping pieces, for what openpyxl's streaming reader does not report."""
    with sheet._get_source() as source:
        tail = b""
        while piece := source.read(1 << 22):
            yield tail + piece
            tail = piece[-10_000:]


def _grid(sheet: Any) -> Grid:
    from openpyxl.utils import column_index_from_string

    merged = set()
    for piece in _markup(sheet):
        if b"<f" in piece and (formula := _UNCALCULATED.search(piece)):
            raise StepwedgeError(
                f"Cell {formula[1].decode()} of sheet {sheet.title!r} has a formula that was never calculated. "
                "Open the workbook in a spreadsheet and save it."
            )
        if b"mergeCell" in piece:
            merged.update(_MERGED.findall(piece))
    grid = Grid.of(_rows(sheet))
    ranges = []
    for letters, top, bottom in sorted(merged):
        column = column_index_from_string(letters.decode())
        cells = grid.codes[int(top) - 1 : int(bottom), column - 1 : column]
        cells[1:] = cells[:1]
        ranges.append((b"%s%s:%s%s" % (letters, top, letters, bottom)).decode())
    if ranges:
        warn(f"Cells merged down a column ({listing(ranges, 3)}) gave their value to each of their rows.")
    return grid


def read_workbook(data: bytes, options: Options) -> pd.DataFrame:
    from openpyxl import load_workbook

    _check_archive(data)
    book = load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    likely = [name for name, sheet in sheets.items() if len(sheets) == 1 or _holds_table(sheet)]
    grid = _grid(sheets[chosen("sheet", options.sheet, list(sheets), likely)])
    return typed(find_table(grid, options), options)
