"""`variances=fit`."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import stepwedge as sw

DESIGN = sw.Design.stepped([3, 3, 3, 3])
FORMULA = "y ~ treatment + C(period)"


def error(**inputs):
    return sw.power(DESIGN, **{"effect": 0.3, "n": 10, **inputs}).tidy().std_error[0]


def trial(**inputs):
    return sw.simulate(DESIGN, **{"effect": 0.3, "n": 10, "seed": 2, **inputs})


@pytest.mark.parametrize(
    ("terms", "arguments"),
    [
        ("", {"model": "nested_exchangeable"}),
        ("", {"model": "random_intervention"}),
        ("", {"model": "random_coefficient"}),
        ("", {"model": "proportional_decay", "individual": "individual"}),
        ("", {"model": "block_exchangeable", "individual": "individual", "method": "gee", "se": "model"}),
        ("", {"model": "exponential_decay", "method": "gee", "se": "model"}),
        ("+ (1 + `new care`||site) + (1|site:year)", {}),
    ],
)
def test_repeating_a_trial_gives_its_standard_error(terms, arguments):
    """Whatever its columns were called, and however its periods were numbered."""
    variances = {"cluster": 0.4, "slope": 0.05, "treatment": 0.3, "cluster_period": 0.2, "individual": 1, "residual": 1}
    data = trial(variances=variances).rename(columns={"cluster": "site", "treatment": "new care"})
    data["year"] = 2010 + 2 * data.pop("period")
    roles = {"cluster": "site", "period": "year", "treatment": "new care"}
    fit = sw.fit(f"y ~ `new care` + C(year) {terms}", data, **roles, **arguments)
    assert error(variances=fit) == pytest.approx(fit.effect().std_error[0], rel=1e-6)


@pytest.mark.parametrize("method", ["mixed", "gee"])
def test_a_logistic_fit_gives_its_observed_iccs(method):
    data = trial(n=30, family="binomial", baseline=0.3, icc=0.15, cac=0.6)
    fit = sw.fit(FORMULA, data, family="binomial", model="nested_exchangeable", method=method)
    found = fit.icc().set_index("term").estimate
    iccs = {"icc": found.within_period, "cac": found.cac}
    assert error(variances=fit, baseline=0.2) == pytest.approx(error(family="binomial", baseline=0.2, **iccs))
    assert error(variances=fit) == pytest.approx(error(variances=fit, baseline=data.y[data.treatment == 0].mean()))
    assert error(variances=fit, sd=0.4) == pytest.approx(error(sd=0.4, **iccs))


def test_a_linear_fit_gives_iccs_to_a_binary_plan():
    fit, plan = sw.fit(FORMULA, trial(sd=1, icc=0.2)), {"family": "binomial", "baseline": 0.2}
    assert error(variances=fit, **plan) == pytest.approx(error(icc=fit.icc().estimate[0], **plan))


@pytest.mark.parametrize("arguments", [{"family": "poisson"}, {"family": "negative_binomial", "method": "gee"}])
def test_counts_keep_their_overdispersion(arguments):
    extra = {"dispersion": 0.5} if "method" in arguments else {}
    data = trial(n=30, effect=0, family=arguments["family"], baseline=4, variances={"cluster": 0.1}, **extra)
    fit = sw.fit(FORMULA, data, se="model", **arguments)
    assert error(variances=fit, n=30, effect=0) == pytest.approx(fit.effect().std_error[0], rel=0.08)


def test_rows_that_are_not_people():
    data = trial(family="poisson", baseline=4, icc=0.1, iac=0.2).assign(days=2)
    with pytest.raises(sw.StepwedgeError, match="fit again with individual='individual'"):
        error(variances=sw.fit(f"{FORMULA} + (1|cluster/individual)", data))
    with pytest.warns(sw.StepwedgeWarning, match="n= counts rows"):
        error(variances=sw.fit(f"{FORMULA} + offset(log(days))", data, family="poisson"))


def test_a_negative_working_correlation_becomes_zero():
    data = trial(sd=1, icc=0)
    data["y"] -= 0.5 * data.groupby("cluster").y.transform("mean")
    fit = sw.fit(FORMULA, data, method="gee")
    with pytest.warns(sw.StepwedgeWarning, match="takes 0"):
        assert error(variances=fit) == pytest.approx(error(sd=np.sqrt(fit.glance().dispersion[0]), icc=0))


@pytest.mark.parametrize(
    ("inputs", "message"),
    [({"cac": 0.5}, "settles cac="), ({"sd": 1}, "settles sd="), ({"model": "hussey_hughes"}, "would ignore")],
)
def test_refusals(inputs, message):
    fit = sw.fit(FORMULA, trial(sd=1, icc=0.1), model="nested_exchangeable", engine="native")
    with pytest.raises(sw.StepwedgeError, match=message):
        error(variances=fit, **inputs)


def by_hand(cluster, residual, n=10):
    """Hussey and Hughes' (2007) closed form."""
    x, residual = DESIGN.matrix(), residual / n
    (i, t), u, w, v = x.shape, x.sum(), (x.sum(axis=0) ** 2).sum(), (x.sum(axis=1) ** 2).sum()
    below = (i * u - w) * residual + (u**2 + i * t * u - t * w - i * v) * cluster
    return np.sqrt(i * residual * (residual + t * cluster) / below)


