"""Counts with `cv`."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import stepwedge as sw

DESIGN = sw.Design.stepped([2, 2, 2])
TREND = np.array([1, 1.5, 0.8, 2])
KINDS = [
    {},
    {"cac": 0.6},
    {"decay": 0.7},
    {"dispersion": 2.5},
    {"link": "identity", "cac": 0.5},
    {"family": "negative_binomial", "dispersion": 0.4, "decay": 0.5},
    {"iac": 0.3, "cac": 0.7},
    {"model": "proportional_decay", "decay": 0.6, "dispersion": 1.5},
]


def row(design=DESIGN, **inputs):
    return sw.power(design, **{"family": "poisson", **inputs}).tidy().iloc[0]


def moments(treated, baseline, effect, n, cv, kind):
    """The periods, means and covariance of one cluster's people."""
    period, person = np.repeat(np.arange(len(treated)), n), np.tile(np.arange(n), len(treated))
    mean = (baseline + effect * treated if "link" in kind else baseline * np.exp(effect * treated))[period]
    lag, dispersion = np.abs(period[:, None] - period), kind.get("dispersion", 1)
    kept = np.where(lag == 0, 1, kind.get("cac", 1) * kind.get("decay", 1) ** lag)
    within = mean + dispersion * (1 + cv**2) * mean**2 if "family" in kind else dispersion * mean
    own = (kind["decay"] ** lag if "model" in kind else np.where(lag == 0, 1, kind.get("iac", 0))) * (
        person[:, None] == person
    )
    return period, mean, cv**2 * np.outer(mean, mean) * kept + own * np.sqrt(np.outer(within, within))


@pytest.mark.parametrize("kind", KINDS)
def test_against_least_squares_on_people(kind):
    information, sizes = 0, [1, 2, 3, 4, 2, 3]
    for treated, n in zip(DESIGN.matrix(), sizes):
        period, mean, covariance = moments(treated, 15 * TREND, -0.4, n, 0.3, kind)
        x = np.column_stack([treated[period], np.eye(4)[period]]) * (1 if "link" in kind else mean[:, None])
        information += x.T @ np.linalg.solve(covariance, x)
    found = row(effect=-0.4, n=sizes, baseline=15 * TREND, cv=0.3, **kind)
    assert found.std_error**2 == pytest.approx(np.linalg.inv(information)[0, 0])


def in_units(units, kind, effect=-0.3):
    """The same 6 events in a first period's cell, as `units` rows."""
    inputs = {"family": "poisson", "n": units, "baseline": 6 * TREND / units, "effect": effect, **kind}
    if "link" in kind:
        inputs["effect"] /= units
    if "family" in kind:  # a sum of n negative binomials has 1/n of their dispersion
        inputs["dispersion"] *= units
    return inputs


@settings(max_examples=40)
@given(st.sampled_from(KINDS), st.floats(1e-3, 1e6), st.floats(0, 2))
def test_the_unit_of_time_changes_nothing(kind, units, cv):
    one, other = (row(cv=cv, **in_units(each, kind)) for each in (1, units))
    assert (other.power, other.design_effect) == pytest.approx((one.power, one.design_effect))


def test_design_effect_is_hayes_and_bennetts_without_an_effect():
    assert row(sw.Design.parallel([5, 5]), effect=0, n=300, baseline=0.05, cv=0.25).design_effect == pytest.approx(
        1 + 0.25**2 * 15
    )


@pytest.mark.parametrize("units", [0.5, 3000])
def test_solvers_agree_in_any_unit(units):
    def solved(units, solve):
        inputs = in_units(units, {"cac": 0.8, "cv": 0.3}) | {solve: None}
        inputs.pop("clusters", None)
        return sw.sample_size(DESIGN, solve=solve, **inputs).tidy().iloc[0]

    assert solved(units, "clusters").n_clusters == solved(1, "clusters").n_clusters
    assert solved(units, "effect").effect == pytest.approx(solved(1, "effect").effect)


