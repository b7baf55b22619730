"""The samples were written by R and haven: see samples/write.R."""

import sys
from datetime import date
from pathlib import Path

import pandas as pd
import pyreadstat
import pytest

from stepwedge import StepwedgeError, StepwedgeWarning
from stepwedge.trial.time.calendar import read_calendar

SAMPLES = Path(__file__).parent / "samples"
LABELLED = ["trial.dta", "trial.sav", "trial.rds"]


def sample(name):
    return (SAMPLES / name).read_bytes()


def listed(frame):
    return {name: [None if pd.isna(value) else value for value in column] for name, column in frame.items()}


@pytest.mark.parametrize("name", [*LABELLED, "trial.xpt", "trial.sas7bdat.gz"])
def test_every_format_gives_the_same_trial(read, name):
    assert listed(read(sample(name), value_labels=False)) == {
        "ward": ["007", "7", "Zürich", None],
        "month": [pd.Timestamp(2020, 12, 1), pd.Timestamp(2021, 1, 1), None, pd.Timestamp(2021, 2, 1)],
        "arm": [0, 1, 1, None],
        "age": [100, 61, 47, 30],
        "y": [1.5, 99, None, -2],
    }


@pytest.mark.parametrize("name", LABELLED)
def test_value_labels(read, name):
    with pytest.warns(StepwedgeWarning, match="'y'.*99 = Refused.*missing="):
        frame = read(sample(name))
    assert listed(frame)["arm"] == ["None", "Kit", "Kit", None]
    assert list(frame.arm.cat.categories) == ["None", "Kit"]
    for missing in (99, "Refused"):
        assert listed(read(sample(name), missing=[missing]))["y"] == [1.5, None, None, -2]


def test_labelled_codes_are_ordered_only_if_equally_spaced(read, tmp_path):
    labels = {"even": {1: "start", 2: "middle", 3: "end"}, "uneven": {0: "start", 6: "middle", 24: "end"}}
    pd.DataFrame({"even": [3, 1, 2], "uneven": [24, 0, 6]}).to_stata(tmp_path / "a.dta", value_labels=labels)
    frame = read((tmp_path / "a.dta").read_bytes())
    assert (frame.even.cat.ordered, frame.uneven.cat.ordered) == (True, False)


def test_r_classes(read):
    with pytest.raises(StepwedgeError, match=r"table=.*trial, kinds\.$"):
        read(sample("several.rda"))
    frame = read(sample("several.rda"), table="kinds")
    assert listed(frame) == {
        "season": ["winter", None, "autumn"],
        "seen": [pd.Timestamp(2021, 6, 1), None, pd.Timestamp(2021, 7, 1)],
        "done": [True, None, False],
        "count": [1, None, 3],
        "score": [1, None, 3],
    }
    assert frame.season.min() == "winter"
    with pytest.warns(StepwedgeWarning, match="named 'y'"):
        assert listed(read(sample("twice.rds"))) == {"y (1)": [1], "y (2)": [2]}


@pytest.mark.parametrize("name", ["workspace.RData", "workspace_ascii.RData", "workspace_v2.RData"])
def test_a_workspace_gives_up_its_data_frame(read, name):
    with pytest.warns(StepwedgeWarning, match="lists or matrices: pair"):
        assert listed(read(sample(name))) == {
            "down": [3, 2, 1],
            "below": [-1, -2, -3],
            "sorted": [1.5, 2, 3],
            "text": ["0.3", None, "2"],
            "latin": ["Zürich", "a b?", None],
            "scaled": [-1, 0, 1],
        }


@pytest.mark.parametrize("name", ["periods.sav", "periods.xpt", "periods.dta"])
def test_months_weeks_and_quarters(read, name):
    frame = read(sample(name))
    assert frame.month.tolist() == list(pd.to_datetime(["2020-11-01", "2020-12-01", "2021-01-01", "2021-03-01"]))
    assert frame.quarter.tolist() == list(pd.to_datetime(["2020-07-01", "2020-10-01", "2021-01-01", "2021-07-01"]))
    for column in ("month", "quarter", "week"):
        calendar = read_calendar(pd.Index(frame[column]), column)[0]
        assert (calendar.elapsed.tolist(), calendar.doubt) == ([0, 1, 2, 4], None)


def test_days_shown_as_months_are_months(read, tmp_path):
    days = pd.DataFrame({"seen": [22281.0, 22295.0, 22320.0], "year": [2020.0, 2021.0, 2022.0]})
    pyreadstat.write_xport(days, str(tmp_path / "a.xpt"), variable_format={"seen": "MONYY7.", "year": "YEAR4."})
    with pytest.warns(StepwedgeWarning, match="'seen'.*start of its month"):
        frame = read((tmp_path / "a.xpt").read_bytes())
    assert frame.seen.astype(str).tolist() == ["2021-01-01", "2021-01-01", "2021-02-01"]
    assert frame.year.tolist() == [2020, 2021, 2022]


def test_text_in_another_encoding_names_the_option(read):
    content = sample("trial.sav").replace("ü".encode(), "üx".encode("cp1252"))
    with pytest.raises(StepwedgeError, match=r"encoding=.*cp1252"):
        read(content)
    assert read(content, encoding="cp1252", value_labels=False).ward[2] == "Züxrich"


def test_parquet_keeps_a_named_index(read):
    frame = pd.DataFrame({"ward": ["007", "7"], "month": [date(2021, 1, 1), None]}).set_index("ward")
    assert listed(read(frame.to_parquet())) == {"ward": ["007", "7"], "month": [pd.Timestamp(2021, 1, 1), None]}


def test_a_missing_library_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(StepwedgeError, match="pip install pyreadstat"):
        read(sample("trial.sav"))


def test_a_file_that_crashes_readstat_is_refused(read):
    content = bytearray(sample("trial.sav"))
    for place, byte in {308: 180, 641: 127}.items():
        content[place] = byte
    with pytest.raises(StepwedgeError, match="SPSS file but cannot be read"):
        read(content)
