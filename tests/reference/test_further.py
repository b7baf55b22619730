"""Further figures from lme4, lmerTest, pbkrtest, clubSandwich, glmmTMB and geepack, made by further.R."""

import json
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import stepwedge as sw
from tests.data import load

R = json.loads((Path(__file__).parent / "further.json").read_text())
USUAL = "~ treatment + C(period)"


def cohort():
    return sw.fit(f"y {USUAL}", load("cohort"), individual="person", model="block_exchangeable")


@pytest.mark.parametrize("se", ["model", "kr", "cr2"])
def test_joint_tests(se):
    row = cohort().with_inference(se=se).test("no_time_effect").iloc[0]
    assert [row.statistic, row.df] == approx(R["cohort_time"][se], rel=1e-4)
    data = load("cross_sectional").query("age > 55")
    fit = sw.fit("y ~ time_on_treatment(treatment) + C(period)", data, model="nested_exchangeable", se=se)
    row = fit.test("constant_effect").iloc[0]
    assert [row.statistic, row.df] == approx(R["constant_effect"][se], rel=1e-4)


def test_fitted_values():
    assert cohort().predict()[::97].tolist() == approx(R["cohort_fitted"], abs=1e-6)
    fit = sw.fit(f"event {USUAL}", load("cross_sectional"), family="binomial", model="nested_exchangeable")
    assert fit.predict()[::301].tolist() == approx(R["logistic_fitted"], abs=1e-4)


def test_predicted_slopes():
    table = sw.fit("y ~ treatment + period", load("long_rollout"), model="random_coefficient").random_effects()
    assert table.estimate[table.term == "cluster"].tolist() == approx(R["slopes"]["(Intercept)"], abs=1e-5)
    assert table.estimate[table.term == "slope"].tolist() == approx(R["slopes"]["period"], abs=1e-5)


def test_bases_and_interactions():
    fit = sw.fit("y ~ treatment + bs(period, df=3) + poly(age, 2) + sex * days", load("cross_sectional"))
    assert fit.params.tolist() == approx(R["spline_time"]["beta"], abs=1e-6)
    assert fit.bse.tolist() == approx(R["spline_time"]["se"], rel=1e-5)


@pytest.mark.parametrize("name", R["links"])
def test_other_links(name):
    (family, link), expected = name.split("_"), R["links"][name]
    outcome = "event" if family == "binomial" else "visits"
    fit = sw.fit(f"{outcome} {USUAL}", load("cross_sectional"), family=family, link=link)
    assert fit.params.tolist() == approx(expected["beta"], abs=1e-4)
    assert fit.bse.tolist() == approx(np.sqrt(np.diag(expected["cov"])), rel=2e-3)
    assert fit.llf == approx(expected["log_lik"], abs=1e-4)


def test_information_criteria_of_gee():
    row = sw.fit(
        f"event {USUAL}", load("cross_sectional"), family="binomial", method="gee", model="independence"
    ).glance()
    # geepack estimates a binomial scale, which is near 1, where we fix it.
    assert [row.qic[0], row.cic[0]] == approx([R["qic"]["QIC"], R["qic"]["CIC"]], abs=0.1)
