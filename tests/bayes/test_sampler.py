"""The posterior, against plain sums over a grid."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import special, stats

import stepwedge as sw
from stepwedge.engines.bayes import merging, sampler
from stepwedge.engines.bayes.pareto import smoothed
from tests.data import linked_trial, random_trial

DATA, USUAL = random_trial(2, clusters=6, periods=3, people=4), "y ~ treatment + C(period)"


def posterior(formula=USUAL, data=DATA, **options):
    return sw.fit(formula, data, **{"method": "bayes", "seed": 1, "reps": 2000} | options)


def draws_of(fit):
    return fit._analysis.solution.draws


def summaries(values, log_density):
    weights = special.softmax(log_density)
    return weights @ values, np.sqrt(weights @ (values - weights @ values) ** 2)


def moments(draws, name):
    return summaries(draws.values[name], np.log(draws.weights))


def test_a_normal_posterior_with_a_prior_on_the_icc():
    x = np.column_stack([np.ones(len(DATA)), DATA.treatment, DATA.period == 2, DATA.period == 3])
    mean, variances = np.array([0, 0.5, 0, 0]), np.array([4, 0.5, 0.3, 0.3]) ** 2
    same, found = np.equal.outer(*[DATA.cluster.to_numpy()] * 2), []
    for icc in (np.arange(40) + 0.5) / 40:
        for sd in np.linspace(0.7, 2, 25):
            v = sd**2 * (np.eye(len(x)) + icc / (1 - icc) * same) + x * variances @ x.T
            solved = np.linalg.solve(v, residual := DATA.y.to_numpy() - x @ mean)
            log_lik = -(np.linalg.slogdet(v)[1] + residual @ solved) / 2
            found.append((icc, 0.5 + 0.25 * x[:, 1] @ solved, log_lik + 4 * np.log(1 - icc) - sd**2 / 8))
    icc, effect, log_density = np.array(found).T
    priors = {"Intercept": stats.norm(0, 4), "treatment": stats.norm(0.5, 0.5), "time": stats.norm(0, 0.3)}
    draws = draws_of(
        posterior(priors=priors | {"within_period": stats.beta(1, 5), "sd(residual)": stats.halfnorm(0, 2)})
    )
    assert moments(draws, "within_period") == approx(summaries(icc, log_density), abs=0.008)
    assert moments(draws, "treatment")[0] == approx(summaries(effect, log_density)[0], abs=0.02)


@pytest.mark.parametrize(
    "prior", [stats.norm(0, 3), stats.cauchy(2, 0.05), stats.halfnorm(-1, 1), stats.uniform(-3, 1)]
)
@pytest.mark.parametrize("is_separated", [False, True])
def test_a_logistic_posterior_with_any_prior_even_under_separation(prior, is_separated):
    data = DATA.assign(event=DATA.event * (1 - is_separated * DATA.treatment))
    low, high = np.arcsinh(np.clip(prior.support(), -1e5, 8))
    intercept, effect = (
        each.ravel() for each in np.meshgrid(np.linspace(-4, 4, 60), np.sinh(np.linspace(low, high, 2000)))
    )
    log_density = prior.logpdf(effect) + np.log(np.hypot(1, effect)) - intercept**2 / 8
    for treated, events in data.groupby("treatment").event:
        linear = intercept + treated * effect
        log_density += events.sum() * linear - len(events) * np.logaddexp(0, linear)
    priors = {"treatment": prior, "Intercept": stats.norm(0, 2)}
    fit = posterior("event ~ treatment", data, family="binomial", model="independence", priors=priors)
    found = fit.effect().loc[0, ["conf_low", "estimate", "conf_high"]].to_numpy(float)
    shares = np.interp(found, effect, np.cumsum(special.softmax(log_density)))
    has_cauchys_tail = is_separated and np.isnan(prior.mean())
    assert fit._analysis.converged != has_cauchys_tail
    assert has_cauchys_tail or (np.abs(shares - [0.025, 0.5, 0.975]) < [0.012, 0.035, 0.012]).all(), shares
    assert any("set by the prior" in note for note in fit._analysis.solution.notes) == is_separated


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("(1|hospital/cluster)", {}),
        ("ou(when|cluster)", {}),
        ("(1 + age|cluster) + ar1(period|cluster)", {}),
        ("(1|cluster) + (1|cluster:person)", {"individual": "person"}),
    ],
)
def test_the_priors_parameters_are_the_models(terms, options):
    """So each draw's variances, which come through θ, are the squares of its standard deviations."""
    fit = posterior(f"{USUAL} + {terms}", linked_trial(0), reps=100, **options)
    draws, covariance = draws_of(fit), fit._analysis.model.random.covariance
    for name, value in covariance.components(draws.parameters.theta[0], draws.parameters.scale[0]).items():
        first = {key: values[0] for key, values in draws.values.items()}
        if name.startswith("cov("):
            assert value == approx(first["cor(cluster, age)"] * first["sd(cluster)"] * first["sd(age)"])
        else:
            assert value == approx(first[name] if name == "decay" else first[f"sd({name})"] ** 2)


