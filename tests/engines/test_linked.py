"""Levels above the cluster, crossed effects and ou(), against whole people × people matrices."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import stepwedge as sw
from stepwedge.engines.linked import factor
from stepwedge.engines.linked.draws import RandomPart
from tests import dense
from tests.data import linked_trial

NESTED = [
    "(1|hospital/cluster)",
    "(1|hospital) + (1|hospital:period) + (1|cluster) + (1|cluster:person)",
    "(1|hospital) + ar1(period|cluster)",
    "(1|hospital) + (1 + treatment|cluster)",
    "(1|hospital) + ou(when|cluster)",
    "ou(when|cluster) + (1|cluster:person)",
]
CROSSED = [
    "(1|cluster) + (1|cluster:period) + (1|clinician)",
    "(1|cluster) + (1|mover)",
    "(1|period) + (1|cluster)",
    "ou(when|cluster) + (1|clinician)",
]
ROW = np.eye(6)[1]


def fitted(terms, data, outcome="y", **options):
    fixed = dense.FORMULA.replace("C(period)", "period") if "(1|period)" in terms else dense.FORMULA
    return sw.fit(f"{outcome} {fixed} + {terms}", data, individual="person", **options)


def design(terms, data):
    return (
        np.c_[np.ones(len(data)), data[["treatment", "period", "age"]]] if "(1|period)" in terms else dense.design(data)
    )


@pytest.mark.parametrize("terms", [*NESTED, *CROSSED, "ou(when|cluster)"])
@settings(max_examples=2)
@given(seed=st.integers(1, 1000), reml=st.booleans())
def test_likelihood_is_the_dense_one_and_at_its_maximum(terms, seed, reml):
    data = linked_trial(seed)
    fit, x = fitted(terms, data, reml=reml), design(terms, data)
    values = dense.components(fit)

    def dense_fit(at):
        return dense.gls(x, data.y.to_numpy(), dense.covariance(data, at), reml)

    beta, covariance, log_lik = dense_fit(values)
    assert [*fit.params, *fit.bse, fit.llf] == approx([*beta, *np.sqrt(np.diag(covariance)), log_lik], abs=1e-7)
    if "treatment" not in values:
        for name, value in values.items():
            others = [0.95 * value, min(1.05 * value + 0.002, 1 if name == "decay" else np.inf)]
            assert max(dense_fit(values | {name: each})[2] for each in others) <= log_lik + 1e-6
    random = dense.covariance(data, values | {"residual": 0})
    residuals = np.linalg.solve(dense.covariance(data, values), data.y - x @ beta)
    assert fit.predict().to_numpy() == approx(x @ beta + random @ residuals, abs=1e-7)


@pytest.mark.parametrize(
    ("terms", "family"),
    [(terms, ["binomial", "poisson", "negative_binomial"][at % 3]) for at, terms in enumerate(NESTED + CROSSED[:2])],
)
@settings(max_examples=1)
@given(seed=st.integers(1, 1000))
def test_laplace_is_the_dense_one(terms, family, seed):
    data, outcome = linked_trial(seed + 3), "event" if family == "binomial" else "count"
    fit = fitted(terms, data, outcome, family=family)
    solution = fit._analysis.solution
    link = "logit" if family == "binomial" else "log"
    expected = dense.laplace(
        data.assign(block=0), outcome, fit.params.to_numpy(), dense.components(fit), family, link, solution.dispersion
    )
    assert fit.glance().converged[0]
    assert fit.llf == approx(expected, abs=1e-4)
    assert_gradient(solution.profile)


def assert_gradient(profile):
    point = profile.point + np.random.default_rng(0).uniform(0.1, 0.2, len(profile.point))
    steps = 1e-5 * np.eye(len(point))
    values, gradients = profile.deviance(
        np.vstack([point, point + steps, point - steps]), np.zeros(2 * len(point) + 1, int)
    )
    assert gradients[0] == approx(np.subtract(*values[1:].reshape(2, -1)) / 2e-5, rel=1e-4, abs=1e-3)


@pytest.mark.parametrize("terms", NESTED + CROSSED)
def test_gradient(terms):
    assert_gradient(fitted(terms, linked_trial(1))._analysis.solution.profile)


def test_sparse_products_change_nothing(monkeypatch):
    data = linked_trial(2)
    expected = fitted(NESTED[1], data, se="kr").tidy()
    monkeypatch.setattr(factor, "_LARGE", 0)
    monkeypatch.setattr(factor, "_SPARSE", 1)
    pd.testing.assert_frame_equal(fitted(NESTED[1], data, se="kr").tidy(), expected, rtol=1e-5)


@pytest.mark.parametrize("terms", [*NESTED[:4], *CROSSED[:2]])
def test_kenward_roger(terms):
    fit = fitted(terms, data := linked_trial(5), se="kr")
    variance, df = dense.kenward_roger(data, dense.components(fit), None, ROW)
    assert [fit.effect().std_error[0] ** 2, fit.effect().df[0]] == approx([variance, df], rel=1e-5)


@pytest.mark.parametrize(("terms", "seed"), [(NESTED[0], 6), (CROSSED[0], 5), ("ou(when|cluster)", 5)])
def test_satterthwaite(terms, seed):
    fit = fitted(terms, data := linked_trial(seed))
    assert not fit.glance().singular[0]
    assert fit.effect().df[0] == approx(dense.satterthwaite(data, dense.components(fit), None, ROW), rel=2e-3)


@pytest.mark.parametrize("terms", NESTED)
def test_cr2_is_by_block(terms):
    fit = fitted(terms, data := linked_trial(5), se="cr2")
    blocks = data.assign(block=data.hospital if "hospital" in terms else data.cluster)
    expected = dense.cr2(blocks, dense.components(fit), None, ROW)
    assert [fit.effect().std_error[0] ** 2, fit.effect().df[0]] == approx(expected, rel=1e-6)


def test_sandwich_is_by_hospital_and_so_are_its_degrees_of_freedom():
    fit = fitted(NESTED[0], data := linked_trial(5), se="robust")
    x, inverse = dense.design(data), np.linalg.inv(dense.covariance(data, dense.components(fit)))
    scores = pd.DataFrame(x * (inverse @ (data.y - x @ fit.params.to_numpy()))[:, None]).groupby(data.hospital).sum()
    influences = scores.to_numpy() @ np.linalg.inv(x.T @ inverse @ x) @ ROW
    assert [fit.effect().std_error[0], fit.effect().df[0]] == approx([np.linalg.norm(influences), 4 - 2])
    assert fit.with_inference(df="clusters").effect().df[0] == 9 - 2
    assert "rests on 4 blocks, one for each hospital" in " ".join(fit.summary().split())


@pytest.mark.parametrize(("outcome", "family"), [("y", "gaussian"), ("count", "poisson")])
def test_jackknife_leaves_out_hospitals(outcome, family):
    data = linked_trial(5)
    without = [fitted(NESTED[0], data[data.hospital != each], outcome, family=family) for each in range(4)]
    estimates = [each.params["treatment"] for each in without]
    fit = fitted(NESTED[0], data, outcome, family=family, se="jackknife")
    assert fit.bse["treatment"] == approx(np.sqrt(3 * np.var(estimates)), rel=1e-4)


@pytest.mark.parametrize(("outcome", "family"), [("y", "gaussian"), ("count", "poisson")])
def test_a_hospital_drawn_twice_is_two_hospitals(outcome, family):
    data = linked_trial(5)
    solution = fitted(NESTED[0], data, outcome, family=family)._analysis.solution
    index = solution.model.random.blocks.clusters(np.array([[0, 0, 1, 3]]))
    found = solution.model.basis @ solution.estimator.refit(solution.units, index, solution.start).parameters.beta[0]
    again = data[data.hospital == 0].assign(hospital=9, cluster=lambda rows: rows.cluster + 100)
    expected = fitted(NESTED[0], pd.concat([data[data.hospital != 2], again]), outcome, family=family)
    assert found == approx(expected.params.to_numpy(), abs=1e-5)


@pytest.mark.parametrize(
    ("terms", "outcome", "family"),
    [(NESTED[3], "y", "gaussian"), (CROSSED[3], "y", "gaussian"), (CROSSED[0], "count", "poisson")],
)
def test_permutations_move_clusters_and_refit(terms, outcome, family):
    data = linked_trial(5)
    own = np.arange(9) % 3 + 1
    table = pd.DataFrame([own, np.roll(own, 1), np.sort(own)], columns=range(1, 10))
    fit = fitted(terms, data, outcome, family=family)
    test = fit.permutation_test(allocations=table)
    moved = [data.assign(treatment=1 * (data.period > data.cluster.map(row))) for _, row in table.iterrows()]
    expected = [fitted(terms, each, outcome, family=family).effect().statistic[0] for each in moved]
    assert sorted(test._statistics.treatment) == approx(sorted(expected), abs=2e-3)


def test_score_statistic_is_the_first_step_from_the_null_fit():
    data, own = linked_trial(5), np.arange(9) % 3 + 1
    table = pd.DataFrame([own, np.sort(own)], columns=range(1, 10))
    test = fitted(CROSSED[0], data).permutation_test(allocations=table, statistic="score")
    null = sw.fit(f"y ~ C(period) + age + {CROSSED[0]}", data)
    v, expected = dense.covariance(data, dense.components(null)), []
    for _, row in table.iterrows():
        x = dense.design(data.assign(treatment=1 * (data.period > data.cluster.map(row))))
        beta, covariance, _ = dense.gls(x, data.y.to_numpy(), v)
        expected.append(beta[1] / np.sqrt(covariance[1, 1]))
    assert test._statistics.treatment.tolist() == approx(expected, abs=1e-4)


@pytest.mark.parametrize("terms", [NESTED[3], CROSSED[3], "(1|cluster) + (1|cluster:period) + (1|cluster:person)"])
def test_draws_have_the_conditional_distribution(terms):
    data = linked_trial(5)
    is_missing = (data.index % 20 == 0) | ((data.cluster == 2) & (data.period == 4))
    fit = fitted(terms, data.assign(y=data.y.mask(is_missing)))
    solution, values = fit._analysis.solution, dense.components(fit)
    part = RandomPart.of(solution, solution.model.trial.recorded[is_missing.to_numpy()])
    random, v = (dense.covariance(data, each) for each in (values | {"residual": 0}, values))
    gain = random[is_missing][:, ~is_missing] @ np.linalg.inv(v[~is_missing][:, ~is_missing])
    mean = gain @ (data.y - dense.design(data) @ fit.params.to_numpy())[~is_missing]
    covariance = random[is_missing][:, is_missing] - gain @ random[~is_missing][:, is_missing]
    assert part.predicted(solution.parameters) == approx(mean, abs=1e-8)
    generator = np.random.default_rng(0)
    draws = np.array([part.draw(solution.parameters, generator) for _ in range(600)]) - mean
    assert draws.T @ draws / len(draws) == approx(covariance, abs=0.2 * covariance.max())
    assert np.mean(draws**2) == approx(np.diag(covariance).mean(), rel=0.08)


@pytest.mark.parametrize("theta", [(0.0, 1.0), (0.7, 0.0), (0.7, 30.0)])
def test_drift_holds_at_its_edges(theta):
    fit = fitted("ou(when|cluster)", data := linked_trial(5))
    solution = fit._analysis.solution
    parameters = replace(solution.parameters, theta=np.array(theta))
    values = solution.model.random.covariance.components(parameters.theta)
    random = dense.covariance(data, values)
    residuals = np.linalg.solve(random + np.eye(len(data)), data.y - dense.design(data) @ fit.params.to_numpy())
    assert RandomPart.of(solution, solution.model.trial.rows).predicted(parameters) == approx(random @ residuals)


def test_ou_on_periods_is_exponential_decay_in_any_unit_of_time():
    data = linked_trial(5)
    expected = sw.fit(f"y {dense.FORMULA}", data, model="exponential_decay")
    for scale in (1, 1000):
        fit = fitted("ou(when|cluster)", data.assign(when=2000 + scale * data.period))
        assert [fit.llf, *fit.bse] == approx([expected.llf, *expected.bse], rel=1e-5)
        iccs = fit.icc().set_index("term")
        iccs.loc["decay"] **= scale
        pd.testing.assert_frame_equal(iccs, expected.icc().set_index("term"), atol=2e-3)


def test_means_with_sizes_are_weighted():
    data = linked_trial(5).assign(n=lambda rows: 1 + rows.index % 4)
    fit = sw.fit(f"y {dense.FORMULA} + {CROSSED[0]}", data, size="n")
    values = dense.components(fit)
    v = dense.covariance(data, values | {"residual": 0}) + np.diag(values["residual"] / data.n)
    assert fit.llf == approx(dense.gls(dense.design(data), data.y.to_numpy(), v)[2])
