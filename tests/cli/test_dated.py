import json

import pandas as pd
import pytest

import stepwedge as sw
from tests.data import load

HOSPITALS = load("hospitals")
FORMULA = "y ~ treatment + C(period)"


def estimate(result):
    return json.loads(result.stdout)["effect"][0]["estimate"]


def test_periods_piped_or_made_directly_give_the_fit_by_hand(run):
    HOSPITALS.drop(columns=["period", "treatment"]).rename(columns={"cluster": "ward"}).to_csv("raw.csv", index=False)
    since = (pd.to_datetime(HOSPITALS.date) - pd.to_datetime(HOSPITALS.go_live)).dt.days
    kept = HOSPITALS[~since.between(0, 6) & (HOSPITALS.period > 1)]
    expected = pytest.approx(sw.fit(FORMULA, kept, model="independence").effect().estimate[0])
    fit, dates = f"'{FORMULA}' --model independence --format json", "--cluster ward --origin 2022-02-01"
    made = run(f"periods raw.csv {dates} --start go_live --transition 7")
    assert "00:00" not in made.stdout and "before its origin" in made.stderr
    assert estimate(run(f"fit - {fit} --cluster ward", input=made.stdout)) == expected
    dates += " --date date --start-date go_live --transition-days 7"
    assert estimate(run(f"fit raw.csv {fit} {dates}")) == expected
    assert "rows outside the trial's calendar" in run(f"describe raw.csv {dates}").stdout


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--length week", "--length goes with --date"),
        ("--date date --period period", "what --period would"),
        ("--date date --start-date live", "Pass --start-date"),
        ("--date date --transition-days 7", "--transition-days goes with --start-date"),
    ],
)
def test_options_that_would_be_ignored_are_refused(run, options, message):
    HOSPITALS.to_csv("raw.csv", index=False)
    assert message in run(f"describe raw.csv {options}", 1).stderr


@pytest.mark.parametrize(("control", "first_treated"), [("--control 0", 1), ("--control 0 --control 1", 2)])
def test_a_phase_with_three_values(run, control, first_treated):
    data = HOSPITALS.copy()
    first = data.period.where(data.treatment == 1).groupby(data.cluster).transform("min")
    data["phase"] = (data.period - first + 1).clip(0, 2)
    data.to_csv("phases.csv", index=False)
    by_hand = sw.fit(FORMULA, data.assign(treatment=data.phase >= first_treated), model="independence")
    line = "fit phases.csv 'y ~ {} + C(period)' --treatment phase --model independence --format json {}"
    result = run(line.format("phase", control))
    assert estimate(result) == pytest.approx(by_hand.effect().estimate[0])
    assert "'phase' has 3 values. Control is 0" in result.stderr
    assert "--control to take all the others" in run(line.format("phase", ""), 1).stderr
    for term in ("C(phase)", "phase + I(phase == 2)"):
        assert "only two conditions" in run(line.format(term, control), 1).stderr
