"""Generated expressions and formulas, with R's own answers from from_r.R."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import stepwedge as sw
from stepwedge.formula.calculation import Calculation
from stepwedge.formula.expressions import compile_expression
from stepwedge.formula.language.grammar import read_expression
from stepwedge.formula.language.vectors import spelling
from stepwedge.trial.reading import find_roles, read_trial

R = json.loads(Path(os.environ.get("ANSWERS_FROM_R", Path(__file__).parent / "from_r.json")).read_text())


def frame(columns):
    data = pd.DataFrame(columns)
    return data.assign(grade=pd.Categorical(data.grade, ["none", "low", "medium", "high"], ordered=True))


DATA, WIDE = frame(R["data"]), frame(R["wide"])
TRIAL = read_trial(DATA, find_roles(list(DATA), "cluster", "period", "treatment"), covariates=DATA, may_be_missing=DATA)


def cases(kind):
    return pytest.mark.parametrize("case", R[kind], ids=lambda case: case["text"])


def calculated(text):
    return Calculation.of(compile_expression(read_expression(f"I({text})"), tuple(DATA)), TRIAL)


@cases("expressions")
def test_an_expression_has_rs_value_on_all_rows_and_on_one(case):
    calculation = calculated(case["text"])
    expected = np.array(case.get("numbers", case.get("codes")), float)
    for rows in (slice(None), [5], [11, 2]):
        value = calculation.on(TRIAL.rows[rows])
        if "levels" in case:
            assert [spelling(level) for level in value.levels] == case["levels"]
        found = value.values if "numbers" in case else np.where(value.missing, np.nan, value.values + 1)
        assert found == approx(expected[rows], rel=1e-8, abs=1e-9, nan_ok=True)


@cases("bases")
def test_a_basis_has_rs_columns(case):
    calculation, expected = calculated(case["text"]), np.array(case["columns"], float)
    assert calculation.value.table == approx(expected, abs=1e-7, nan_ok=True)
    assert calculation.on(TRIAL.rows[[3]]).table == approx(expected[:, [3]], abs=1e-7, nan_ok=True)


@cases("formulas")
def test_a_formula_is_rs_model(case):
    treatment = "arm" if "arm" in case["text"] else "treatment"
    fit = sw.fit(case["text"], WIDE, treatment=treatment, model="independence")
    rows = fit.augment()
    if len(fit.params) > case["rank"]:  # R's rule for margins can lose a main effect, depending on the terms' order
        assert "which R would leave out" in " ".join(str(fit).split())
        return
    assert (len(rows), len(fit.params)) == (case["rows"], case["rank"])
    assert (rows.residual**2).sum() == approx(case["squares"], rel=1e-7)
    assert fit.predict(rows[:1]).tolist() == approx(rows.fitted[:1].tolist())
