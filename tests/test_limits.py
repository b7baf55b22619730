"""Refusals by size. STEPWEDGE_LIMITS lowers the limits, so that a small trial stands for a large one."""

import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stepwedge as sw
from stepwedge import limits
from stepwedge.engines import sizes
from stepwedge.engines.panel import Panel

TERMS = "~ treatment + C(period)"


def trial(clusters=8, periods=5, people=6):
    rng = np.random.default_rng(1)
    cluster, period, person = np.indices((clusters, periods, people)).reshape(3, -1)
    y = rng.normal(size=clusters)[cluster] + rng.normal(size=len(cluster))
    columns = {"cluster": cluster, "period": period + 1, "treatment": 1 * (period > cluster % 4), "y": y}
    data = pd.DataFrame(columns | {"age": rng.normal(size=len(y)), "person": cluster * people + person})
    return data.assign(event=1 * (y > 0), grade=np.digitize(y, [-1, 1]), days=np.exp(y), site=rng.permutation(len(y)))


@pytest.mark.parametrize(
    ("formula", "shape", "options", "size"),
    [
        (f"y {TERMS} + C(site %% 1900)", (40, 5, 10), {}, 40 * 1906**2),
        (f"y {TERMS}", (31, 1000, 1), {"model": "nested_exchangeable"}, 31 * 2002**2),
        (f"y {TERMS} + C(site %% 1000)", (40, 5, 10), {"se": "cr2"}, 40 * 1006**2),
        (f"y {TERMS}", (45, 500, 1), {"model": "exponential_decay"}, 45 * 500 * 1001**2),
        ("event ~ treatment + period", (100, 1000, 1), {"method": "gee", "family": "binomial"}, 2 * 100 * 1000**2),
        (f"event {TERMS}", (24, 200, 1), {"model": "exponential_decay", "family": "binomial"}, 24 * 200 * 401**2 * 201),
        (f"y {TERMS}", (8, 5, 6), {"se": "bootstrap", "reps": 10**7}, 10**7 * (8 + 6)),
        (f"y {TERMS} + C(site %% 30)", (8, 5, 6), {"method": "bayes", "reps": 200_000}, 200_000 * 35),
    ],
)
def test_a_model_that_is_too_large_is_refused_before_it_is_built(formula, shape, options, size):
    data, fit = trial(*shape), sw.fit  # imported before the tracing, which is slow
    tracemalloc.start()
    try:
        with pytest.raises(sw.StepwedgeError, match=f"too large: .* is {size:,}, and the limit is"):
            fit(formula, data, **options)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_a_cohorts_refusal_says_how_many_times_its_product_counts(monkeypatch):
    monkeypatch.setenv(limits.FACTOR, "1e-6")
    with pytest.raises(sw.StepwedgeError, match=f"4 times over for this cohort, is {4 * 8 * (6 + 6) ** 2:,},"):
        sw.fit(f"y {TERMS}", trial(), model="block_exchangeable", individual="person")


def test_one_large_cluster_pads_the_others_and_the_way_out_works(monkeypatch):
    monkeypatch.setenv(limits.FACTOR, "0.01")
    data = pd.concat([trial(40, 5, 1), trial(1, 5, 200)], ignore_index=True)
    with pytest.raises(sw.StepwedgeError, match=f"padded .* is {40 * 1005 * (7 + 5 + 10):,}.* Round or group"):
        sw.fit(f"y {TERMS} + age", data, method="gee")
    assert sw.fit(f"y {TERMS} + round(age)", data, method="gee", engine="native").glance().converged[0]


def test_the_largest_cluster_alone_can_refuse_a_trial_whose_rows_are_slow_to_count(monkeypatch):
    monkeypatch.setenv(limits.FACTOR, "0.01")
    monkeypatch.setattr(sizes, "_SLOW_TO_COUNT", 1000)
    data = pd.concat([trial(40, 5, 1), trial(1, 5, 200)], ignore_index=True)
    with pytest.raises(sw.StepwedgeError, match=f"a lower bound on distinct rows.* is {40 * 1005 * (7 + 5 + 10):,}"):
        sw.fit(f"y {TERMS} + age", data, method="gee")
    # The largest cluster's rows are all alike, and so it is the next that is too large.
    data = pd.concat([data, trial(1, 5, 300).assign(cluster=1, age=0.0, treatment=lambda rows: 1 * (rows.period > 2))])
    with pytest.raises(sw.StepwedgeError, match=f"large: distinct rows.* is {40 * 1005 * (7 + 5 + 10):,}"):
        sw.fit(f"y {TERMS} + age", data, method="gee")


@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        ("y", {}),
        ("y", {"model": "block_exchangeable", "individual": "person"}),
        ("event", {"family": "binomial"}),
        ("event", {"family": "binomial", "method": "gee"}),
        ("grade", {"family": "ordinal", "method": "gee"}),
        ("Surv(days, event)", {"method": "gee"}),
    ],
)
def test_every_engine_refuses(monkeypatch, outcome, options):
    monkeypatch.setenv(limits.FACTOR, "1e-6")
    with pytest.raises(sw.StepwedgeError, match=f"too large: .* {limits.FACTOR} to 1\\."):
        sw.fit(f"{outcome} {TERMS} + age", trial(), **options)


