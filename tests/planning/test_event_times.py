import io

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import stepwedge as sw
from stepwedge.cli import main
from stepwedge.planning.simulation.event_times import log_exponentials

DESIGN = sw.Design.stepped([2, 2, 2])
PLAN = {"family": "cox", "baseline": 2, "effect": -0.5, "n": 20}


@pytest.mark.parametrize("kendall", [(0.0, 0.0), (0.3, 0.3), (0.5, 0.2), (0.95, 0.0)])
def test_the_copula_has_exponential_margins_and_gumbels_joint_survival(kendall):
    clusters, cell = 20_000, np.repeat(np.arange(40_000), 2)
    h = np.exp(log_exponentials(kendall, (clusters, 2), cell, np.random.default_rng(1))).reshape(clusters, 4)
    assert stats.kstest(h[:, 0], "expon").pvalue > 0.001
    for other, tau in zip((h[:, 1], h[:, 2]), kendall):
        assert stats.kendalltau(h[:, 0], other).statistic == pytest.approx(tau, abs=0.015)
        joint = np.exp(-((0.4 ** (1 / (1 - tau)) + 0.9 ** (1 / (1 - tau))) ** (1 - tau)))
        assert np.mean((h[:, 0] > 0.4) & (other > 0.9)) == pytest.approx(joint, abs=0.012)


def test_events_are_as_many_as_exponential_times_and_uniform_censoring_give():
    data = sw.simulate(DESIGN, **PLAN | {"n": 4000, "baseline": [1, 2, 3, 4]}, kendall=(0, 0), seed=1)
    cells = data.groupby(["period", "treatment"], as_index=False)[["time", "event"]].mean()
    hazard = cells.period * np.exp(-0.5 * cells.treatment)
    assert cells.event.to_numpy() == pytest.approx(1 - (1 - np.exp(-hazard)) / hazard, abs=0.02)
    assert (cells.event / cells.time).to_numpy() == pytest.approx(hazard, rel=0.06)
    assert data.time.min() > 0 and data.time.max() <= 1 and data.event.dtype == np.int64


def test_variances_are_those_of_log_frailties():
    plan = PLAN | {"n": 400, "effect": 0, "baseline": 5, "variances": {"cluster": 0.3, "cluster_period": 0.1}}
    cells = sw.simulate(sw.Design.stepped([200, 200]), **plan, seed=1).groupby(["cluster", "period"]).sum()
    rates = np.log(cells.event / cells.time).unstack()
    assert rates.mean().to_numpy() == pytest.approx(np.log(5), abs=0.1)
    assert rates.cov().to_numpy() == pytest.approx(0.3 + 0.1 * np.eye(3), abs=0.07)


def test_the_formula_names_the_columns_and_a_lost_outcome_lacks_both():
    formula = "Surv(years, died) ~ treatment + strata(period)"
    data = sw.simulate(DESIGN, formula, baseline=2, effect=0, n=20, kendall=(0.1, 0), missing=0.2, seed=1)
    assert data.years.isna().equals(data.died.isna()) and data.died.isna().any()


def test_evaluate_fits_the_marginal_model_to_a_copula():
    found = sw.evaluate(DESIGN, **PLAN, kendall=(0.1, 0.05), reps=2, seed=1).replicates().iloc[0]
    data = sw.simulate(DESIGN, **PLAN, kendall=(0.1, 0.05), seed=found.seed)
    fit = sw.fit("Surv(time, event) ~ treatment + strata(period)", data, method="gee")
    assert (found.truth, found.estimate) == pytest.approx((-0.5, fit.effect().estimate[0]))


def test_evaluate_says_that_a_marginal_hazard_ratio_is_not_the_frailty_models():
    with pytest.warns(sw.StepwedgeWarning, match="population-averaged hazard ratio.*kendall="):
        found = sw.evaluate(DESIGN, **PLAN, variances={"cluster": 0.1}, analyses={"a": {"method": "gee"}}, reps=2)
    assert found.tidy().n_failed[0] == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({}, "variances=.*kendall="),
        ({"icc": 0.1}, "icc= has no meaning"),
        ({"kendall": 0.1}, "in one period and in two"),
        ({"kendall": (0.1, 0.2)}, "cannot exceed"),
        ({"kendall": (1, 0.2)}, "below 1"),
        ({"kendall": (0.1, 0), "variances": {"cluster": 1}}, "not both"),
        ({"kendall": (0.1, 0), "family": "poisson"}, "family='cox'"),
        ({"kendall": (0.1, 0), "baseline": None}, "hazard per longest follow-up"),
        ({"kendall": (0.1, 0), "auxiliary": 0.5}, "auxiliary="),
        ({"kendall": (0.1, 0), "formula": "y ~ treatment + C(period)"}, "Surv"),
        ({"kendall": (0.1, 0), "formula": "Surv(t, d) ~ treatment + strata(period) + (1|cluster)"}, "would ignore"),
        ({"variances": {"cluster": 1, "individual": 1}}, "one time"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(sw.StepwedgeError, match=message):
        sw.simulate(DESIGN, **PLAN | changes)


def test_from_the_command_line():
    line = "simulate --sequences 2,2,2 --n 20 --family cox --baseline 2 --effect -0.5 --kendall 0.1,0.05 --seed 1"
    written = pd.read_csv(io.StringIO(CliRunner().invoke(main, line.split()).stdout))
    pd.testing.assert_frame_equal(written, sw.simulate(DESIGN, **PLAN, kendall=(0.1, 0.05), seed=1))
