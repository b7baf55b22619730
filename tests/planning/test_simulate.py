import numpy as np
import pytest
from scipy import special

import stepwedge as sw
from tests.planning.models import VARIANCES, covariance

MANY = sw.Design.stepped([9999, 1])
QUIET = {"n": 2, "sd": 1e-9, "icc": 0.1, "seed": 1}


def by_cluster(data):
    """The first cluster's rows, and the outcomes of every cluster in its sequence."""
    return data[data.cluster == 1], data.y.to_numpy().reshape(10_000, -1)[:-1]


@pytest.mark.parametrize("model", VARIANCES)
def test_covariance_of_every_model(model):
    churn = 0.5 if "individual" in VARIANCES[model] or model == "proportional_decay" else None
    inputs = {"model": model, "variances": VARIANCES[model], "churn": churn, "baseline": [1, 2, 4]}
    rows, y = by_cluster(sw.simulate(MANY, effect=0.5, n=2, seed=1, **inputs))
    assert y.mean(axis=0) == pytest.approx(np.repeat([1, 2.5, 4.5], 2), abs=0.05)
    rows = rows if churn else rows.assign(individual=np.arange(6))
    assert rows.individual.nunique() == (4 if churn else 6)
    assert np.cov(y.T) == pytest.approx(covariance(rows, model), abs=0.07)


@pytest.mark.parametrize(("family", "dispersion"), [("binomial", None), ("poisson", None), ("negative_binomial", 0.5)])
def test_icc_is_on_the_observed_scale_and_the_effect_is_marginal(family, dispersion):
    inputs = {"family": family, "dispersion": dispersion, "icc": 0.3, "cac": 0.5, "iac": 0.3}
    rows, y = by_cluster(sw.simulate(MANY, effect=0.7, n=2, baseline=0.25, seed=1, **inputs))
    x, period, person = (rows[name].to_numpy() for name in ("treatment", "period", "individual"))
    mean = special.expit(special.logit(0.25) + 0.7 * x) if family == "binomial" else 0.25 * np.exp(0.7 * x)
    assert y.mean(axis=0) == pytest.approx(mean, abs=0.02)
    assert y.var(axis=0) == pytest.approx(mean + mean**2 * (-1 if family == "binomial" else dispersion or 0), rel=0.07)
    expected = np.where(period[:, None] == period, 0.3, 0.15 + 0.21 * (person[:, None] == person))
    assert np.corrcoef(y.T) == pytest.approx(np.maximum(expected, np.eye(6)), abs=0.035)


@pytest.mark.parametrize(("family", "dispersion"), [("binomial", None), ("negative_binomial", 0.5)])
def test_variances_are_on_the_links_scale_and_the_effect_is_conditional(family, dispersion):
    inputs = {"family": family, "dispersion": dispersion, "variances": {"cluster": 1}, "baseline": 0.4}
    data = sw.simulate(sw.Design.stepped([100, 100]), effect=1, n=30, seed=1, **inputs)
    fit = sw.fit("y ~ treatment + period", data, family=family)
    assert fit.effect().estimate[0] == pytest.approx(1, abs=3 * fit.effect().std_error[0])
    assert fit.variance_components().estimate[0] == pytest.approx(1, abs=0.3)
    assert fit.glance().dispersion[0] == pytest.approx(dispersion or 1, abs=0.05)


@pytest.mark.parametrize(
    ("term", "exposure", "expected"),
    [
        ("time_on_treatment(treatment)", None, [6, 6, 6]),
        ("delayed(treatment, [0.5])", None, [3, 6, 6]),
        ("time_on_treatment(treatment, 'proportional')", None, [3, 6, 9]),
        ("time_on_treatment(treatment, 'proportional')", 3, [2, 4, 6]),
    ],
)
def test_a_number_is_what_the_fit_estimates(term, exposure, expected):
    formula, design = f"score ~ {term} + C(period)", sw.Design.stepped([2, 2, 2], transition_periods=1)
    data = sw.simulate(design, formula, effect=6, exposure=exposure, **QUIET | {"sd": 1e-4})
    assert data.query("cluster == 1 and treatment == 1").groupby("period").score.mean().round(2).tolist() == expected
    assert data.score.isna().sum() == 6
    assert sw.fit(formula, data, engine="native").effect(exposure).estimate[0] == pytest.approx(6, abs=1e-2)