def test_what_follows_a_fit_is_refused_too(monkeypatch):
    fit = sw.fit(f"y {TERMS}", data := trial(), engine="native")
    with pytest.raises(sw.StepwedgeError, match="Lower m="):
        sw.impute(f"y {TERMS}", data, m=20_000)
    many = sw.fit(f"y {TERMS}", trial(40, 5, 1), engine="native")
    with pytest.raises(sw.StepwedgeError, match="Use reps=5,000,000 or fewer"):
        many.permutation_test(reps=5_000_001)
    monkeypatch.setenv(limits.FACTOR, "1e-6")
    for call in (fit.influence, fit.estimands, fit.permutation_test, lambda: fit.with_inference(se="kr")):
        with pytest.raises(sw.StepwedgeError, match="too large"):
            call()


def test_a_summary_says_what_it_left_out(monkeypatch):
    whole = sw.fit(f"y {TERMS}", trial())
    monkeypatch.setenv(limits.FACTOR, "2e-5")  # 8 clusters × 7² is within 2,000, and not within 200
    fit = sw.fit(f"y {TERMS}", trial())
    text = " ".join(fit.summary().split())
    assert "statsmodels was not tried" in text and "not given with cr2" in text and "ICCs have no intervals" in text
    checks = fit.checks(all=True).set_index("check").loc[["cluster_period", "decay", "exposure", "influence"]]
    assert (checks.status == "not_run").all() and checks.message.str.contains("too costly").all()
    # What is asked for by name is still given.
    pd.testing.assert_frame_equal(fit.icc(), whole.icc(), atol=1e-4)
    assert fit.with_inference(se="cr2").effect().std_error[0] > 0
    with pytest.warns(sw.StepwedgeWarning, match="statsmodels was not tried"):
        sw.fit(f"y {TERMS}", trial(), engine="statsmodels")


@pytest.mark.parametrize(("outcome", "family"), [("y", "gaussian"), ("event", "binomial")])
def test_a_summary_leaves_out_the_icc_intervals_of_many_linked_effects(monkeypatch, outcome, family):
    data = trial().assign(doctor=lambda rows: rows.site % 30)
    fit = sw.fit(f"{outcome} {TERMS} + (1|cluster) + (1|doctor)", data, family=family)
    monkeypatch.setattr(limits, "LINKED", limits.Limit("pairs", np.inf, (30 + 8) * 8 - 1))
    assert "ICCs have no intervals here" in " ".join(fit.summary().split())
    assert fit.icc().conf_high.notna().all()


def test_a_pools_summary_and_table_leave_out_the_icc_intervals_that_icc_gives(monkeypatch):
    fit = sw.fit(f"y {TERMS}", trial(), engine="native")
    pool = sw.pool([fit, fit])
    monkeypatch.setattr(limits, "COLUMNS", limits.Limit("columns", np.inf, 5))
    assert "ICCs have no intervals here" in " ".join(pool.summary().split())
    assert pool.icc().conf_high.tolist() == pytest.approx(fit.icc().conf_high.tolist(), abs=0.01)
    row = sw.table({"a": pool}).iloc[0]
    assert "ICCs have no intervals here" in row.note and np.isnan(row.within_period_high)


def test_a_stored_fit_opens_whatever_the_limits(monkeypatch):
    fit = sw.fit(f"y {TERMS}", trial(), se="cr2")
    monkeypatch.setenv(limits.FACTOR, "1e-6")
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).effect(), fit.effect(), rtol=1e-6)
    with pytest.raises(sw.StepwedgeError, match="too large"):
        sw.fit(f"y {TERMS}", trial())


@pytest.mark.parametrize(("gigabytes", "times"), [(0, 1), (2, 1), (4, 1), (8, 2), (16, 5), (64, 25)])
def test_limits_on_memory_grow_with_the_computers_and_no_others_do(monkeypatch, gigabytes, times):
    monkeypatch.setattr(limits, "usable_bytes", lambda: gigabytes << 30)
    assert (limits.PANEL.now, limits.PANEL_WORK.now) == (times * limits.PANEL.most, limits.PANEL_WORK.most)
    with limits.as_extra():
        assert limits.PANEL.now == limits.PANEL.most_as_extra


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_the_memory_is_the_computers_unless_the_process_is_capped():
    code = "from stepwedge._memory import usable_bytes as m; import resource as r; print(m())\n"
    code += "r.setrlimit(r.RLIMIT_AS, (1 << 29, 1 << 29)); print(m())"
    whole, capped = map(int, subprocess.check_output([sys.executable, "-c", code]).split())
    with open("/proc/meminfo") as file:
        assert capped == 1 << 29 < whole <= 1024 * int(file.readline().split()[1])


@pytest.mark.parametrize("text", ["many", "0", "-1", "nan"])
def test_a_factor_that_is_not_above_zero_is_refused(monkeypatch, text):
    monkeypatch.setenv(limits.FACTOR, text)
    with pytest.raises(sw.StepwedgeError, match="number above 0"):
        sw.fit(f"y {TERMS}", trial())


@settings(max_examples=30)
@given(st.integers(0, 200), st.integers(0, 2000))
def test_arrays_share_the_memory(one, other):
    held = {limits.Limit("one", 128): one, limits.Limit("other", 1024): other}
    try:
        limits.require_together(held)
    except sw.StepwedgeError as reason:
        assert 8 * one + other > 1024 and f"large: {'one' if 8 * one >= other else 'other'} is" in str(reason)
    else:
        assert 8 * one + other <= 1024


@settings(max_examples=6)
@given(st.integers(0, 1000), st.booleans())
def test_the_rows_that_are_counted_are_the_panels(seed, is_cohort):
    data = trial().sample(frac=0.8, random_state=seed)
    options = {"model": "block_exchangeable", "individual": "person"} if is_cohort else {}
    model = sw.fit(f"y {TERMS} + round(age)", data, engine="native", **options)._analysis.model
    assert sizes._padded_rows(model, merge=True) == Panel.of(model.sample, model.family, merge=True).y.size
