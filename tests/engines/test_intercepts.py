"""The closed form for cluster and cell effects, against dense matrices."""

import numpy as np
import pytest
from pytest import approx

import stepwedge as sw
from tests import dense
from tests.data import random_trial

DATA = random_trial(3, spread=0.8)
BARS = ["(1|cluster)", "(1|cluster) + (1|cluster:period)", "(1|cluster:period) + (1|cluster)"]


def dense_deviance(solution, theta):
    """Less its constants."""
    v = dense.covariance(DATA, solution.estimator.covariance.components(theta) | {"residual": 1})
    x, y = dense.design(DATA), DATA.y.to_numpy()
    weighted = np.linalg.solve(v, np.c_[x, y])
    information, score = x.T @ weighted[:, :-1], x.T @ weighted[:, -1]
    squares, reml = y @ weighted[:, -1] - score @ np.linalg.solve(information, score), solution.estimator.reml
    deviance = np.linalg.slogdet(v)[1] + (len(y) - reml * x.shape[1]) * np.log(squares)
    return deviance + reml * np.linalg.slogdet(information)[1]


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("bars", BARS)
def test_deviance_gradient_and_grid(bars, reml):
    solution = sw.fit(f"y {dense.FORMULA} + {bars}", DATA, reml=reml, engine="native")._analysis.solution
    estimator, units, k = solution.estimator, solution.units, len(solution.theta)
    sds = np.array([0.2, 1.5])
    points = sds[np.indices([2] * k).reshape(k, -1).T]
    expected = np.array([dense_deviance(solution, each) for each in points])
    for index in (None, np.tile(np.arange(len(units))[::-1], (len(points), 1))):
        found = estimator.evaluate(units, index, points)
        assert found.deviance - found.deviance[0] == approx(expected - expected[0], abs=1e-7)
    up, down = ([dense_deviance(solution, each) for each in points[1] + step * np.eye(k)] for step in (1e-5, -1e-5))
    assert found.gradient[1] == approx(np.subtract(up, down) / 2e-5, rel=1e-5)
    grid = estimator.on_grid(units, sds)
    grid = (grid.T if bars.startswith("(1|cluster:period)") else grid).ravel()
    assert grid - grid[0] == approx(expected - expected[0], abs=1e-7)
