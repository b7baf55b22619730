"""Simulated trials with hospitals, clinicians, dates, drift and missing outcomes."""

import io
import shlex

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from pytest import approx
from scipy import special, stats

import stepwedge as sw
from stepwedge.cli import main

DESIGN = sw.Design.stepped([2, 2, 2])
PLAIN = {"effect": 0.3, "n": 5, "sd": 1, "icc": 0.1}
LEVELS = {"hospital": 0.5, "clinician": 0.3, "cluster": 0.2, "residual": 1}


def simulate(formula=None, design=DESIGN, **options):
    inputs = {"effect": 0.3, "n": 5} if "variances" in options else PLAIN
    return sw.simulate(design, formula, **{"seed": 1, **inputs, **options})


def test_hospitals_have_every_sequence_and_keep_their_clinicians():
    data = simulate(variances=LEVELS, hospitals=2, clinicians=7, n=30)
    assert data.groupby("cluster").hospital.unique().map(list).tolist() == [[1], [2]] * 3
    assert data.groupby("hospital").clinician.unique().map(sorted).tolist() == [[1, 3, 5, 7], [2, 4, 6]]
    assert (data.groupby("clinician").cluster.nunique() == 3).all()


def test_hospitals_are_matched_by_label():
    variances, names = {"hospital": 1, "residual": 1e-12}, dict(zip(range(6, 0, -1), "CCBBBA"))
    data = simulate(variances=variances, hospitals=names, effect=0)
    assert data.groupby("cluster").hospital.first().to_dict() == names
    assert data.groupby("hospital").y.std().max() < 1e-5 < data.y.std()
    pd.testing.assert_frame_equal(data, simulate(variances=variances, hospitals=list("ABBBCC"), effect=0))


def test_two_people_share_the_variances_of_what_they_have_in_common():
    design = sw.Design.stepped([2000, 2000])
    data = simulate(design=design, variances=LEVELS, hospitals=2000, clinicians=4000, n=2, effect=0)
    pairs = data.reset_index().merge(data.reset_index(), on="hospital").query("index_x < index_y")
    shared = [pairs.cluster_x == pairs.cluster_y, pairs.clinician_x == pairs.clinician_y]
    found = np.linalg.lstsq(np.column_stack([np.ones(len(pairs)), *shared]), pairs.y_x * pairs.y_y)[0]
    assert found == approx([0.5, 0.2, 0.3], abs=0.06)


@pytest.mark.parametrize(
    ("options", "lasting"),
    [
        ({"sd": 2**0.5, "icc": 0.75, "decay": 0.3, "recruitment": "continuous"}, 0),
        ({"variances": {"cluster": 0.4, "cluster_time": 1.5, "decay": 0.3, "residual": 0.5}, "length": "month"}, 0.4),
    ],
)
def test_a_drift_has_its_covariance_at_every_distance(options, lasting):
    data = simulate(design=sw.Design.stepped([5000, 5000]), n=3, effect=0, **options)
    when = data.when[:9].to_numpy()
    days = (data.date[:9] - data.date[0]).dt.days if "length" in options else None
    assert when == approx(np.arange(9) / 3 if days is None else days.to_numpy() * 12 / 365.25)
    expected = lasting + 1.5 * 0.3 ** np.abs(when[:, None] - when) + 0.5 * np.eye(9)
    assert np.cov(data.y.to_numpy().reshape(-1, 9).T) == approx(expected, abs=0.1)


@pytest.mark.parametrize(("length", "frequency"), [("week", "W"), ("month", "M"), ("quarter", "Q"), (1, "D")])
def test_dates_fall_in_their_periods_and_change_nothing_else(length, frequency):
    design = sw.Design([[0, 1, 1, 1], [0, np.nan, 1, 1], [0, 0, 0, 0]])
    data = simulate(design=design, length=length, origin="2019-07-01")
    periods = pd.period_range("2019-07-01", periods=4, freq=frequency)
    assert (data.date.dt.to_period(frequency) == periods[data.period - 1]).all()
    assert data.groupby("cluster").go_live.first().tolist() == [*periods.start_time[1:3], pd.NaT]
    assert ((data.date >= data.go_live) == data.treatment).all()
    pd.testing.assert_frame_equal(data.drop(columns=["date", "go_live"]), simulate(design=design))


def test_totals_and_several_interventions_have_dates():
    options = {"family": "binomial", "baseline": 0.3, "sd": None, "length": 10}
    data = simulate("cbind(k, n - k) ~ a + b + C(period)", sw.Design.supplementation([1, 1], lag=1), **options)
    assert ((data.date - pd.Timestamp("2024-01-01")).dt.days == 10 * (data.period - 1)).all()
    assert all(((data.date >= data[f"go_live_{name}"]) == data[name]).all() for name in "ab")


def test_losses_have_their_shares_and_odds_and_bias_complete_records():
    options = {"n": 4000, "icc": 0, "auxiliary": 0.6}
    shares, odds = {"control": 0.1, "treatment": 0.4}, {"control": 1, "treatment": 3}
    data, whole = simulate(missing=shares, missing_odds=odds, **options), simulate(**options)
    pd.testing.assert_frame_equal(data.fillna(whole), whole)
    assert whole.auxiliary.corr(whole.y - 0.3 * whole.treatment) == approx(0.6, abs=0.01)
    assert data.y.isna().groupby(data.treatment).mean().tolist() == approx([0.1, 0.4], abs=0.006)
    for condition, ratio in enumerate(odds.values()):
        rows = data[data.treatment == condition]
        bands = rows.assign(lost=rows.y.isna()).groupby(pd.qcut(rows.auxiliary, 20), observed=True).mean()[1:-1]
        assert stats.linregress(bands.auxiliary, special.logit(bands.lost)).slope == approx(np.log(ratio), abs=0.05)
    assert data.groupby("treatment").y.mean().diff()[1] < 0.1


