"""Imputation, against the predictive distribution worked out with dense matrices, and on every form of outcome."""

import pickle
import re
from html import unescape

import numpy as np
import pandas as pd
import pytest
from scipy import special

import stepwedge as sw
from stepwedge.missing.posterior import draw_parameters
from tests.data import random_trial

RIGHT = "treatment + C(period)"


def holed(*columns, seed=2, **options):
    data = random_trial(seed, **options)
    data["n"] = 3 + data.index % 5
    data["events"] = np.minimum(data["count"], data.n)
    data = data.assign(share=data.events / data.n, rate=data["count"] / data.n, cost=np.exp(data.y))
    return data.assign(**{name: data[name].mask(data.index % 5 == 1) for name in columns})


def drawn(tables, column, rows):
    return np.array([table[column][rows] for table in tables], float)


def test_draws_have_the_predictive_distribution_of_a_dense_calculation():
    """With the variances known it is normal: universal kriging. One cluster has no outcome at all."""
    data = holed("y", clusters=6, people=3)
    data.loc[data.cluster == 2, "y"] = np.nan
    known, gone, m = {"cluster": 0.5, "cluster_period": 0.3, "residual": 0.8}, data.y.isna().to_numpy(), 400
    with pytest.warns(sw.StepwedgeWarning, match="Cluster 2 has no observed outcome"):
        tables = sw.impute(f"y ~ {RIGHT}", data, m, 1, model="nested_exchangeable", variances=known)
    same = {name: data[name].to_numpy()[:, None] == data[name].to_numpy() for name in ("cluster", "period")}
    v = same["cluster"] * (0.5 + 0.3 * same["period"]) + 0.8 * np.eye(len(data))
    x = np.column_stack([data.treatment, pd.get_dummies(data.period)]).astype(float)
    inverse = np.linalg.inv(v[~gone][:, ~gone])
    weights, covariance = v[gone][:, ~gone] @ inverse, np.linalg.inv(x[~gone].T @ inverse @ x[~gone])
    rest = x[gone] - weights @ x[~gone]
    mean = (weights + rest @ covariance @ x[~gone].T @ inverse) @ data.y[~gone]
    variance = v[gone][:, gone] - weights @ v[~gone][:, gone] + rest @ covariance @ rest.T
    z = np.linalg.solve(np.linalg.cholesky(variance), (drawn(tables, "y", gone) - mean).T)
    assert np.abs(z.mean(axis=1)).max() < 4 / m**0.5
    assert np.abs(np.cov(z) - np.eye(len(z))).max() < 5 / m**0.5
    assert z.var() == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("spread", [0.0, 0.7])
def test_variances_follow_their_posterior_on_a_grid_even_when_estimated_at_zero(spread):
    data = random_trial(3, spread=spread)
    fit = sw.fit(f"y ~ {RIGHT}", data, engine="native")
    assert fit.glance().singular[0] == (spread == 0)
    x = np.column_stack([data.treatment, pd.get_dummies(data.period)]).astype(float)
    values, vectors = np.linalg.eigh(1.0 * (data.cluster.to_numpy()[:, None] == data.cluster.to_numpy()))
    x, y, df, grid = vectors.T @ x, vectors.T @ data.y, len(data) - x.shape[1], np.arange(0.005, 4, 0.01)
    logs, scales = [], []
    for theta in grid:
        w = 1 / (1 + theta**2 * values)
        information = x.T @ (w[:, None] * x)
        squares = w @ (y - x @ np.linalg.solve(information, x.T @ (w * y))) ** 2
        logs.append((np.log(w).sum() - np.linalg.slogdet(information)[1] - df * np.log(squares)) / 2)
        scales.append(squares / (df - 2))
    posterior = special.softmax(logs)
    draws = draw_parameters(fit._analysis.solution, 600, np.random.default_rng(1))
    thetas = np.abs([each.theta[0] for each in draws])
    assert np.abs((thetas[:, None] < grid + 0.005).mean(axis=0) - posterior.cumsum()).max() < 0.07
    assert np.mean([each.scale for each in draws]) == pytest.approx(posterior @ scales, rel=0.02)
    assert np.std([each.scale for each in draws]) == pytest.approx(posterior @ scales * (2 / df) ** 0.5, rel=0.15)


