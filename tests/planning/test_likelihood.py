"""Exact likelihood power, against every vector of counts and numerical derivatives."""

from functools import reduce

import numpy as np
import pytest
from scipy import stats

import stepwedge as sw

DESIGN = sw.Design.stepped([6, 6])
MODEL = {"family": "binomial", "link": "identity", "estimator": "maximum_likelihood"}
PLAN = MODEL | {"effect": 0.13, "n": 50, "baseline": [0.2, 0.225, 0.25], "icc": 0.01}


def enumerated(design, effect, n, baseline, icc):
    treated = np.asarray(design.matrix(), float)
    rows, repeats = np.unique(treated, axis=0, return_counts=True)
    u, w = np.polynomial.legendre.leggauss(48)

    def probabilities(theta, x):
        risks = theta[2:] + theta[0] * treated
        low, high = max(-risks.min(), -8 * theta[1]), min(1 - risks.max(), 8 * theta[1])
        b = low + (high - low) * (u + 1) / 2
        weights = w * stats.norm.pdf(b / theta[1])
        cells = stats.binom.pmf(np.arange(n + 1), n, (theta[2:] + theta[0] * x + b[:, None])[..., None])
        return sum(k * reduce(np.multiply.outer, c) for k, c in zip(weights / weights.sum(), cells)).ravel()

    theta, information = np.array([effect, np.sqrt(icc * baseline[0] * (1 - baseline[0])), *baseline]), 0
    for x, repeat in zip(rows, repeats):
        steps = 1e-6 * np.eye(len(theta))
        slopes = np.array([probabilities(theta + h, x) - probabilities(theta - h, x) for h in steps]) / 2e-6
        information += repeat * (slopes / probabilities(theta, x)) @ slopes.T
    return np.sqrt(np.linalg.inv(information)[0, 0])


@pytest.mark.parametrize(
    ("effect", "n", "baseline", "icc"),
    [
        (0.13, 20, [0.2, 0.225, 0.25], 0.01),
        (-0.03, 25, [0.05, 0.06, 0.07], 0.1),
        (0.1, 3, [0.7, 0.6, 0.8], 0.3),
    ],
)
def test_the_standard_error_is_that_of_full_enumeration(effect, n, baseline, icc):
    found = sw.power(DESIGN, effect=effect, n=n, baseline=baseline, icc=icc, **MODEL).tidy().std_error[0]
    assert found == pytest.approx(enumerated(DESIGN, effect, n, baseline, icc), rel=0.002)


def test_the_example_in_the_manual_of_swdpwr():
    result = sw.power(DESIGN, **PLAN)
    assert result.tidy().power[0] == pytest.approx(0.899, abs=0.002)
    assert "maximum likelihood" in result.paragraph()
    assert "population-averaged" not in result.paragraph()


def test_with_no_icc_it_is_binomial_regression():
    exact, gee = (sw.power(DESIGN, **PLAN | {"icc": 0, "estimator": each}) for each in (MODEL["estimator"], "gls"))
    assert exact.tidy().std_error[0] == pytest.approx(gee.tidy().std_error[0], rel=1e-3)


def test_the_share_that_is_cut_off_is_stated():
    result = sw.power(DESIGN, **PLAN | {"n": 5, "baseline": 0.1, "icc": 1 / 9})  # the cut-off is 1 SD below the mean
    assert "removes 15.9%" in result.summary()
    assert "removes 15.9%" in result.paragraph()


def test_the_solvers(monkeypatch):
    monkeypatch.setattr("stepwedge.planning.power.likelihood.LOG2_VECTORS", 10)

    def solved(solve, left_out):
        return sw.sample_size(DESIGN, solve=solve, **PLAN | {left_out: None}).tidy().iloc[0]

    row = solved("n", "n")
    assert sw.power(DESIGN, **PLAN | {"n": row.n - 1}).tidy().power[0] < 0.8 <= row.power
    assert solved("clusters", "sd").n_clusters == 10  # 89.9% with 12 is a z of 3.24, and 80% needs 2.80
    assert 0.8 <= solved("effect", "effect").power < 0.8005


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"link": "logit"}, "link='logit'"),
        ({"family": "poisson"}, "family='binomial'"),
        ({"cac": 0.8}, "cac="),
        ({"size_cv": 0.5}, "size_cv="),
        ({"n": 2001}, "limit of 2,000"),
        ({"n": 20.5}, "whole people"),
        ({"formula": "y ~ treatment"}, "can follow"),
    ],
)
def test_what_it_cannot_do_is_refused(changes, said):
    with pytest.raises(sw.StepwedgeError, match=said):
        sw.power(DESIGN, **PLAN | changes)
