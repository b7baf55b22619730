"""`variances=fit`."""

import numpy as np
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
