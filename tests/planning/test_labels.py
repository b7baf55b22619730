"""Labels are matched, never positions."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stepwedge as sw

pytestmark = pytest.mark.filterwarnings("error::stepwedge.StepwedgeWarning")

SITES = [f"site{number}" for number in (1, 2, 3, 10, 11, 20)]
MATRIX = np.repeat([[0, 1, 1, 1], [0, 0, 1, 1], [0, 0, 0, 1]], 2, axis=0)
SIZES = np.array([[40, 9, 3, 7], [2, 30, 5, 5], [8, 2, 2, 60], [3, 4, 25, 6], [9, 9, 1, 2], [50, 4, 4, 12]])
RISKS = np.array([0.1, 0.2, 0.5, 0.3])
MONTHS = pd.date_range("2020-11-01", periods=4, freq="MS")
PERIODS = [
    [1, 2, 3, 4],
    [0, 1, 2, 3],
    [2018, 2020, 2022, 2024],
    ["P8", "P9", "P10", "P11"],
    ["Nov 2020", "Dec 2020", "Jan 2021", "Feb 2021"],
    list(MONTHS),
    list(MONTHS.date),
    list(MONTHS.to_period()),
]
INPUTS = {"effect": 0.5, "family": "binomial", "icc": 0.1, "decay": 0.7}


def dense(sizes=SIZES, risks=RISKS):
    """The standard error by GEE on the cell means."""
    information = 0
    for treated, n in zip(MATRIX, np.broadcast_to(sizes, MATRIX.shape)):
        seen, mean = np.flatnonzero(n), 1 / (1 + (1 / risks - 1) * np.exp(-0.5 * treated))
        x = (np.column_stack([treated, np.eye(4)]) * np.sqrt(mean * (1 - mean))[:, None])[seen]
        information += x.T @ np.linalg.solve(0.1 * 0.7 ** np.abs(seen[:, None] - seen) + np.diag(0.9 / n[seen]), x)
    return pytest.approx(np.sqrt(np.linalg.pinv(information)[0, 0]))


def error(design, n, baseline=RISKS):
    return sw.power(design, n=n, baseline=baseline, **INPUTS).tidy().std_error[0]


def table(values, periods=PERIODS[0], clusters=SITES):
    return pd.DataFrame(values, clusters, periods)


def cells(periods=PERIODS[0], clusters=SITES):
    index = pd.MultiIndex.from_product([clusters, periods], names=["cluster", "period"])
    columns = {"treatment": MATRIX.ravel(), "n": SIZES.ravel(), "risk": np.tile(RISKS, 6)}
    return pd.DataFrame(columns, index).reset_index()


NAMED, PLAIN = sw.Design.from_data(cells()), sw.Design.stepped([2, 2, 2])


@settings(max_examples=60)
@given(
    st.sampled_from(PERIODS),
    st.sampled_from([SITES, [4, 2, 6, 1, 3, 5], [3, 0, 1, 5, 4, 2], [101, 7, 1.5, 2, 30, 4]]),
    st.permutations(range(6)),
    st.permutations(range(4)),
    st.booleans(),
)
def test_the_order_of_a_labelled_table_changes_nothing(periods, clusters, rows, columns, from_data):
    data = cells(periods, clusters)
    pivoted = data.pivot(index="cluster", columns="period", values="treatment")
    sizes, risks = table(SIZES, periods, clusters).iloc[rows, columns], pd.Series(RISKS, periods).iloc[columns]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(put in time order|of those names)")
        design = sw.Design.from_data(data) if from_data else sw.Design(pivoted.iloc[rows[::-1]])
        assert error(design, sizes, risks) == dense()


@pytest.mark.parametrize(
    "n",
    [
        cells().groupby(["cluster", "period"]).n.sum(),
        cells().groupby(["period", "cluster"]).n.sum(),
        cells().groupby(["cluster", "period"]).n.sum().to_dict(),
        cells().pivot(index="period", columns="cluster", values="n"),
        cells().pivot(index="cluster", columns="period", values=["n"]),
        table(SIZES)[::-1].to_dict("index"),
        dict(zip(SITES[::-1], SIZES[::-1])),
        table(SIZES).rename(index=str.upper, columns=str).astype("Int64")[::-1],
        pd.concat([table(SIZES), table([[0] * 4], clusters=["closed"])]),
    ],
)
def test_every_spelling_of_a_table_of_sizes(n):
    assert error(NAMED, n) == dense()


@pytest.mark.parametrize("make", [pd.Series, dict])
def test_a_size_for_each_cluster(make):
    assert error(NAMED, make(dict(zip(SITES[::-1], SIZES[::-1, 0])))) == dense(SIZES[:, :1])
    assert error(PLAIN, make(dict(zip(range(6, 0, -1), SIZES[::-1, 0])))) == dense(SIZES[:, :1])
    assert error(PLAIN, SIZES, make(dict(zip(range(4, 0, -1), RISKS[::-1])))) == dense()


def test_values_without_labels_go_by_order():
    for design in (PLAIN, sw.Design(pd.DataFrame(MATRIX)), sw.Design(table(MATRIX))):
        assert error(design, pd.DataFrame(SIZES), pd.Series(RISKS)) == dense()
    assert error(sw.Design(pd.DataFrame(MATRIX)), pd.DataFrame(SIZES).iloc[::-1, ::-1]) == dense()
    repeats = list("aabbcc")
    assert error(sw.Design(table(MATRIX, clusters=repeats)), table(SIZES, clusters=repeats)) == dense()


@pytest.mark.parametrize(
    ("design", "n", "message"),
    [
        (PLAIN, table(SIZES), "in the order given"),
        (NAMED, table(SIZES, clusters=[0, 2, 3, 7, 8, 9]), "in the order given"),
        (NAMED, table(SIZES, clusters=range(1, 7))[::-1], "as numbering them"),
        (NAMED, SIZES, "not the order that pandas sorts"),
        (NAMED, pd.DataFrame(SIZES), "not the order that pandas sorts"),
    ],
)
def test_an_order_in_doubt_is_announced(design, n, message):
    with pytest.warns(sw.StepwedgeWarning, match=message):
        assert error(design, n) == dense()


@pytest.mark.parametrize("periods", PERIODS)
def test_a_period_in_which_nobody_was_measured(periods):
    data = cells(periods)
    data = data[data.period != periods[2]]
    design = sw.Design.from_data(data)
    assert design.periods[2] is None
    sizes, risks = data.pivot(index="cluster", columns="period", values="n"), data.groupby("period").risk.mean()
    assert error(design, sizes, risks) == dense(SIZES * [1, 1, 0, 1])
    whole = table(SIZES, periods).iloc[:, ::-1], pd.Series(RISKS, periods)[::-1]
    assert error(design, *whole) == dense(SIZES * [1, 1, 0, 1])
    words = sw.power(design, n=sizes, baseline=risks, **INPUTS).paragraph()
    assert "control means 0.1, 0.2, 0.3 by observed period" in words


def test_dates_match_however_they_are_stored():
    design = sw.Design.from_data(cells(PERIODS[4]))
    assert error(design, table(SIZES, MONTHS).iloc[:, ::-1], pd.Series(RISKS, MONTHS.to_period())[::-1]) == dense()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"n": table(SIZES).rename(index={"site2": "sight2"})}, "values for sight2.*no value for cluster site2"),
        ({"n": table(SIZES).rename(index={"site2": "site3"})}, "cluster site3 more than once"),
        ({"n": table(SIZES)[1:]}, "no value for cluster site1"),
        ({"n": table(SIZES, [2, 3, 4, 5])}, "no value for period 1"),
        ({"n": table(SIZES).T}, "which the design does not have"),
        ({"n": table(SIZES).replace(60, np.nan)}, "missing value in cluster site3"),
        ({"n": cells().groupby("period").n.sum()}, "labelled by period"),
        ({"n": dict.fromkeys(range(6), 5)}, "which the design does not have"),
        ({"baseline": pd.Series(RISKS[:3], [1, 2, 3])}, "no value for period 4"),
        ({"baseline": pd.Series([0.1, 0.2, 0.3, None], [1, 2, 3, 4])}, "missing value in period 4"),
        ({"baseline": cells().groupby("cluster").risk.mean()}, "labelled by cluster"),
    ],
)
def test_labels_that_do_not_match(changes, message):
    with pytest.raises(sw.StepwedgeError, match=message):
        error(NAMED, **{"n": 5, **changes})


def test_frames_of_several_interventions_are_matched():
    first, second = table(MATRIX), table(MATRIX * np.array([0, 0, 1, 1]) * (np.arange(6) % 2)[:, None])
    design = sw.Design({"a": first, "b": second.iloc[::-1, ::-1]})
    assert (design.matrix("b") == second.to_numpy()).all()
    assert design.clusters == tuple(SITES)
    with pytest.raises(sw.StepwedgeError, match="The matrix of 'b' has values for x"):
        sw.Design({"a": first, "b": second.rename(index={"site1": "x"})})


def test_the_columns_of_a_design_are_in_time_order():
    with pytest.warns(sw.StepwedgeWarning, match="put in time order"):
        assert (sw.Design(table(MATRIX, PERIODS[4]).sort_index(axis=1)).matrix() == MATRIX).all()
    with pytest.warns(sw.StepwedgeWarning, match="kept in the order given"):
        assert (sw.Design(table(MATRIX, ["Q3", "Q4", "Q1", "Q2"])).matrix() == MATRIX).all()
    with pytest.warns(sw.StepwedgeWarning, match="a column of NaN"):
        sw.Design(table(MATRIX, [1, 2, 4, 5]))
    assert sw.Design(table(MATRIX, [1, 2, 4, 5]).astype("Int64").reindex(columns=range(1, 6))).n_periods == 5
    assert (sw.Design(table(MATRIX).rename_axis(columns="period").T).matrix() == MATRIX).all()


def test_counts_by_sequence_and_effects_by_intervention():
    counts = pd.Series([1, 2, 2, 2, 3, 3]).value_counts()
    assert (sw.Design.stepped(counts).matrix() == 0).sum(axis=1).tolist() == [1, 2, 2, 2, 3, 3]
    found = sw.power(sw.Design.concurrent([2, 2]), effect=pd.Series({"b": 2, "a": 1}), n=5, sd=1, icc=0.1).tidy()
    assert dict(zip(found.term, found.effect)) == {"a": 1, "b": 2}


def test_simulated_sizes_follow_their_labels():
    inputs = {"baseline": 0.3, "seed": 1, **INPUTS}
    for n in (table(SIZES)[::-1], lambda rng: table(SIZES).sample(frac=1, random_state=rng)):
        assert (sw.simulate(NAMED, n=n, **inputs).groupby(["cluster", "period"]).size() == SIZES.ravel()).all()
    numbers = [4, 2, 6, 1, 3, 5]
    data = sw.simulate(sw.Design(table(MATRIX, clusters=numbers)), n=table(SIZES, clusters=numbers), **inputs)
    assert data.groupby("cluster").size()[numbers].tolist() == SIZES.sum(axis=1).tolist()


def test_solving_for_clusters_keeps_the_periods():
    design = sw.Design.from_data(cells(PERIODS[4]))
    risks = pd.Series(RISKS, PERIODS[4]).sort_index()
    found = sw.sample_size(design, solve="clusters", n=9, baseline=risks, **INPUTS)
    assert found.tidy().std_error[0] * np.sqrt(found.design.n_clusters / 6) == dense(9)
    assert (found.design.clusters[:2], found.design.periods) == ((1, 2), tuple(PERIODS[4]))


def test_strata_follow_their_labels():
    strata = pd.Series(list("xxxyyy"), SITES)
    expected = PLAIN.allocate(SITES, strata=list("xxxyyy"), seed=3)
    sites = pd.DataFrame({"name": SITES, "stratum": list("xxxyyy")}, [9, 4, 7, 1, 0, 3])
    for drawn in (
        NAMED.allocate(strata=strata[::-1], seed=3),
        NAMED.allocate(strata={"other": "z", **strata[::-1]}, seed=3),
        PLAIN.allocate(strata=strata, seed=3),
        PLAIN.allocate(SITES, strata=strata[::-1], seed=3),
        PLAIN.allocate(SITES, strata=strata.reset_index(drop=True), seed=3),
        PLAIN.allocate(sites.name, strata=sites.stratum, seed=3),
        PLAIN.allocate(sites.name, strata=sites.stratum.sort_index(), seed=3),
    ):
        assert drawn.equals(expected)
    with pytest.raises(sw.StepwedgeError, match="no value for cluster site1"):
        NAMED.allocate(strata=strata.rename({"site1": "x"}), seed=3)


def test_a_design_stored_without_labels():
    design = pickle.loads(pickle.dumps(NAMED))
    assert design.clusters == tuple(SITES)
    del vars(design._pattern)["clusters"], vars(design._pattern)["periods"]
    stored = pickle.loads(pickle.dumps(design))
    assert stored.allocate(seed=1).cluster.tolist() == [1, 2, 3, 4, 5, 6]
    assert error(stored, SIZES) == dense()
