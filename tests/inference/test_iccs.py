import numpy as np
import pytest
from numpy.polynomial.hermite_e import hermegauss
from pytest import approx
from scipy import optimize, special, stats

import stepwedge as sw
from tests import dense
from tests.data import load, random_trial

NODES, WEIGHTS = hermegauss(40)[0], hermegauss(40)[1] / np.sqrt(2 * np.pi)


@pytest.mark.parametrize(("seed", "spread"), [(0, 0), (1, 0.2), (2, 0.4), (3, 1.0)])
def test_intervals_end_where_the_dense_profile_crosses_the_cut_off(seed, spread):
    data = random_trial(seed, clusters=6, people=4, spread=spread)
    fit = sw.fit(f"y {dense.FORMULA}", data, model="nested_exchangeable")
    x, y = dense.design(data), data.y.to_numpy()

    def deviance(within, cac):
        shares = {"cluster": within * cac, "cluster_period": within * (1 - cac), "residual": 1 - within}
        v = dense.covariance(data, shares)
        left = y - x @ dense.gls(x, y, v)[0]
        return -2 * dense.gls(x, y, v * (left @ np.linalg.solve(v, left)) / (len(y) - 6))[2]

    profiles = {
        "within_period": lambda value, free: deviance(value, free),
        "between_period": lambda value, free: deviance(
            within := value + free * (0.99 - value), value / max(within, 1e-12)
        ),
        "cac": lambda value, free: deviance(0.99 * free, value),
    }
    for row in fit.icc().itertuples():
        for end in (row.conf_low, row.conf_high):
            best = optimize.minimize_scalar(
                lambda free, row=row, end=end: profiles[row.term](end, free), bounds=(0, 1), options={"xatol": 1e-7}
            )
            excess = best.fun + 2 * fit.llf - stats.chi2.ppf(0.95, 1)
            assert excess < 2e-3 if end in (0, 1) else abs(excess) < 2e-3


@pytest.mark.parametrize("model", dense.MODELS)
def test_iccs_are_correlations_of_the_dense_covariance(model):
    fit = sw.fit(f"y {dense.FORMULA}", random_trial(6, spread=0.9), model=model, individual="person")
    two = random_trial(0, clusters=1, people=2, missing=0).assign(treatment=0)
    v = dense.covariance(two, dense.components(fit), model)
    matrix, table = v / np.sqrt(np.outer(np.diag(v), np.diag(v))), fit.icc().set_index("term")
    assert fit.correlation().to_numpy() == approx(matrix[::2, 1::2])
    assert table.estimate["within_period"] == approx(np.diag(matrix[::2, 1::2]).mean())
    assert table.estimate["between_period"] == approx(np.diag(matrix[::2, 1::2], 1).mean())
    if "within_individual" in table.index:
        assert table.estimate["within_individual"] == approx(np.diag(matrix[::2, ::2], 1).mean())
    assert (
        (table.conf_low <= table.estimate) & (table.estimate <= table.conf_high) & (table.conf_low < table.conf_high)
    ).all()


def test_a_poisson_icc_has_its_closed_form():
    data = random_trial(1, people=20)
    fit = sw.fit("count ~ treatment + C(period)", data, family="poisson", model="nested_exchangeable")
    values, fixed = dense.components(fit), fit.predict(data.assign(treatment=0), random=False)
    total = values["cluster"] + values["cluster_period"]
    mean = fixed * np.exp(total / 2)
    expected = [
        (mean**2 * np.expm1(shared)).mean() / (mean + mean**2 * np.expm1(total)).mean()
        for shared in (total, values["cluster"])
    ]
    assert fit.icc().estimate[:2].tolist() == approx(expected, rel=1e-6)


