import io
import struct
import zipfile
from datetime import date

import openpyxl
import pandas as pd
import pytest
import xlwt
from odf import opendocument, table, text

from stepwedge import StepwedgeError, StepwedgeWarning

TRIAL = [["ward", "month", "y"], ["007", date(2021, 1, 1), 1.234], [7, date(2021, 2, 1), "2,5"]]


def xlsx(merge=False, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    if merge:
        sheet.merge_cells("A2:A3")
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def edited(content, old, new):
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(saved := io.BytesIO(), "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return saved.getvalue()


def strict(merge=False, **sheets):
    usual = b"schemas.openxmlformats.org/spreadsheetml/2006/main"
    return edited(xlsx(merge, **sheets), usual, b"purl.oclc.org/ooxml/spreadsheetml/main")


def xls(merge=False, **sheets):
    book = xlwt.Workbook()
    for name, rows in sheets.items():
        sheet = book.add_sheet(name, cell_overwrite_ok=True)
        for row, cells in enumerate(rows):
            for column, cell in enumerate(cells):
                sheet.write(row, column, cell, xlwt.easyxf(num_format_str="D/M/YY" if type(cell) is date else None))
    if merge:
        sheet.merge(1, 2, 0, 0)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def ods_cell(value):
    if isinstance(value, date):
        return table.TableCell(valuetype="date", datevalue=value.isoformat())
    if not isinstance(value, str):
        return table.TableCell() if value is None else table.TableCell(valuetype="float", value=value)
    if value.startswith("="):
        return table.TableCell(formula=f"of:{value}")
    cell = table.TableCell(valuetype="string")
    cell.addElement(text.P(text=value))
    return cell


def ods(merge=False, **sheets):
    book = opendocument.OpenDocumentSpreadsheet()
    for name, rows in sheets.items():
        book.spreadsheet.addElement(sheet := table.Table(name=name))
        cells = [list(map(ods_cell, row or [None])) for row in rows]
        if merge:
            cells[1][0].setAttribute("numberrowsspanned", 2)
            cells[2][0] = table.CoveredTableCell()
        for each in cells:
            sheet.addElement(row := table.TableRow())
            for cell in each:
                row.addElement(cell)
    book.write(saved := io.BytesIO())
    return saved.getvalue()


every_format = pytest.mark.parametrize("workbook", [xlsx, strict, xls, ods])


@every_format
def test_the_table_is_found_among_notes_and_titles(read, workbook):
    content = workbook(notes=[["Read me"], ["Twice"]], data=[[], ["Ward study"], *([None, *row] for row in TRIAL)])
    months = [pd.Timestamp(2021, 1, 1), pd.Timestamp(2021, 2, 1)]
    for options in ({}, {"header": 3}):
        assert read(content, **options).to_dict("list") == {"ward": ["007", "7"], "month": months, "y": [1.234, 2.5]}


@every_format
def test_the_choice_of_sheet(read, workbook):
    content = workbook(first=TRIAL, second=TRIAL[:2])
    with pytest.raises(StepwedgeError, match=r"sheet=.*first, second"):
        read(content)
    with pytest.raises(StepwedgeError, match="Did you mean 'second'"):
        read(content, sheet="secnd")
    assert len(read(content, sheet="Second")) == 1


@every_format
def test_merged_cells_fill_their_rows(read, workbook):
    with pytest.warns(StepwedgeWarning, match="A2:A3"):
        assert read(workbook(merge=True, data=TRIAL)).ward.tolist() == ["007", "007"]


@pytest.mark.parametrize(("workbook", "cell"), [(xlsx, "C4"), (ods, "in row 4, column 3")])
def test_a_formula_with_no_value_is_not_read_as_missing(read, workbook, cell):
    with pytest.raises(StepwedgeError, match=f"Cell {cell}.*never calculated"):
        read(workbook(data=[*TRIAL, [8, date(2021, 3, 1), "=C2+1"]]))


def test_a_wrongly_declared_range_loses_no_rows(read):
    assert read(edited(xlsx(data=TRIAL), b'ref="A1:C3"', b'ref="A1:B2"')).shape == (2, 3)


FAR_XLSX = b'<row r="1048576"><c r="XFD1048576"><v>1</v></c></row></sheetData>'
FAR_ODS = (
    b'<table:table-row table:number-rows-repeated="1048572"><table:table-cell/></table:table-row><table:table-row>'
    b'<table:table-cell table:number-columns-repeated="16383"/>'
    b'<table:table-cell office:value-type="float" office:value="1"/></table:table-row></table:table>'
)


@pytest.mark.parametrize("workbook", [xlsx, strict, ods])
def test_a_stray_cell_in_the_far_corner(read, workbook):
    content = edited(edited(workbook(data=TRIAL), b"</sheetData>", FAR_XLSX), b"</table:table>", FAR_ODS)
    with pytest.raises(StepwedgeError, match="row 1,048,576 and column 16,384, but is nearly empty"):
        read(content)


def test_a_huge_range_with_nothing_in_it_is_no_obstacle(read):
    content = edited(xlsx(data=TRIAL), b"A1:C3", b"A1:XFD1048576")
    assert read(edited(content, b"</sheetData>", b'<row r="90000"><c r="XFD90000" s="0"/></row></sheetData>')).size == 6


def test_the_size_limit(read):
    content = bytearray(xlsx(data=TRIAL))
    struct.pack_into("<I", content, content.index(b"PK\1\2") + 24, 2_100_000_000)  # a member's unpacked size
    with pytest.raises(StepwedgeError, match="over 2 GB"):
        read(content)
