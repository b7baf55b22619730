"""Excel's .xlsx workbooks. openpyxl reads these, as it tells an error such as #DIV/0! from an empty cell."""

import io
import re
import zipfile
from collections.abc import Iterator
from typing import Any

import pandas as pd

from stepwedge.files.cells import typed
from stepwedge.files.layout import find_table
from stepwedge.files.options import Options, chosen
from stepwedge.files.sheets import Merged, holds_table, sheet_grid, uncalculated

_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+)(\d+):\1(\d+)"')
_UNCALCULATED = re.compile(rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>')
_STRICT = b"purl.oclc.org/ooxml/spreadsheetml"


def is_xlsx(data: bytes) -> bool:
    """Whether a zipped workbook is one that openpyxl reads, and not .ods, .xlsb or Excel's "strict" form."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        books = [name for name in archive.namelist() if re.fullmatch(r"xl/workbook\w*\.xml", name)]
        return bool(books) and _STRICT not in archive.read(books[0])


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs declare too small a range, which would cut the table short
    return sheet.iter_rows(values_only=True)


def _markup(sheet: Any) -> Iterator[bytes]:
    """The sheet's XML in overlapping pieces, for what openpyxl's streaming reader does not report."""
    with sheet._get_source() as source:
        tail = b""
        while piece := source.read(1 << 22):
            yield tail + piece
            tail = piece[-10_000:]


def _merged(sheet: Any) -> set[Merged]:
    """The cells that are merged down a column. The same pass refuses a formula that has no value."""
    from openpyxl.utils import column_index_from_string

    merged = set()
    for piece in _markup(sheet):
        if b"<f" in piece and (formula := _UNCALCULATED.search(piece)):
            raise uncalculated(formula[1].decode(), sheet.title)
        for letters, top, bottom in _MERGED.findall(piece) if b"mergeCell" in piece else ():
            column = column_index_from_string(letters.decode()) - 1
            merged.add(((int(top) - 1, column), (int(bottom) - 1, column)))
    return merged


def read_xlsx(data: bytes, options: Options) -> pd.DataFrame:
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    likely = [
        name
        for name, sheet in sheets.items()
        if len(sheets) == 1 or (sheet.sheet_state == "visible" and holds_table(_rows(sheet)))
    ]
    sheet = sheets[chosen("sheet", options.sheet, list(sheets), likely)]
    return typed(find_table(sheet_grid(_rows(sheet), _merged(sheet)), options), options)
