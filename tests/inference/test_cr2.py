import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import linalg

import stepwedge as sw
from tests import dense
from tests.data import random_trial

USUAL, VARYING = "~ treatment + C(period)", "~ time_on_treatment(treatment) + C(period)"
FITS = [
    ("event", {"family": "binomial", "model": "nested_exchangeable"}),
    ("count", {"family": "negative_binomial"}),
    ("count", {"family": "poisson", "method": "gee", "model": "exponential_decay"}),
    ("event", {"family": "binomial", "method": "gee", "model": "block_exchangeable", "individual": "person"}),
    ("y", {"method": "gee", "model": "nested_exchangeable", "maee": True}),
]


@pytest.mark.parametrize("clusters", [4, 12])
@pytest.mark.parametrize(("outcome", "options"), FITS)
def test_equals_the_formula_a_block_at_a_time(outcome, options, clusters):
    fit = sw.fit(f"{outcome} {USUAL}", random_trial(4, clusters=clusters, people=12, spread=0.8), se="cr2", **options)
    solution, contrast = fit._analysis.solution, fit._analysis.model.basis[1]
    root = np.linalg.cholesky(np.linalg.inv(solution.information.sum(axis=0)))
    h = [root.T @ a @ root for a in solution.information]
    g = [np.linalg.solve(linalg.sqrtm(np.eye(len(each)) - each), root.T @ contrast).real for each in h]
    omega = np.diag([a @ b @ a for a, b in zip(g, h)]) - np.inner(*[[b @ a for a, b in zip(g, h)]] * 2)
    variance = sum((a @ root.T @ u) ** 2 for a, u in zip(g, solution.scores))
    row = fit.effect().iloc[0]
    assert [row.std_error**2, row.df] == approx([variance, np.trace(omega) ** 2 / (omega**2).sum()], rel=1e-6)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([6, 9, 20]))
def test_for_least_squares_both_forms_agree(seed, clusters):
    """The linear form is tested against clubSandwich. With 20 clusters, df sums over coefficients and not blocks."""
    data = random_trial(seed, clusters=clusters)
    general, linear = (
        sw.fit(f"y {VARYING} + age", data, model="independence", method=each, se="cr2") for each in ("gee", "mixed")
    )
    for table in (sw.Fit.effect_curve, lambda fit: fit.test("constant_effect")):
        one, other = (table(fit)[["statistic", "df"]].to_numpy() for fit in (general, linear))
        assert one == approx(other, rel=1e-5)


def test_a_joint_test_s_df_from_every_pair_of_many_blocks():
    data = random_trial(2, clusters=20)
    x, contrasts = dense.design(data), np.eye(6)[1:3]
    bread, parts = np.linalg.inv(x.T @ x), []
    residual_maker = np.eye(len(x)) - x @ bread @ x.T
    for rows in data.reset_index().groupby("cluster").indices.values():
        adjustment = np.linalg.inv(linalg.sqrtm(residual_maker[np.ix_(rows, rows)])).real
        parts.append(residual_maker[:, rows] @ adjustment @ x[rows] @ bread @ contrasts.T)
    whitening = np.linalg.inv(linalg.sqrtm(sum(p.T @ p for p in parts)))
    pairs = [whitening @ a.T @ b @ whitening for a in parts for b in parts]
    eta = 6 / sum(np.trace(each @ each) + np.trace(each) ** 2 for each in pairs)
    fit = sw.fit(f"y {dense.FORMULA}", data, model="independence", method="gee", se="cr2")
    assert fit.test([f"{name} = 0" for name in fit.params.index[1:3]]).df[0] == approx(eta - 1)


def test_marginal_effects_follow_it():
    data = random_trial(3, people=12)
    fit = sw.fit("event ~ treatment", data, family="binomial", method="gee", se="cr2")
    own, marginal = fit.effect().iloc[0], fit.effect(marginal="odds_ratio").iloc[0]
    assert [marginal.std_error, marginal.df] == approx([own.std_error, own.df], rel=1e-5)


@pytest.mark.parametrize("options", [{}, {"method": "gee"}])
def test_too_few_clusters_are_refused(options):
    fit = sw.fit(f"y {USUAL}", random_trial(1, clusters=2), model="independence", se="cr2", **options)
    with pytest.raises(sw.StepwedgeError, match="too few clusters"):
        fit.effect()
    assert fit.with_inference(se="model", df="normal").effect().std_error[0] > 0
    with pytest.raises(sw.StepwedgeError, match="no degrees of freedom"):
        sw.fit(f"y {USUAL}", random_trial(1, clusters=6, periods=9), se="cr2", **options).test("no_time_effect")


def test_the_summary_has_it_beneath_a_model_based_error_and_says_when_they_disagree(tmp_path):
    said = set()
    for seed in range(8):
        data = sw.simulate(sw.Design.stepped([2, 2, 2]), effect=0.3, n=40, sd=1, icc=0.1, cac=0.3, seed=seed)
        fit = sw.fit(f"y {USUAL}", data, engine="native")
        own, robust = (each.effect().iloc[0] for each in (fit, fit.with_inference(se="cr2")))
        line = next(line for line in fit.summary().splitlines() if line.startswith("    with cr2"))
        assert [float(word) for word in line.split()[-3:-1]] == approx([robust.std_error, robust.df], rel=0.03)
        disagree = (own.p_value < 0.05) != (robust.p_value < 0.05) or robust.std_error > 1.5 * own.std_error
        assert ("disagree" in fit.summary()) == disagree
        if disagree and True not in said:
            assert "disagree" in fit.report(tmp_path / "a.html", reps=9).read_text(encoding="utf-8")
        said.add(bool(disagree))
    assert said == {True, False}
    assert "with cr2" not in fit.with_inference(se="cr2").summary()
