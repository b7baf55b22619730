"""A posterior's tables, against plain loops over its draws and every row."""

import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.hermite_e import hermegauss
from pytest import approx
from scipy import special, stats

import stepwedge as sw
from stepwedge.engines.bayes.pareto import smoothed

NODES, WEIGHTS = hermegauss(16)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
BAYES = {"method": "bayes", "reps": 100, "seed": 1}


def trial():
    rng = np.random.default_rng(3)
    cluster, period = np.repeat(np.arange(6), 40), np.tile(np.repeat(np.arange(4), 10), 6)
    data = pd.DataFrame({"cluster": cluster, "period": period, "treatment": 1 * (period > cluster % 3)})
    data["x"] = rng.normal(size=240)
    linear = 0.4 * data.treatment + 0.6 * data.x + rng.normal(0, 0.5, 6)[cluster]
    latent, days = linear + rng.logistic(size=240), rng.exponential(np.exp(-linear))
    return data.assign(
        y=latent,
        event=1 * (latent > 0.5),
        grade=np.digitize(latent, [-0.5, 1]),
        count=rng.poisson(np.exp(linear) * rng.gamma(2, 0.5, 240)),
        days=np.minimum(days, 2),
        died=1 * (days < 2),
    )


DATA = trial()


@cache
def posterior(outcome="y", family="gaussian", more=""):
    return sw.fit(f"{outcome} ~ treatment + x + period{more}", DATA, family=family, **BAYES)


def each_draw(fit):
    draws = fit._analysis.solution.draws
    return pd.DataFrame(draws.values).to_dict("records"), draws.weights


def linear(draw, treated):
    fixed = draw.get("Intercept", 0) + draw["treatment"] * treated
    return fixed + draw["x"] * DATA.x.to_numpy() + draw["period"] * DATA.period.to_numpy()


def summary(values, weights):
    order = np.argsort(values)
    return np.interp([0.5, 0.025, 0.975], np.cumsum(weights[order]) - weights[order] / 2, np.array(values)[order])


def shown(table, row=0):
    return table[["estimate", "conf_low", "conf_high"]].to_numpy()[row]


def test_variances_and_iccs_come_from_the_draws():
    draws, weights = each_draw(fit := posterior())
    between, within = (np.array([draw[key] ** 2 for draw in draws]) for key in ("sd(cluster)", "sd(residual)"))
    assert shown(fit.variance_components(), 0) == approx(summary(between, weights))
    assert shown(fit.variance_components(), 1) == approx(summary(within, weights))
    assert shown(fit.icc()) == approx(expected := summary(between / (between + within), weights))
    assert fit.correlation().to_numpy() == approx(expected[0])


@pytest.mark.parametrize(("outcome", "family"), [("event", "binomial"), ("count", "negative_binomial")])
def test_observed_iccs_and_margins_use_each_draw_and_row(outcome, family):
    (draws, weights), iccs, means = each_draw(fit := posterior(outcome, family)), [], []
    inverse = special.expit if family == "binomial" else np.exp
    for draw in draws:
        mu, treated = (inverse(linear(draw, arm)[:, None] + draw["sd(cluster)"] * NODES) for arm in (0, 1))
        own = mu * (1 - mu) if family == "binomial" else mu + draw["dispersion"] * mu**2
        shared = np.mean(mu**2 @ WEIGHTS - (mu @ WEIGHTS) ** 2)
        iccs.append(shared / (shared + np.mean(own @ WEIGHTS)))
        means.append([np.mean(mu @ WEIGHTS), np.mean(treated @ WEIGHTS)])
    control, treated = np.array(means).T
    assert shown(fit.icc()) == approx(summary(iccs, weights), rel=5e-3)
    assert shown(fit.margins(), 1) == approx(summary(treated, weights), rel=1e-3)
    assert "probability" not in fit.margins()
    ratio = fit.effect(marginal="ratio", null=1.2)
    assert shown(ratio) == approx(np.exp(summary(np.log(treated / control), weights)), rel=1e-3)
    assert ratio.probability[0] == approx(weights @ (treated / control > 1.2), abs=0.01)


def test_a_random_slope_widens_each_row_by_its_own_variance():
    draws, weights = each_draw(fit := posterior("event", "binomial", " + (x||cluster)"))
    slope = next(key for key in draws[0] if key.startswith("sd(") and key != "sd(cluster)")
    sds = (np.hypot(draw["sd(cluster)"], draw[slope] * DATA.x.to_numpy())[:, None] for draw in draws)
    risks = [np.mean(special.expit(linear(draw, 0)[:, None] + sd * NODES) @ WEIGHTS) for draw, sd in zip(draws, sds)]
    assert shown(fit.margins()) == approx(summary(risks, weights), abs=1e-3)


def test_categories():
    (draws, weights), middle = each_draw(fit := posterior("grade", "ordinal")), []
    for draw in draws:
        eta = linear(draw, 0)[:, None] + draw["sd(cluster)"] * NODES
        low, high = (special.expit(draw[f"threshold[{cut}]"] - eta) for cut in ("0|1", "1|2"))
        middle.append(np.mean((high - low) @ WEIGHTS))
    assert shown(fit.margins(), 1) == approx(summary(middle, weights), rel=1e-3)


