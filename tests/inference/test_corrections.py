import numpy as np
import pytest
from pytest import approx
from scipy import stats

import stepwedge as sw
from stepwedge.inference.options import STANDARD_ERRORS
from tests import dense
from tests.data import load, random_trial

TREATMENT = np.eye(6)[1]
USUAL = "~ treatment + C(period)"


@pytest.mark.parametrize("model", dense.MODELS)
@pytest.mark.parametrize(("se", "calculation"), [("kr", dense.kenward_roger), ("cr2", dense.cr2)])
def test_equals_a_dense_calculation(model, se, calculation):
    data = random_trial(6, people=9, spread=0.9)
    fit = sw.fit(f"y {dense.FORMULA}", data, model=model, individual="person", se=se)
    row = fit.effect().iloc[0]
    assert [row.std_error**2, row.df] == approx(calculation(data, dense.components(fit), model, TREATMENT), rel=1e-5)


@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        ("y", {"model": "block_exchangeable", "individual": "person"}),
        ("y", {"model": "random_intervention"}),
        ("event", {"family": "binomial", "model": "nested_exchangeable"}),
        ("count", {"family": "negative_binomial"}),
        ("event", {"family": "binomial", "method": "gee", "model": "exponential_decay"}),
    ],
)
def test_jackknife_equals_separate_fits(outcome, options):
    data, formula = random_trial(8, clusters=6, people=12, spread=0.7), f"{outcome} {dense.FORMULA}"
    dropped = np.array(
        [sw.fit(formula, data[data.cluster != c], engine="native", **options).params for c in range(1, 7)]
    )
    assert sw.fit(formula, data, se="jackknife", **options).bse.to_numpy() == approx(
        np.sqrt(5 * dropped.var(axis=0)), rel=1e-4
    )


def test_a_refit_keeps_the_estimand():
    data = load("few_clusters")
    fit = sw.fit("y ~ time_on_treatment(treatment) + C(period)", data, se="jackknife")
    with pytest.raises(sw.StepwedgeError, match="exposure="):
        fit.effect()
    with pytest.warns(sw.StepwedgeWarning, match="exposure=6"):
        assert fit.tidy().set_index("term").std_error.isna()["treatment[exposure=6]"]
    formula = "y ~ time_on_treatment(treatment) + C(period)"
    dropped = [sw.fit(formula, data[data.cluster != c]).effect(exposure=(1, 3)).estimate[0] for c in range(1, 7)]
    assert fit.effect(exposure=(1, 3)).std_error[0] == approx(np.sqrt(5 * np.var(dropped)), rel=1e-5)


def test_bootstrap_has_one_answer_for_a_seed_and_agrees_with_the_jackknife():
    fit = sw.fit(f"y {USUAL}", load("cross_sectional"))
    one, two, other = (
        fit.with_inference(se="bootstrap", reps=600, seed=seed, n_jobs=jobs).effect().std_error[0]
        for seed, jobs in ((1, 1), (1, 2), (2, 1))
    )
    assert one == approx(two, rel=1e-12)
    assert one != other
    assert one == approx(fit.with_inference(se="jackknife").effect().std_error[0], rel=0.2)
    with pytest.raises(sw.StepwedgeError, match="too small"):
        sw.fit(f"y {USUAL}", load("few_clusters"), se="bootstrap")


@pytest.mark.parametrize("se", [se for se in STANDARD_ERRORS if se not in ("model", "kr", "jackknife", "bootstrap")])
def test_a_cluster_that_alone_identifies_a_coefficient(se):
    fit = sw.fit(f"y {USUAL} + lone", load("few_clusters").eval("lone = cluster == 1"), se=se)
    assert np.isfinite(fit.effect().iloc[0, 1:].astype(float)).all()
    assert "alone identifies" in str(fit)


def test_joint_tests_take_hotellings_form():
    fit = sw.fit(f"y {USUAL}", load("cross_sectional"), se="md")
    beta, covariance = fit.params[2:], fit.cov_params().iloc[2:, 2:]
    statistic = beta @ np.linalg.solve(covariance, beta) * (22 - 4 + 1) / (22 * 4)
    expected = [statistic, 4, 19, stats.f.sf(statistic, 4, 19)]
    assert fit.test("no_time_effect").iloc[0].tolist() == approx(expected)
    with pytest.warns(sw.StepwedgeWarning, match="Mancl"):
        assert fit.with_inference(se="kc").test("no_time_effect").iloc[0].tolist() == approx(expected)
    with pytest.raises(sw.StepwedgeError, match="se='model'"):
        sw.fit(f"y {USUAL}", load("few_clusters"), se="md").test("no_time_effect")


@pytest.mark.parametrize("se", STANDARD_ERRORS)
def test_every_table_follows_the_choice(se):
    fit = sw.fit(f"y {USUAL}", load("cross_sectional"))
    before, changed = fit.tidy(), fit.with_inference(se=se, seed=1, **{"reps": 50} if se == "bootstrap" else {})
    row = changed.tidy().iloc[1]
    assert changed.effect().iloc[0].tolist() == approx(row.tolist())
    assert changed.test("treatment = 0").p_value[0] == approx(row.p_value)
    assert changed.effect(marginal="difference").std_error[0] == approx(row.std_error)
    assert changed.glance().se[0] == se
    assert STANDARD_ERRORS[se] in changed.tidy().attrs["inference"]
    assert fit.tidy().equals(before)


@pytest.mark.parametrize("se", ["robust", "kc", "md", "fg", "mbn"])
def test_a_laplace_sandwich_without_random_effects_is_gees(se):
    options = {"family": "binomial", "model": "independence", "se": se}
    mixed, gee = (
        sw.fit(f"event {USUAL}", load("few_clusters"), method=method, **options) for method in ("mixed", "gee")
    )
    assert mixed.bse.tolist() == approx(gee.bse.tolist(), rel=1e-5)


def test_the_bootstrap_warns_of_a_hidden_switch():
    data = load("cross_sectional").query("cluster != 3 or period != 2")
    with pytest.warns(sw.StepwedgeWarning, match="hide the switch in cluster 3"):
        sw.fit(f"y {USUAL}", data, se="bootstrap", reps=20)


@pytest.mark.parametrize("seed", [14, 33])
def test_refits_find_an_optimum_at_the_other_end_of_the_decay(seed):
    data, options = random_trial(seed, clusters=6, people=6, spread=0.3), {"model": "exponential_decay"}
    dropped = [sw.fit(f"y {USUAL}", data[data.cluster != c], **options).params["treatment"] for c in range(1, 7)]
    assert sw.fit(f"y {USUAL}", data, se="jackknife", **options).bse["treatment"] == approx(
        np.sqrt(5 * np.var(dropped)), rel=1e-4
    )


@pytest.mark.parametrize("se", ["robust", "fg"])
def test_joint_tests_that_are_known_to_be_liberal_warn(se):
    with pytest.warns(sw.StepwedgeWarning, match="rejects too often"):
        sw.fit(f"y {USUAL}", random_trial(0), se=se).test("no_time_effect")
