"""`size_cv=`, against a plain calculation for each draw of sizes."""

import re

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import stepwedge as sw
from stepwedge.cli import main
from stepwedge.planning.power import cox, unequal

DESIGN = sw.Design.stepped([2, 2, 2])
PLAIN = {"effect": 0.4, "n": 30, "sd": 1, "icc": 0.05, "cac": 0.8}
MIXED = {"effect": 0.5, "n": 30, "family": "binomial", "baseline": 0.3}
COX = {"effect": 0.5, "n": 30, "family": "cox", "baseline": 2, "kendall": (0.1, 0.05)}


@pytest.fixture
def _few_draws(monkeypatch):
    monkeypatch.setattr(unequal, "DRAWS", 200)


def test_the_mean_and_percentiles_are_those_of_dense_least_squares():
    design = sw.Design.stepped([3, 3, 3, 3])
    sizes = np.maximum(np.random.default_rng(1).gamma(1 / 0.64, 30 * 0.64, (4000, 12, 1, 1)), 1)
    x = np.concatenate([np.asarray(design.matrix(), float)[..., None], np.tile(np.eye(5), (12, 1, 1))], axis=-1)
    information = (x.transpose(0, 2, 1) @ np.linalg.inv(0.04 + (0.01 + 0.95 / sizes) * np.eye(5)) @ x).sum(axis=1)
    powers = stats.norm.cdf(0.25 / np.sqrt(np.linalg.inv(information)[:, 0, 0]) - 1.959964)
    row = sw.power(design, **PLAIN | {"effect": 0.25}, size_cv=0.8).tidy().iloc[0]
    assert row.power == pytest.approx(powers.mean(), abs=0.005)
    assert [row.power_low, row.power_high] == pytest.approx(np.quantile(powers, [0.1, 0.9]), abs=0.012)


@pytest.mark.filterwarnings("ignore:Under these assumptions")
@pytest.mark.parametrize(
    "inputs",
    [
        PLAIN | {"iac": 0.4, "churn": 0.3},
        PLAIN | {"estimator": "within_cluster"},
        PLAIN | {"formula": "y ~ treatment", "baseline": [0, 0.1, 0.3, 0.2]},
        PLAIN | {"formula": "y ~ time_on_treatment(treatment) + C(period)", "df": "clusters"},
        {"effect": 0.5, "n": 30, "family": "binomial", "baseline": 0.3, "icc": 0.05, "decay": 0.7},
        {"effect": 0.3, "n": 30, "family": "poisson", "baseline": 1, "cv": 0.3},
        MIXED | {"subclusters": 3, "variances": {"cluster": 0.1, "subcluster": 0.2, "subcluster_period": 0.1}},
        PLAIN | {"cac": None, "decay": 0.6, "recruitment": "continuous"},
        COX,
    ],
)
@pytest.mark.usefixtures("_few_draws")
def test_each_draw_is_the_calculation_for_its_sizes(inputs, monkeypatch):
    two = np.array([[0.11, 2.3, 0.7, 1.0, 4.1, 0.4], [1.9, 0.2, 0.35, 3.0, 0.9, 1.2]])
    for module in (unequal, cox):
        monkeypatch.setattr(module, "multiples", lambda scenario: np.tile(two, (unequal.DRAWS // 2, 1)))
    each = sorted(sw.power(DESIGN, **inputs | {"n": 30 * g}).tidy().power[0] for g in two)
    row = sw.power(DESIGN, **inputs, size_cv=1).tidy().iloc[0]
    assert [row.power_low, row.power_high, row.power] == pytest.approx([*each, np.mean(each)], abs=1e-4)


@pytest.mark.usefixtures("_few_draws")
def test_no_variation_is_equal_sizes_with_a_prior_too():
    inputs = PLAIN | {"priors": {"time": stats.norm(0, 0.1)}}
    found, equal = sw.power(DESIGN, **inputs, size_cv=0).tidy(), sw.power(DESIGN, **inputs).tidy()
    assert found.power_low[0] == pytest.approx(equal.power[0])
    assert found.n_without_prior[0] == pytest.approx(equal.n_without_prior[0])


@pytest.mark.usefixtures("_few_draws")
def test_the_size_without_a_prior_has_the_same_mean_power():
    row = sw.power(DESIGN, **PLAIN, size_cv=1, priors={"time": stats.norm(0, 0.1)}).tidy().iloc[0]
    assert sw.power(DESIGN, **PLAIN | {"n": row.n_without_prior}, size_cv=1).tidy().power[0] == pytest.approx(row.power)


@pytest.mark.usefixtures("_few_draws")
def test_each_solver_finds_the_least_that_has_the_mean_power():
    inputs = {"sd": 1, "icc": 0.05, "cac": 0.8, "size_cv": 1}

    def power(design=DESIGN, effect=0.4, n=30):
        return sw.power(design, effect=effect, n=n, **inputs).tidy().power[0]

    n = sw.sample_size(DESIGN, effect=0.4, **inputs).tidy().n[0]
    assert power(n=n - 1) < 0.8 <= power(n=n)
    each = sw.sample_size(DESIGN, solve="clusters", effect=0.25, n=30, **inputs).tidy().n_clusters[0] // 3
    assert power(sw.Design.stepped([each - 1] * 3), 0.25) < 0.8 <= power(sw.Design.stepped([each] * 3), 0.25)
    effect = sw.sample_size(DESIGN, solve="effect", n=30, **inputs).tidy().effect[0]
    assert power(effect=effect) == pytest.approx(0.8)
    with pytest.raises(sw.StepwedgeError, match="the ceiling is"):
        sw.sample_size(DESIGN, effect=0.1, **inputs)


def test_a_floor_that_raises_the_mean_size_is_stated():
    said = sw.power(DESIGN, **PLAIN | {"n": 1}, size_cv=1).paragraph()
    assert float(re.findall(r"raises the mean size by (\d+)%", said)[0]) == pytest.approx(100 / np.e, abs=2)


def test_a_simulated_cluster_keeps_its_gamma_size():
    data = sw.simulate(sw.Design.stepped([500, 500]), **PLAIN, size_cv=0.6, seed=1)
    sizes = data.groupby(["cluster", "period"]).size().unstack()
    assert (sizes.nunique(axis=1) == 1).all()
    assert [sizes[1].mean(), sizes[1].std()] == pytest.approx([30, 18], rel=0.08)


@pytest.mark.parametrize("function", [sw.power, sw.simulate])
@pytest.mark.parametrize("size_cv", [-0.1, 4, "wide", np.nan])
def test_a_bad_cv_is_refused(function, size_cv):
    with pytest.raises(sw.StepwedgeError, match="size_cv="):
        function(DESIGN, **PLAIN, size_cv=size_cv)


def test_the_command_line_says_how_sizes_vary():
    line = "power --sequences 2,2,2 --n 30 --effect 0.4 --sd 1 --icc 0.05 --size-cv 0.8 --paragraph"
    said = " ".join(CliRunner().invoke(main, line.split()).stdout.split())
    assert "coefficient of variation of cluster sizes 0.8" in said
    assert "10th and 90th percentiles" in said
