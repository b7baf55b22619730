"""What is said and drawn of a posterior."""

import html
import pickle
import re

import numpy as np
import pytest
from matplotlib.figure import Figure
from pytest import approx
from scipy import stats

import stepwedge as sw
from stepwedge.engines.bayes import posterior
from stepwedge.present.report.elements import Element
from stepwedge.present.report.methods import methods_paragraph
from stepwedge.results.stored_priors import named

FORMULA = "y ~ treatment + C(period)"
DATA = sw.datasets.load("blood_pressure")
PRIORS = {"treatment": stats.norm(0, 5), "within_period": stats.beta(1.5, 20)}
FREQUENTIST = r"p-value|confidence|standard error|\bSE\b|degrees of freedom|profile|delta|converge|cr2"


def bayes(formula=FORMULA, data=DATA, **options):
    return sw.fit(formula, data, method="bayes", reps=400, seed=1, **options)


@pytest.fixture(scope="module")
def fit():
    return bayes(priors=PRIORS)


def test_every_prior_is_stated_and_nothing_is_frequentist(fit):
    for text in (" ".join(fit.summary().split()), methods_paragraph(fit._analysis, 0.95)):
        for words in ("normal(mean 0, SD 5)", "beta(1.5, 20)", "sd(residual)", "by default", "seed 1", "Pareto"):
            assert words in text
        assert all(term in text for term in fit.tidy().term)
        assert not re.search(FREQUENTIST + "|Laplace", text)
    assert "<0.01\n" in fit.summary()


def test_a_binary_outcome_has_its_scales_named():
    data = sw.datasets.load("hand_hygiene").query("period < 4")
    found = bayes("cbind(events, n - events) ~ treatment", data, priors={"within_period": stats.beta(1.5, 20)})
    text = methods_paragraph(found._analysis, 0.95)
    assert all(words in text for words in ("log odds scale", "latent logistic scale", "Laplace", "above 1"))
    assert not re.search(FREQUENTIST, text)


def test_a_poor_approximation_is_said_first(monkeypatch):
    monkeypatch.setattr(posterior, "UNRELIABLE", -np.inf)
    with pytest.warns(sw.StepwedgeWarning, match="poorly"):
        poor = bayes()
    assert "POORLY" in poor.summary().splitlines()[0]
    assert "converge" not in poor.summary().lower()
    assert poor.checks().check.tolist() == ["sampler"]


def test_checks_are_those_of_the_fit_by_likelihood():
    noise = np.random.default_rng(1).normal(0, 5, (13, 6))
    data = DATA.assign(y=DATA.y + noise[DATA.cluster.factorize()[0], DATA.period])
    ours, plain = bayes(data=data).checks().iloc[0], sw.fit(FORMULA, data).checks().iloc[0]
    assert (ours.check, ours.remedy) == ("cluster_period", "model='nested_exchangeable'")
    assert ours.p_value == approx(plain.p_value)
    assert "by likelihood" in ours.message


def test_a_row_of_sensitivity_is_the_fit_that_its_note_states(fit):
    table = fit.sensitivity(reps=400, seed=1).set_index("analysis")
    sd = round(0.25 * DATA.y.std(), 1)
    assert table.note["sceptical prior"] == f"With normal(mean 0, SD {sd}) on treatment. Other priors as fitted."
    for row, other in {
        "sceptical prior": bayes(priors=PRIORS | {"treatment": stats.norm(0, sd)}),
        "nested exchangeable": bayes(priors=PRIORS, model="nested_exchangeable"),
        "mixed model, no priors": sw.fit(FORMULA, DATA),
    }.items():
        assert table.estimate[row] == approx(other.effect().estimate[0], rel=1e-5)
    with pytest.raises(sw.StepwedgeError, match="strata= is for the permutation test"):
        fit.sensitivity(strata="sex")


def test_the_prior_of_a_mean_of_coefficients_is_drawn():
    priors = {f"treatment[exposure={time}]": stats.norm(-4, 4) for time in range(1, 5)}
    found = bayes("y ~ time_on_treatment(treatment) + C(period)", priors=priors)
    x, density = found.plot("priors", ax=Figure().subplots()).lines[0].get_data()
    assert density == approx(stats.norm(-4, 2).pdf(x), abs=0.015)
    with pytest.raises(sw.StepwedgeError, match=r"Did you mean 'sd\(cluster\)'"):
        found.plot("priors", parameter="sd(clster)")


def test_the_reports_call_makes_the_same_fit(fit, tmp_path, monkeypatch):
    monkeypatch.setattr("stepwedge.present.report.sections.figure", lambda caption, _: Element("note", caption))
    page = fit.report(tmp_path / "trial.html", reps=100).read_text(encoding="utf-8")
    assert "could not be computed" not in page
    *code, last = html.unescape(re.findall(r"<pre>(.*?)</pre>", page, re.DOTALL)[-1]).splitlines()
    exec("\n".join(code), names := {"data": DATA})
    assert names["fit"].tidy().equals(fit.tidy())
    assert last == "fit.report('trial.html', level=0.95, reps=100, seed=0)"


def test_a_pickle_has_none_of_scipys_classes(fit):
    stored = pickle.dumps(fit)
    assert b"scipy" not in stored
    assert pickle.loads(stored).tidy().equals(fit.tidy())


@pytest.mark.parametrize(
    "prior",
    [stats.t(3, scale=1 / 3), stats.gamma(2, scale=0.1), stats.uniform(-1, 2), stats.truncnorm(0, np.inf, 0, 2)],
)
def test_a_priors_code_is_that_prior(prior):
    assert eval(repr(named("x", prior))).ppf([0.1, 0.8]).tolist() == prior.ppf([0.1, 0.8]).tolist()