@pytest.mark.parametrize(
    "options",
    [
        {"family": "binomial", "baseline": 0.3, "variances": {"cluster": 0.2}},
        {"family": "negative_binomial", "dispersion": 0.5, "baseline": 3, "variances": {"cluster": 0.2}},
        {"family": "poisson", "dispersion": 2, "baseline": 3, "cv": 0.3, "icc": None, "sd": None},
        {"family": "binomial", "baseline": 0.3, "sd": None},
    ],
)
def test_the_auxiliary_variable_is_standard_in_every_family(options):
    data = simulate(n=1000, auxiliary=0.7, **options)
    by_condition = data.groupby("treatment").auxiliary
    assert (*by_condition.mean(), *by_condition.std()) == approx((0, 0, 1, 1), abs=0.03)
    assert 0.45 < data.auxiliary.corr(data.y - data.groupby(["cluster", "period"]).y.transform("mean")) < 0.72


def test_the_formula_that_will_fit_a_trial_simulates_it():
    options = {"variances": LEVELS, "hospitals": 2, "clinicians": 4, "length": "month"}
    formula = "y ~ treatment + bs(date, df=4) + (1|hospital/cluster) + (1|clinician)"
    pd.testing.assert_frame_equal(simulate(formula, **options), simulate(**options))


HOSPITALS = {"variances": {"hospital": 1, "cluster": 1, "residual": 1}, "hospitals": 2}
BINARY = {"family": "binomial", "baseline": 0.3, "sd": None}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hospitals": 2}, "hospitals= needs their variance"),
        ({"variances": LEVELS, "hospitals": 2}, "Pass clinicians="),
        ({"variances": LEVELS, "hospitals": 3, "clinicians": 2}, "each of 3 hospitals"),
        (HOSPITALS | {"hospitals": 7}, "at most 6"),
        (HOSPITALS | {"hospitals": list("AB")}, "has 2 values"),
        (HOSPITALS | {"variances": {"hospital": -1, "residual": 1}}, "0 or more, for 'hospital'"),
        (HOSPITALS | {"formula": "y ~ treatment + (1|cluster)"}, r"lack \(1\|hospital\)"),
        (HOSPITALS | {"formula": "y ~ treatment + (1|hospital)"}, "'cluster', which this model would ignore"),
        (HOSPITALS | {"formula": "y ~ treatment + (treatment|hospital/cluster)"}, "Cannot simulate"),
        (HOSPITALS | {"formula": "hospital ~ treatment"}, "Cannot simulate the outcome"),
        ({"formula": "y ~ treatment + (1|clinician)"}, "with clinicians="),
        ({"recruitment": "continuous"}, "Pass decay="),
        ({"recruitment": "continuous", "decay": 0.5, "model": "proportional_decay"}, "whole periods"),
        (BINARY | {"recruitment": "continuous", "decay": 0.5}, "needs variances="),
        ({"variances": {"cluster_time": 1, "residual": 1}}, "Add 'decay'"),
        ({"origin": "2024-01-01"}, "pass length="),
        ({"length": 1.5}, "whole number of days"),
        ({"length": 30_000}, "1900 to 2099"),
        ({"length": 7, "origin": "01/02/2024"}, "year first"),
        ({"length": 7, "design": sw.Design.crossover([2, 2])}, "stops"),
        ({"missing": 1}, "below 1"),
        ({"missing": {"treatment": 0.2}}, "control, treatment"),
        ({"missing": 0.1, "missing_odds": 2}, "auxiliary="),
        (BINARY | {"missing": 0.1, "formula": "cbind(k, n - k) ~ treatment"}, "missing= needs a row for each person"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(sw.StepwedgeError, match=message):
        simulate(**options)


@pytest.mark.parametrize("function", [sw.power, sw.sample_size])
@pytest.mark.parametrize(
    ("options", "name"),
    [
        (HOSPITALS, "hospitals="),
        ({"variances": LEVELS}, "'hospital' variance"),
        ({"sd": 1, "icc": 0.1, "missing": 0.1}, "missing="),
    ],
)
def test_a_calculation_refuses_what_it_would_ignore(function, options, name):
    with pytest.raises(sw.StepwedgeError, match=rf"{name}.*sw\.evaluate"):
        function(DESIGN, effect=1, n=5 if function is sw.power else None, **options)


def test_the_command_writes_the_same_trial():
    line = (
        "simulate --sequences 2,2,2 --n 5 --effect 0.3 --seed 1 --hospitals A,B,A,B,A,B --clinicians 4 --length 14 "
        "--variances hospital=0.5,clinician=0.3,cluster=0.2,residual=1 --origin 2020-02-03 --auxiliary 0.5 "
        "--missing control=0.1,treatment=0.3 --missing-odds 2"
    )
    text = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False).stdout
    options = {"hospitals": list("ABABAB"), "clinicians": 4, "length": 14, "origin": "2020-02-03", "auxiliary": 0.5}
    expected = simulate(variances=LEVELS, missing={"control": 0.1, "treatment": 0.3}, missing_odds=2, **options)
    assert ",2020-02-03,2020-02-17," in text
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(text), parse_dates=[4, 5]), expected, check_dtype=False)