def summaries(data, *groups):
    cells = data.groupby(["cluster", "period", "treatment", *groups], as_index=False)
    return cells.y.agg(y="mean", n="size", events="sum")


def said(fit, design=DESIGN, **inputs):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = sw.power(design, **{"effect": 0.3, "n": 10, "variances": fit, **inputs})
    words = " ".join(str(each.message) for each in caught)
    for each in caught:
        assert str(each.message) in " ".join(result.summary().replace("-\n", "-\0").split()).replace("\0 ", "")
        assert str(each.message).partition(". ")[0] in result.paragraph()
    return words


PEOPLE = trial(sd=1, icc=0.2).assign(sex=lambda data: data.index % 2, age=lambda data: np.sin(data.index))
BINARY = trial(family="binomial", baseline=0.3, icc=0.2)
COUNTS = trial(family="poisson", baseline=3, cv=0.4)


@pytest.mark.parametrize(
    ("terms", "data", "arguments"),
    [
        ("", PEOPLE, {"method": "gee"}),
        ("", PEOPLE, {}),
        ("+ C(cluster)", PEOPLE, {}),
        ("", BINARY, {"family": "binomial", "method": "gee"}),
        ("", COUNTS, {"family": "poisson"}),
    ],
)
def test_an_independence_fit_is_announced(terms, data, arguments):
    assert "independence" in said(sw.fit(FORMULA + terms, data, model="independence", **arguments))
    assert not said(sw.fit(FORMULA, data, model="hussey_hughes", **arguments))


def test_other_fits_that_lose_the_clustering():
    cohort = trial(sd=1, icc=0.2, iac=0.3)
    assert "independence" in said(sw.fit(f"{FORMULA} + (1|cluster:individual)", cohort, individual="individual"))
    assert "fixed effects" in said(sw.fit(f"{FORMULA} + C(cluster) + (1|cluster:period)", PEOPLE))
    centred = PEOPLE.assign(y=PEOPLE.y - PEOPLE.groupby("cluster").y.transform("mean"))
    assert "ICC of zero" in said(sw.fit(FORMULA, centred, engine="native"))


@pytest.mark.parametrize(
    ("formula", "data", "arguments"),
    [
        (FORMULA, summaries(PEOPLE), {}),
        (FORMULA, summaries(PEOPLE)[5:], {"method": "gee"}),
        (f"{FORMULA} + sex", summaries(PEOPLE, "sex"), {}),
        (FORMULA, summaries(BINARY), {}),
        ("events ~ treatment + C(period)", summaries(COUNTS), {"family": "poisson"}),
        ("events ~ treatment + C(period)", summaries(COUNTS), {"family": "negative_binomial"}),
        ("events ~ treatment + C(period) + offset(log(n))", summaries(COUNTS), {"family": "poisson"}),
    ],
)
def test_rows_that_may_be_means_or_totals(formula, data, arguments):
    assert "size=" in said(sw.fit(formula, data, **arguments))


def test_people_are_not_taken_for_means():
    for data in (PEOPLE, PEOPLE.groupby(["cluster", "period"]).sample(2, random_state=1)):
        fit = sw.fit(f"{FORMULA} + sex + age", data)
        assert not said(fit)
    assert "after adjusting for sex, age" in sw.power(DESIGN, effect=1, n=5, variances=fit).paragraph()