def test_marginal_effects_and_their_errors_equal_a_direct_calculation():
    data = random_trial(2, clusters=12, people=15, spread=0.9)
    fit = sw.fit(f"event {dense.FORMULA}", data, family="binomial")
    basis, solution = fit._analysis.model.basis, fit._analysis.solution

    point = np.r_[solution.beta, solution.theta]

    def risks(state):
        linear = [dense.design(data.assign(treatment=x)) @ basis @ state[:-1] for x in (1, 0)]
        return (special.expit(np.array(linear)[..., None] + state[-1] * NODES) @ WEIGHTS).mean(axis=1)

    for measure, scale in {"difference": np.asarray, "ratio": np.log, "odds_ratio": special.logit}.items():
        value = lambda state, scale=scale: np.subtract(*scale(risks(state)))  # noqa: E731
        gradient, row = optimize.approx_fprime(point, value, 1e-7), fit.effect(marginal=measure).iloc[0]
        assert (row.estimate if measure == "difference" else np.log(row.estimate)) == approx(value(point))
        assert row.std_error**2 == approx(gradient @ solution.joint_covariance @ gradient, rel=1e-4)


def test_a_gee_interval_is_on_fishers_intraclass_scale():
    """With equal clusters of n, z has a variance of n / (2 (n - 1) clusters) in normal theory, which is the floor."""
    row = sw.fit("y ~ treatment + C(period)", random_trial(1, missing=0), method="gee").icc().iloc[0]
    low, middle, high = (np.log((1 + 19 * rho) / (1 - rho)) / 2 for rho in (row.conf_low, row.estimate, row.conf_high))
    assert high - middle == approx(middle - low + 20 / (2 * 19 * 8))  # one more variance, for the fixed effects
    assert middle - low == approx(stats.t.ppf(0.975, 6) * np.sqrt(20 / (2 * 19 * 8)))


def test_gee_intervals_hold_their_level_with_few_clusters():
    """On the arctanh scale, with the jackknife alone, they covered 70% of the time."""
    plan = {"effect": 0, "n": [10, 20, 40] * 2, "sd": 1, "icc": 0.05, "reps": 100, "seed": 1}

    def interval(data):
        return sw.fit("y ~ treatment + C(period)", data, method="gee", engine="native").icc()[:1].assign(truth=0.05)

    assert sw.evaluate(sw.Design.stepped([2] * 3), analyses={"": interval}, **plan).tidy().coverage[0] >= 0.88


def test_the_latent_scale_is_for_logistic_mixed_models():
    with pytest.raises(sw.StepwedgeError, match="latent"):
        sw.fit("y ~ treatment + C(period)", load("few_clusters")).icc(scale="latent")


@pytest.mark.parametrize(("model", "term"), [("nested_exchangeable", "cac"), ("exponential_decay", "decay")])
def test_gee_s_interval_for_a_ratio_covers_and_still_narrows(model, term):
    """A t interval from the jackknife alone covered 80 to 90% of the time."""

    def interval(clusters, seed):
        data = sw.simulate(sw.Design.stepped([clusters] * 3), effect=0, n=30, sd=1, icc=0.05, seed=seed, **{term: 0.7})
        fit = sw.fit("y ~ treatment + C(period)", data, method="gee", model=model, engine="native")
        return fit.icc().set_index("term").loc[term]

    assert sum((row := interval(4, seed)).conf_low <= 0.7 <= row.conf_high for seed in range(60)) >= 57
    assert 0.5 < (row := interval(200, 0)).conf_low < 0.7 < row.conf_high < 0.85


def test_an_end_that_is_only_the_estimate_is_said_to_be():
    data = random_trial(1, missing=0, spread=0.8)
    data["y"] += (
        data.groupby("cluster").y.transform("mean") - data.groupby(["cluster", "period"]).y.transform("mean") / 2
    )
    with pytest.warns(sw.StepwedgeWarning, match="no confidence limit"):
        table = sw.fit("y ~ treatment + period", data, method="gee", model="nested_exchangeable").icc()
    assert table.conf_high[2] == table.estimate[2] > 1
