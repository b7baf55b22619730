"""Priors where the intervention has several coefficients."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import stepwedge as sw

DESIGN, BY_CALENDAR = sw.Design.stepped([2, 2, 2]), "y ~ calendar_time(treatment) + C(period)"
ASSUMED, TIME = {"n": 5, "sd": 1, "icc": 0.05}, {"time": stats.norm(0, 0.1)}


def posterior(formula, priors):
    data = sw.simulate(DESIGN, effect=3, **ASSUMED, seed=1)
    return sw.fit(formula, data, method="bayes", priors=priors, reps=100, seed=1)


def test_the_time_prior_spares_a_period_that_holds_the_effect():
    fit = posterior(BY_CALENDAR, TIME)
    assert fit.draws()["C(period)[T.4]"].median() == approx(3, abs=0.6)
    assert "each period with controls against the first" in fit.summary()


def test_and_so_does_power():
    information, inverse = np.diag([0, 100, 100, 0, 0, 0]), np.linalg.inv(0.05 + 0.95 / 5 * np.eye(4))
    for sequence in range(3):
        x = np.c_[np.ones(4), np.eye(4)[:, 1:], np.diag(np.arange(4) > sequence)[:, 1:3]]
        information = information + 2 * x.T @ inverse @ x
    found = sw.power(DESIGN, BY_CALENDAR, effect=0.3, **ASSUMED, priors=TIME)
    assert "with controls" in " ".join(found.summary().split())
    assert found.tidy().std_error.item() == approx(np.linalg.inv(information)[4:, 4:].mean() ** 0.5)


def test_a_column_with_several_coefficients_is_not_taken_for_one():
    with pytest.raises(sw.StepwedgeError, match=r"several coefficients.*exposure=1.*exposure=3"):
        posterior("y ~ time_on_treatment(treatment) + C(period)", {"treatment": stats.norm(0, 1)})
