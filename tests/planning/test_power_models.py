"""Mixed models, subclusters and continuous recruitment, against least squares on people × people."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import stepwedge as sw
from stepwedge.families.links import NODES, WEIGHTS

DESIGN = sw.Design.stepped([1, 2, 1])
LEVELS = {"cluster": 0.2, "cluster_period": 0.1, "subcluster": 0.15, "subcluster_period": 0.05}


def dense_error(sizes, covariance):
    """`covariance` takes a cluster's people, with their `period`, `rank` and `size` in it, and `treated`."""
    information = 0
    for treated, row in zip(DESIGN.matrix(), sizes):
        period = np.repeat(np.arange(4), row)
        rank = np.concatenate([np.arange(each) for each in row])
        treated = np.asarray(treated)[period]
        x = np.column_stack([treated, np.eye(4)[period]])
        information += x.T @ np.linalg.solve(covariance(period, rank, row[period], treated), x)
    return np.linalg.inv(information)[0, 0] ** 0.5


def same(values):
    return values[:, None] == values


@pytest.mark.parametrize("decay", [0, 0.3, 0.999999, 1])
def test_continuous_recruitment(decay):
    sizes = np.random.default_rng(1).integers(1, 30, (4, 4))
    sizes[1, 2] = sizes[3, 0] = 0

    def covariance(period, rank, size, treated):
        when = period + rank / size
        return 0.1 + 0.4 * decay ** np.abs(when[:, None] - when) + 2 * np.eye(len(when))

    variances = {"cluster": 0.1, "cluster_time": 0.4, "decay": decay, "residual": 2}
    found = sw.power(DESIGN, effect=1, n=sizes, variances=variances).tidy().std_error[0]
    assert found == pytest.approx(dense_error(sizes, covariance), rel=1e-7)


def test_a_drift_implies_continuous_recruitment():
    plan = sw.power(DESIGN, effect=1, n=5, variances={"cluster_time": 0.4, "decay": 0.5, "residual": 2})
    with pytest.raises(sw.StepwedgeError, match="recruitment="):
        plan.information()


def test_continuous_recruitment_of_a_binary_outcome():
    def covariance(period, rank, size, treated):
        when, sd = period + rank / size, np.sqrt(np.where(treated, 0.09, 0.21))
        return (0.1 * 0.6 ** np.abs(when[:, None] - when) + 0.9 * np.eye(len(when))) * np.outer(sd, sd)

    inputs = {"family": "binomial", "link": "identity", "baseline": 0.3, "treated": 0.1, "icc": 0.1, "decay": 0.6}
    found = sw.power(DESIGN, n=7, recruitment="continuous", **inputs).tidy().std_error[0]
    assert found == pytest.approx(dense_error(np.full((4, 4), 7), covariance))


@pytest.mark.parametrize("individual", [0, 0.3])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_subclusters(family, individual):
    def covariance(period, rank, size, treated):
        b = np.sqrt(0.5 + individual) * NODES[20:-20]
        if family == "binomial":
            risk = special.expit(special.logit(0.3) - 0.4 * treated[:, None] + b)
            residual = 1 / (risk * (1 - risk)) @ WEIGHTS[20:-20]
        else:
            residual = 1 / (0.3 * np.exp(-0.4 * treated[:, None] + b)) @ WEIGHTS[20:-20]
        shared = 0.2 + 0.1 * same(period) + same(rank % 3) * (0.15 + 0.05 * same(period)) + individual * same(rank)
        return shared + np.eye(len(rank)) * (2 if family == "gaussian" else residual)

    variances = LEVELS | ({"individual": individual} if individual else {})
    variances |= {"residual": 2} if family == "gaussian" else {}
    plan = sw.power(DESIGN, effect=-0.4, n=2, subclusters=3, family=family, baseline=0.3, variances=variances)
    assert plan.tidy().std_error[0] == pytest.approx(dense_error(np.full((4, 4), 6), covariance))
    assert "96 measurements" in plan.paragraph() and "_" not in plan.paragraph() and "~" not in plan.paragraph()


def test_the_result_says_what_kind_of_effect_it_is():
    binary = {"ratio": 0.7, "n": 20, "family": "binomial", "baseline": 0.3}
    marginal, conditional = sw.power(DESIGN, icc=0.05, **binary), sw.power(DESIGN, variances={"cluster": 0.2}, **binary)
    for words in (lambda plan: plan.paragraph(), lambda plan: " ".join(plan.summary().split())):
        assert "marginal" in words(marginal) and "p(1 - p)" in words(marginal) and "conditional" not in words(marginal)
        assert "conditional" in words(conditional) and "marginal" not in words(conditional)