@pytest.mark.parametrize("rate", [1e-5, 0.1, 1e7])
def test_person_time_for_a_parallel_trial(rate):
    """The log rate ratio has variance (1/(nλ₀) + 1/(nλ₁) + 2cv²)/clusters."""
    allowed = (np.log(0.5) / (stats.norm.ppf(0.975) + stats.norm.ppf(0.8))) ** 2 * 10 - 2 * 0.3**2
    inputs = {"family": "poisson", "effect": np.log(0.5), "baseline": rate, "cv": 0.3}
    found = sw.sample_size(sw.Design.parallel([10, 10]), **inputs).tidy().n[0]
    assert found == pytest.approx(np.ceil(3 / rate / allowed), rel=1e-4)


def test_the_limit_on_n_is_not_called_a_ceiling():
    with pytest.raises(sw.StepwedgeError, match="longer unit"):
        sw.sample_size(DESIGN, family="poisson", effect=-0.3, baseline=1e-9, cv=0.3)


def test_the_paragraph_gives_the_expected_count():
    words = sw.power(DESIGN, family="poisson", effect=-0.3, n=3000, baseline=0.005, cv=0.3).paragraph()
    assert "3,000 people or units of person-time per cluster-period, for a mean count of 15 per" in words


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rate", [0.8, 40])
def test_simulated_moments(kind, rate):
    design, inputs = sw.Design.stepped([9999, 1]), {"family": "poisson", **kind}
    data = sw.simulate(design, effect=-0.4, n=2, baseline=rate * TREND[:3], cv=0.4, seed=1, **inputs)
    y = data.y.to_numpy().reshape(10_000, -1)[:-1]
    _, mean, covariance = moments(design.matrix()[0], rate * TREND[:3], -0.4, 2, 0.4, kind)
    sd = np.sqrt(np.diag(covariance))
    assert (y.mean(axis=0) - mean) / sd == pytest.approx(np.zeros(6), abs=0.04)
    assert (np.cov(y.T) - covariance) / np.outer(sd, sd) == pytest.approx(np.zeros((6, 6)), abs=0.09)
    # A contrast within the cluster, which the large shared variance would otherwise hide.
    contrast = np.array([1, 1, -1, -1, 0, 0]) / mean
    assert (y @ contrast).var() == pytest.approx(contrast @ covariance @ contrast, rel=0.08)


def test_the_default_analysis_has_the_planned_standard_error():
    """With large counts, one working correlation for both conditions would lose much of the precision."""
    design = sw.Design.stepped([8, 8, 8])
    inputs = {"family": "poisson", "effect": -0.4, "n": 1, "baseline": 30_000, "cv": 0.3}
    found = sw.evaluate(design, reps=20, seed=1, **inputs).tidy().iloc[0]
    assert (found.n_failed, found.std_error) == (0, pytest.approx(row(design, **inputs).std_error, rel=0.05))


def test_moments_that_a_cohort_cannot_quite_have_are_announced():
    with pytest.warns(sw.StepwedgeWarning, match="only roughly"):
        sw.simulate(DESIGN, family="poisson", effect=-0.5, n=50, baseline=15 * TREND, cv=1, iac=0.3, seed=1)


def test_a_design_with_unobserved_cells():
    design, plan = sw.Design.stepped([3] * 4, transition_periods=1), {"family": "poisson", "baseline": 2, "cv": 0.3}
    information = 0
    for row in design.matrix():
        seen = ~np.isnan(row)
        x, mean = np.column_stack([row[seen], np.eye(len(row))[seen]]), 2 * np.exp(0.3 * row[seen])
        information = information + x.T @ np.linalg.solve(0.3**2 + np.diag(1 / (10 * mean)), x)
    found = sw.power(design, effect=0.3, n=10, **plan).tidy().std_error[0]
    assert found**2 == pytest.approx(np.linalg.pinv(information)[0, 0])
    assert sw.simulate(design, effect=0.3, n=10, seed=1, **plan).y.mean() == pytest.approx(2.3, abs=0.6)