def test_a_cohorts_icc_priors_are_on_its_iccs():
    priors = {"within_period": stats.beta(2, 8), "cac": stats.beta(5, 2), "iac": stats.beta(2, 2)}
    draws = draws_of(posterior(model="block_exchangeable", individual="person", priors=priors, reps=100))
    cluster, cell, person = draws.parameters.theta.T**2
    assert (cluster + cell) / (cluster + cell + person + 1) == approx(draws.values["within_period"])
    assert (cluster / (cluster + cell), person / (person + 1)) == (
        approx(draws.values["cac"]),
        approx(draws.values["iac"]),
    )


def test_the_time_prior_does_not_depend_on_the_coding():
    priors = {"time": stats.norm(0.5, 0.01), "treatment": stats.norm(0, 1)}
    for formula in (USUAL, "y ~ 0 + treatment + C(period)", "y ~ treatment + poly(period, 2)"):
        assert posterior(formula, priors=priors, reps=100).time_effects().estimate.to_numpy() == approx(0.5, abs=0.005)


@settings(max_examples=3, phases=[Phase.generate])
@given(st.integers(-8, 8), st.integers(0, 2**31))
def test_the_defaults_follow_the_outcomes_unit_and_a_seed_gives_one_answer(power, seed):
    one, again, other = (
        posterior(data=DATA.assign(y=DATA.y * 10.0**each), seed=seed, reps=100) for each in (0, 0, power)
    )
    assert one.params.tolist() == again.params.tolist()
    for prior, scaled in zip(draws_of(one).priors.values(), draws_of(other).priors.values()):
        assert np.multiply(prior.arguments, 10.0**power) == approx(scaled.arguments, rel=1e-9, abs=0)


@pytest.mark.parametrize("shape", [0.2, 1.0])
def test_the_pareto_shape_is_recovered(shape):
    weights = stats.genpareto(shape).rvs(100_000, random_state=0)
    assert smoothed(np.log(weights))[1] == approx(shape, abs=0.12)


def test_a_poor_approximation_is_said_to_be_poor(monkeypatch):
    monkeypatch.setattr(sampler.Sampler, "_refitted", lambda self, proposal, sample: proposal)
    with pytest.warns(sw.StepwedgeWarning, match="approximate the posterior poorly"):
        fit = posterior(priors={"treatment": stats.cauchy(0, 1e-5), "time": stats.cauchy(0, 1e-5)}, reps=100)
    assert not fit.glance().converged[0]


def test_the_laplace_approximations_weakness_is_named():
    options = {"family": "binomial", "model": "basic_cohort", "individual": "person", "reps": 100}
    with pytest.warns(sw.StepwedgeWarning, match="each effect of individual"):
        posterior("event ~ treatment + C(period)", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"cluster": stats.halfnorm()}}, r"Did you mean 'sd\(cluster\)'"),
        ({"priors": {"sd(cluster)": stats.norm()}}, "cannot be negative"),
        ({"priors": {"within_period": stats.halfnorm()}}, "between 0 and 1"),
        ({"priors": {"within_period": stats.beta(1, 9), "sd(cluster)": stats.halfnorm()}}, "one or the other"),
        ({"priors": {"cac": stats.beta(1, 9)}}, "nested_exchangeable"),
        ({"priors": {"iac": stats.beta(1, 9)}}, "block_exchangeable"),
        (
            {"priors": {"within_period": stats.beta(1, 9)}, "formula": "count ~ treatment", "family": "poisson"},
            "residual",
        ),
        ({"priors": {"treatment": stats.norm}}, "filled in"),
        ({"priors": {"treatment": stats.poisson(1)}}, "continuous"),
        ({"priors": {"treatment": stats.norm(0, -1)}}, "no distribution"),
        ({"priors": {"time": stats.norm()}, "formula": "y ~ treatment + period"}, "'period'"),
        ({"priors": [stats.norm()]}, "dict"),
        ({"se": "cr2"}, "se="),
        ({"df": 4}, "df="),
        ({"reml": False}, "reml"),
        ({"variances": {"cluster": 1, "residual": 1}}, "variances="),
        ({"reps": 10**7}, "limit"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(sw.StepwedgeError, match=message):
        posterior(**options)


@pytest.mark.parametrize(("outcome", "family"), [("count", "poisson"), ("count % 3", "ordinal")])
def test_merged_rows_stand_in_only_where_they_give_the_same_likelihood(outcome, family, monkeypatch):
    data, verdicts = random_trial(1, clusters=4, periods=3, people=100), []
    holds_at = merging.Merged.holds_at

    def compared(self, draws):
        verdicts.extend([holds_at(self, draws), holds_at(replace(self, lost=lambda beta: beta[:, 1] * 10), draws)])
        return verdicts[0]

    monkeypatch.setattr(merging.Merged, "holds_at", compared)
    posterior("z ~ treatment + C(period) + age", data.assign(z=data.eval(outcome)), family=family, reps=100)
    assert verdicts == [True, False]
