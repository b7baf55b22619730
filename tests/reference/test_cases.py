"""The reference cases. Each names its source: R (through peers.R), a dense calculation or a publication."""

import json
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stepwedge as sw
from tests.data import load

CASES = {case["name"]: case for case in json.loads((Path(__file__).parent / "cases.json").read_text())}
DISPUTED = {
    "tiny_units": "lmerTest's numerical Hessian fails at this scale; see test_degrees_of_freedom_do_not_depend_on_units"
}


def parameters():
    for name, case in CASES.items():
        marks = [pytest.mark.xfail(reason=DISPUTED[name], strict=True)] if name in DISPUTED else []
        yield pytest.param(case, id=f"{case['topic']}/{name}", marks=marks)


def run(case):
    data = load(case["trial"]) if case["trial"] else pd.DataFrame()
    before = data.copy()
    result = eval(case["code"], {"sw": sw, "np": np, "pd": pd, "data": data})
    assert data.equals(before)
    return result


@pytest.mark.parametrize("case", list(parameters()))
def test_case(case):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if "raises" in case:
            with pytest.raises(sw.StepwedgeError) as refusal:
                run(case)
            assert all(re.search(pattern, str(refusal.value), re.IGNORECASE) for pattern in case["raises"])
        else:
            result = run(case)
            for call, rows in case.get("expect", {}).items():
                table = eval(f"result.{call}", {"result": result})
                for term, columns in rows.items():
                    row = table[table.term == term] if term else table
                    for column, (value, tolerance) in columns.items():
                        assert abs(float(row[column].item()) - value) <= tolerance, (call, term, column)
    said = " ".join(str(each.message) for each in caught if each.category is sw.StepwedgeWarning)
    assert all(re.search(pattern, said, re.IGNORECASE) for pattern in case.get("warns", []))
    assert [each for each in caught if not issubclass(each.category, (sw.StepwedgeWarning, DeprecationWarning))] == []


def test_degrees_of_freedom_do_not_depend_on_units():
    """`tiny_units` is `hussey_hughes` with y times 1e-6, which cannot change a t statistic or its distribution.

    Yet lmerTest gives 57.9 degrees of freedom for the one and 3,079.5 for the other. This holds the small-scale fit to
    lmerTest's own figures at the original scale; tests/inference/test_satterthwaite.py derives them densely.
    """
    row = run(CASES["tiny_units"]).effect().iloc[0]
    for column, (value, tolerance) in CASES["hussey_hughes"]["expect"]["tidy()"]["treatment"].items():
        unit = 1 if column in ("df", "p_value") else 1e-6
        assert row[column] / unit == pytest.approx(value, abs=tolerance)
