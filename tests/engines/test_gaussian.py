import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import optimize

import stepwedge as sw
from tests import dense
from tests.data import load, random_trial

SEEDS = st.integers(0, 10**6)
BARS = [
    "(1|cluster/ward) + (1|cluster:period)",
    "(1|cluster) + (0 + C(period)||cluster)",
    "(1 + treatment||cluster) + ar1(0 + period|cluster)",
    "(1 + period|cluster) + (1|cluster:person)",
]
STRUCTURES = [*dense.MODELS, *BARS]


def fitted(data, structure, **options):
    if structure in BARS:
        return sw.fit(f"y {dense.FORMULA} + {structure}", data, individual="person", **options)
    return sw.fit(f"y {dense.FORMULA}", data, individual="person", model=structure, **options)


@pytest.mark.parametrize("structure", STRUCTURES)
@settings(max_examples=2)
@given(SEEDS, st.booleans())
def test_likelihood_equals_a_dense_calculation(structure, seed, reml):
    data = random_trial(seed, periods=5).query("period != 3")
    fit = fitted(data, structure, reml=reml, engine="native")
    v = dense.covariance(data, dense.components(fit), structure)
    beta, covariance, log_lik = dense.gls(dense.design(data), data.y.to_numpy(), v, reml)
    assert fit.glance().converged[0]
    assert fit.llf == approx(log_lik, abs=1e-7)
    assert fit.params.to_numpy() == approx(beta, abs=1e-8)
    assert fit.cov_params().to_numpy() == approx(covariance, abs=1e-8)
    random_part = v - dense.covariance(data, {**dict.fromkeys(dense.components(fit), 0), **_residual(fit)}, structure)
    predicted = dense.design(data) @ beta + random_part @ np.linalg.solve(v, data.y - dense.design(data) @ beta)
    assert fit.predict().to_numpy() == approx(predicted, abs=1e-7)


def _residual(fit):
    return {name: value for name, value in dense.components(fit).items() if name in ("residual", "decay")}


@pytest.mark.parametrize("structure", STRUCTURES)
@settings(max_examples=2)
@given(SEEDS, st.booleans())
def test_gradient_equals_a_numerical_one(structure, seed, reml):
    profile = fitted(random_trial(seed), structure, reml=reml, engine="native")._analysis.solution.profile
    point = np.random.default_rng(seed).uniform(0.2, 1.2, len(profile.point))
    steps = 1e-6 * np.eye(len(point))
    values, gradients = profile.deviance(
        np.vstack([point, point + steps, point - steps]), np.zeros(2 * len(point) + 1, int)
    )
    assert gradients[0] == approx(np.subtract(*values[1:].reshape(2, -1)) / 2e-6, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("seed", [0, 37])
def test_no_other_search_finds_a_better_decay(seed):
    data = random_trial(seed, clusters=12, people=4, spread=0.15)
    x, y = dense.design(data)[:, :-1], data.y.to_numpy()

    def loss(values):
        return -dense.gls(x, y, dense.covariance(data, dict(zip(["cluster_period", "decay", "residual"], values))))[2]

    bounds = [(0, 5), (0, 1), (0.05, 5)]
    best = min(optimize.minimize(loss, [0.2, rate, 1], bounds=bounds).fun for rate in (0, 0.5, 1))
    assert sw.fit("y ~ treatment + C(period)", data, model="exponential_decay").llf >= -best - 1e-6


@settings(max_examples=12)
@given(SEEDS, st.sampled_from(dense.MODELS), st.sampled_from([1e-8, 0.5, -3.0, 1e6]), st.sampled_from([0, 1e7]))
def test_order_labels_and_units_change_nothing_else(seed, model, scale, shift):
    data, rng = random_trial(seed), np.random.default_rng(seed)
    other = data.sample(frac=1, random_state=seed % 99)
    names = dict(zip(range(1, 9), rng.permutation(list("abcdefgh"))))
    other = other.assign(cluster=other.cluster.map(names), y=(other.y + shift) * scale, age=other.age + shift)
    one, two = (fitted(each, model).effect().iloc[0] for each in (data, other))
    assert [two.estimate / scale, two.std_error / abs(scale)] == approx([one.estimate, one.std_error], abs=1e-5)
    assert two.p_value == approx(one.p_value, abs=1e-4)


def test_a_random_slope_on_years_is_the_same_model():
    data = load("long_rollout")
    one, two = (
        sw.fit("y ~ treatment + period", d, model="random_coefficient")
        for d in (data, data.eval("period = period + 2010"))
    )
    assert two.effect().iloc[0, 1:].tolist() == approx(one.effect().iloc[0, 1:].tolist(), rel=1e-5)


def test_means_with_sizes_equal_dense_weighted_least_squares():
    data = random_trial(3).assign(n=lambda d: 1 + 7 * d.person)
    fit = sw.fit(f"y {dense.FORMULA}", data, size="n", model="nested_exchangeable")
    values = dense.components(fit)
    v = dense.covariance(data, {**values, "residual": 0}) + np.diag(values["residual"] / data.n)
    beta, _, log_lik = dense.gls(dense.design(data), data.y.to_numpy(), v)
    assert [fit.llf, *fit.params] == approx([log_lik, *beta], abs=1e-7)


@pytest.mark.parametrize("model", dense.MODELS)
def test_known_variances_give_weighted_least_squares(model):
    data = random_trial(5)
    values = {name: value * 0.8 for name, value in dense.components(fitted(data, model)).items()}
    fit = fitted(data, model, variances=values)
    beta, covariance, log_lik = dense.gls(dense.design(data), data.y.to_numpy(), dense.covariance(data, values, model))
    assert [fit.llf, *fit.params, *fit.bse] == approx([log_lik, *beta, *np.sqrt(np.diag(covariance))], abs=1e-7)
    assert fit.effect().df[0] == np.inf


def test_independence_is_ordinary_least_squares():
    data = random_trial(2)
    fit, ols = fitted(data, "independence"), smf.ols(f"y {dense.FORMULA}", data).fit()
    assert fit.pvalues["treatment"] == approx(ols.pvalues["treatment"])
    assert fit.icc().empty


def test_pieces_of_rows_add_up(monkeypatch):
    data = random_trial(4, people=150)
    whole = fitted(data, "proportional_decay")
    monkeypatch.setattr("stepwedge.engines.lmm.products.PIECE", 1)
    monkeypatch.setattr("stepwedge.formula.matrix.PIECE", 1)
    assert fitted(data, "proportional_decay").llf == approx(whole.llf, abs=1e-8)


def test_a_fit_that_stops_short_says_so(monkeypatch):
    monkeypatch.setattr("stepwedge.engines.optimiser._MOST_STEPS", 1)
    with pytest.warns(sw.StepwedgeWarning, match="did not converge"):
        fit = fitted(random_trial(1), "block_exchangeable")
    assert not fit.glance().converged[0]
    assert "DID NOT CONVERGE" in str(fit)


def test_means_that_leave_no_residual_variance_say_so():
    plan = {"effect": 0.3, "n": lambda rng: rng.integers(10, 40, 9), "sd": 1, "icc": 0.2, "cac": 0.5, "seed": 4}
    data = sw.simulate(sw.Design.stepped([3, 3, 3]), **plan)
    means = data.groupby(["cluster", "period", "treatment"], as_index=False).agg(y=("y", "mean"), n=("y", "size"))
    with pytest.warns(sw.StepwedgeWarning, match="residual variance is estimated at nearly zero"):
        sw.fit("y ~ treatment + C(period)", means, size="n", model="nested_exchangeable")
