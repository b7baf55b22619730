"""Curves, the check of proportional hazards, and follow-up that `periods` has split."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure

import stepwedge as sw
from stepwedge.cli import main
from stepwedge.diagnostics.proportional_hazards import early_and_late, proportional_hazards, trend_in_effect
from stepwedge.present.report.methods import methods_paragraph
from tests.data import load

R = json.loads(Path(__file__).with_name("from_r.json").read_text())
SPLIT = "Surv(entry_day, exit_day, died) ~ treatment + strata(period)"


def test_the_default_plot_has_survfits_curves_and_the_numbers_at_risk():
    data = load("hospitals").assign(entry=lambda data: data.smoker * (data.days // 2))
    ax = sw.fit("Surv(entry, days, died) ~ treatment + strata(period)", data, method="gee").plot(ax=Figure().subplots())
    for arm, line in enumerate(ax.lines):
        x, y = line.get_data()
        assert y[np.searchsorted(x, [10, 30, 60], "right") - 1] == pytest.approx(R[f"survival_{arm}"])
        shown = {text.xy[0]: text.get_text() for text in ax.texts if text.get_color() == line.get_color()}
        assert shown[60] == str(R[f"at_risk_{arm}"][2])
        assert shown[0] == str(((data.treatment == arm) & (data.entry == 0)).sum())
    assert len(ax.lines) == 2 and "confounded" in ax.get_title("left")


@pytest.mark.parametrize(("kind", "reason"), [("correlation", "no frailties"), ("time_effects", "no ratios")])
def test_plots_with_no_meaning_are_refused(kind, reason):
    with pytest.raises(sw.StepwedgeError, match=reason):
        sw.fit("Surv(days, died) ~ treatment + strata(period)", load("hospitals"), method="gee").plot(kind)


def test_other_outcomes_have_no_curves():
    with pytest.raises(sw.StepwedgeError, match="Surv"):
        sw.fit("y ~ treatment + C(period)", load("hospitals")).plot("survival")


def fading(seed=1):
    """The hazard ratio is 0.3 until time 0.2, and then 1."""
    data = sw.simulate(sw.Design.stepped([5] * 4), family="cox", baseline=1, effect=0, n=30, kendall=(0, 0), seed=seed)
    rng, ratio = np.random.default_rng(seed), np.where(data.treatment, 0.3, 1)
    hazard = rng.exponential(size=len(data)) / 3
    time = np.where(hazard < 0.2 * ratio, hazard / ratio, hazard + 0.2 * (1 - ratio))
    return data.assign(time=time.clip(max=0.6), event=1 * (time < 0.6))


def test_the_statistic_is_that_of_a_dense_poisson_fit():
    """Breslow's model is Poisson's, with a row for each person at each event that they are at risk of."""
    data = fading()[::12].reset_index(drop=True)
    fit = sw.fit("Surv(time, event) ~ treatment + strata(period)", data, method="gee")
    events = data[data.event == 1].assign(g=lambda each: each.time.rank())
    rows = data.merge(events[["period", "time", "g"]], on="period", suffixes=("", "_e")).query("time >= time_e")
    r = np.exp(fit.params.iloc[0] * rows.treatment)
    mu = (r / r.groupby(rows.time_e).transform("sum")).to_numpy()
    x = rows.treatment - (mu * rows.treatment).groupby(rows.time_e).transform("sum")
    z = np.column_stack([x, pd.get_dummies(rows.period)]).astype(float)
    z = np.hstack([z * rows.g.to_numpy()[:, None], z])
    residuals, bread = (rows.time == rows.time_e).to_numpy() - mu, np.linalg.inv(z.T * mu @ z)
    step, variance = bread @ z.T @ residuals, 0.0
    for cluster in rows.cluster.unique():
        own = (rows.cluster == cluster).to_numpy()
        design = z[own] * np.sqrt(mu[own, None])
        values, vectors = np.linalg.eigh(np.eye(own.sum()) - design @ bread @ design.T)
        left = residuals[own] / np.sqrt(mu[own]) - design @ step
        variance += (bread[0] @ design.T @ (vectors / np.sqrt(values)) @ vectors.T @ left) ** 2
    assert trend_in_effect(fit._analysis, "treatment")[0] == pytest.approx(step[0] / np.sqrt(variance), rel=1e-5)


@pytest.mark.parametrize("outcome", ["time, event", "time, status", "0 * time, time, event + 1"])
def test_a_fading_effect_is_flagged_and_the_remedy_fits_each_half_of_follow_up(outcome):
    def log_ratio(outcome, rows):
        return sw.fit(f"{outcome} ~ treatment + strata(period)", rows, method="gee").params.iloc[0]

    data = fading().assign(status=lambda data: data.event.map({0: "no", 1: "yes"}))
    (check,) = proportional_hazards(sw.fit(f"Surv({outcome}) ~ treatment + strata(period)", data)._analysis)
    assert check.status == "flagged" and "seems to rise" in check.message
    early, late = re.findall(r"(Surv\(.*?\)) for", check.remedy)
    cut = float(late.rpartition(">")[2].rstrip(")"))
    stopped = data.assign(time=data.time.clip(upper=cut), event=data.event * (data.time <= cut))
    assert log_ratio(early, data) == pytest.approx(log_ratio("Surv(time, event)", stopped))
    assert log_ratio(late, data) == pytest.approx(log_ratio("Surv(time, event)", data[data.time > cut]))


def test_the_check_is_among_the_checks():
    fit = sw.fit("Surv(days, died) ~ treatment + strata(period)", load("hospitals").query("period in (2, 3)"))
    assert fit.checks(all=True).set_index("check").status["proportional_hazards"] == "passed"


def stays():
    """Each cluster switches 10 days into a month."""
    data = load("hospitals").drop(columns=["period", "treatment"])
    return data.assign(go_live=pd.to_datetime(data.go_live) + pd.Timedelta(days=10))


@pytest.mark.filterwarnings("ignore::stepwedge.StepwedgeWarning")
def test_a_person_changes_condition_at_the_switch_as_with_tmerge(tmp_path):
    pieces = sw.periods(stays(), start="go_live", until="days", event="died", end="2022-06-30")
    fit = sw.fit(SPLIT, pieces, method="gee", se="robust")
    assert [fit.glance().nobs[0], *fit.effect().loc[0, ["estimate", "std_error"]]] == pytest.approx(R["split"])
    stays().to_csv(tmp_path / "stays.csv", index=False)
    flags = "--date date --start-date go_live --until days --event died --end 2022-06-30 --method gee --se robust"
    line = ["fit", str(tmp_path / "stays.csv"), SPLIT, *flags.split(), "--show", "effect", "--format", "csv"]
    written = CliRunner().invoke(main, line).stdout.splitlines()[1].split(",")
    assert list(map(float, written[1:3])) == pytest.approx(R["split"][1:])


@pytest.mark.filterwarnings("ignore::stepwedge.StepwedgeWarning")
def test_a_stay_of_no_days_is_dropped_unless_it_has_an_event():
    data, options = stays(), {"start": "go_live", "until": "days", "event": "died", "end": "2022-06-30"}
    instant = pd.concat([data, data[:1].assign(days=0, died=0)])
    assert sw.fit(SPLIT, sw.periods(instant, **options), method="gee").params.iloc[0] == pytest.approx(R["split"][1])
    fatal = pd.concat([data, data[:1].assign(days=0, died=1)])
    with pytest.raises(sw.StepwedgeError, match="not after the entry"):
        sw.fit(SPLIT, sw.periods(fatal, **options), method="gee")
    assert sw.fit(SPLIT, sw.periods(fatal, **options, same_day=0.5), method="gee").glance().nobs[0] == R["split"][0] + 1


def split_stays(**event):
    stays = sw.simulate(
        sw.Design.stepped([2, 2]), family="cox", baseline=2, effect=0, n=8, kendall=(0, 0), length="month", seed=1
    )
    stays = stays[["cluster", "date", "go_live"]].assign(days=stays.time * 40, died=stays.event)
    return sw.periods(stays, "date", start="go_live", until="days", **event)


@pytest.mark.filterwarnings("ignore::stepwedge.StepwedgeWarning")
def test_split_follow_up_cannot_count_a_person_or_an_event_twice():
    for time in ("exit_day", "days_at_risk"):
        with pytest.raises(sw.StepwedgeError, match=r"Write Surv\(entry_day, exit_day, died\)"):
            sw.fit(f"Surv({time}, died) ~ treatment + strata(period)", split_stays(event="died"), method="gee")
    with pytest.raises(sw.StepwedgeError, match="not that person's last piece"):
        sw.fit(SPLIT, split_stays(), method="gee")
    fit = sw.fit(SPLIT, split_stays(event="died"), method="gee")
    assert "over the rows that were at risk from time 0" in methods_paragraph(fit._analysis, 0.95, [])


def test_the_early_and_late_ratios_leave_out_every_row_of_unknown_status():
    data = load("hospitals").assign(died=lambda data: data.died.where(data.index % 5 > 0))
    fit = sw.fit("Surv(days, died) ~ treatment + strata(period)", data, method="gee")
    for outcome in early_and_late(fit._analysis.model):
        part = sw.fit(f"{outcome} ~ treatment + strata(period)", data, method="gee")
        assert part.glance().nobs[0] == data.died.count()


def test_the_marginal_model_says_why_it_has_no_correlation():
    fit = sw.fit("Surv(days, died) ~ treatment + strata(period)", load("hospitals"), method="gee")
    with pytest.warns(sw.StepwedgeWarning, match="estimates no correlation"):
        assert fit.icc().empty
