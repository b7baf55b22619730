import numpy as np
import pandas as pd
import pytest

import stepwedge as sw
from stepwedge.errors import collected_warnings
from stepwedge.trial.reading import find_roles, read_trial

ROWS = np.arange(240)
TRIAL = pd.DataFrame({"cluster": ROWS % 8, "period": ROWS // 48 + 1}).eval("treatment = period > cluster % 4 + 1")
MONTHS = ["2021-04-01", "2021-05-01", "2021-06-01", "2021-07-01", "2021-08-01"]


def said(data, **options):
    """The warnings, each of which must also be a note."""
    with collected_warnings() as messages:
        roles = find_roles(list(data), "cluster", "period", "treatment")
        trial = read_trial(data, roles, outcomes=["y"] if "y" in data else [], **options)
    assert set(messages) <= set(trial.notes)
    return " ".join(messages)


def starting(values, *first):
    return np.concatenate([first, values[len(first) :]])


PRESSURES = np.random.default_rng(0).normal(140, 20, len(ROWS)).round()


@pytest.mark.parametrize(
    ("y", "words"),
    [
        *((starting(PRESSURES, code), f"{code} in 1 row") for code in (999, 9999, 999.9, 888, -99, -9, -999)),
        (starting(PRESSURES / 5, 99.9).astype(np.float32), "99.9 in 1 row"),
        (starting(PRESSURES, 999, 998, -9, np.nan), "999, 998, -9 in 3 rows"),
        (starting(PRESSURES, 999).astype(str), "999 in 1 row"),
        (starting(ROWS % 2, 9), "9 in 1 row"),
        (starting(ROWS % 60 + 18, 99, 99, 99), "99 in 3 rows"),
        (np.where(ROWS % 8, PRESSURES, 999), "999 in 30 rows"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_an_undeclared_code(y, words):
    assert f"'y' has {words}" in said(TRIAL.assign(y=y))


def test_only_columns_that_are_used_are_looked_at():
    data = TRIAL.assign(y=PRESSURES, x=starting(PRESSURES, 999))
    assert not said(data) and "'x' has 999" in said(data, covariates=["x"])
    assert "999" in str(sw.fit("y ~ treatment + x + C(period)", data))


@pytest.mark.parametrize("y", [ROWS % 10, ROWS % 100, ROWS % 3 - 1, ROWS % 19 - 9, 3 ** (ROWS % 3), ROWS * 0 + 99])
def test_the_end_of_a_scale_is_no_code(y):
    assert not said(TRIAL.assign(y=y))


@pytest.mark.parametrize(
    "draw",
    [
        lambda random: random.negative_binomial(0.5, random.uniform(0.01, 0.5), len(ROWS)),
        lambda random: random.lognormal(random.uniform(1, 6), 1.5, len(ROWS)).round(),
        lambda random: random.lognormal(3.5, 0.6, 8).round()[ROWS % 8],
    ],
    ids=["counts", "costs", "beds"],
)
def test_skewed_data_pass(draw):
    random = np.random.default_rng(1)
    assert not any(said(TRIAL.assign(y=draw(random))) for _ in range(200))


def dated(labels, first=None):
    periods = np.array(labels, object)[TRIAL.period - 1]
    return TRIAL.assign(period=periods if first is None else starting(periods, first))


@pytest.mark.parametrize(
    ("labels", "slip"),
    [
        *((MONTHS, slip) for slip in ("2012-04-01", "2020-04-01", "2022-04-01", "1900-01-01")),
        (pd.date_range("2021-04-01", periods=5, freq="7D").strftime("%d/%m/%Y"), "01/04/2012"),
        (["2021Q1", "2021Q2", "2021Q3", "2021Q4", "2022Q1"], "2012Q1"),
        (range(2015, 2020), 2051),
        (range(1, 6), 99),
    ],
)
def test_one_mistyped_period(labels, slip):
    assert f"has {slip} in 1 row" in said(dated(labels, slip))


def test_a_whole_period_with_last_years_date():
    months = ["2020-10-01", "2020-11-01", "2020-12-01", "2020-01-01", "2021-02-01"]
    data = dated(months).assign(treatment=0)
    assert "has 2020-01-01 in 48 rows" in said(data)
    assert not said(data, calendar=sorted(months))


@pytest.mark.parametrize(
    "labels",
    [
        MONTHS,
        ["2020-04-01", *MONTHS[:4]],
        [*MONTHS[:4], "2022-04-01"],
        ["2020-01-01", "2020-02-01", "2020-03-01", "2020-10-01", "2020-11-01"],
        [0, 1, 2, 3, 12],
    ],
)
def test_baselines_pauses_and_follow_ups_pass(labels):
    assert not said(dated(labels))


def test_outcomes_with_no_cluster():
    cluster = TRIAL.cluster.mask(TRIAL.cluster == 7)
    assert "no value of 'cluster' in 30 rows" in said(TRIAL.assign(cluster=cluster, y=PRESSURES))
    assert not said(TRIAL.assign(cluster=cluster, y=cluster))


@pytest.mark.parametrize(
    ("ids", "alike"),
    [(["1", "1.0"], True), (["St Mary's", "St. Marys"], True), (["Zürich", "Zurich"], True), (["1-11", "11-1"], False)],
)
def test_cluster_ids_that_may_be_one(ids, alike):
    found = said(TRIAL.assign(cluster=np.array([*ids, *"cdefgh"])[TRIAL.cluster]))
    assert all(repr(each) in found for each in ids) if alike else not found