@pytest.mark.parametrize(
    ("left", "column", "options", "holds"),
    [
        ("y", "y", {"model": "block_exchangeable", "individual": "person"}, lambda d: d.y.notna()),
        ("y", "y", {"size": "n"}, lambda d: d.y.notna()),
        ("event", "event", {"family": "binomial"}, lambda d: d.event.isin([0, 1])),
        ("cbind(events, n - events)", "events", {}, lambda d: d.events.between(0, d.n) & (d.events % 1 == 0)),
        ("share", "share", {"family": "binomial", "size": "n"}, lambda d: (d.share * d.n).round(9) % 1 == 0),
        ("rate", "rate", {"family": "poisson", "size": "n"}, lambda d: (d.rate * d.n).round(9) % 1 == 0),
        ("count", "count", {"family": "negative_binomial"}, lambda d: d["count"] % 1 == 0),
    ],
)
def test_each_kind_of_outcome_is_completed_and_nothing_else_changes(left, column, options, holds):
    data = holed(column).set_axis(np.arange(len(holed()))[::-1] // 2)
    before, gone = data.copy(), data[column].isna().to_numpy()
    tables = sw.impute(f"{left} ~ {RIGHT}", data, 8, 1, **options)
    assert data.equals(before)
    for table in tables:
        assert holds(table).all()
        pd.testing.assert_frame_equal(table.assign(**{column: table[column].mask(gone)}), data)
    assert abs(drawn(tables, column, gone).mean() - data[column].mean()) < 0.5 * data[column].std()


@pytest.mark.parametrize(
    "labelled",
    [
        lambda event: event.map({0: "no", 1: "yes"}),
        lambda event: event.map({0: "No", 1: "Yes"}).astype("category"),
        lambda event: event.astype("boolean"),
        lambda event: event.astype("Int8"),
    ],
)
def test_labelled_outcomes_keep_their_labels(labelled):
    data = holed("event")
    plain, found = (
        sw.impute(f"event ~ {RIGHT}", each, 1, 1, family="binomial")[0]
        for each in (data, data.assign(event=labelled(data.event)))
    )
    pd.testing.assert_series_equal(found.event, labelled(plain.event))


@pytest.mark.parametrize(
    ("left", "function"),
    [
        ("log(cost)", lambda d: np.log(d.cost)),
        ("I(100 * log10(cost + 1))", lambda d: 100 * np.log10(d.cost + 1)),
        ("log(cost / n, 2)", lambda d: np.log2(d.cost / d.n)),
        ("I(age - cost / 2)", lambda d: d.age - d.cost / 2),
    ],
)
def test_a_transformed_outcome_is_imputed_on_its_scale_and_turned_back(left, function):
    data = holed("cost")
    direct = sw.impute(f"z ~ {RIGHT}", data.assign(z=function(data)), 1, 1)[0]
    assert np.allclose(function(sw.impute(f"{left} ~ {RIGHT}", data, 1, 1)[0]), direct.z, atol=1e-4)


def test_a_ward_with_no_outcome_takes_its_hospitals_level_though_wards_are_numbered_afresh():
    data = holed("y", clusters=12)
    data = data.assign(hospital=(data.cluster - 1) // 3, cluster=(data.cluster - 1) % 3)
    data["y"] = (data.y + 50 * data.hospital).mask((data.hospital == 2) & (data.cluster == 1))
    table = sw.impute(f"y ~ {RIGHT} + (1|hospital/cluster)", data, 1, 1)[0]
    assert (table.y - 50 * data.hospital).abs().max() < 10


def test_an_offset_scales_the_imputed_counts():
    data = holed("count")
    gone, formula = data["count"].isna(), f"count ~ {RIGHT} + offset(log(days))"
    short, long = (
        sw.impute(formula, data.assign(days=np.where(gone, k, 1)), 2, 1, family="poisson") for k in (1e4, 1e5)
    )
    assert np.allclose(drawn(long, "count", gone) / drawn(short, "count", gone), 10, rtol=0.05)


def test_a_shift_moves_only_its_own_rows_by_exactly_that_much():
    data = holed("y").assign(treatment=lambda d: d.treatment.map({0: "usual care", 1: "new"}))
    gone, treated, options = data.y.isna(), data.treatment == "new", {"control": "usual care"}
    plain = sw.impute(f"y ~ {RIGHT}", data, 1, 1, **options)[0].y
    for shift, expected in [(2, 2), ({"intervention": 2}, 2 * treated), ({"new": 3, "Control": -1}, 4 * treated - 1)]:
        assert np.allclose(sw.impute(f"y ~ {RIGHT}", data, 1, 1, shift, **options)[0].y - plain, gone * expected)


def test_one_of_a_conditions_several_labels_cannot_name_a_shift():
    data = holed("y").assign(treatment=lambda d: np.where(d.treatment, np.where(d.period < 4, "early", "late"), "none"))
    with pytest.raises(sw.StepwedgeError, match="does not name one condition"):
        sw.impute(f"y ~ {RIGHT}", data, shift={"early": 1}, control="none")


def test_rows_that_cannot_be_imputed_are_counted_and_left():
    data = holed("y")
    data = data.assign(y=data.y.mask(data.period == 4), age=data.age.mask(data.index == 1))
    data["treatment"] = data.treatment.mask((data.cluster == 2) & (data.period == 2), 0.5)
    late = (data.period == 4).sum()
    with pytest.warns(
        sw.StepwedgeWarning, match=rf"1 row with no 'age' \(first, row 2\) and {late} rows with a period"
    ):
        table = sw.impute(f"y ~ {RIGHT} + age", data, 1, 1, transition=0.5)[0]
    assert table.y.isna().equals(data.y.isna() & ((data.period == 4) | data.age.isna() | (data.treatment == 0.5)))


def test_observed_rows_that_lack_an_auxiliary_variable_are_counted():
    data = holed("y")
    with pytest.warns(sw.StepwedgeWarning, match="could not learn from 2 rows"):
        table = sw.impute(f"y ~ {RIGHT} + age", data.assign(age=data.age.mask(data.index.isin([0, 2]))), 1, 1)[0]
    assert table.y.notna().all()


def test_a_period_with_no_events_gets_none_and_says_so():
    data = holed("event").assign(event=lambda d: d.event * (d.period > 1))
    with pytest.warns(sw.StepwedgeWarning, match="whatever shift= is"):
        table = sw.impute(f"event ~ {RIGHT}", data, 1, 1, 30, family="binomial")[0]
    assert table.event[data.event.isna()].equals(1.0 * (data.period > 1)[data.event.isna()].rename("event"))


def test_a_cell_of_an_interaction_with_no_outcome_is_not_imputed():
    data = holed("y")
    empty = (data.period == 2) & (data.ward == 1)
    table = sw.impute(f"y ~ {RIGHT} * ward", data.assign(y=data.y.mask(empty)), 1, 1)[0]
    assert table.y.isna().equals(empty)


def test_a_pool_says_what_was_imputed_and_its_report_can_be_rerun(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = holed("y")
    tables = sw.impute(f"y ~ {RIGHT} + age", data, 2, shift={"intervention": -1.5})
    pooled = pickle.loads(pickle.dumps(sw.pool([sw.fit(f"y ~ {RIGHT}", t, engine="native") for t in tables])))
    page = unescape(pooled.report("page.html").read_text(encoding="utf-8"))
    for text in (page, " ".join(pooled.summary().split())):
        assert f"In {data.y.isna().sum()} of the {len(data)} analysed rows" in text
        assert "imputed 2 times" in text
        assert "auxiliary variable age" in text
        assert "by -1.5 under treatment" in text
    assert pooled.glance().n_imputed[0] == data.y.isna().sum()
    assert "treated as observed" in " ".join(pooled.fits[0].summary().split())
    exec(re.search(r"<pre>(import.*?)fit\.report", page, re.DOTALL)[1], rerun := {"data": data})
    pd.testing.assert_frame_equal(rerun["fit"].effect(), pooled.effect())

    changed = sw.pool([sw.fit(f"y ~ {RIGHT}", table[table.ward == 0], engine="native") for table in tables])
    assert np.isnan(changed.glance().n_imputed[0])
    assert "changed afterwards" in " ".join(changed.summary().split())
    with pytest.raises(sw.StepwedgeError, match="different shift="):
        sw.pool([pooled.fits[0], sw.fit(f"y ~ {RIGHT}", sw.impute(f"y ~ {RIGHT} + age", data, 1)[0], engine="native")])


@pytest.mark.parametrize(
    ("left", "options", "named"),
    [
        ("y", {"m": 0}, "m=0"),
        ("y", {"shift": {"placebo": 1}}, "'placebo'"),
        ("y", {"shift": {"intervention": 1, 1: 2}}, "twice"),
        ("y", {"shift": "2"}, "shift="),
        ("y", {"method": "gee"}, "mixed model"),
        ("y", {"auxiliary": "age"}, "go in the formula"),
        ("I(y > 0)", {"family": "binomial"}, "turned back"),
        ("sqrt(cost)", {}, "turned back"),
        ("I(y - cost)", {}, "both have missing"),
        ("cbind(events, n)", {}, "how many people"),
        ("I(event == 1)", {}, "family='binomial'"),
    ],
)
def test_refusals(left, options, named):
    with pytest.raises(sw.StepwedgeError, match=named):
        sw.impute(f"{left} ~ {RIGHT}", holed("y", "cost", "events", "event"), **options)


def test_a_second_outcome_leaves_the_first_ones_record():
    tables = sw.impute(f"y ~ {RIGHT}", holed("y", "age"), m=2, seed=1, shift=-3)
    tables = [sw.impute(f"age ~ {RIGHT}", table, m=2, seed=seed)[0] for seed, table in enumerate(tables)]
    for outcome, words in (("y", "shifted on the scale of y by -3"), ("age", "No shift")):
        assert words in " ".join(sw.pool([sw.fit(f"{outcome} ~ {RIGHT}", each) for each in tables]).summary().split())


def test_a_cohort_imputed_without_people_and_tables_passed_twice_are_pointed_out():
    with pytest.warns(sw.StepwedgeWarning, match="ignores individual="):
        tables = sw.impute(f"y ~ {RIGHT}", holed("y"), m=2, seed=1, individual="person")
    fits = [sw.fit(f"y ~ {RIGHT}", each, method="gee", model="basic_cohort", individual="person") for each in tables]
    assert "without the random effects' individual" in " ".join(sw.pool(fits).summary().split())
    with pytest.warns(sw.StepwedgeWarning, match="identical"):
        sw.pool(fits * 2)
