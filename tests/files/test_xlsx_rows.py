"""The quick reader of a sheet gives openpyxl's values, or leaves the sheet to it."""

import datetime as dt
import io
import zipfile

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stepwedge as sw
from stepwedge.files import xlsx_rows

SHEET = "xl/worksheets/sheet1.xml"
VALUES = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-(10**17), 10**17),
    st.floats(-1e300, 1e300),
    st.sampled_from(["#DIV/0!", " a ", "<c r=&", "é\n中", "007", "_x005F_", dt.time(3, 4), dt.timedelta(hours=30)]),
    st.datetimes(dt.datetime(1905, 1, 1), dt.datetime(2100, 1, 1)),
)


def saved(rows, old=b"", new=b""):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(plain := io.BytesIO())
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(changed := io.BytesIO(), "w") as target:
        assert old in source.read(SHEET)
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new) if name == SHEET else source.read(name))
    return changed


def cells(rows):
    return {(i, j): (type(x), x) for i, row in enumerate(rows) for j, x in enumerate(row) if x is not None}


@settings(max_examples=15)
@given(st.lists(st.lists(VALUES, max_size=30), min_size=1, max_size=8).map(lambda rows: [["a"], *rows]))
def test_it_has_openpyxls_values(rows):
    book = openpyxl.load_workbook(file := saved(rows), read_only=True, data_only=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(xlsx_rows, "_PIECE", 700)
        found = cells(xlsx_rows.quick_rows(zipfile.ZipFile(file), SHEET, book.epoch))
    assert found == cells(book.active.iter_rows(values_only=True))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b'<c r="B2"', b"<c"),
        (b'<row r="2"', b"<row"),
        (b"<v>2</v>", b"<v><![CDATA[2]]></v>"),
        (b'<row r="3"', b'<!-- <row r="3"><c r="A3"><v>9</v></c></row> --><row r="3"'),
    ],
)
def test_an_unusual_sheet_is_read_all_the_same(old, new, tmp_path):
    file = saved([["a", "b"], [1, 2], [3, 4]], old, new)
    with pytest.raises(xlsx_rows.Unusual):
        list(xlsx_rows.quick_rows(zipfile.ZipFile(file), SHEET, dt.datetime(1899, 12, 30)))
    (path := tmp_path / "a.xlsx").write_bytes(file.getvalue())
    assert sw.read(path).to_numpy().tolist() == [[1, 2], [3, 4]]


def test_shared_strings_in_runs_are_whole():
    """Excel shares its strings, which openpyxl need not."""
    file = saved([["a"], [1]], b'<c r="A2" t="n"><v>1</v></c>', b'<c r="A2" t="s"><v>1</v></c>')
    items = "<si><t>a</t></si><si><r><t>in_x005F_ </t></r><r><t>two &amp;</t></r><rPh><t>guide</t></rPh></si>"
    with zipfile.ZipFile(file) as source, zipfile.ZipFile(changed := io.BytesIO(), "w") as target:
        for name in set(source.namelist()) - {"xl/sharedStrings.xml"}:
            target.writestr(name, source.read(name))
        target.writestr("xl/sharedStrings.xml", f'<sst xmlns="urn:any">{items}</sst>')
    rows = xlsx_rows.quick_rows(zipfile.ZipFile(changed), SHEET, dt.datetime(1899, 12, 30))
    assert list(rows) == [["a"], ["in_ two &"]]
