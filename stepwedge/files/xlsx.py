"""Excel's .xlsx workbooks. openpyxl reads these, as it tells an error such as #DIV/0! from an empty cell."""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterable, Iterator
from typing import IO, Any
from xml.etree import ElementTree

import pandas as pd

from stepwedge.files.cells import typed
from stepwedge.files.layout import find_table
from stepwedge.files.options import Options, chosen
from stepwedge.files.sheets import Merged, holds_table, nearly_empty, sheet_grid, uncalculated
from stepwedge.files.xlsx_rows import Unusual, quick_rows

_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+)(\d+):\1(\d+)"')
_UNCALCULATED = re.compile(rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>')
_FAR_COLUMN = re.compile(rb'c r="([A-Z]{2,3})\d+"[^>/]*><(?!/)')
_LAST_ROW = re.compile(rb'(?s).*c r="[A-Z]+(\d+)"[^>/]*><(?!/)')
_BEYOND_EXCEL = re.compile(rb'row r="(\d{8,})"')
_MOST_EMPTY = 2 * 10**8  # cells in a sheet's range, beyond 20 for each that has a value
_STRICT = b"purl.oclc.org/ooxml/spreadsheetml"


def _books(archive: zipfile.ZipFile) -> list[str]:
    return [name for name in archive.namelist() if re.fullmatch(r"xl/workbook\w*\.xml", name)]


def sheet_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """The member of the archive that holds each sheet, by the sheet's name. Empty unless it is an .xlsx workbook."""
    parts = {}
    for book in _books(archive)[:1]:
        links = ElementTree.fromstring(archive.read(f"xl/_rels/{posixpath.basename(book)}.rels"))
        targets = {link.get("Id"): posixpath.join("/xl", link.get("Target", "")) for link in links}
        for sheet in ElementTree.fromstring(archive.read(book)).iterfind("{*}sheets/{*}sheet"):
            link = next((value for name, value in sheet.items() if name.endswith("}id")), None)
            if (part := posixpath.normpath(targets.get(link, "/")).lstrip("/")) in archive.namelist():
                parts[sheet.attrib["name"]] = part
    return parts


def is_xlsx(file: IO[bytes]) -> bool:
    """Whether a zipped workbook is one that openpyxl reads, and not .ods, .xlsb or Excel's "strict" form."""
    with zipfile.ZipFile(file) as archive:
        books = _books(archive)
        return bool(books) and _STRICT not in archive.read(books[0])


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs declare too small a range, which would cut the table short
    return sheet.iter_rows(values_only=True)


def markup(archive: zipfile.ZipFile, part: str) -> Iterator[bytes]:
    """A member's XML in overlapping pieces, for what the libraries' readers do not report."""
    with archive.open(part) as source:
        tail = b""
        while piece := source.read(1 << 22):
            yield tail + piece
            tail = piece[-10_000:]


def check_range(pieces: Iterable[bytes], title: str) -> None:
    """Refuse a sheet whose values lie so far apart that the cells between would fill the memory.

    The range that a sheet declares is often wrong, so this goes by where its values are.
    """
    from openpyxl.utils import column_index_from_string

    rows, columns, values = 0, 26, 0
    for piece in pieces:
        if last := _BEYOND_EXCEL.search(piece) or _LAST_ROW.match(piece):
            rows = max(rows, int(last[1]))
        far = (column_index_from_string(letters.decode()) for letters in set(_FAR_COLUMN.findall(piece)))
        columns, values = max([columns, *far]), values + piece.count(b"c>")
    if rows * columns > 20 * values + _MOST_EMPTY:
        raise nearly_empty(f"Sheet {title!r}", rows, columns if columns > 26 else None)


def _merged(pieces: Iterable[bytes], title: str) -> set[Merged]:
    """The cells that are merged down a column. The same pass refuses a formula that has no value."""
    from openpyxl.utils import column_index_from_string

    merged = set()
    for piece in pieces:
        if b"<f" in piece and (formula := _UNCALCULATED.search(piece)):
            raise uncalculated(formula[1].decode(), title)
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
    title = chosen("sheet", options.sheet, list(sheets), likely)
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        part = sheet_parts(archive)[title]
        check_range(markup(archive, part), title)
        merged = _merged(markup(archive, part), title)
        try:
            grid = sheet_grid(quick_rows(archive, part, book.epoch), merged)
        except Unusual:
            grid = sheet_grid(_rows(sheets[title]), merged)
    return typed(find_table(grid, options), options)
