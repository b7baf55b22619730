"""The reference cases. Each names its source: R (through peers.R), a dense calculation or a publication."""

import json
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stepwedge as sw
from tests.data import load

HERE = Path(__file__).parent
CASES = json.loads((HERE / "cases.json").read_text())


def run(case):
    data = load(case["trial"]) if case["trial"] else pd.DataFrame()
    before = data.copy()
    result = eval(case["code"], {"sw": sw, "np": np, "pd": pd, "stats": stats, "files": HERE / "files", "data": data})
    assert data.equals(before)
    return result


def compare(result, expected):
    for call, rows in expected.items():
        table = eval(f"result.{call}", {"result": result})
        for term, columns in rows.items():
            row = table[table.term == term] if term else table
            for column, (value, tolerance) in columns.items():
                assert abs(float(row[column].item()) - value) <= tolerance, (call, term, column)


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['topic']}/{case['name']}")
def test_case(case):
    """With `may_refuse`, a refusal will do in place of the answer, and of the warning if it has the same words."""
    refusal = ""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            compare(run(case), case.get("expect", {}))
        except sw.StepwedgeError as error:
            refusal = str(error)
    if not case.get("may_refuse"):
        assert bool(refusal) == ("raises" in case), refusal
        assert all(re.search(pattern, refusal, re.IGNORECASE) for pattern in case.get("raises", []))
    said = " ".join(str(each.message) for each in caught if each.category is sw.StepwedgeWarning)
    said += refusal if case.get("may_refuse") else ""
    assert all(re.search(pattern, said, re.IGNORECASE) for pattern in case.get("warns", []))
    assert [each for each in caught if not issubclass(each.category, (sw.StepwedgeWarning, DeprecationWarning))] == []
