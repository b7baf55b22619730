"""`stepwedge power`."""

import io
import json
import shlex

import pandas as pd
import pytest
from click.testing import CliRunner

import stepwedge as sw
from stepwedge.cli import main


def run(line):
    return CliRunner().invoke(main, ["power", *shlex.split(line)], catch_exceptions=False)


def test_hussey_and_hughes_example():
    line = "--sequences 6,6,6,6 --n 100 --effect -0.015 --variances cluster=0.000225,residual=0.0475"
    assert json.loads(run(f"{line} --format json").stdout)["tidy"][0]["power"] == pytest.approx(0.61787898)
    assert "--df clusters" in run(line).stdout
    assert "This gives 61.8% power" in " ".join(run(f"{line} --paragraph").stdout.split())


def test_csv_is_the_table_of_sample_size():
    line = (
        "--sequences 2,2 --design factorial --lag 1 --solve n --effect a=0.3,b=0.4 --sd 1 --icc 0.01,0.1 --format csv"
    )
    expected = sw.sample_size(sw.Design.factorial([2, 2], 1), effect={"a": 0.3, "b": 0.4}, sd=1, icc=[0.01, 0.1])
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(run(line).stdout)), expected.tidy())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--cac 0.7 --model hussey_hughes", "--cac would be ignored"),
        ("--lag 2", "--lag does not"),
        ("--cv x", "number"),
    ],
)
def test_refusals(options, message):
    result = run(f"--sequences 3,3 --n 10 --effect 1 --sd 1 --icc 0.1 {options}")
    assert (result.exit_code > 0, result.stdout) == (True, "")
    assert message in result.stderr