def test_means_with_their_sizes_give_a_persons_variance():
    """In a balanced trial, REML's residual variance is close to the analysis of variance's, n × the mean square."""
    means = summaries(PEOPLE)
    fit = sw.fit(FORMULA, means, size="n")
    cluster, residual = fit.variance_components().estimate
    x = pd.get_dummies(means[["cluster", "period", "treatment"]].astype(str), drop_first=True).assign(one=1)
    squares = np.linalg.lstsq(x.to_numpy(float), means.y, rcond=None)[1][0]
    assert residual == pytest.approx(10 * squares / (len(x) - x.shape[1]), rel=0.05)
    assert not said(fit)
    assert error(variances=fit, n=25) == pytest.approx(by_hand(cluster, residual, 25))


@pytest.mark.parametrize(
    ("data", "family", "outcome", "size"),
    [
        (BINARY, "binomial", "cbind(events, n - events)", None),
        (BINARY, "binomial", "y", "n"),
        (COUNTS, "poisson", "events / n", "n"),
    ],
)
def test_totals_with_their_sizes_plan_as_their_people_do(data, family, outcome, size):
    fit = sw.fit(f"{outcome} ~ treatment + C(period)", summaries(data), family=family, size=size)
    assert not said(fit)
    assert error(variances=fit) == pytest.approx(error(variances=sw.fit(FORMULA, data, family=family)), rel=1e-5)


def test_a_transformed_outcome():
    fit = sw.fit("log(cost) ~ treatment + C(period)", PEOPLE.assign(cost=np.exp(PEOPLE.y / 9 + 0.5)))
    assert "outcome is log(cost)" in said(fit)
    assert not said(fit, formula="log(cost) ~ treatment + C(period)")
    with pytest.raises(sw.StepwedgeError, match="pass baseline="):
        error(variances=fit, family="binomial")


def dated(data, months):
    return data.assign(period=data.period.map(dict(enumerate(pd.date_range("2020", periods=5, freq=f"{months}MS"), 1))))


def test_periods_of_other_lengths():
    fit = sw.fit(FORMULA, dated(PEOPLE, 1), model="exponential_decay")
    assert "1 month long and the plan's 3 months" in said(fit, sw.Design.from_data(dated(PEOPLE, 3)))
    assert not said(fit, sw.Design.from_data(dated(PEOPLE, 1)))
    assert "with periods of 1 month" in sw.power(DESIGN, effect=1, n=5, variances=fit).paragraph()
    days = [0, 31, 100, 117, 365]
    uneven = PEOPLE.assign(period=np.take(days, PEOPLE.period - 1))
    assert "may not be of one length" in said(sw.fit(FORMULA, uneven, model="nested_exchangeable"))
    with pytest.raises(sw.StepwedgeError, match="differ in length"):
        error(variances=sw.fit(FORMULA, uneven, model="random_coefficient", calendar=days))


def test_a_count_with_another_mean():
    fit = sw.fit(FORMULA, COUNTS, family="poisson")
    cv = np.sqrt(np.expm1(fit.variance_components().estimate[0]))
    assert float(re.search(r"cv=([\d.]+)", said(fit, baseline=0.01))[1]) == pytest.approx(cv, rel=0.05)
    assert not said(fit, baseline=3.5)
    assert "no overdispersion" in said(sw.fit(FORMULA, COUNTS), family="poisson")


def test_random_interventions_go_by_name():
    design, variances = sw.Design.concurrent([3, 3]), {"cluster": 0.3, "a": 0.5, "b": 0.01, "residual": 1}
    data = sw.simulate(design, effect=1, n=10, variances=variances, seed=1)
    fit = sw.fit("y ~ a + b + C(period) + (1 + a + b||cluster)", data, treatment=["b", "a"])
    found = sw.power(design, effect=1, n=10, variances=fit).tidy().set_index("term").std_error
    assert found.to_dict() == pytest.approx(fit.effect().set_index("term").std_error.to_dict())
    assert "b for u, a for v" in said(fit, sw.Design.concurrent([3, 3], interventions=["u", "v"]))
    with pytest.raises(sw.StepwedgeError, match="the design has only treatment"):
        error(variances=fit)


@pytest.mark.parametrize("method", ["mixed", "gee"])
@pytest.mark.parametrize("model", ["nested_exchangeable", "random_intervention", "independence"])
def test_another_model_is_not_told_to_pass_what_a_fit_refuses(method, model):
    with pytest.raises(sw.StepwedgeError, match="Fit it again with the model"):
        error(variances=sw.fit(FORMULA, PEOPLE, method=method), model=model)


def test_a_random_slope_on_a_covariate():
    with pytest.raises(sw.StepwedgeError, match="without that slope"):
        error(variances=sw.fit(f"{FORMULA} + age + (1 + age|cluster)", PEOPLE))
