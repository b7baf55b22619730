import io
import re

import numpy as np
import pandas as pd
import pytest

import stepwedge as sw
from tests.data import random_trial

FORMULA = "y ~ treatment + C(period)"


@pytest.fixture
def data(run):
    table = random_trial(1).assign(y=lambda d: d.y.mask(d.age > 1))
    table.to_csv("holes.csv", index=False)
    return table


def assert_prints(result, pooled):
    assert np.allclose(pd.read_csv(io.StringIO(result.stdout)).iloc[:, 1:], pooled.tidy().iloc[:, 1:])


def test_impute_is_the_python_calls(run, data):
    options = "--impute 3 --auxiliary age --shift intervention=1 --seed 5 --impute-model nested_exchangeable"
    result = run(f"fit holes.csv '{FORMULA}' --method gee --engine native --format csv {options}")
    tables = sw.impute(f"{FORMULA} + age", data, 3, 5, {"intervention": 1}, model="nested_exchangeable")
    assert_prints(result, sw.pool([sw.fit(FORMULA, table, method="gee", engine="native") for table in tables]))
    assert f"In {data.y.isna().sum()} of the {len(data)} analysed rows" in result.stderr


def test_a_labelled_outcome_can_be_imputed_as_binary_and_fitted_as_linear(run, data):
    data.assign(y=data.event.map({0: "no", 1: "yes"}).where(data.y.notna())).to_csv("holes.csv", index=False)
    line = f"fit holes.csv '{FORMULA}' --engine native --show effect --impute 2 --seed 1"
    assert "--impute-family" in run(line, status=1).stderr
    assert "binomial distribution" in run(f"{line} --impute-family binomial").stderr


def test_pool_takes_several_files_or_one_that_stacks_them(run, data):
    tables = [data.fillna({"y": value}) for value in (0, 1)]
    for number, table in enumerate(tables):
        table.to_csv(f"{number}.csv", index=False)
    pd.concat([data, *tables], keys=range(3), names=[".imp", ".id"]).to_csv("long.csv")
    pooled = sw.pool([sw.fit(FORMULA, table, engine="native") for table in tables])
    for files in ("0.csv 1.csv", "--imputation .imp long.csv"):
        assert_prints(run(f"pool {files} '{FORMULA}' --engine native --format csv"), pooled)


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("fit --shift 0", "--shift goes with --impute"),
        ("fit --impute 1", "--impute 1 must be"),
        ("fit --impute 2 --permutation-test", "--permutation-test"),
        ("fit --impute 2 --show checks", "--show checks is for a single fit"),
        ("fit --impute 2 --engine native --auxiliary agee", "--auxiliary.*agee"),
        ("pool", "--imputation"),
    ],
)
def test_refusals(run, data, line, named):
    assert re.search(named, run(f"{line} holes.csv '{FORMULA}'", status=1).stderr)
