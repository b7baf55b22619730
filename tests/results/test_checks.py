import numpy as np
import pytest

import stepwedge as sw
from tests.data import load, random_trial

USUAL = "y ~ treatment + C(period)"


def hussey_hughes(seed):
    data, rng = random_trial(seed, clusters=12, periods=5, people=15), np.random.default_rng(seed + 1000)
    return data.assign(y=0.3 * data.treatment + 0.3 * rng.normal(size=13)[data.cluster] + rng.normal(size=len(data)))


def test_the_mozambique_trial_is_flagged():
    columns = {"cluster": "clinic", "period": "step", "treatment": "kits"}
    fit = sw.fit("cbind(worms, worms_eligible - worms) ~ kits + C(step)", load("anc_mozambique"), **columns)
    assert fit.checks().check[0] == "cluster_period"
    assert "nested_exchangeable" in str(fit).partition("To check")[2]


def test_a_trial_from_the_fitted_model_is_seldom_flagged():
    assert sum(len(sw.fit(USUAL, hussey_hughes(seed), engine="native").checks()) > 0 for seed in range(60)) <= 5


@pytest.mark.parametrize("formula", [USUAL, "y ~ C(treatment) + C(period) + (1|cluster)", f"{USUAL} + treatment:age"])
def test_an_effect_that_builds_is_flagged(formula):
    data = hussey_hughes(0)
    data["y"] += 0.4 * np.maximum(data.period - 1 - (data.cluster - 1) % 4, 0)
    assert "exposure" in sw.fit(formula, data).checks().check.tolist()


def test_a_driving_cluster_is_named():
    data = hussey_hughes(1).eval("y = y + 3 * treatment * (cluster == 6)")
    assert "Cluster 6" in sw.fit(USUAL, data).checks().set_index("check").message["influence"]


@pytest.mark.parametrize(
    "options", [{"se": "robust"}, {"df": "normal"}, {"reml": False}, {"method": "gee", "se": "model"}]
)
def test_few_clusters_without_a_correction(options):
    assert sw.fit(USUAL, hussey_hughes(2), **options).checks().check.tolist() == ["few_clusters"]


def test_sensitivity_gives_the_reason_for_an_empty_row():
    means = hussey_hughes(3).groupby(["cluster", "period", "treatment"], as_index=False).y.mean()
    table = sw.fit(USUAL, means).sensitivity(reps=99).set_index("analysis")
    assert "one row" in table.note["nested exchangeable"]
    assert np.isfinite(table.estimate["GEE, exchangeable"])
    assert table.estimate["exponential decay"] == pytest.approx(
        sw.fit(USUAL, means, model="exponential_decay").params["treatment"]
    )


def test_sensitivity_says_what_an_alternative_leaves_out():
    table = sw.fit(f"{USUAL} + (1|cluster/ward)", hussey_hughes(0)).sensitivity(reps=39).set_index("analysis")
    assert "cluster:ward" in table.note["nested exchangeable"]
    assert table.note["time on treatment"] == ""
    once = sw.fit(USUAL, hussey_hughes(0).reset_index(), individual="index").sensitivity(reps=39)
    assert once.estimate.notna().all()
    several = sw.fit("y ~ a + b + C(period)", load("two_interventions"), treatment=["a", "b"]).sensitivity(reps=39)
    assert "no intervention has an effect" in several.note.iloc[-1]
