import inspect
import json
from pathlib import Path

import pytest

import stepwedge as sw
from stepwedge.cli import main


def test_every_argument_is_an_option():
    options = {each.name for each in main.commands["describe"].params}
    assert set(inspect.signature(sw.describe).parameters) - {"data"} <= options


def test_text_is_the_summary(run):
    assert run("describe blood_pressure.csv").stdout == f"{sw.describe(sw.datasets.load('blood_pressure'))}\n"


def test_json_without_an_outcome_is_strict(run):
    found = json.loads(run("describe falls.csv --format json").stdout, parse_constant=pytest.fail)
    assert list(found) == ["tidy", "sequences", "periods", "notes"]
    assert found["tidy"][0] == {"sequence": 1, "cluster": 1, "period": 1, "condition": "control", "n": 1, "mean": None}


def test_a_label_cannot_become_a_formula_and_notes_name_options(run):
    data = sw.datasets.load("falls").query("cluster != 1 or period != 2")
    data.assign(cluster=data.cluster.map("=A{}".format)).to_csv("odd.csv", index=False)
    result = run("describe odd.csv --outcome falls --format csv")
    assert "1,'=A" in result.stdout
    assert ",=" not in result.stdout
    assert "began in cluster =A1; see --start." in result.stderr


def test_table_1_and_the_flow(run):
    data = sw.datasets.load("blood_pressure")
    age = data.query("treatment == 0").age
    assert f"{age.mean():.1f} ({age.std():.1f})" in run("describe blood_pressure.csv --baseline age,sex").stdout
    line = "describe blood_pressure.csv --baseline age --baseline sex --by sequence --show flow --format json"
    found = json.loads(run(line).stdout, parse_constant=pytest.fail)
    assert [(row["variable"], row["sequence"]) for row in found["baseline"][3:5]] == [("age", 4), ("sex", 1)]
    assert sum(row["analysed"] for row in found["flow"]) == len(data)
    assert "--baseline" in run("describe blood_pressure.csv --by sequence", 1).stderr
    assert "two tables" in run("describe blood_pressure.csv --baseline age --show flow", 1).stderr


@pytest.mark.parametrize("command", ["describe comma.csv", "fit comma.csv 'y ~ treatment + C(period)' --report r.html"])
def test_a_columns_name_may_have_a_comma(run, command):
    sw.datasets.load("blood_pressure").rename(columns={"age": "age, years"}).to_csv("comma.csv", index=False)
    printed = run(f"{command} --baseline 'age, years'" + " --reps 19" * ("fit" in command)).stdout
    assert "age, years" in (Path("r.html").read_text() if "fit" in command else printed)
