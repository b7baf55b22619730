"""The quick ways to split and to type a text file give what the careful ways give."""

import csv
import io
import math
import random
import warnings
from decimal import Decimal

import numpy as np
import pytest

import stepwedge as sw
from stepwedge.files import fields, measurements, numerals, stamps, text
from stepwedge.trial.time.dates import date_readings

KINDS = [
    lambda draw: str(draw.randrange(3)),
    lambda draw: f"{draw.randrange(200):03}",
    lambda draw: str(draw.randrange(10**14, 10**17)),
    lambda draw: repr(draw.gauss(0, 1) * 10 ** draw.randrange(-6, 6)),
    lambda draw: repr(draw.gauss(0, 1)),
    lambda draw: repr(draw.uniform(0, 99)),
    lambda draw: f"{draw.gauss(0, 1):.15g}".replace(".", ","),
    lambda draw: f"{draw.randrange(1, 99) / 64:.{draw.choice([6, 6, 7])}f}",
    lambda draw: f"{draw.uniform(1, 1.3):.{draw.randrange(4)}f}",
    lambda draw: f"{draw.gauss(0, 9):.3f}".replace(".", ","),
    lambda draw: f"{draw.randrange(3000):,}",
    lambda draw: f"{draw.randrange(1, 13)}.{draw.randrange(2019, 2022)}",
    lambda draw: f"{draw.randrange(1, 15):02}/{draw.randrange(1, 13):02}/2021",
    lambda draw: f"2021-{draw.randrange(1, 13):02}-{draw.randrange(1, 30):02}",
    lambda draw: f"1999-03-04 10:{draw.randrange(60):02}:{draw.randrange(60):02}",
    lambda draw: draw.choice(["Leeds", "Zürich", "Zu\u0308rich", " Leeds ", "St Mary's, West", '5" tall', "a\nb"]),
    lambda draw: f"{draw.randrange(1, 14)}/{draw.randrange(1, 3)}/21 {draw.randrange(25)}:30{draw.choice(['', ' PM'])}",
    lambda draw: f"2021-01-{draw.randrange(1, 32):02} {draw.randrange(24):02}:{draw.randrange(60):02}",
    lambda draw: draw.choice(["US", "GB", "FR", "NA"]),
    lambda draw: draw.choice(["true", "FALSE"]),
    lambda draw: "a long note " * draw.randrange(8) + draw.choice("xy"),
]
ODD = ["", "", "NA", ".", "-", "?", "missing", "#DIV/0!", "-99", "Total", "inf", "1e3", "1E3", "+1", "-0", "1.", ".5"]
ODD += ["1_0", "1e", "−1", "１", "\u200b1", " ", "c0", "1e999", "x,;\t,;\t,;\t\ny", "YY21-01-01", "2121-01-01", "\r"]
OPTIONS = [{"missing": [-99, 1]}, {"decimal": ","}, {"decimal": "."}, {"day_first": True}, {"skip_rows": [2, 5]}]


def random_file(draw, most_rows=30):
    """The bytes of a table with some of the faults that files have, and options to read it with."""
    separator, rate = draw.choice(",,,;;\t| "), draw.choice([0, 0, 0.01, 0.1])
    kinds, odd = draw.choices(KINDS, k=draw.randrange(2, 5)), draw.sample(ODD, 2)
    rows = [[draw.choice([f"c{place}"] * 20 + ["c0", ""]) for place in range(len(kinds))]]
    for _ in range(draw.randrange(1, most_rows)):
        rows.append([draw.choice(odd) if draw.random() < rate else kind(draw) for kind in kinds])
    for extra in ([], ["A note"], rows[0], [""] * len(kinds), ["Total", *rows[-1][1:]], [*rows[-1], "1"]):
        if draw.random() < 0.08:
            rows.insert(draw.choice([0, len(rows), draw.randrange(len(rows))]), extra)
    ending, quoting = draw.choice(["\n"] * 5 + ["\r\n"] * 4 + ["\r"]), draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    csv.writer(saved := io.StringIO(), delimiter=separator, lineterminator=ending, quoting=quoting).writerows(rows)
    content = saved.getvalue().removesuffix(draw.choice(["", ending]))
    if draw.random() < 0.2:
        place = draw.randrange(len(content))
        content = content[:place] + draw.choice(['"', " ", "\0", "\ufeff", "\n", separator]) + content[place:]
    options = draw.choice([{}] * 8 + [{"separator": separator}, {"header": 1}, *OPTIONS])
    return content.encode(), separator, options


