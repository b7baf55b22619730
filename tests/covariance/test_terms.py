import numpy as np
import pytest
from pytest import approx

import stepwedge as sw
from tests.data import random_trial

DATA = random_trial(6, spread=0.9).assign(
    row=lambda d: d.index, cell=lambda d: 10 * d.cluster + d.period, own_ward=lambda d: 2 * d.cluster + d.ward
)
USUAL = "y ~ treatment + C(period)"


@pytest.mark.parametrize(
    ("bars", "model", "components"),
    [
        ("(1|cluster/period)", "nested_exchangeable", ["cluster", "cluster_period"]),
        ("(1|cluster) + (1|cell)", "nested_exchangeable", ["cluster", "cluster_period"]),
        ("(treatment|cluster)", "random_intervention", ["cluster", "treatment", "cov(cluster, treatment)"]),
        ("ar1(0 + C(period)|cluster)", "exponential_decay", ["cluster_period"]),
        ("(1|cluster) + (1|person)", "basic_cohort", ["cluster", "individual"]),
        ("(1|cluster/person)", "basic_cohort", ["cluster", "individual"]),
        ("(1|cluster) + (1|own_ward)", None, ["cluster", "cluster:own_ward"]),
        ("(1|cluster) + (0 + C(period)||cluster)", None, ["cluster", *(f"cluster_period[{p}]" for p in range(1, 5))]),
    ],
)
def test_names(bars, model, components):
    fit = sw.fit(f"{USUAL} + {bars}", DATA, individual="person")
    assert fit.variance_components().term.tolist() == [*components, "residual"]
    assert fit.glance().model[0] == (model or bars)


def test_people_may_be_an_ordinary_grouping():
    one, two = (sw.fit(f"{USUAL} + (1|cluster/person)", DATA, individual=name) for name in ("person", None))
    assert [one.llf, one.effect().df[0]] == approx([two.llf, two.effect().df[0]], rel=1e-5)
    assert one.random_effects().estimate.tolist() == approx(two.random_effects().estimate.tolist(), abs=1e-6)


@pytest.mark.parametrize(
    ("formula", "rows", "options", "message"),
    [
        (f"{USUAL} + (1|period)", None, {}, "'period' cannot be estimated"),
        (f"{USUAL} + (1|cluster) + (1 + treatment|cluster)", None, {}, "twice"),
        (f"{USUAL} + (1|cluster) + (1|row)", None, {}, "one row"),
        (f"{USUAL} + ar1(age|cluster)", None, {}, "period before its bar"),
        (f"{USUAL} + (1|cluster)", None, {"model": "hussey_hughes"}, "not both"),
        (f"{USUAL} + C(cluster)", None, {}, "fixed effects already"),
        (USUAL, None, {"model": "basic_cohort", "individual": "row"}, "one row"),
        (USUAL, None, {"model": "proportional_decay", "individual": "ward"}, "more than one row"),
        (USUAL, "period == 2", {"model": "exponential_decay"}, "one period"),
        (USUAL, "period == 2", {"model": "nested_exchangeable"}, "cannot tell them apart"),
        (USUAL, "period == 2", {"model": "random_intervention"}, "Cannot identify"),
        (USUAL, "period == 2", {"model": "nested_exchangeable", "method": "gee"}, "two periods"),
        (USUAL, "person == 1", {"model": "nested_exchangeable", "method": "gee"}, "one row"),
        (f"event {USUAL[2:]}", "person == 1", {"model": "nested_exchangeable", "family": "binomial"}, "one row"),
        ("cell % 7 ~ treatment + C(period)", None, {"model": "nested_exchangeable"}, "no residual variance"),
        (USUAL, None, {"variances": {"cluster": 1}}, "lacks 'residual'"),
        (USUAL, None, {"variances": {"cluster": -1, "residual": 1}}, "negative"),
        (USUAL, None, {"variances": {"cluster": 1, "decay": 0.5, "residual": 1}, "model": "hussey_hughes"}, "ignore"),
        (
            USUAL,
            None,
            {"variances": {"cluster": 1, "treatment": 1, "cov(treatment,cluster)": 2, "residual": 1}},
            "-1 to 1",
        ),
    ],
)
def test_refusals(formula, rows, options, message):
    with pytest.raises(sw.StepwedgeError, match=message):
        sw.fit(formula, DATA.query(rows) if rows else DATA, **options)


def test_the_limit_on_random_effects():
    data = random_trial(0, clusters=3, people=2001, missing=0)
    with pytest.raises(sw.StepwedgeError, match=r"2,000.*individual="):
        sw.fit(f"{USUAL} + (1|cluster/person)", data)
    assert np.isfinite(sw.fit(f"{USUAL} + (1|cluster/person)", data, individual="person").llf)
