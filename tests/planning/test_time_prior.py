import json

import numpy as np
import pytest
from click.testing import CliRunner
from pytest import approx
from scipy import stats

import stepwedge as sw
from stepwedge.cli import main

DESIGN, PRIOR = sw.Design.stepped([2, 2, 2]), {"time": stats.norm(0, 0.1)}
PLAN = {"effect": 0.3, "sd": 1, "icc": 0.1}


def test_the_variance_is_that_of_least_squares_with_random_time_effects():
    x = np.column_stack([np.ones(24), DESIGN.matrix().ravel()])
    later = np.tile(np.eye(4)[:, 1:], (6, 1))
    covariance = np.kron(np.eye(6), 0.1 + 0.9 / 20 * np.eye(4)) + 0.1**2 * later @ later.T
    row = sw.power(DESIGN, n=20, priors=PRIOR, **PLAN).tidy().iloc[0]
    assert row.std_error**2 == approx(np.linalg.inv(x.T @ np.linalg.solve(covariance, x))[1, 1])
    assert row.power_without_prior == approx(sw.power(DESIGN, n=20, **PLAN).tidy().power[0])
    assert row.power == approx(sw.power(DESIGN, n=row.n_without_prior, **PLAN).tidy().power[0])


def test_the_prior_does_not_grow_with_the_clusters():
    found = sw.sample_size(DESIGN, n=5, solve="clusters", priors=PRIOR, **PLAN)
    count = int(found.tidy().n_clusters[0]) // 3
    fewer = sw.power(sw.Design.stepped([count - 1] * 3), n=5, priors=PRIOR, **PLAN)
    assert fewer.tidy().power[0] < 0.8 <= found.tidy().power[0]
    assert "normal(mean 0, SD 0.1)" in found.paragraph()


def test_the_paragraph_names_the_t_distribution_in_words():
    assert "on 4 degrees of freedom" in sw.power(DESIGN, n=20, df="clusters", **PLAN).paragraph()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"treatment": stats.norm()}}, "one prior"),
        ({"priors": {"time": stats.t(3)}}, "normal prior"),
        ({"formula": "y ~ treatment + period"}, r"C\(period\)"),
        ({"formula": "y ~ treatment"}, r"C\(period\)"),
        ({"estimator": "within_cluster"}, "would ignore"),
    ],
)
def test_a_prior_that_would_be_ignored_is_refused(options, message):
    with pytest.raises(sw.StepwedgeError, match=message):
        sw.power(DESIGN, n=20, **PLAN, **{"priors": PRIOR} | options)
    with pytest.raises(sw.StepwedgeError, match="belongs to an analysis"):
        sw.simulate(DESIGN, n=20, priors=PRIOR, **PLAN)


def test_the_command_line_takes_it():
    line = "power --sequences 2,2,2 --n 20 --effect 0.3 --sd 1 --icc 0.1 --prior time=normal(0,0.1) --format json"
    row = json.loads(CliRunner().invoke(main, line.split()).stdout)["tidy"][0]
    assert row["power"] == approx(sw.power(DESIGN, n=20, priors=PRIOR, **PLAN).tidy().power[0])
