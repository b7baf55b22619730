"""A fit on Gauss nodes is the fit on the rows."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import stepwedge as sw
from stepwedge.engines.glmm import engine
from stepwedge.engines.glmm.condensing import gauss_rules


def trial(slope=0.4, spread=np.asarray):
    rng = np.random.default_rng(1)
    cluster, period, _ = np.indices((6, 4, 180)).reshape(3, -1)
    kept = rng.random(len(cluster)) < np.where((cluster == 0) & (period == 1), 0.03, 0.98)
    cluster, period = cluster[kept], period[kept]
    age, treatment = spread(rng.normal(size=len(cluster))), 1 * (period > cluster // 2)
    linear = slope * age + 0.3 * treatment + 0.4 * rng.normal(size=(6, 4))[cluster, period] + 0.2 * cluster - 1
    columns = {"cluster": cluster, "period": period, "treatment": treatment, "age": age, "hospital": cluster % 3}
    outcomes = {"event": 1 * (rng.logistic(size=len(age)) < linear), "count": rng.poisson(np.exp(linear.clip(None, 1)))}
    return columns | outcomes | {"sex": rng.integers(2, size=len(age)), "days": np.exp(age / 4)}


@settings(max_examples=20)
@given(st.lists(st.integers(6, 30), min_size=1, max_size=4), st.integers(1, 5), st.integers(0, 99))
def test_a_rule_has_its_rows_moments(sizes, count, seed):
    rng, sizes = np.random.default_rng(seed), np.array(sizes)
    w, trials = rng.random(sizes.sum()) ** 3, rng.integers(1, 9, sizes.sum()).astype(float)
    for own, n, nodes, m in zip(
        *(np.split(each, sizes.cumsum()[:-1]) for each in (w, trials)), *gauss_rules(w, trials, sizes, count)
    ):
        assert m @ np.vander(nodes, 2 * count) == approx(n @ np.vander(own, 2 * count), rel=1e-8)
        assert m.min() > 0 and own.min() - 1e-12 < nodes.min() <= nodes.max() < own.max() + 1e-12


@pytest.mark.parametrize(
    ("formula", "data", "options", "is_condensed"),
    [
        ("event ~ treatment * age + sex", trial(), {"model": "nested_exchangeable"}, True),
        ("event ~ treatment + age", trial(1.2), {"model": "exponential_decay", "link": "probit"}, True),
        ("event ~ treatment + age + (1|hospital/cluster)", trial(), {}, True),
        ("count ~ treatment + offset(log(days))", trial(0.25), {"family": "poisson"}, True),
        ("event ~ treatment + age", trial(3, lambda age: age**3), {}, False),
        ("event ~ treatment + age + I(age^2)", trial(), {}, False),
        ("event ~ treatment + age + (1 + age|cluster)", trial(), {}, False),
    ],
)
def test_it_is_the_fit_on_the_rows(formula, data, options, is_condensed, monkeypatch):
    def fitted():
        return sw.fit(f"{formula} + C(period)", data, **{"family": "binomial"} | options)

    quick = fitted()
    assert bool(quick._analysis.solution.estimator.nodes) == is_condensed
    if is_condensed:
        monkeypatch.setattr(engine, "_NODES", ())
        slow = fitted()
        assert quick.llf == approx(slow.llf, abs=2e-6)
        for name in ("tidy", "random_effects"):
            found, expected = (getattr(each, name)().filter(regex="estimate|std_error") for each in (quick, slow))
            np.testing.assert_allclose(found, expected, atol=1e-5)
        for se in ("cr2", "jackknife")[: 1 + ("*" in formula)]:
            np.testing.assert_allclose(*(each.with_inference(se=se).bse for each in (quick, slow)), rtol=1e-4)


def test_rows_that_only_the_nodes_would_separate_are_kept():
    data = trial()
    data["event"] = 1 * (data["age"] + 0.02 * data["sex"] > 0)
    fit = sw.fit("event ~ treatment + age + C(period)", data, family="binomial", model="independence")
    assert np.isfinite(fit.params["age"]) and not fit._analysis.solution.estimator.nodes
