"""Sensitivity rows say what they change, and advice can be followed."""

import click
import numpy as np
import pytest

import stepwedge as sw
from stepwedge.cli.output import as_options
from stepwedge.datasets import load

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