def outcome(path, options):
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        try:
            frame = sw.read(path, **options)
        except sw.StepwedgeError as error:
            return str(error)
    columns = [(name, repr(column.dtype), repr(column.tolist())) for name, column in frame.items()]
    return columns, repr(frame.index), [str(note.message) for note in notes]


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(fields, "_PIECE", 61)
    monkeypatch.setattr(fields, "_ROWS", 7)
    monkeypatch.setattr(fields, "_FEWEST_MEASURED", 1)


def test_fields_are_those_of_the_csv_module():
    draw, regular = random.Random(1), 0
    for _ in range(600):
        separator = draw.choice(", ")
        content = "".join(draw.choices(["a", "1", '"a"', '""', '"', ",", ",", "\n", "\r\n", " "], k=draw.randrange(9)))
        if grid := fields.regular_grid(content.encode(), separator):
            regular += 1
            rows = csv.reader(io.StringIO(content, newline=""), delimiter=separator, skipinitialspace=True, strict=True)
            found = [grid.row(row)[:width] for row, width in enumerate(grid.widths)]
            assert found == [[field.strip() for field in row] for row in rows], repr(content)
    assert regular > 150


def test_the_quick_ways_give_the_same_table_warnings_and_refusals(tmp_path, monkeypatch):
    draw, tables = random.Random(2), 0
    for _ in range(60):
        content, _, options = random_file(draw)
        (path := tmp_path / "trial").write_bytes(content)
        quick = outcome(path, options)
        with monkeypatch.context() as careful:
            careful.setattr(text, "regular_grid", lambda *given: None)
            careful.setattr(numerals, "_plain", lambda given: {})
            careful.setattr(stamps, "_in_iso_form", lambda given: None)
            careful.setattr(stamps, "_by_day_and_time", lambda given: {})
            assert outcome(path, options) == quick, content
        tables += not isinstance(quick, str)
    assert tables > 25


def test_measurements_are_the_floats_that_python_reads():
    draw = random.Random(3)
    numbers = [draw.gauss(0, 1) * 10 ** draw.randrange(-4, 12) for _ in range(3000)]
    halfway = [Decimal(number) + Decimal(math.ulp(number)) / 2 for number in numbers]
    texts = [f"{number:.{draw.randrange(14, 21)}g}" for number in numbers + halfway]
    others = [
        "1.234",
        "11.2020",
        "2.00000",
        "1.2.34567",
        "1-2.34567",
        "1.23456e7",
        "1,23456",
        "",
        "-",
        "9" * 19 + ".12345",
    ]
    found = measurements.measured(np.array(texts + others, "S32").view(np.uint64).reshape(-1, 4), ".")
    is_read = ~np.isnan(found[: len(texts)])
    assert is_read.mean() > 0.5 and np.isnan(found[len(texts) :]).all()
    assert np.array_equal(found[: len(texts)][is_read], np.array(list(map(float, texts)))[is_read])


def test_a_total_of_measurements_is_noticed(read):
    with pytest.warns(sw.StepwedgeWarning, match="sum of the rows"):
        read("ward,y\nA,1.00001\nB,2.00002\nC,4.00004\n,7.00007\n")


def test_fields_that_share_a_key_are_kept_apart(monkeypatch):
    monkeypatch.setattr(fields, "_MIXER", np.uint64(0))
    grid = fields.regular_grid(b"Leeds General\nYork District\nLeeds General\n", ",")
    assert grid.cells[grid.codes[:, 0]].tolist() == ["Leeds General", "York District", "Leeds General"]


@pytest.mark.parametrize("last", ["2021-02-30", "2021-02", "0021-02-03", "2021-02-03 25:00:00", "YY21-02-03"])
def test_one_cell_that_is_no_date_leaves_the_column_as_text(read, last):
    assert not date_readings(np.array([last], object))
    assert read(f"day,y\n2021-01-01,1\n{last},2\n").day.tolist() == ["2021-01-01", last]
