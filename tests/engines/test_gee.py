import numpy as np
import pytest
from pytest import approx

import stepwedge as sw
from stepwedge.covariance.working import WORKING
from tests import dense
from tests.data import load, random_trial

OUTCOMES = {"gaussian": "y", "binomial": "event", "poisson": "count", "negative_binomial": "count"}
MODELS = [name for name in WORKING if name != "independence"]


def fitted(data, model, family, **options):
    formula = f"{OUTCOMES[family]} {dense.FORMULA}"
    return sw.fit(formula, data, method="gee", model=model, family=family, individual="person", se="robust", **options)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("family", "maee"), [("gaussian", True), ("binomial", False), ("poisson", False)])
def test_equals_a_dense_calculation(model, family, maee):
    data = random_trial(11, periods=5, people=4, spread=0.9).query("period != 3")
    fit = fitted(data, model, family, maee=maee)
    beta, alpha, covariance = dense.gee(data, OUTCOMES[family], model, family, maee)
    assert fit._analysis.solution.theta == approx(alpha, abs=1e-5)
    assert fit.params.to_numpy() == approx(beta, abs=1e-5)
    assert fit.cov_params().to_numpy() == approx(covariance, abs=1e-5)


def test_a_negative_correlation_stands_while_it_can():
    data = random_trial(0, missing=0, spread=0)
    data["y"] -= 0.5 * data.groupby("cluster").y.transform("mean")
    fit = fitted(data, "hussey_hughes", "gaussian")
    assert -1 / 19 < fit.icc().estimate[0] < 0
    assert not fit.glance().singular[0]


def test_an_impossible_correlation_is_bounded():
    data = random_trial(0, people=12, missing=0, spread=0).query("person < 3 or cluster == 1")
    data["y"] -= data.groupby("cluster").y.transform("mean")
    with pytest.warns(sw.StepwedgeWarning, match="bounded"):
        fit = fitted(data, "hussey_hughes", "gaussian")
    assert fit.glance().converged[0]
    assert np.linalg.eigvalsh(dense.working(data, "hussey_hughes")(fit._analysis.solution.theta))[0] > 0


def test_negative_binomial_dispersion_brings_pearson_to_its_expectation():
    data = random_trial(2, people=20)
    fit = fitted(data, "nested_exchangeable", "negative_binomial")
    mean, dispersion = fit.predict(), fit.glance().dispersion[0]
    assert ((data["count"] - mean) ** 2 / (mean + dispersion * mean**2)).sum() == approx(len(data) - 6)


def mozambique(outcome, model):
    formula = f"cbind({outcome}, {outcome}_eligible - {outcome}) ~ kits + C(step)"
    return sw.fit(
        formula, load("anc_mozambique"), cluster="clinic", period="step", treatment="kits", method="gee", model=model
    )


@pytest.mark.parametrize("outcome", ["worms", "anaemia", "proteinuria", "blood_pressure", "malaria", "syphilis_screen"])
def test_converges_under_very_strong_correlation(outcome):
    solution = mozambique(outcome, "nested_exchangeable")._analysis.solution
    assert solution.record.converged
    assert np.abs(solution.scores.sum(axis=0) @ solution.bread).max() < 1e-6


@pytest.mark.parametrize("outcome", ["worms", "blood_pressure", "malaria", "syphilis_screen"])
def test_equations_with_no_solution_are_refused(outcome):
    with pytest.raises(sw.StepwedgeError, match="no solution"):
        mozambique(outcome, "exchangeable")


def test_the_root_with_positive_correlations_is_preferred():
    """From independence, the equations lead to a nearly singular root at which the effect has the other sign."""
    options = {"cluster": "city", "period": "time", "treatment": "intervention", "individual": "person"}
    options |= {"family": "binomial", "method": "gee", "model": "block_exchangeable"}
    with pytest.warns(sw.StepwedgeWarning, match="second solution"):
        fit = sw.fit("tested ~ intervention + C(time)", load("hiv_testing"), **options)
    assert (fit.icc().estimate > 0).all()
    assert np.abs(fit._analysis.solution.scores.sum(axis=0) @ fit._analysis.solution.bread).max() < 1e-6
    adjusted = sw.fit(fit._call.formula, load("hiv_testing"), maee=True, **options)
    assert fit.effect().estimate[0] == approx(adjusted.effect().estimate[0], abs=0.05)
