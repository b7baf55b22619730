"""Pooling, against mice (from_mice.R) and against the rules applied by hand to each fit's own tables."""

import json
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import stepwedge as sw
from tests.data import load, random_trial

MICE = json.loads((Path(__file__).parent / "from_mice.json").read_text())
FORMULA = "y ~ treatment + C(period)"


def completed(data, column, k):
    return data.assign(**{column: data[column].mask((data.index + 1) % 4 == 0, data[column].shift(k, fill_value=0))})


def fits_of(formula, column, m=3, **options):
    data = random_trial(1, clusters=9, people=8)
    return [sw.fit(formula, completed(data, column, k), engine="native", **options) for k in range(1, m + 1)]


@cache
def as_in_r():
    data = load("cross_sectional")
    return sw.pool(sw.fit(FORMULA, completed(data, "y", k), df="clusters", engine="native") for k in range(1, 6))


def assert_equals(table, expected):
    assert {name: table[name].item() for name in expected} == pytest.approx(expected, rel=2e-4)


def test_rubins_rules_equal_mice():
    assert_equals(as_in_r().effect(), MICE["treatment"])
    assert_equals(as_in_r().with_inference(df="normal").effect(), MICE["treatment_normal"])
    assert as_in_r().icc().estimate[0] == pytest.approx(MICE["icc"], rel=1e-4)
    assert as_in_r().variance_components().estimate.tolist() == pytest.approx(MICE["variances"], rel=1e-4)


def test_joint_tests_equal_d1():
    normal = as_in_r().with_inference(df="normal")
    assert_equals(as_in_r().with_inference(df=40).test("no_time_effect"), MICE["time_40"])
    assert_equals(normal.test("no_time_effect"), MICE["time_normal"])
    assert_equals(sw.pool(normal.fits[:2]).test("no_time_effect"), MICE["time_two"])


def test_a_test_of_one_constraint_agrees_with_the_table():
    columns = ["df", "p_value", "fmi"]
    assert np.allclose(as_in_r().test("no_effect")[columns], as_in_r().effect()[columns])


@pytest.mark.parametrize("df", [1, 3, 4.5, 6, 10])
def test_a_joint_test_never_has_more_degrees_of_freedom_than_its_fits(df):
    assert 0 < as_in_r().with_inference(df=df).test("no_time_effect").df[0] < df


@pytest.mark.parametrize(
    ("formula", "column", "options", "ask", "scale"),
    [
        ("y ~ time_on_treatment(treatment) + C(period)", "y", {"se": "kr"}, lambda f: f.effect((1, 2)), np.array),
        ("y ~ time_on_treatment(treatment) + C(period)", "y", {"se": "cr2"}, lambda f: f.effect_curve(), np.array),
        ("y ~ treatment * bs(age, df=3) + C(period)", "age", {}, lambda f: f.effect(), np.array),
        ("event ~ treatment + period + age", "age", {"family": "binomial"}, lambda f: f.effect(None, "ratio"), np.log),
        (
            "count ~ treatment + C(period)",
            "count",
            {"family": "poisson", "method": "gee"},
            lambda f: f.time_effects(exponentiate=True),
            np.log,
        ),
    ],
)
def test_every_table_pools_each_fits_own_answer(formula, column, options, ask, scale):
    fits = fits_of(formula, column, **options)
    found, tables = ask(sw.pool(fits)), [ask(fit) for fit in fits]
    q, u = np.array([scale(t.estimate) for t in tables]), np.array([t.std_error**2 for t in tables])
    assert np.allclose(scale(found.estimate), q.mean(axis=0))
    assert np.allclose(found.std_error**2, u.mean(axis=0) + 4 / 3 * q.var(axis=0, ddof=1))
    assert list(found.drop(columns="fmi")) == list(tables[0])
    assert found.fmi.between(0, 1).all()


@pytest.mark.parametrize("method", ["mixed", "gee"])
def test_icc_intervals_are_the_fits_own_where_they_agree_and_wider_where_not(method):
    fits = fits_of(FORMULA, "y", model="nested_exchangeable", method=method)
    pd.testing.assert_frame_equal(sw.pool(fits[:1] * 3).icc().drop(columns="fmi"), fits[0].icc())
    found, tables = sw.pool(fits).icc(), [fit.icc() for fit in fits]
    assert (found.conf_high - found.conf_low)[0] > np.mean([(t.conf_high - t.conf_low)[0] for t in tables])
    assert sw.pool(fits).correlation().iloc[0, 0] == pytest.approx(found.estimate[0])


