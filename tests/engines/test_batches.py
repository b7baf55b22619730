"""The likelihoods of many parameters at once, against the general calculation and a dense one."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import stepwedge as sw
from stepwedge.engines.glmm.by_cell import ByCell
from stepwedge.engines.glmm.laplace import Laplace
from stepwedge.engines.glmm.modes import OwnRows
from stepwedge.engines.solution import Parameters
from tests import dense
from tests.data import random_trial

pytestmark = pytest.mark.filterwarnings("ignore")
NESTED = "+ (1|cluster) + (1|cluster:period)"
DATA = random_trial(7, people=8).query("cluster != 2 or period != 3")
DATA = DATA.assign(grade=np.digitize(DATA.y, [-0.5, 0.5, 1.5]), cost=np.exp(DATA.y), hospital=DATA.cluster % 3)


def around(outcome, bars, spread=1.0, **options):
    """A fit's solution, and a dozen parameters near its own, of which the last has a variance of zero."""
    solution = sw.fit(f"{outcome} {dense.FORMULA} {bars}", DATA, **options)._analysis.solution
    rng, best = np.random.default_rng(1), solution.parameters
    beta = best.beta + spread * rng.multivariate_normal(0 * best.beta, solution.covariance, 12)
    theta = (np.abs(best.theta) + 0.05 * spread) * np.exp(spread * rng.normal(0, 0.5, (12, len(best.theta))))
    theta[-1, -1:] = 0
    return solution, Parameters.of(beta, theta, dispersion=best.dispersion * rng.uniform(0.7, 1.4, 12))


def exactly(solution, given):
    """By the optimiser's objective, each from a fresh start."""
    estimator, first = solution.estimator, np.zeros(1, int)
    with np.errstate(all="ignore"):
        return np.hstack(
            [-estimator.objective(solution.units)(at[None], first)[0] / 2 for at in estimator.point(given)]
        )


@pytest.mark.parametrize(
    ("bars", "options"),
    [
        (NESTED, {}),
        ("+ (1|cluster:period)", {}),
        ("+ (1|cluster:period) + (1 + treatment|cluster) + (1|cluster:ward)", {}),
        ("+ (1|cluster)", {}),
        ("", {"model": "independence"}),
        ("", {"model": "block_exchangeable", "individual": "person"}),
    ],
)
def test_weighted_products(bars, options):
    solution, given = around("y", bars, engine="native", **options)
    estimator, model = solution.estimator, solution.model
    x = dense.design(DATA) @ model.basis
    columns = np.c_[x, (DATA.y - x @ estimator.origin) / estimator.sd]
    for theta, total, log_det in zip(given.theta, *estimator.weighted_products(solution.units, given.theta)):
        v = dense.covariance(DATA, estimator.covariance.components(theta) | {"residual": 1})
        assert total == approx(columns.T @ np.linalg.solve(v, columns), abs=1e-8)
        assert log_det == approx(np.linalg.slogdet(v)[1], abs=1e-8)


@pytest.mark.parametrize(
    ("outcome", "bars", "options"),
    [
        ("event", NESTED, {"family": "binomial"}),
        ("event", "+ (1|cluster)", {"family": "binomial", "link": "log"}),
        ("event", "", {"family": "binomial", "model": "independence", "link": "log"}),
        ("event", "", {"family": "binomial", "model": "basic_cohort", "individual": "person"}),
        ("event", "+ (1|hospital) + (1|cluster)", {"family": "binomial"}),
        ("count", "+ (1 + age|cluster) + (1|cluster:period)", {"family": "poisson"}),
        ("count", NESTED, {"family": "negative_binomial"}),
        ("cost", NESTED, {"family": "gamma"}),
        ("grade", NESTED, {"family": "ordinal"}),
    ],
)
def test_log_lik_is_the_objective(outcome, bars, options):
    solution, given = around(outcome, bars, **options)
    expected = exactly(solution, given)
    assert np.isfinite(expected).any()
    assert solution.estimator.log_lik(solution.units, given) == approx(expected, abs=3e-4)


def test_log_lik_is_the_dense_one():
    solution, given = around("event", NESTED, family="binomial")
    found, names = solution.estimator.log_lik(solution.units, given), solution.estimator.covariance.components
    for at in (0, -1):
        beta = solution.model.basis @ given.beta[at]
        assert found[at] == approx(
            dense.laplace(DATA, "event", beta, names(given.theta[at]), "binomial", "logit"), abs=3e-4
        )


def test_a_failed_search_is_tried_afresh(monkeypatch):
    solution, given = around("event", NESTED, family="binomial")
    monkeypatch.setattr(Laplace, "_near", lambda self, units, centre: (self._rough(units, np.nan * centre.linear), 5))
    assert solution.estimator.log_lik(solution.units, given) == approx(exactly(solution, given), abs=3e-4)


def test_unordered_thresholds_are_impossible():
    solution, given = around("grade", "+ (1|cluster)", spread=0.1, family="ordinal")
    given.beta[3, -2:] = given.beta[3, :-3:-1].copy()
    assert np.flatnonzero(solution.estimator.log_lik(solution.units, given) == -np.inf).tolist() == [3]


def test_by_cell_is_by_cluster():
    solution, given = around("event", "+ (1|cluster:period) + (1 + treatment|cluster)", family="binomial")
    rows, estimator = solution.units.batch(None), solution.estimator
    weight, *arrays = np.random.default_rng(0).random((5, 12, *rows.y.shape[1:])) * rows.is_row
    quick = estimator.posteriors(rows.z, rows.is_row, 1)(given.theta)(weight)
    general = OwnRows(rows.z, 1, estimator.covariance)(given.theta)(weight)
    assert isinstance(quick, ByCell)
    for method, arguments in {
        "apply": [rows.x],
        "diagonal": [],
        "log_det": [],
        "in_theta": arrays,
    }.items():
        found = [getattr(each, method)(*arguments) for each in (quick, general)]
        found = [each[:, rows.is_row[0]] for each in found] if method in ("apply", "diagonal") else found
        np.testing.assert_allclose(*found, atol=1e-9)


def test_frailty_log_lik_is_the_fits():
    data = DATA.assign(days=DATA.cost)
    solution = sw.fit(f"Surv(days, event) ~ treatment + age {NESTED}", data)._analysis.solution
    estimator, units = solution.estimator, solution.units
    given = replace(solution.parameters.repeated(3), theta=np.array([[0.1, 0.8], [0.5, 0.0], [1.5, 0.2]]))
    given.beta[1] *= 2
    expected = [-estimator._given(units, given[at])[1].deviance / 2 for at in range(3)]
    assert estimator.log_lik(units, given) == approx(expected, abs=3e-4)