def test_several_interventions():
    formula = "y ~ time_on_treatment(a) + b + period"
    data = sw.simulate(sw.Design.replacement([2, 2, 2]), effect={"a": lambda s: s, "b": 5}, **QUIET | {"sd": 1e-4})
    fit = sw.fit(formula, data, treatment=["a", "b"], engine="native")
    assert fit.effect().estimate.tolist() == pytest.approx([1.5, 5], abs=1e-2)


def test_periods_that_nobody_is_seen_in_still_count():
    design = sw.Design([[0, np.nan, 1, np.nan, 1], [0, np.nan, 0, np.nan, 0]])
    assert sorted(sw.simulate(design, effect=1, **QUIET).period.unique()) == [1, 2, 3, 4, 5]


def test_totals_are_the_peoples_outcomes_summed():
    design, inputs = sw.Design.stepped([2, 2]), {"effect": 1, "n": 9, "baseline": 0.3, "icc": 0.1, "seed": 1}
    events = sw.simulate(design, family="binomial", **inputs).groupby(["cluster", "period"]).y.sum().tolist()
    totals = sw.simulate(design, "cbind(k, m - k) ~ treatment + C(period)", **inputs)
    assert (totals.k.tolist(), set(totals.m)) == (events, {9})
    assert (9 - sw.simulate(design, "cbind(k, rest) ~ treatment", **inputs).rest).tolist() == events


def test_random_sizes_follow_the_seed():
    inputs = QUIET | {"effect": 1, "n": lambda rng: 1 + rng.poisson(20, 4), "iac": 0.5}
    first, again, other = (sw.simulate(sw.Design.stepped([2, 2]), **inputs | {"seed": seed}) for seed in (1, 1, 2))
    assert first.equals(again)
    assert (
        first.groupby("cluster").individual.nunique().tolist() == (1 + np.random.default_rng(1).poisson(20, 4)).tolist()
    )
    assert len(first) != len(other)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"effect": [1, 2]}, "one value of effect="),
        ({"n": 2.5}, "whole numbers"),
        ({"n": 10**9}, "limit"),
        ({"n": lambda: 3}, "Generator"),
        ({"alpha": 0.1}, "no argument alpha="),
        ({"exposure": 1}, "would be ignored"),
        ({"formula": "log(y) ~ treatment"}, "Cannot simulate"),
        ({"sd": None, "family": "binomial", "baseline": 0.1, "effect": 3, "iac": 0.8}, "cannot be simulated"),
        ({"sd": None, "family": "poisson", "baseline": 1e12}, "limit"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(sw.StepwedgeError, match=message):
        sw.simulate(sw.Design.stepped([2, 2]), **{"effect": 1, **QUIET, **changes})


@pytest.mark.filterwarnings("error")
def test_correlations_that_large_cells_cannot_have_are_announced():
    """One ICC at two risks needs the clusters' two true risks to lie on a line, which thresholds do not give."""
    design, inputs = sw.Design.stepped([1, 9999]), {"family": "binomial", "baseline": 0.3, "icc": 0.1, "seed": 1}
    with pytest.warns(sw.StepwedgeWarning, match="only roughly"):
        data = sw.simulate(design, "cbind(k, m - k) ~ treatment", effect=-1, n=100, **inputs)
    risks = np.array([0.3, special.expit(special.logit(0.3) - 1)])
    standardised = data.k.to_numpy().reshape(-1, 3)[1:, 1:] / 100 / np.sqrt(risks * (1 - risks))
    assert np.diff(standardised).var() > 1.1 * 2 * 0.9 / 100
    few = sw.Design.stepped([1, 1])
    with pytest.warns(sw.StepwedgeWarning, match="only roughly"):
        sw.simulate(few, effect=-1, n=lambda rng: 100, **inputs)
    for changes in ({"effect": 0}, {"n": 2}, {"cac": 0.8}, {"icc": 0}):
        sw.simulate(few, **{"effect": -1, "n": 100, **inputs, **changes})
