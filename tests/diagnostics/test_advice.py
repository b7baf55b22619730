"""Sensitivity rows say what they change, and advice can be followed."""

import re

import click
import numpy as np
import pandas as pd
import pytest

import stepwedge as sw
from stepwedge.cli.output import as_options
from stepwedge.datasets import load
from stepwedge.present import wording
from tests.data import random_trial

pytestmark = pytest.mark.filterwarnings("ignore::stepwedge.StepwedgeWarning")
USUAL = "y ~ treatment + C(period)"
FALLS = "falls ~ treatment + C(period) + offset(log(bed_days))"


def trial(clusters=3, **more):
    return sw.simulate(sw.Design.stepped([clusters] * 3), effect=0.3, n=6, sd=1, icc=0.3, cac=0.4, seed=1, **more)


def words(result):
    return " ".join(str(result).split())


def test_a_row_changes_what_it_says():
    table = sw.fit(USUAL, trial(), model="nested_exchangeable", se="cr2").sensitivity(reps=1).set_index("analysis")
    both = sw.fit(f"{USUAL} + (1 + treatment|cluster) + (1|cluster:period)", trial()).effect()
    assert table.std_error["random intervention"] == pytest.approx(both.std_error[0], rel=1e-3)
    assert "model-based" in table.note["Hussey-Hughes"]
    assert "mean over exposure times 1 to 3" in table.note["time on treatment"]
    assert table.note["as fitted"] == ""


def test_no_row_is_the_fit_again():
    data = trial().assign(hospital=lambda d: d.cluster % 3)
    titles = sw.fit(f"{USUAL} + (1|hospital) + (1|cluster)", data).sensitivity(reps=1).analysis.tolist()
    assert "nested exchangeable" in titles
    assert "Hussey-Hughes" not in titles


def test_gee_on_counts_is_sent_to_a_model_that_fits():
    fit = sw.fit(FALLS, load("falls"), family="poisson", method="gee")
    assert fit.checks().remedy[0] == "method='mixed' and model='nested_exchangeable'"
    assert "Effect (log marginal rate ratio)" in str(fit.permutation_test(reps=19, seed=1, statistic="score"))


def test_equal_means_are_not_sent_to_what_is_refused():
    means = trial().groupby(["cluster", "period", "treatment"], as_index=False).y.mean().assign(n=6)
    text = words(sw.fit(USUAL, means, size="n"))
    assert "pass size=" not in text
    assert "nested_exchangeable" not in text
    assert "pass size=" in words(sw.fit(USUAL, means))


@pytest.mark.parametrize(("clusters", "is_few"), [(3, True), (12, False)])
def test_only_few_clusters_are_called_few(clusters, is_few):
    data = trial(clusters)
    text = words(sw.fit(USUAL, data.assign(y=data.y - data.groupby("cluster").y.transform("mean"))))
    assert "estimated at zero" in text
    assert ("common with few clusters" in text) == is_few


def test_a_cluster_that_left_is_no_sequence():
    data = trial().query("cluster != 9 or period == 1")
    for result in (sw.describe(data), sw.fit(USUAL, data)):
        assert "9 clusters in 3 sequences (gaps leave 1 of the clusters unplaced)" in words(result)


def test_a_window_is_written_as_it_is_typed():
    with click.Context(click.Command("fit", params=[click.Option(["--exposure"])])):
        assert as_options("pass exposure=(1, 2) to effect();") == "pass --exposure 1,2;"


def test_a_posterior_has_no_p_value():
    analyses = {"drawn": {"method": "bayes"}}
    result = sw.evaluate(sw.Design.stepped([3, 3]), analyses=analyses, effect=0, n=5, sd=1, icc=0.1, reps=1, seed=1)
    assert "p ≤" not in str(result)
    assert np.isfinite(result.tidy().rejection_rate[0])


def test_a_design_from_data_counts_the_sequences_that_a_description_does():
    data = trial().query("(cluster != 9 or period == 1) and (cluster != 1 or period != 4)")
    design, count = sw.Design.from_data(data), "9 clusters in 3 sequences (gaps leave 1 of the clusters unplaced)"
    assert count in words(design)
    assert count in sw.power(design, effect=1, n=5, sd=1, icc=0.1).paragraph()
    assert f"these {design.allocate(seed=1).sequence.nunique()} patterns" in words(design)
    assert re.findall(r"(\d+) \(unplaced", words(sw.describe(data))) == ["9"]
    assert "pattern" not in words(sw.Design.from_data(trial()))


