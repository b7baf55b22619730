import numpy as np
import pytest
import statsmodels.api as sm
from pytest import approx

import stepwedge as sw
from tests import dense
from tests.data import load, random_trial

USUAL = "~ treatment + C(period)"
CASES = [
    *(("binomial", "logit", model) for model in dense.MODELS if model != "proportional_decay"),
    ("binomial", "log", "hussey_hughes"),
    ("binomial", "identity", "hussey_hughes"),
    ("poisson", "log", "block_exchangeable"),
    ("poisson", "identity", "hussey_hughes"),
    ("negative_binomial", "log", "nested_exchangeable"),
    ("negative_binomial", "log", "basic_cohort"),
    ("negative_binomial", "identity", "hussey_hughes"),
]


@pytest.mark.parametrize(("family", "link", "model"), CASES)
def test_likelihood_and_gradient(family, link, model):
    data = random_trial(7, people=8, spread=0.6 if link == "logit" or (family != "binomial" and link == "log") else 0.3)
    outcome = "event" if family == "binomial" else "count"
    fit = sw.fit(f"{outcome} {dense.FORMULA}", data, family=family, link=link, model=model, individual="person")
    expected = dense.laplace(
        data, outcome, fit.params.to_numpy(), dense.components(fit), family, link, fit._analysis.solution.dispersion
    )
    assert fit.glance().converged[0]
    assert fit.llf == approx(expected, abs=1e-4)
    profile = fit._analysis.solution.profile
    point = profile.point + np.random.default_rng(0).uniform(0.01, 0.03, len(profile.point))
    steps = 1e-5 * np.eye(len(point))
    values, gradients = profile.deviance(
        np.vstack([point, point + steps, point - steps]), np.zeros(2 * len(point) + 1, int)
    )
    assert gradients[0] == approx(np.subtract(*values[1:].reshape(2, -1)) / 2e-5, rel=1e-4, abs=1e-3)


def test_no_random_effects_is_a_glm():
    data = random_trial(1)
    fit = sw.fit(f"count {dense.FORMULA} + offset(log(person))", data, family="poisson", model="independence")
    glm = sm.GLM(data["count"], dense.design(data), sm.families.Poisson(), exposure=data.person).fit()
    assert [*fit.params, *fit.bse, fit.llf] == approx([*glm.params, *glm.bse, glm.llf], rel=1e-5)


@pytest.mark.parametrize("method", ["mixed", "gee"])
@pytest.mark.parametrize("se", ["model", "kc", "mbn"])
def test_totals_rows_and_labels_agree(method, se):
    rows, options = (
        load("cross_sectional"),
        {"family": "binomial", "model": "nested_exchangeable", "method": method, "se": se},
    )
    totals = rows.groupby(["cluster", "period", "treatment", "sex"], as_index=False).event.agg(k="sum", n="size")
    fits = [
        sw.fit(f"event {USUAL} + sex", rows, **options),
        sw.fit(f"event {USUAL} + sex", rows.assign(event=np.where(rows.event, "Yes", "No")), **options),
        sw.fit(f"cbind(k, n - k) {USUAL} + sex", totals, **options),
        sw.fit(f"k / n {USUAL} + sex", totals, size="n", **options),
    ]
    numbers = [[*fit.params, *fit.bse, *fit.effect(marginal="difference").iloc[0, 1:3]] for fit in fits]
    assert np.ptp(numbers, axis=0).max() < 1e-6
    assert fits[2].glance().nobs[0] == len(totals)


@pytest.mark.parametrize("method", ["mixed", "gee"])
@pytest.mark.parametrize("period", [1, 3])
@pytest.mark.parametrize(("outcome", "family"), [("event", "binomial"), ("visits", "poisson")])
def test_a_period_with_no_events_is_ordinary(method, period, outcome, family):
    data, options = load("cross_sectional"), {"family": family, "method": method, "model": "nested_exchangeable"}
    empty = data.assign(**{outcome: data[outcome] * (data.period != period)})
    with pytest.warns(sw.StepwedgeWarning, match=f"Period {period} has no events"):
        fit = sw.fit(f"{outcome} {USUAL}", empty, **options)
    without = sw.fit(f"{outcome} {USUAL}", data[data.period != period], **options)
    assert fit.effect().iloc[0, 1:].tolist() == approx(without.effect().iloc[0, 1:].tolist(), rel=1e-5)
    assert fit.time_effects().estimate.isna().sum() == (4 if period == 1 else 1)
    assert (fit.predict()[data.period == period] == 0).all()
    share = (data.period != period).mean()
    assert fit.effect(marginal="difference").estimate[0] == approx(
        share * without.effect(marginal="difference").estimate[0]
    )
    assert "no events" in str(fit)
    assert 0 < fit.permutation_test(statistic="score", reps=49, seed=1).tidy().p_value[0] < 1


@pytest.mark.parametrize("method", ["mixed", "gee"])
@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(event * (1 - treatment))", {}, "separation"),
        ("pmax(event, treatment)", {}, "separation"),
        ("I(visits * treatment)", {"family": "poisson"}, "separation"),
        ("cbind(visits, 2 - visits)", {}, "more events than trials"),
        ("I(visits / 100)", {}, "denominator"),
        ("I(visits - 1)", {"family": "poisson"}, "negative"),
        ("I(visits / 2)", {"family": "negative_binomial"}, "whole number"),
        ("sex", {}, r"I\(sex == 'M'\)"),
    ],
)
def test_bad_outcomes(method, formula, options, message):
    with pytest.raises(sw.StepwedgeError, match=message):
        sw.fit(f"{formula} {USUAL}", load("cross_sectional"), **{"family": "binomial", "method": method, **options})


@pytest.mark.parametrize("method", ["mixed", "gee"])
@pytest.mark.parametrize("link", ["identity", "log"])
def test_a_probability_outside_its_range_is_refused(method, link):
    data = load("few_clusters").assign(x=lambda d: d.y + d.index % 2)
    with pytest.raises(sw.StepwedgeError, match="probability outside 0 to 1"):
        sw.fit(f"I(y > 0) {USUAL} + x", data, family="binomial", link=link, method=method)


def test_overdispersion_is_noted_only_where_it_is():
    data = load("cross_sectional")
    assert "overdispersed" in str(sw.fit(f"visits {USUAL} + offset(log(days))", data, family="poisson"))
    plain = data.assign(visits=np.random.default_rng(0).poisson(2, len(data)))
    assert "overdispersed" not in str(sw.fit(f"visits {USUAL}", plain, family="poisson"))


def test_a_negative_binomial_reaches_the_poisson():
    data = load("few_clusters").assign(k=lambda d: np.random.default_rng(0).binomial(6, 0.4, len(d)))
    wide, poisson = (sw.fit(f"k {USUAL}", data, family=family) for family in ("negative_binomial", "poisson"))
    assert wide.glance().dispersion[0] == 0
    assert [wide.llf, *wide.bse] == approx([poisson.llf, *poisson.bse], rel=1e-5)
