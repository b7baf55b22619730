"""The workbooks that python-calamine reads: .xls, .xlsb, .ods and strict .xlsx."""

import io
import re
import subprocess
import zipfile
from collections.abc import Iterator
from typing import IO, Any
from xml.etree import ElementTree

import pandas as pd

from stepwedge.errors import StepwedgeError
from stepwedge.files.cells import typed
from stepwedge.files.layout import find_table
from stepwedge.files.libraries import read_apart
from stepwedge.files.options import Options, chosen
from stepwedge.files.sheets import Merged, holds_table, nearly_empty, sheet_grid, uncalculated
from stepwedge.files.xlsx import check_range, markup, sheet_parts

OLD_OFFICE = b"\xd0\xcf\x11\xe0"

_CALAMINE = """
import python_calamine as calamine
try:
    with open(source, "rb") as file:
        book = calamine.CalamineWorkbook.from_filelike(file)
except calamine.PasswordError:
    result = None
else:
    result = {}
    for about in book.sheets_metadata:
        if about.typ == calamine.SheetTypeEnum.WorkSheet:
            sheet = book.get_sheet_by_name(about.name)
            visible = about.visible == calamine.SheetVisibleEnum.Visible
            result[about.name] = visible, sheet.to_python(skip_empty_area=False), sheet.merged_cell_ranges or []
"""
_TABLE, _OFFICE = (f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("table", "office"))
_MOST_ODS_CELLS = 10**8  # in a sheet's range, above which calamine gives up
_MERGED = re.compile(rb'number-rows-spanned="(?!1")')


def _is_merged_or_formula(piece: bytes) -> bool:
    return b":formula=" in piece or bool(_MERGED.search(piece))


def _ods_cells(content: IO[bytes], title: str | None) -> Iterator[tuple[int, int, dict[str, str]]]:
    """The row, column and attributes of each cell of a sheet, or with no `title` of every sheet."""
    row, inside = 0, False
    for event, element in ElementTree.iterparse(content, ("start", "end")):
        if event == "start" and element.tag == f"{_TABLE}table":
            row, inside = 0, title in (None, element.get(f"{_TABLE}name"))
        elif event == "end" and element.tag == f"{_TABLE}table-row":
            if inside:
                column = 0
                for cell in element:
                    yield row, column, cell.attrib
                    column += int(cell.get(f"{_TABLE}number-columns-repeated", 1))
                row += int(element.get(f"{_TABLE}number-rows-repeated", 1))
            element.clear()


def _ods_merged(archive: zipfile.ZipFile, title: str) -> list[Merged]:
    """Calamine tells of neither the merged cells of an .ods file nor its formulas, which must have values."""
    if "content.xml" not in archive.namelist() or not any(map(_is_merged_or_formula, markup(archive, "content.xml"))):
        return []
    merged = []
    for row, column, cell in _ods_cells(archive.open("content.xml"), title):
        if f"{_TABLE}formula" in cell and f"{_OFFICE}value-type" not in cell:
            raise uncalculated(f"in row {row + 1}, column {column + 1}", title)
        rows, columns = (int(cell.get(f"{_TABLE}number-{way}-spanned", 1)) for way in ("rows", "columns"))
        if rows > 1:
            merged.append(((row, column), (row + rows - 1, column + columns - 1)))
    return merged


def _check_ods_range(archive: zipfile.ZipFile | None) -> None:
    """Calamine does not say when it gave up because of a stray cell far from the table."""
    if archive and "content.xml" in archive.namelist():
        rows = columns = 0
        for row, column, cell in _ods_cells(archive.open("content.xml"), None):
            if f"{_OFFICE}value-type" in cell:
                rows, columns = max(rows, row + 1), max(columns, column + 1)
        if rows * columns > _MOST_ODS_CELLS:
            raise nearly_empty("A sheet", rows, columns)


def read_spreadsheet(data: bytes, options: Options) -> pd.DataFrame:
    archive = None if data.startswith(OLD_OFFICE) else zipfile.ZipFile(io.BytesIO(data))
    if archive:
        for name, part in sheet_parts(archive).items():
            check_range(markup(archive, part), name)
    try:
        sheets: dict[str, Any] | None = read_apart(_CALAMINE, data)
    except (subprocess.CalledProcessError, MemoryError):
        _check_ods_range(archive)
        raise
    if sheets is None:
        raise StepwedgeError("It has a password. Open it in a spreadsheet, and save a copy without one.")
    likely = [
        name for name, (visible, rows, _) in sheets.items() if len(sheets) == 1 or (visible and holds_table(rows))
    ]
    title = chosen("sheet", options.sheet, list(sheets), likely)
    _, rows, merged = sheets[title]
    grid = sheet_grid(rows, [*merged, *(_ods_merged(archive, title) if archive else ())])
    del sheets, rows  # they are several times the size of the grid
    return typed(find_table(grid, options), options)
