import pandas as pd
import pytest
from pytest import approx

import stepwedge as sw
from tests.data import random_trial

FORMULA = "y ~ treatment + C(period)"
LONG = random_trial(0, periods=4).groupby(["cluster", "period", "treatment"], as_index=False).y.mean()


def widened(outcome, treatment=None):
    wide = LONG[LONG.treatment == 1].groupby("cluster").period.min().rename("start").to_frame().assign(q1=1, q2=2)
    for period, rows in LONG.set_index("cluster").groupby("period"):
        names = {"n": period, "month": ["jan", "feb", "mar", "apr"][period - 1]}
        wide[outcome.format(**names)] = rows.y
        if treatment:
            wide[treatment.format(**names)] = rows.treatment
    return wide.reset_index()


@pytest.mark.parametrize(
    "names",
    [
        ["y{n}"],
        ["y_0{n}"],
        ["{n}"],
        ["y.{n}", "treatment{n}"],
        ["Y {n}", "Treatment {n}"],
        ["y_month_{n}", "treatment_month_{n}"],
        ["y_{month}", "treatment_{month}"],
        ["y_2021-0{n}", "treatment_2021-0{n}"],
        ["t{n}_y", "t{n}_treatment"],
    ],
    ids=str,
)
def test_the_line_that_reshapes_a_wide_table_works(names):
    scope = {"pd": pd, "data": widened(*names)}
    with pytest.raises(sw.StepwedgeError, match="wide form") as refusal:
        sw.fit(FORMULA, scope["data"])
    exec(str(refusal.value).partition("Run: ")[2], scope)
    assert sw.fit(FORMULA, scope["data"]).effect().estimate[0] == approx(sw.fit(FORMULA, LONG).effect().estimate[0])


def test_a_missing_period_is_told_so_too():
    with pytest.raises(sw.StepwedgeError, match=r"wide form.*jan 2021.*needs its treatment.*var_name='month'"):
        sw.describe(widened("{month} 2021"), period="month")


def test_numbered_columns_of_a_long_table_are_not_wide_form():
    with pytest.raises(sw.StepwedgeError, match=r"Did you mean 'y.'\?$"):
        sw.fit(FORMULA, LONG.rename(columns={"y": "y1"}).assign(y2=0, y3=0))
