import io

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import stepwedge as sw
from stepwedge.cli import main
from stepwedge.files.missing import is_declared

WARDS = "ward,y\n97,1\n98,99\n99,3\n100,2\n"


def stata(frame):
    frame.to_stata(saved := io.BytesIO(), write_index=False)
    return saved.getvalue()


@pytest.mark.parametrize("code", [999.9, -99.99, 99999999])
@pytest.mark.parametrize("save", [stata, pd.DataFrame.to_parquet])
def test_single_precision(read, save, code):
    content = save(pd.DataFrame({"y": np.float32([1.5, code, 2])}))
    assert read(content, missing=[code]).y.isna().tolist() == [False, True, False]


@pytest.mark.parametrize("cell", ["999.90", "999.90002", "999.900024414062", "999,9", "9.9990e+02"])
@pytest.mark.parametrize("code", [999.9, "999,9"])
def test_however_the_code_is_spelt(read, cell, code):
    assert read(f"ward;y\nA;1\nB;{cell}\n", missing=[code]).y.isna().tolist() == [False, True]


@given(st.integers(-(10**5), 10**5), st.integers(0, 2))
def test_a_code_matches_itself_in_either_precision_and_not_its_neighbours(digits, places):
    values = np.array([digits - 1, digits, digits + 1]) / 10**places
    for stored in (values, values.astype(np.float32), values.astype(np.float32).astype(float)):
        assert is_declared(stored, [str(values[1])]).tolist() == [False, True, False]


def test_codes_in_columns_that_keep_their_spelling(read):
    frame = read("a,b\n1.1,007\n1.10,099\n99.0,012\n", missing={"a": 99, "b": [99]})
    assert frame.isna().to_dict("list") == {"a": [False, False, True], "b": [False, True, False]}


def test_dates_and_categories(read):
    frame = pd.DataFrame({"seen": pd.to_datetime(["2021-03-13", "1900-01-01"]), "dose": pd.Categorical([99.0, 1.0])})
    for content in (frame.to_parquet(), frame.to_csv(index=False, date_format="%d/%m/%Y")):
        found = read(content, missing=["1900-01-01", 99]).isna().to_dict("list")
        assert found == {"seen": [False, True], "dose": [True, False]}


@pytest.mark.parametrize("content", [WARDS, stata(pd.read_csv(io.StringIO(WARDS)))], ids=["text", "stata"])
def test_a_code_that_is_also_an_id(read, content):
    with pytest.warns(sw.StepwedgeWarning, match=r"'ward' lost its 99.*missing=\{'y': \[99\]\}") as caught:
        read(content, missing=[99])
    assert len(caught) == 1
    frame = read(content, missing={"y": [99]})
    assert (frame.ward.tolist(), frame.y.isna().tolist()) == ([97, 98, 99, 100], [False, True, False, False])
    with pytest.raises(sw.StepwedgeError, match=r"'wards', which is not a column\. Did you mean 'ward'"):
        read(content, missing={"wards": [99]})


def test_the_command_line_has_the_same_way_out():
    data = sw.datasets.load("blood_pressure").assign(cluster=lambda d: d.cluster + 90).to_csv(index=False)

    def describe(*flags):
        return CliRunner().invoke(main, ["describe", "-", "--format", "csv", *flags], input=data)

    assert "as in --missing 99 --missing-in y" in describe("--missing", "99").stderr
    assert ",99," in describe("--missing", "99", "--missing-in", "y").stdout
    assert "Give that too" in describe("--missing-in", "y").stderr
