import contextlib
import csv
import io
import re

import click
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stepwedge.cli import main
from stepwedge.cli.output import as_options, write_csv


def written(table):
    with contextlib.redirect_stdout(io.StringIO()) as stream:
        write_csv(table)
    return list(csv.reader(io.StringIO(stream.getvalue(), newline="")))


@pytest.mark.parametrize(
    ("python", "typed"),
    [
        ("Pass cluster=..., one of: a, b.", "Pass --cluster, one of: a, b."),
        ("inflate=True needs more. Use se='kc' or 'kr'.", "--inflate needs more. Use --se kc or 'kr'."),
        ("Try with_inference(se='md').", "Try --se md."),
        ("Pass skip_rows=[2, 3]; see calendar=.", "Pass --skip-rows 2,3; see --calendar."),
        ("control='usual care' is no cluster's; see icc().", "--control 'usual care' is no cluster's; see --show icc."),
        ("Rows that are means (size=).", "Rows that are means (--size)."),
    ],
)
def test_arguments_become_options(python, typed):
    with click.Context(main.commands["fit"]):
        assert as_options(python) == typed


@pytest.mark.parametrize("text", ["bs(log(period), df=3)", "treatment[exposure=2]", "a 'size=3' label", "plateau=3"])
def test_formulas_and_labels_stay_as_they_are(text):
    with click.Context(main.commands["fit"]):
        assert as_options(text) == text


def test_a_csv_keeps_numbers_and_defuses_text():
    found = written(pd.DataFrame({"@name": ["=1+1", "-1", "a-b"], "value": [-1.5, float("nan"), 2]}))
    assert found == [["'@name", "value"], ["'=1+1", "-1.5"], ["-1", ""], ["a-b", "2.0"]]


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.text("=+-@ \t\r\n;,\"'a1", max_size=6))
def test_no_cell_starts_a_formula(text):
    cells = [cell for row in written(pd.DataFrame({"label": [text], "n": [1]})) for cell in row]
    for part in (part for cell in cells for part in re.split("[;\t\r\n]", cell)):
        assert not part.strip().startswith(tuple("=+-@")) or re.fullmatch(r"-\d+", part)
