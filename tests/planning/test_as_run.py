"""Simulated trials as they are run, put through the analyses that are meant for them."""

import numpy as np
import pytest
from pytest import approx

import stepwedge as sw
from tests.dense import components

FIXED = "y ~ treatment + C(period)"
SMALL = sw.Design.stepped([4, 4, 4])
LEVELS = {"variances": {"hospital": 0.6, "cluster": 0.15, "clinician": 0.3, "residual": 1}}
DRIFT = {"variances": {"cluster_time": 0.8, "decay": 0.5, "residual": 1}}


@pytest.mark.parametrize(
    "calendar",
    [
        *({"length": length} for length in ("week", "month", "quarter", "2 months", 1, 10)),
        {"length": "month", "origin": "2019-12-31"},
        {"length": "week", "origin": "2021-03-03"},
    ],
)
def test_periods_gives_back_the_periods_and_the_treatment(calendar):
    design = sw.Design([[0, 1, 1, 1], [0, np.nan, 1, 1], [1, 1, 1, np.nan], [0, 0, 0, 1], [0, 0, 0, 0]])
    data = sw.simulate(design, effect=0, n=lambda rng: rng.integers(1, 99, (5, 4)), sd=1, icc=0, seed=1, **calendar)
    found = sw.periods(data.drop(columns=["period", "treatment"]), "date", start="go_live", **calendar)
    assert found[["period", "treatment"]].to_dict("list") == data[["period", "treatment"]].to_dict("list")


def test_a_fit_recovers_the_variances_of_hospitals_and_clinicians():
    data = sw.simulate(sw.Design.stepped([300, 300]), effect=0.3, n=5, hospitals=200, clinicians=600, seed=1, **LEVELS)
    fit = sw.fit(f"{FIXED} + (1|hospital/cluster) + (1|clinician)", data)
    assert components(fit) == approx(LEVELS["variances"], rel=0.25)


def test_a_fit_recovers_a_drift_by_date_or_by_time():
    data = sw.simulate(sw.Design.stepped([50, 50]), effect=0.3, n=10, length="month", seed=1, **DRIFT)
    fits = [sw.fit(f"{FIXED} + ou({time}|cluster)", data) for time in ("when", "date")]
    by_time, by_date = map(components, fits)
    assert by_time == approx(DRIFT["variances"], rel=0.2)
    assert by_date == approx(by_time, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "terms", "working"),
    [
        (LEVELS | {"hospitals": 4, "clinicians": 12}, "(1|hospital/cluster) + (1|clinician)", "hussey_hughes"),
        (DRIFT, "ou(when|cluster)", "exponential_decay"),
    ],
)
def test_evaluate_fits_the_terms_that_were_simulated(options, terms, working):
    options = {"effect": 0.3, "n": 6, "length": "week", "missing": 0.2, "auxiliary": 0.5, **options}
    spline = f"y ~ treatment + bs(date, df=4) + auxiliary + {terms}"
    analyses = {"mixed": {}, "gee": {"method": "gee"}, "spline": {"formula": spline}}
    found = sw.evaluate(SMALL, analyses=analyses, reps=1, seed=1, **options).replicates()
    data = sw.simulate(SMALL, seed=int(found.seed[0]), **options)
    fits = [sw.fit(f"{FIXED} + {terms}", data), sw.fit(FIXED, data, method="gee", model=working), sw.fit(spline, data)]
    assert found.std_error.tolist() == approx([fit.effect().std_error[0] for fit in fits], rel=1e-4)
    assert found.truth.tolist() == [0.3] * 3


@pytest.mark.parametrize("term", ["(1|hospital)", "(1|clinician)", "ou(when|cluster)"])
def test_a_plan_does_not_borrow_from_a_fit_with_such_a_term(term):
    options = {"variances": LEVELS["variances"] | DRIFT["variances"], "hospitals": 4, "clinicians": 12}
    fit = sw.fit(f"{FIXED} + (1|cluster) + {term}", sw.simulate(SMALL, effect=0, n=5, seed=1, **options))
    for function in (sw.power, sw.simulate):
        with pytest.raises(sw.StepwedgeError, match="cannot borrow") as refusal:
            function(SMALL, effect=1, n=5, variances=fit)
        assert term in str(refusal.value)
