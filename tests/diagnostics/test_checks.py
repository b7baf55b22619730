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
    assert "Without" not in table.note["time on treatment"]
    once = sw.fit(USUAL, hussey_hughes(0).reset_index(), individual="index").sensitivity(reps=39)
    assert once.estimate.notna().all()
    several = sw.fit("y ~ a + b + C(period)", load("two_interventions"), treatment=["a", "b"]).sensitivity(reps=39)
    assert "no intervention has an effect" in several.note.iloc[-1]


def statuses(fit):
    return dict(fit.checks(all=True)[["check", "status"]].to_numpy())


@pytest.mark.parametrize("terms", ["treatment * ward", "factor(treatment):factor(ward)", "I(2 * treatment)"])
def test_the_exposure_check_runs_however_the_effect_is_written(terms):
    data = hussey_hughes(0)
    assert statuses(sw.fit(f"y ~ {terms} + C(period)", data))["exposure"] == "passed"
    data["y"] += 0.8 * np.maximum(data.period - 1 - (data.cluster - 1) % 4, 0)
    assert statuses(sw.fit(f"y ~ {terms} + C(period)", data))["exposure"] == "flagged"


def test_a_check_that_could_not_run_is_named_in_the_summary_and_the_report(tmp_path):
    data = hussey_hughes(0).groupby(["cluster", "period", "treatment"], as_index=False).y.mean()
    data.loc[(data.cluster == 1) & (data.period == 5), "treatment"] = 0
    fit = sw.fit(USUAL, data)
    assert [statuses(fit)[name] for name in ("cluster_period", "exposure")] == ["not_run", "not_run"]
    for text in (str(fit), fit.report(tmp_path / "report.html", reps=19).read_text(encoding="utf-8")):
        assert "goes back to control" in " ".join(text.partition("could not be run")[2].split())


def test_only_the_intervention_that_changes_is_blamed():
    effects = {"a": 0.3, "b": lambda time: 0.5 * time}
    data = sw.simulate(sw.Design.concurrent([3] * 4), effect=effects, n=20, sd=1, icc=0.05, seed=1)
    found = sw.fit("y ~ a + b + C(period)", data, treatment=["a", "b"]).checks().query("check == 'exposure'")
    assert found.remedy.tolist() == ["time_on_treatment(b) in the formula"]


def test_clusters_that_differ_are_not_said_to_vary_by_period():
    data = sw.simulate(sw.Design.stepped([3] * 4), effect=0.3, n=30, sd=1, icc=0.2, seed=1)
    assert sw.fit(USUAL, data, model="independence").checks().check.tolist() == ["cluster"]
    assert sw.fit(USUAL, data, model="independence", se="md").checks().empty


def test_every_alternative_uses_the_fits_own_rows():
    data = hussey_hughes(0).assign(age=lambda d: d.age.mask(d.index % 3 == 0))
    table = sw.fit(f"{USUAL} + (1 + age|cluster)", data).sensitivity(reps=19).set_index("analysis")
    assert table.estimate["Hussey-Hughes"] == pytest.approx(sw.fit(USUAL, data.dropna()).params["treatment"], rel=1e-5)


@pytest.mark.parametrize("options", [{}, {"model": "nested_exchangeable"}, {"method": "gee"}])
@pytest.mark.parametrize("truth", [{"decay": 0.6}, {"cac": 0.6}])
def test_a_correlation_that_fades(truth, options):
    data = sw.simulate(sw.Design.stepped([4] * 7), effect=0.2, n=30, sd=1, icc=0.2, seed=1, **truth)
    row = sw.fit("y ~ treatment + C(period)", data, **options).checks(all=True).set_index("check").loc["decay"]
    assert row.status == ("flagged" if "decay" in truth else "passed")
    if "decay" in truth:
        nested, fading = (
            sw.fit("y ~ treatment + C(period)", data, model=each)
            for each in ("nested_exchangeable", "exponential_decay")
        )
        assert f"by {nested.glance().aic[0] - fading.glance().aic[0]:.1f} in AIC" in row.message
        assert "model='exponential_decay'" in row.remedy
        assert fading.checks(all=True).set_index("check").status["decay"] == "not_run"


def test_fading_within_people_or_to_a_plateau():
    def remedy(data, **options):
        return sw.fit("y ~ treatment + C(period)", data, **options).checks().set_index("check").remedy["decay"]

    design = sw.Design.stepped([4] * 7)
    cohort = sw.simulate(design, effect=0, n=8, sd=1, icc=0.02, decay=0.6, model="proportional_decay", seed=1)
    for method in ("mixed", "gee"):
        assert "proportional_decay" in remedy(
            cohort, model="block_exchangeable", individual="individual", method=method
        )
    data = sw.simulate(design, effect=0, n=60, sd=1, icc=0.2, decay=0.5, seed=1)
    data["y"] += np.random.default_rng(1).normal(0, 1.5, 29)[data.cluster]
    assert "(1|cluster) + ar1(period|cluster)" in remedy(data, model="nested_exchangeable")