def test_an_empty_cell_makes_no_further_sequence():
    sizes = np.where(np.arange(24).reshape(6, 4) == 3, 0, 5)
    text = sw.power(sw.Design.stepped([2, 2, 2]), effect=1, n=sizes, sd=1, icc=0.1).paragraph()
    assert "6 clusters in 3 sequences" in text
    assert "2 clusters in each of its 3 sequences" in text


@pytest.mark.parametrize(
    ("outcome", "rows", "options", "is_advised"),
    [
        ("event", "person == 1", {"family": "binomial"}, False),
        ("y", "period == 2", {}, False),
        ("y", "period > 0", {"individual": "row", "method": "gee"}, False),
        ("y", "person == 1", {"individual": "person", "method": "gee"}, False),
        ("y", "period > 0", {"individual": "person", "method": "gee"}, True),
        ("ceiling(y / 3)", "period > 0", {"individual": "person", "method": "gee", "family": "ordinal"}, True),
    ],
)
def test_a_model_is_suggested_only_if_it_can_be_fitted(outcome, rows, options, is_advised):
    data = random_trial(3, clusters=12).reset_index(names="row").query(rows)
    analysis = sw.fit(f"{outcome} ~ treatment", data, **options)._analysis
    advice = re.findall(r"try (.*?)\.", " ".join([*wording.assumptions(analysis), *wording.notes(analysis)]))
    assert len(advice) == is_advised
    for each in advice:
        sw.fit(f"{outcome} ~ treatment", data, **options | dict(re.findall(r"(\w+)='(\w+)'", each)))


def test_icc_is_not_offered_for_a_variance_that_it_does_not_show():
    fit = sw.fit(f"{USUAL} + (1|cluster) + (1|cluster:ward)", random_trial(3, clusters=12, people=8))
    assert "The variance of cluster:ward is estimated at zero." in wording.notes(fit._analysis)


def test_a_gammas_shape_is_stated():
    data = random_trial(1).eval("cost = exp(y / 2)")
    fit = sw.fit("cost ~ treatment", data, family="gamma", method="gee", model="independence")
    pearson = ((data.cost / data.groupby("treatment").cost.transform("mean") - 1) ** 2).sum() / (len(data) - 2)
    assert f"Dispersion shape {1 / pearson:.2f}," in words(fit)


def test_ordered_labels_are_described_by_their_middle_split():
    data = random_trial(1)
    data["grade"] = pd.qcut(data.y, 4, labels=["poor", "fair", "good", "best"])
    described = sw.describe(data, "grade")
    assert "proportion (grade ≥ good)" in words(described)
    expected = (data.grade >= "good").groupby([data.period, data.treatment]).mean()
    assert described.periods()["mean"].tolist() == pytest.approx(expected.tolist())
    with pytest.raises(sw.StepwedgeError, match="labels have no order"):
        sw.describe(data.astype({"grade": str}), "grade")


def test_the_effect_by_exposure_is_estimated_beside_an_interaction_with_labels():
    data = random_trial(1).assign(sex=lambda d: d.ward.map({0: "female", 1: "male"}))
    fit = sw.fit("y ~ treatment * sex + C(period)", data, method="gee", model="independence")
    times = (data.period - 1 - (data.cluster - 1) % 3).clip(0)
    columns = [data.treatment * data.ward, *(times == time for time in (1, 2, 3)), data.ward]
    beta = np.linalg.lstsq(np.column_stack([*columns, pd.get_dummies(data.period)]).astype(float), data.y)[0]
    found = fit.sensitivity(reps=1).set_index("analysis").estimate["time on treatment"]
    assert found == pytest.approx(beta[1:4].mean() + beta[0] * data.ward.mean())


def test_a_permutation_test_says_which_summary_it_estimates():
    fit = sw.fit("y ~ time_on_treatment(treatment) + C(period)", trial())
    assert "is the mean over exposure times 1 to 3" in words(fit.permutation_test(reps=9, seed=1))
