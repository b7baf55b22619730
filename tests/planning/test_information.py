"""Cells' information, trimming and curves, against least squares with and without each cell."""

import json
import pickle

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from scipy import stats

import stepwedge as sw
from stepwedge.cli import main

WEDGE = sw.Design.stepped([2, 2, 2])
INPUTS = {"n": 20, "sd": 1, "icc": 0.05, "decay": 0.8}


def variance(matrix, n=20):
    cluster, period = np.nonzero(~np.isnan(matrix))
    x = np.column_stack([matrix[cluster, period], np.eye(matrix.shape[1])[period]])
    if np.linalg.matrix_rank(x) == np.linalg.matrix_rank(x[:, 1:]):
        return np.inf
    covariance = 0.05 * (cluster[:, None] == cluster) * 0.8 ** abs(period[:, None] - period) + 0.95 / n * np.eye(len(x))
    return np.linalg.pinv(x.T @ np.linalg.solve(covariance, x), rcond=1e-10)[0, 0]


def power(matrix, effect, n=20):
    return stats.norm.cdf(np.array([1, -1]) * effect / np.sqrt(variance(matrix, n)) - stats.norm.isf(0.025)).sum()


@pytest.mark.parametrize("design", [WEDGE, sw.Design.staircase([1, 1]), sw.Design.staircase([1, 2, 1], after=2)])
def test_information_is_the_variance_without_a_cell_over_that_with_it(design):
    table = sw.power(design, effect=0.3, **INPUTS).information()
    assert len(table) == np.isfinite(design.matrix()).sum()
    for cluster, period, found in table.itertuples(index=False):
        rest = design.matrix()
        rest[cluster - 1, period - 1] = np.nan
        assert found == pytest.approx(variance(rest) / variance(design.matrix()))


def test_a_trimmed_design_keeps_the_power_and_can_lose_no_more():
    matrix = sw.power(WEDGE, effect=0.6, **INPUTS).trimmed(0.8).matrix()
    assert power(matrix, 0.6) >= 0.8
    assert np.isnan(matrix).any()
    np.testing.assert_array_equal(matrix[::2], matrix[1::2])
    for sequence, period in np.argwhere(~np.isnan(matrix[::2])):
        rest = matrix.copy()
        rest[2 * sequence : 2 * sequence + 2, period] = np.nan
        assert power(rest, 0.6) < 0.8 or np.isnan(rest).all(axis=1).any()


def test_a_plan_with_a_function_is_pickled_and_keeps_its_exposure_times():
    formula, inputs = "y ~ time_on_treatment(treatment) + C(period)", INPUTS | {"effect": lambda time: 0.6 * time}
    design = pickle.loads(pickle.dumps(sw.power(WEDGE, formula, **inputs))).trimmed()
    found = sw.power(design, formula, **inputs).tidy()
    assert np.isnan(design.matrix()).any()
    assert found.effect[0] == pytest.approx(1.2)
    assert found.power[0] >= 0.8


def test_curves_pass_through_the_plan():
    plan = sw.sample_size(WEDGE, solve="effect", **INPUTS)
    effect = plan.tidy().effect[0]
    curve, own = plan.plot(Figure().subplots(), against="n").lines
    assert curve.get_ydata() == pytest.approx([power(WEDGE.matrix(), effect, n) for n in curve.get_xdata()])
    assert own.get_xydata()[0] == pytest.approx([20, 0.8])
    curve, _ = plan.plot(Figure().subplots(), against="clusters").lines
    expected = [power(sw.Design.stepped([count // 3] * 3).matrix(), effect) for count in curve.get_xdata()]
    assert curve.get_ydata() == pytest.approx(expected)


def test_what_cannot_be_done_is_refused_by_name():
    plan = sw.power(WEDGE, effect=0.3, **INPUTS)
    with pytest.raises(sw.StepwedgeError, match="whole design has a power of"):
        plan.trimmed()
    with pytest.raises(sw.StepwedgeError, match="effect= one value"):
        sw.power(WEDGE, effect=[0.3, 0.4], **INPUTS).information()
    with pytest.raises(sw.StepwedgeError, match="within_cluster"):
        sw.power(WEDGE, effect=0.3, **INPUTS, estimator="within_cluster").information()
    for name, value in {"size_cv": 0.5, "recruitment": "continuous"}.items():
        with pytest.raises(sw.StepwedgeError, match=f"does not go with {name}="):
            sw.power(WEDGE, effect=0.3, **INPUTS, **{name: value}).trimmed(0.1)
    del vars(plan)["_recipes"]
    with pytest.raises(sw.StepwedgeError, match=r"information\(\) needs the plan's inputs"):
        pickle.loads(pickle.dumps(plan)).information()


@pytest.mark.parametrize(
    ("design", "words"),
    [
        (WEDGE, "a stepped-wedge design with 2 clusters in each of its 3 sequences"),
        (sw.Design.stepped([1, 2, 1], transition_periods=1), "an incomplete stepped-wedge design with 1, 2 and 1"),
        (sw.Design.parallel([2, 2], 3, 1), "a parallel design"),
        (sw.Design.crossover([2, 2]), "a crossover design"),
        (sw.Design.batched([WEDGE, sw.Design.staircase([1, 1])], [1, 3]), "from period 3, and is a staircase design"),
    ],
)
def test_the_paragraph_names_the_design(design, words):
    assert words in sw.power(design, effect=0.3, **INPUTS).paragraph()


def test_the_command_trims_and_saves(tmp_path):
    typed = "power --sequences 2,2,2 --n 20 --effect 0.6 --sd 1 --icc 0.05 --information --trim 0.8 --format json"
    found = json.loads(CliRunner().invoke(main, [*typed.split(), "--plot-information", f"{tmp_path}/a.svg"]).output)
    assert len(found["trimmed"]) < len(found["information"]) == 24
    assert "Variance without" in (tmp_path / "a.svg").read_text()