def test_simulated_subclusters_have_their_variances():
    variances = LEVELS | {"individual": 0.3, "residual": 0.2}
    data = sw.simulate(sw.Design.stepped([400, 400]), effect=0, n=2, subclusters=2, variances=variances, seed=1)
    assert (data.groupby("individual").subcluster.nunique() == 1).all()
    assert (data.groupby(["subcluster", "period"]).size() == 2).all()
    means = data.groupby(["subcluster", "period"]).y.mean().to_numpy().reshape(800, 2, 3)
    differences = pd.DataFrame(means[:, 0] - means[:, 1]).cov().to_numpy() / 2
    assert differences == pytest.approx(0.15 + 0.3 / 2 + (0.05 + 0.2 / 2) * np.eye(3), abs=0.05)


def test_evaluate_fits_the_subclusters():
    inputs = {"effect": 0.3, "n": 3, "subclusters": 3, "variances": LEVELS | {"residual": 1}}
    row = sw.evaluate(DESIGN, reps=1, seed=1, **inputs).replicates().iloc[0]
    formula = "y ~ treatment + C(period) + (1|cluster) + (1|cluster:period) + (1|cluster:subcluster)"
    formula += " + (1|cluster:subcluster:period)"
    fit = sw.fit(formula, sw.simulate(DESIGN, formula, seed=int(row.seed), **inputs))
    assert row.std_error == pytest.approx(fit.effect().std_error[0], rel=1e-4)


@pytest.mark.parametrize(
    "inputs",
    [
        {"effect": 0.5, "sd": 1, "icc": 0.1, "decay": 0.7, "recruitment": "continuous"},
        {"ratio": 0.1, "family": "poisson", "baseline": 0.3, "subclusters": 3, "variances": LEVELS},
    ],
)
def test_sample_size(inputs):
    n = sw.sample_size(DESIGN, **inputs).tidy().n[0]
    assert sw.power(DESIGN, n=n - 1, **inputs).tidy().power[0] < 0.8 <= sw.power(DESIGN, n=n, **inputs).tidy().power[0]
    found = sw.sample_size(DESIGN, solve="clusters", n=5, **inputs)
    assert sw.power(found.design, n=5, **inputs).tidy().power[0] == pytest.approx(found.tidy().power[0])


def test_an_unreachable_target_gives_the_most_power():
    inputs = {"effect": 0.3, "subclusters": 3, "variances": LEVELS | {"residual": 1}}
    most = sw.power(DESIGN, n=10**7, **inputs).tidy().power[0]
    with pytest.raises(sw.StepwedgeError, match=f"ceiling is {most:.1%}.*subclusters"):
        sw.sample_size(DESIGN, **inputs)
    rare = {"n": 5, "family": "binomial", "baseline": 0.1, "icc": 0.02}
    most = sw.power(DESIGN, effect=-np.linspace(1, 4, 31), **rare).tidy().power.max()
    with pytest.raises(sw.StepwedgeError, match=f"about {most:.0%}"):
        sw.sample_size(DESIGN, solve="effect", direction="decrease", **rare)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"subclusters": 3, "sd": 1, "icc": 0.1}, "needs their variances"),
        ({"variances": LEVELS | {"residual": 1}}, "Pass subclusters="),
        ({"subclusters": 2.5, "variances": LEVELS | {"residual": 1}}, "whole number"),
        ({"subclusters": 2, "variances": {"subcluster": -1, "residual": 1}}, "at least 0"),
        ({"recruitment": "continuous", "sd": 1, "icc": 0.1}, "Pass decay="),
        ({"recruitment": "continuous", "sd": 1, "icc": 0.1, "decay": 0.5, "iac": 0.3}, "cohort"),
        ({"family": "binomial", "link": "probit", "baseline": 0.3, "variances": {"cluster": 1}}, "link='probit'"),
        ({"family": "binomial", "baseline": 0.3, "variances": {"cluster": 1e4}}, "too extreme"),
        ({"variances": {"cluster": 1, "treatment": 1, "cov(cluster, treatment)": 2, "residual": 1}}, "cov"),
    ],
)
def test_refusals(inputs, message):
    with pytest.raises(sw.StepwedgeError, match=message):
        sw.power(DESIGN, effect=0.3, n=5, **inputs)
