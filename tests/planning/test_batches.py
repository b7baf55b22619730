"""Batched and staircase designs, against least squares on the cluster-period means."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import stepwedge as sw
from stepwedge.cli import main
from stepwedge.present.tally import Tally

INPUTS = {"effect": 0.3, "n": 10, "sd": 1, "icc": 0.05}
FIRST, SECOND = sw.Design.stepped([2, 2, 2]), sw.Design.stepped([1, 3], before=2)


def information(design):
    cluster, period = np.nonzero(~np.isnan(matrix := design.matrix()))
    x = np.column_stack([matrix[cluster, period], np.eye(design.n_periods)[period]])
    covariance = 0.05 * (cluster[:, None] == cluster) + 0.095 * np.eye(len(cluster))
    return 1 / np.linalg.inv(x.T @ np.linalg.solve(covariance, x))[0, 0]


@pytest.mark.parametrize("start", [1, 3, 8])
def test_information_adds_over_batches(start):
    found = sw.power(sw.Design.batched([FIRST, SECOND], [1, start]), **INPUTS).tidy().std_error[0]
    assert found**-2 == pytest.approx(information(FIRST) + information(SECOND))


def test_a_staircase_is_measured_around_its_switches():
    design, nan = sw.Design.staircase([1, 1], before=2, after=2), np.nan
    np.testing.assert_array_equal(design.matrix(), [[0, 0, 1, 1, nan], [nan, 0, 0, 1, 1]])
    assert sw.power(design, **INPUTS).tidy().std_error[0] ** -2 == pytest.approx(information(design))


def test_solving_for_clusters_keeps_the_batches():
    found = sw.sample_size(sw.Design.batched([FIRST] * 2, [1, 1]), solve="clusters", **INPUTS)
    each = found.design.n_clusters // 6
    assert "6 sequences and 2 batches" in found.design.summary()
    assert found.tidy().std_error[0] ** -2 == pytest.approx(2 * information(sw.Design.stepped([each] * 3)))


@pytest.mark.parametrize("start", [3, 8])
def test_a_batched_trial_is_fitted_with_its_own_time_effects(start):
    data = sw.simulate(sw.Design.batched([FIRST, SECOND], [1, start]), **INPUTS, seed=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = sw.fit("y ~ treatment + C(batch):C(period)", data, engine="native", model="independence")
        fit.permutation_test(strata="batch", reps=19, seed=1)
    with pytest.warns(sw.StepwedgeWarning, match="pass strata='batch'"):
        fit.permutation_test(reps=19, seed=1)
    cells = np.unique(data.batch * 100 + data.period, return_inverse=True)[1]
    expected = np.linalg.lstsq(np.column_stack([data.treatment, np.eye(8)[cells]]), data.y, rcond=None)[0][0]
    assert fit.effect().estimate[0] == pytest.approx(expected)
    assert "for each period in each level of batch" in fit.summary()
    with pytest.raises(sw.StepwedgeError, match="Each batch has its own time effects"):
        fit.time_effects()


def test_clusters_are_randomised_within_their_batches():
    design = pickle.loads(pickle.dumps(sw.Design.batched([FIRST, SECOND], [1, 3])))
    drawn = design.allocate(seed=1, strata=list("ab" * 5))
    assert drawn.batch.tolist() == [1] * 6 + [2] * 4
    assert drawn.groupby("batch").sequence.apply(sorted).tolist() == [[1, 1, 2, 2, 3, 3], [4, 5, 5, 5]]


def test_shared_time_effects_are_pointed_out():
    with pytest.warns(sw.StepwedgeWarning, match="share their time effects"):
        sw.power(sw.Design.batched([FIRST] * 2, [1, 3]), "y ~ treatment + C(period)", **INPUTS)


@pytest.mark.parametrize(
    ("designs", "starts", "message"),
    [
        (FIRST, [1], "a Design for each batch"),
        ([FIRST] * 2, [1], "each of the 2 batches"),
        ([FIRST] * 2, [0, 1], "starts"),
        ([FIRST, sw.Design.concurrent([1, 1])], [1, 2], "Give all the same"),
    ],
)
def test_bad_batches_are_refused(designs, starts, message):
    with pytest.raises(sw.StepwedgeError, match=message):
        sw.Design.batched(designs, starts)


def test_the_command_takes_batches_of_staircases():
    typed = "power --design staircase --sequences 2,2/1,1,1 --starts 1,4 --n 10 --effect 0.3 --sd 1 --icc 0.05"
    assert "7 clusters in 5 sequences and 2 batches, over 7" in CliRunner().invoke(main, typed.split()).output


@pytest.mark.parametrize("time", ["batch:period", "batch:C(period)", "C(batch) + C(period)"])
def test_only_a_categorical_batch_by_period_is_called_its_own_time_effects(time):
    with pytest.warns(sw.StepwedgeWarning, match="share their time effects"):
        plan = sw.power(sw.Design.batched([FIRST] * 3, [1, 1, 2]), f"y ~ treatment + {time}", **INPUTS)
    assert "own time effects" not in plan.paragraph()


def test_batches_that_switch_together_keep_their_sequences_and_their_own_accepted_allocations():
    design = sw.Design.batched([FIRST] * 2, [1, 3])
    assert "own time effects" in sw.power(design, "y ~ treatment + C(batch) * period", **INPUTS).paragraph()
    data = sw.simulate(design, **INPUTS, seed=1)
    fit = sw.fit("y ~ treatment + C(batch):C(period)", data, engine="native", model="independence")
    assert Tally.of_model(fit._analysis.model).sequences().n_clusters.tolist() == [2] * 6
    first, second = (pd.DataFrame([[1, 1, 2, 2, 3, 3], [3, 3, 2, 2, 1, 1]], columns=range(at, at + 6)) for at in (1, 7))
    with pytest.warns(sw.StepwedgeWarning, match="allocations"):  # too few
        found = fit.permutation_test(allocations=first.merge(second + 2, how="cross"), statistic="score")
    assert "all 4 accepted" in str(found) and "approximate" not in str(found)


def test_a_staircase_has_no_exact_permutation_test():
    data = sw.simulate(sw.Design.staircase([2, 2, 2]), **INPUTS, seed=1)
    fit = sw.fit("y ~ treatment + C(period)", data, engine="native", model="independence")
    assert "approximate" in str(fit.permutation_test(statistic="score"))


def test_information_gives_no_cluster_the_number_of_another():
    cells = sw.Design.stepped([1, 2]).matrix()
    plan = sw.power(sw.Design(pd.DataFrame(cells, index=[3, 1, 2])), **INPUTS)
    table = plan.information()
    assert table.cluster[table.information.idxmax()] == 3  # it is alone in its sequence