def test_accessors_and_pickles_are_the_pools():
    pooled = as_in_r()
    assert np.allclose(np.diag(pooled.cov_params()), pooled.bse**2)
    assert pooled.glance()[["log_lik", "aic", "n_imputed"]].isna().all(axis=None)
    assert np.isnan(pooled.llf)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(pooled)).tidy(), pooled.tidy())


def test_the_summary_and_the_report_say_what_is_known_of_tables_from_elsewhere(tmp_path):
    pooled = sw.pool(fits_of(f"{FORMULA} + age", "age"))
    rows, summary = pooled.fits[0].glance().nobs[0], " ".join(pooled.summary().split())
    sentence = f"Among the {rows} analysed rows, they differ in age in {rows // 4} rows."
    page = pooled.report(tmp_path / "pooled.html").read_text(encoding="utf-8")
    for text in (summary, page):
        assert sentence in text
        assert "in each of 3 fits, pooled by Rubin" in text
        assert "checks were not run" in text
    assert 'class="failure"' not in page
    assert f"with cr2 {pooled.effect().estimate[0]:#.3g} " in summary


def test_the_outcomes_plot_is_of_the_mean_over_the_tables():
    pooled = sw.pool(fits_of(FORMULA, "y"))
    each = [f.plot("outcomes", ax=Figure().subplots()).lines[0].get_ydata() for f in (pooled, *pooled.fits)]
    assert np.allclose(each[0], np.mean(each[1:], axis=0))


def test_the_order_of_a_tables_rows_does_not_matter():
    data = random_trial(1, clusters=9, people=8)
    fits = fits_of(FORMULA, "y")
    shuffled = sw.fit(FORMULA, completed(data, "y", 3).sample(frac=1, random_state=1), engine="native")
    assert sw.pool([*fits[:2], shuffled]).summary() == sw.pool(fits).summary()


@pytest.mark.parametrize(
    ("formula", "change", "options", "named"),
    [
        (f"{FORMULA} + age", None, {}, "fixed terms"),
        ("age ~ treatment + C(period)", None, {}, "outcome"),
        (FORMULA, None, {"model": "nested_exchangeable"}, "nested_exchangeable"),
        (FORMULA, None, {"method": "gee"}, "method"),
        (FORMULA, None, {"se": "cr2"}, "se="),
        (FORMULA, None, {"reml": False}, "maximum likelihood"),
        (FORMULA, lambda d: d.iloc[2:], {}, "rows.*they analyse"),
        (FORMULA, lambda d: d.assign(y=d.y.mask(d.index == 1)), {}, "rows.*index 1"),
        (FORMULA, lambda d: d.iloc[1:].assign(cluster=9 - d.cluster), {}, "rows.*another cluster"),
    ],
)
def test_fits_that_differ_are_refused(formula, change, options, named):
    data = random_trial(1)
    first = data.assign(y=data.y.mask(data.index == 0))
    other = sw.fit(formula, change(data) if change else first, engine="native", **options)
    with pytest.raises(sw.StepwedgeError, match=f"Fits 1 and 2 differ.*{named}"):
        sw.pool([sw.fit(FORMULA, first, engine="native"), other])


def test_what_a_pool_cannot_do_is_refused():
    pooled = as_in_r()
    for name in ("checks", "sensitivity", "influence", "permutation_test", "augment", "predict", "to_statsmodels"):
        with pytest.raises(sw.StepwedgeError, match=f"no {name}"):
            getattr(pooled, name)()
    for attempt, named in [
        (lambda: pooled.plot("residuals"), "no residuals plot"),
        (lambda: sw.anova(pooled, pooled), "likelihood"),
        (lambda: sw.compare({"a": pooled}), "likelihood"),
        (lambda: sw.pool(pooled.fits[:1]), "two or more"),
        (lambda: sw.pool(pooled.fits[0]), "list of fits"),
        (lambda: sw.pool([random_trial(1)] * 2), "item 1 is a table"),
    ]:
        with pytest.raises(sw.StepwedgeError, match=named):
            attempt()
    with pytest.warns(sw.StepwedgeWarning, match="same in every variable"):
        sw.pool(pooled.fits[:1] * 2)
