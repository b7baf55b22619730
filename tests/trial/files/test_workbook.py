import io
import struct
import zipfile
from datetime import date

import openpyxl
import pandas as pd
import pytest

from stepwedge import StepwedgeError, StepwedgeWarning

TRIAL = [["ward", "month", "y"], ["007", date(2021, 1, 1), 1.234], [7, date(2021, 2, 1), "2,5"]]


def workbook(merge=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    if merge:
        sheet.merge_cells(merge)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def test_the_table_is_found_among_notes_and_titles(read):
    frame = read(workbook(notes=[["Read me"], ["Twice"]], data=[["Ward study"], [], *([None, *row] for row in TRIAL)]))
    months = [pd.Timestamp(2021, 1, 1), pd.Timestamp(2021, 2, 1)]
    assert frame.to_dict("list") == {"ward": ["007", "7"], "month": months, "y": [1.234, 2.5]}


def test_the_choice_of_sheet(read):
    content = workbook(first=TRIAL, second=TRIAL[:2])
    with pytest.raises(StepwedgeError, match=r"sheet=.*first, second"):
        read(content)
    with pytest.raises(StepwedgeError, match="Did you mean 'second'"):
        read(content, sheet="secnd")
    assert len(read(content, sheet="Second")) == 1


def test_merged_cells_fill_their_rows(read):
    with pytest.warns(StepwedgeWarning, match="A2:A3"):
        assert read(workbook(merge="A2:A3", data=TRIAL)).ward.tolist() == ["007", "007"]


def test_a_formula_with_no_value_is_not_read_as_missing(read):
    with pytest.raises(StepwedgeError, match=r"Cell C4.*never calculated"):
        read(workbook(data=[*TRIAL, [8, date(2021, 3, 1), "=C2+1"]]))


def test_a_wrongly_declared_range_loses_no_rows(read):
    with zipfile.ZipFile(io.BytesIO(workbook(data=TRIAL))) as old, zipfile.ZipFile(saved := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'ref="A1:C3"', b'ref="A1:B2"'))
    assert read(saved.getvalue()).shape == (2, 3)


def test_the_size_limit(read):
    content = bytearray(workbook(data=TRIAL))
    struct.pack_into("<I", content, content.index(b"PK\1\2") + 24, 2_100_000_000)  # a member's unpacked size
    with pytest.raises(StepwedgeError, match="over 2 GB"):
        read(content)
