"""Programs written for a release still run, and what it stored still opens. `check.py` has the details."""

import pickle

import pandas as pd
import pytest
from click.testing import CliRunner

import stepwedge as sw
from stepwedge.cli import main
from tests.released import check
from tests.released.check import HERE, breaks

# The stored objects hold tables of pandas 3, which an older pandas cannot open.
IS_OLDER_PANDAS = int(pd.__version__.partition(".")[0]) < 3


def in_this_process(*words):
    result = CliRunner().invoke(main, words, input=sw.datasets.load("blood_pressure").to_csv(index=False))
    assert result.exit_code == 0, result.stderr
    return result.stdout


@pytest.mark.parametrize("record", sorted(HERE.glob("*/release.json")), ids=lambda path: path.parent.name)
def test_nothing_that_was_released_has_broken(record, monkeypatch):
    monkeypatch.setattr(check, "command", in_this_process)
    found = list(breaks(record.parent))
    assert found
    assert [each for each in found if each and not (IS_OLDER_PANDAS and each.startswith("unpickled "))] == []


@pytest.mark.skipif(IS_OLDER_PANDAS, reason="pickled with pandas 3")
def test_a_description_and_a_summary_still_open():
    """Pickled at 5dcbd98, as {"description": sw.describe(...), "text": its summary, "table": its tidy() as a dict}."""
    stored = pickle.loads((HERE / "description.pickle").read_bytes())
    assert stored["description"].summary() == stored["text"]
    assert stored["description"].tidy().to_dict("list") == stored["table"]