def test_cox_risks_include_the_error_in_the_baseline_hazard():
    """Given β, each of Breslow's steps is exponential, over the risk set's total."""
    options = BAYES | {"reps": 600, "model": "independence", "ties": "breslow"}
    draws, weights = each_draw(fit := sw.fit("Surv(days, died) ~ treatment + x", DATA, **options))
    rng, days, risks = np.random.default_rng(0), DATA.days.to_numpy(), []
    at_risk = days >= days[(DATA.died == 1) & (days <= 0.7)][:, None]
    for draw in draws:
        control = np.exp(draw["x"] * DATA.x.to_numpy())
        totals = at_risk @ (control * np.exp(draw["treatment"] * DATA.treatment.to_numpy()))
        risks.append(1 - np.exp(-(rng.exponential(size=len(totals)) / totals).sum() * control).mean())
    assert shown(fit.margins(at=0.7)) == approx(summary(risks, weights), abs=0.015)


def test_draws_and_glance():
    table, row = (fit := posterior()).draws(), fit.glance().iloc[0]
    assert table.equals(posterior.__wrapped__().draws()) and len(table) == 100
    assert table["effect[treatment]"].to_numpy() == approx(table.treatment.to_numpy())
    assert table.within_period.to_numpy() == approx(1 / (1 + (table["sd(residual)"] / table["sd(cluster)"]) ** 2))
    draws, weights = each_draw(fit)
    squares = ((effects := np.array([draw["treatment"] for draw in draws])) - weights @ effects) ** 2
    assert [row.n_draws, row.effective_draws] == approx([len(draws), weights @ squares / (weights**2 @ squares)])
    assert row.mc_error == approx(1.25 * np.sqrt(weights**2 @ squares), rel=0.6)
    assert np.isnan([row.log_lik, row.aic, fit.llf]).all()


@pytest.mark.parametrize(("spread", "shape"), [(0.5, 0.0966732), (2.0, 0.6453554)])
def test_the_pareto_shape_is_that_of_arviz(spread, shape):
    """From pareto_shape.py, with ArviZ 0.23.4."""
    assert smoothed(spread * special.ndtri((np.arange(2000) + 0.5) / 2000))[1] == approx(shape, abs=1e-6)


def test_influence_keeps_the_default_priors():
    priors = {key: each.family(*each.arguments) for key, each in posterior()._analysis.solution.draws.priors.items()}
    refit = sw.fit("y ~ treatment + x + period", DATA[DATA.cluster != 0], priors=priors, **BAYES)
    assert shown(posterior().influence()) == approx(shown(refit.effect()))


def test_evaluate_rejects_where_the_interval_excludes_zero():
    analyses = {"bayes": {"method": "bayes", "reps": 100}}
    found = sw.evaluate(sw.Design.stepped([2, 2]), n=10, effect=0.7, sd=1, icc=0.05, analyses=analyses, reps=6, seed=1)
    trials = found.replicates()
    assert 0 < found.tidy().rejection_rate[0] == approx(((trials.conf_low > 0) | (trials.conf_high < 0)).mean())


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: sw.compare({"a": fit}), "posterior"),
        (lambda fit: sw.anova(fit, fit), "posterior"),
        (lambda fit: sw.pool([fit, fit]), "posterior"),
        (lambda fit: sw.impute("y ~ treatment + period", DATA, method="bayes"), "bayes"),
        (lambda fit: sw.power(sw.Design.stepped([2, 2]), n=10, effect=1, variances=fit), "posterior"),
        (lambda fit: fit.permutation_test(), "posterior"),
        (lambda fit: fit.with_inference(se="cr2"), "posterior"),
        (lambda fit: fit.with_inference(seed=2), "seed="),
        (lambda fit: fit.test("no_effect"), "posterior"),
        (lambda fit: fit.to_statsmodels(), "posterior"),
        (lambda fit: fit.effect(alternative="less"), "alternative="),
        (lambda fit: fit.effect(marginal="ratio"), "above 0|outside the range"),
        (lambda fit: fit.to_arviz(), r"stepwedge\[arviz\]"),
        (lambda fit: ordinary().draws(), "not Bayesian"),
        (lambda fit: ordinary().to_arviz(), "not Bayesian"),
        (lambda fit: ordinary().effect(null={"other": 1}), "by intervention"),
        (lambda fit: ordinary().effect(null=0, exponentiate=True), "above zero"),
        (lambda fit: ordinary().effect(alternative="above"), "greater"),
    ],
)
def test_refusals(call, words, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(sw.StepwedgeError, match=words):
        call(posterior())


@cache
def ordinary(outcome="y", shift=0):
    data = DATA.assign(y=DATA.y + shift * (DATA.index < 20), cost=np.exp(DATA.y))
    return sw.fit(f"{outcome} ~ treatment + period", data, engine="native")


@pytest.mark.parametrize("make", [ordinary, lambda: sw.pool([ordinary(), ordinary(shift=1)])])
def test_a_margin_moves_only_the_test(make):
    plain, tested = make().effect(), make().effect(null={"treatment": -0.3}, alternative="greater")
    assert tested.p_value[0] == approx(stats.t.sf((plain.estimate[0] + 0.3) / plain.std_error[0], plain.df[0]))
    assert tested.drop(columns=["statistic", "p_value"]).equals(plain.drop(columns=["statistic", "p_value"]))


@pytest.mark.parametrize("outcome", ["y", "log10(cost)", "I(-log(cost))"])
def test_a_ratio_at_the_end_of_its_interval_has_that_p_value(outcome):
    end = ordinary(outcome).effect(exponentiate=True).conf_high[0]
    assert ordinary(outcome).effect(exponentiate=True, null=end, alternative="less").p_value[0] == approx(0.025)
