import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stepwedge as sw
from tests.data import load

R = json.loads(Path(__file__).with_name("from_r.json").read_text())
FORMULA = "Surv(days, died) ~ treatment + age + strata(period)"


def trial():
    data = load("hospitals")
    return data.assign(entry=data.smoker * (data.days // 2))


@cache
def marginal(formula=FORMULA, **options):
    return sw.fit(formula, trial(), method="gee", **options)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_predictions_residuals_and_margins_are_rs(ties):
    fit = marginal(ties=ties)
    assert fit.predict(trial()[:5], at=30).to_numpy() == pytest.approx(R[f"risks_{ties}"], rel=1e-6)
    assert fit.predict(at=30, scale="link")[:5].to_numpy() == pytest.approx(
        np.log(-np.log1p(-np.array(R[f"risks_{ties}"])))
    )
    assert fit.augment().fitted[:5].to_numpy() == pytest.approx(R[f"relative_{ties}"], rel=1e-6)
    assert fit.augment().residual[:20].to_numpy() == pytest.approx(R[f"martingale_{ties}"], abs=1e-6)
    assert fit.margins(at=30).estimate.to_numpy() == pytest.approx(control_and_treated := R[f"margins_{ties}"])
    assert fit.effect(marginal="ratio", at=30).estimate[0] == pytest.approx(np.divide(*control_and_treated[::-1]))


@pytest.mark.parametrize(("ties", "tolerance"), [("efron", 1e-4), ("breslow", 1e-6)])
def test_model_based_errors_with_late_entry_are_survfits(ties, tolerance):
    table = marginal("Surv(entry, days, died) ~ treatment", ties=ties, se="model").margins(at=30)
    assert np.r_[table.estimate, table.std_error] == pytest.approx(R[f"curves_{ties}"], rel=tolerance)


def dense_risks(data, weights):
    """Breslow's weighted fit with a people × events matrix, and the two risks by day 30 over the unweighted rows."""
    x, beta, events = data[["treatment", "age"]].to_numpy(float), np.zeros(2), np.flatnonzero(data.died)
    days, period = data.days.to_numpy(), data.period.to_numpy()
    same = period[:, None] == period[events]
    at_risk = same * (days[:, None] >= days[events]) * weights[:, None]
    for _ in range(6):
        shares = at_risk * np.exp(x @ beta)[:, None]
        steps, means = weights[events] / shares.sum(axis=0), shares.T @ x / shares.sum(axis=0)[:, None]
        information = x.T * (shares @ steps) @ x - means.T * weights[events] @ means
        beta = beta + np.linalg.solve(information, weights[events] @ (x[events] - means))
    hazard = same @ (steps * (days[events] <= 30)) * np.exp(x[:, 1] * beta[1])
    return np.array([np.mean(-np.expm1(-hazard * ratio)) for ratio in (1, np.exp(beta[0]))])


def test_the_robust_error_is_the_infinitesimal_jackknifes():
    data = trial()[::4]
    fit, whole = sw.fit(FORMULA, data, method="gee", ties="breslow", se="robust"), dense_risks(data, np.ones(len(data)))
    moved = [dense_risks(data, 1 + 1e-6 * (data.cluster == each).to_numpy()) for each in data.cluster.unique()]
    slopes = (np.array(moved) - whole) / 1e-6
    assert fit.margins(at=30).std_error.to_numpy() == pytest.approx(np.linalg.norm(slopes, axis=0), rel=1e-4)
    difference = fit.effect(marginal="difference", at=30)
    assert difference.std_error[0] == pytest.approx(np.linalg.norm(np.diff(slopes)), rel=1e-4)


def test_the_jackknife_refits_the_baseline_hazards_too():
    data = trial()[::2]
    fit = sw.fit(FORMULA, data, method="gee", ties="breslow", se="jackknife")
    clusters = data.cluster.unique()
    without = [dense_risks(data, np.where(data.cluster == each, 1e-12, 1)) for each in clusters]
    errors = np.sqrt((len(clusters) - 1) * np.var(without, axis=0))
    assert fit.margins(at=30).std_error.to_numpy() == pytest.approx(errors, rel=0.02)


def test_errors_follow_se():
    errors = {
        se: marginal().with_inference(se=se).margins(at=30).std_error[0] for se in ("robust", "cr2", "md", "fg", "mbn")
    }
    assert errors["robust"] < errors["cr2"] < errors["md"]
    assert errors["robust"] < min(errors["fg"], errors["mbn"])


def test_each_time_of_a_list_is_as_it_is_alone():
    table = marginal(se="cr2").margins(at=[10, 30])
    pd.testing.assert_frame_equal(table[2:].reset_index(drop=True), marginal(se="cr2").margins(at=30))
    assert table.time.tolist() == [10, 10, 30, 30]


def test_splitting_follow_up_changes_no_risk():
    data = trial().assign(entry=0)
    early, late = data.assign(days=data.days.clip(upper=9), died=data.died * (data.days <= 9)), data[data.days > 9]
    pieces = pd.concat([early, late.assign(entry=9)])
    fit = sw.fit(FORMULA.replace("(days", "(entry, days"), pieces, method="gee", se="cr2")
    pd.testing.assert_frame_equal(fit.margins(at=30), marginal(se="cr2").margins(at=30))


def test_a_frailty_models_risks_are_the_populations_as_the_marginal_models_are():
    plan = {"family": "cox", "baseline": 1, "effect": 0, "n": 8, "variances": {"cluster": 0.8}}
    data = sw.simulate(sw.Design.stepped([40, 40]), **plan, seed=1)
    fits = [sw.fit("Surv(time, event) ~ treatment + strata(period)", data, method=each) for each in ("mixed", "gee")]
    mixed, gee = (fit.margins(at=0.5) for fit in fits)
    assert mixed.estimate.mean() == pytest.approx(gee.estimate.mean(), abs=0.008)
    assert mixed.std_error.to_numpy() == pytest.approx(gee.std_error, rel=0.25)
    assert fits[0].augment().expected.sum() == pytest.approx(data.event.sum())


def test_a_period_with_no_events_has_no_risk_and_no_relative_hazard():
    data = trial().assign(died=lambda data: data.died * (data.period != 3))
    with pytest.warns(sw.StepwedgeWarning, match="no estimate"):
        fit = sw.fit("Surv(days, died) ~ treatment + C(period)", data, method="gee")
    assert fit.predict().isna().equals(data.period == 3)
    assert (fit.predict(at=30) == 0).equals(data.period == 3)
    assert 0 < fit.margins(at=30).std_error[0] < 0.1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.margins(), "Pass at=.*days"),
        (lambda fit: fit.margins(at="30"), "at= takes"),
        (lambda fit: fit.margins(at=[]), "at= takes"),
        (lambda fit: fit.margins(at=0), "No event has happened"),
        (lambda fit: fit.margins(at=500), "beyond the follow-up in the stratum of row"),
        (lambda fit: fit.predict(at=500), "beyond the follow-up"),
        (lambda fit: fit.predict(at=[1, 2]), "at= takes"),
        (lambda _: marginal("Surv(entry + 0.5, days, died) ~ treatment + C(period)").margins(at=9), "from time 0"),
        (lambda _: marginal("Surv(days, died) ~ treatment + period + strata(cluster)").margins(at=9), "alone has"),
        (lambda _: sw.fit("y ~ treatment + C(period)", trial()).predict(at=9), "Cox"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sw.StepwedgeError, match=message):
        call(marginal())
