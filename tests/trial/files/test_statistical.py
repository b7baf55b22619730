"""The samples were written by R and haven: see samples/write.R."""

import sys
from datetime import date
from pathlib import Path

import pandas as pd
import pytest

from stepwedge import StepwedgeError, StepwedgeWarning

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
    with pytest.raises(StepwedgeError, match="named 'y'"):
        read(sample("twice.rds"))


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
