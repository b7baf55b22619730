"""Ordinal outcomes, against clmm and polr (references.R) and against plain calculations."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from scipy import special

import stepwedge as sw
from stepwedge.cli import main
from stepwedge.diagnostics.proportional_odds import proportional_odds
from stepwedge.present.report.methods import methods_paragraph

REFERENCES = pd.read_csv(Path(__file__).with_name("references.csv"))
FORMULA = "rankin ~ treatment + period"
LABELS = np.array(["none", "slight", "mild", "moderate", "severe", "grave", "dead"])
TRIAL = sw.datasets.load("stroke").iloc[::4].reset_index(drop=True)
TRIAL["person"] = TRIAL.groupby(["cluster", "period"]).cumcount() + 1
TRIAL["doctor"] = (TRIAL.index + 1) % 7
TRIAL["rankin"] = np.minimum(
    TRIAL.rankin + (TRIAL.doctor > 4) + (TRIAL.person % 3 == 0) + ((TRIAL.cluster + TRIAL.period) % 3 == 0), 6
)
TRIAL["state"] = LABELS[TRIAL.rankin]


def fit(formula=FORMULA, data=TRIAL, **arguments):
    return sw.fit(formula, data, **{"family": "ordinal", "method": "gee"} | arguments)


@pytest.fixture(scope="module")
def mixed():
    return fit(method="mixed")


def cumulative(params, data, shift=0.0):
    """P(Y ≤ c), rows × categories."""
    linear = params[0] * np.asarray(data.treatment) + params[1] * np.asarray(data.period) + shift
    return special.expit(np.r_[params[2:], np.inf] - linear[:, None])


def log_likelihoods(params, data, shift=0.0):
    return np.log(np.diff(cumulative(params, data, shift), prepend=0)[np.arange(len(data)), data.rankin])


def slopes(function, at, step=1e-4):
    return np.array([function(at + each) - function(at - each) for each in step * np.eye(len(at))]) / (2 * step)


@pytest.mark.parametrize("case", REFERENCES.case.unique())
def test_against_r(case):
    kind, link = case.split()
    random = {
        "marginal": "",
        "cluster": " + (1|cluster)",
        "nested": " + (1|cluster) + (1|cluster:period)",
        "cohort": " + (1|cluster) + (1|cluster:person)",
        "crossed": " + (1|cluster) + (1|doctor)",
    }[kind]
    arguments = {"method": "mixed"} if random else {"se": "robust"}
    arguments |= {"individual": "person"} if kind == "cohort" else {}
    found = fit(f"{FORMULA} + I(age/10){random}", link=link, **arguments)
    expected = REFERENCES[REFERENCES.case == case]
    terms = [f"threshold[{term}]" if "|" in term else term.replace("/", " / ") for term in expected.term]
    np.testing.assert_allclose(found.params[terms], expected.estimate, atol=2e-3)
    np.testing.assert_allclose(found.bse[terms], expected.std_error, rtol=3e-3)
    np.testing.assert_allclose(found.llf, expected.log_lik, atol=5e-3)


def test_corrected_sandwiches_cover_the_thresholds():
    found = fit()
    at, rows = found.params.to_numpy(), TRIAL.to_records()

    def score(params):
        return slopes(lambda each: np.bincount(rows.cluster - 1, log_likelihoods(each, rows)), params)

    u, a = score(at).T, -slopes(score, at).transpose(2, 0, 1)
    bread = np.linalg.inv(a.sum(axis=0))
    w = np.array([np.linalg.solve(np.eye(len(at)) - a[i] @ bread, u[i]) for i in range(len(u))])
    f = u / np.sqrt(1 - np.minimum(0.75, np.einsum("ijk,kj->ij", a, bread)))
    for se, corrected in {"md": w, "fg": f}.items():
        expected = bread @ corrected.T @ corrected @ bread
        np.testing.assert_allclose(found.with_inference(se=se).cov_params(), expected, atol=1e-5)


def test_a_mixed_models_scores_and_information_are_those_of_a_dense_calculation(mixed):
    part, at = TRIAL[TRIAL.cluster == 3].to_records(), mixed.params.to_numpy()
    variance, solution = mixed.variance_components().estimate[0], mixed._analysis.solution

    def joint(params, b):
        return log_likelihoods(params, part, b).sum() - b**2 / (2 * variance)

    def at_mode(params):
        b = 0.0
        for _ in range(3):
            low, middle, high = (joint(params, b + each) for each in (-1e-2, 0, 1e-2))
            b -= 1e-2 * (high - low) / 2 / (high + low - 2 * middle)
        return middle, (2 * middle - high - low) / 1e-4

    def laplace(params):
        value, curvature = at_mode(params)
        return value - np.log(curvature) / 2

    to_beta = np.linalg.inv(solution.model.shown_rows)
    score = slopes(laplace, at)
    np.testing.assert_allclose(solution.scores[2] @ to_beta, score, atol=1e-3)
    way = np.linspace(-1, 1, len(at)) / 1000
    bend = 2 * at_mode(at)[0] - at_mode(at + way)[0] - at_mode(at - way)[0]
    assert way @ to_beta.T @ solution.information[2] @ to_beta @ way == pytest.approx(bend, rel=1e-3)


@pytest.mark.parametrize("method", ["gee", "mixed"])
def test_the_jackknife_allows_for_a_category_that_one_cluster_has(method):
    data = TRIAL[TRIAL.cluster % 3 == 1]
    data = data.assign(rankin=data.rankin.mask((data.rankin == 3) & (data.cluster != 1), 2))
    assert (data.rankin == 3).any()
    without = [fit(data=data[data.cluster != each], method=method).params.iloc[0] for each in data.cluster.unique()]
    found = fit(data=data, method=method, se="jackknife").effect().std_error[0]
    assert found == pytest.approx(np.sqrt(5 * np.var(without)), rel=1e-3)


def test_standardised_risks(mixed):
    nodes, weights = special.roots_hermitenorm(7)
    conditions = [TRIAL.assign(treatment=x).to_records() for x in (0, 1)]

    def risks(values):
        means = [[cumulative(values[:-1], rows, values[-1] * z).mean(axis=0) for z in nodes] for rows in conditions]
        return np.diff(np.average(means, 1, weights), prepend=0).ravel()

    solution, found = mixed._analysis.solution, mixed.margins()
    at = np.r_[mixed.params, solution.theta]
    to_shown = np.eye(len(at))
    to_shown[:-1, :-1] = solution.model.shown_rows
    gradient = slopes(risks, at).T @ to_shown
    assert found.category.tolist() == 2 * list(range(7))
    np.testing.assert_allclose(found.estimate, risks(at), atol=1e-6)
    np.testing.assert_allclose(
        found.std_error**2, np.diag(gradient @ solution.joint_covariance @ gradient.T), rtol=1e-4
    )
    np.testing.assert_allclose(mixed.effect(marginal="ratio").estimate, risks(at)[7:] / risks(at)[:7], rtol=2e-3)


def test_predictions_and_latent_iccs(mixed):
    expected = np.diff(cumulative(mixed.params.to_numpy(), TRIAL), prepend=0)
    np.testing.assert_allclose(mixed.predict(TRIAL, random=False), expected)
    linear = mixed.predict(random=False, scale="link")
    np.testing.assert_allclose(linear, TRIAL[["treatment", "period"]] @ mixed.params[:2], atol=1e-12)
    np.testing.assert_allclose(mixed.augment().fitted_fixed, expected[TRIAL.index, TRIAL.rankin])
    variance = mixed.variance_components().estimate[0]
    assert mixed.correlation().iloc[0, 0] == pytest.approx(variance / (variance + np.pi**2 / 3))
    with pytest.raises(sw.StepwedgeError, match="no observed scale"):
        mixed.icc("observed")
    assert mixed.tidy(exponentiate=True).term.tolist() == ["treatment", "period"]


def test_the_same_trial_however_it_is_typed():
    expected, levels = fit().params.to_numpy(), ", ".join(map(repr, LABELS.tolist()))
    counts = TRIAL.groupby(["cluster", "period", "treatment", "rankin"], as_index=False).size()
    declared = TRIAL.assign(rankin=pd.Categorical(TRIAL.state, ["unborn", *LABELS], ordered=True))
    for found in (
        fit("I(rankin^2 - 9) ~ treatment + period"),
        fit("factor(rankin) ~ treatment + period"),
        fit(f"ordered(state, levels=c({levels})) ~ treatment + period"),
        fit(data=counts, size="size"),
        fit(data=declared),
    ):
        np.testing.assert_allclose(found.params, expected, atol=1e-6)
    assert found.params.index[2] == "threshold[none|slight]"
    np.testing.assert_allclose(fit("I(-rankin) ~ treatment + period").params[:2], -expected[:2], atol=1e-6)


def test_two_categories_are_a_logistic_model():
    formula = "I(rankin > 3) ~ treatment + period"
    one, other = (fit(formula, method="mixed", family=family, se="cr2") for family in ("ordinal", "binomial"))
    pd.testing.assert_frame_equal(one.effect(), other.effect(), atol=1e-5)
    one, other = (each.permutation_test(statistic="score", reps=50, seed=1).tidy() for each in (one, other))
    pd.testing.assert_frame_equal(one, other, atol=1e-5)


def test_a_period_with_only_the_lowest_category_is_set_aside():
    formula = "rankin ~ treatment + C(period)"
    with pytest.warns(sw.StepwedgeWarning, match="Period 2 has only the lowest"):
        found = fit(formula, TRIAL.assign(rankin=TRIAL.rankin.mask(TRIAL.period == 2, 0))).params
    expected = fit(formula, TRIAL[TRIAL.period != 2]).params
    pd.testing.assert_series_equal(found.dropna(), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("state ~ treatment + period", {}, r"state is '\w+' in row 1.*no order.*ordered\(state, levels"),
        ("ordered(state) ~ treatment + period", {}, "no order"),
        ("ordered(factor(state)) ~ treatment + period", {}, r"no order. Write ordered\(state, levels"),
        ("factor(state) ~ treatment + period", {}, "no order.*lowest to highest. Whole"),
        ("factor(state, ordered=TRUE) ~ treatment + period", {}, "no order"),
        ("ordered(ifelse(rankin > 2, 'high', 'low')) ~ treatment + period", {}, "no order"),
        ("state ~ treatment + period", {"family": "gaussian"}, "family='ordinal'"),
        (FORMULA, {"link": "cauchit"}, r"Use one of: logit, probit, cloglog\."),
        ("factor(rankin, levels=6:0) ~ treatment + period", {}, "no order"),
        ("I(rankin + 0.5) ~ treatment + period", {}, "row 1.*whole number"),
        ("I(age * cluster) ~ treatment + period", {}, "limit is 101"),
        ("cbind(rankin, age) ~ treatment + period", {}, "size="),
        ("rankin ~ 0 + treatment + period", {}, "intercept"),
        ("I(rankin * (1 - treatment)) ~ treatment + period", {}, "'treatment' cannot be estimated.*separation"),
        ("I(rankin + 6 * treatment) ~ treatment + period", {}, "'treatment'.*threshold.*separation"),
        (FORMULA, {"model": "hussey_hughes"}, "only the independence"),
        (FORMULA, {"maee": True}, "ordinal"),
    ],
)
def test_refusals(formula, arguments, message):
    with pytest.raises(sw.StepwedgeError, match=message):
        fit(formula, **arguments)


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_simulated_categories_have_the_shares_asked_for(link):
    shares, arguments = np.array([0.2, 0.5, 0.3]), {"family": "ordinal", "link": link, "effect": 0.7}
    data = sw.simulate(sw.Design.stepped([1, 1]), n=9000, baseline=shares, icc=0, seed=1, **arguments)
    above = 1 - shares.cumsum()[:-1]
    treated = special.expit(special.logit(above) + 0.7) if link == "logit" else above ** np.exp(-0.7)
    found = [[(part.y > 1).mean(), (part.y > 2).mean()] for _, part in data.groupby("treatment")]
    np.testing.assert_allclose(found, [above, treated], atol=0.01)


def test_planning():
    design, given = sw.Design.stepped([2, 2]), {"family": "ordinal", "effect": 0, "n": 20, "baseline": [0.3, 0.3, 0.4]}
    by_icc = sw.simulate(design, icc=0.2, seed=1, **given)
    assert by_icc.equals(sw.simulate(design, variances={"cluster": np.pi**2 / 12}, seed=1, **given))
    found = sw.evaluate(design, analyses={"gee": {"method": "gee"}}, icc=0.2, reps=2, seed=1, **given).tidy()
    assert np.isfinite(found.bias[0])
    with pytest.raises(sw.StepwedgeError, match=r"sw\.evaluate"):
        sw.power(design, icc=0.2, **given)
    with pytest.raises(sw.StepwedgeError, match=r"adds up to 0\.6"):
        sw.simulate(design, icc=0.2, **given | {"baseline": [0.3, 0.3]})


def test_the_check_finds_an_effect_at_one_threshold_only():
    given = {"family": "ordinal", "effect": 0.3, "n": 40, "baseline": [0.25] * 4, "icc": 0.05, "seed": 1}
    data = sw.simulate(sw.Design.stepped([6, 6, 6]), **given)
    moved = data.assign(y=data.y + ((data.y == 3) & (data.treatment == 1) & (data.index % 4 > 0)))
    (sound,), (odd,) = (proportional_odds(fit("y ~ treatment + C(period)", each)._analysis) for each in (data, moved))
    assert (sound.status, odd.status) == ("passed", "flagged")
    assert "at 3|4 than" in odd.message


def test_imputed_labels_follow_the_shift():
    data = TRIAL.assign(rankin=pd.Categorical(TRIAL.state, LABELS, ordered=True))
    data.loc[::5, "rankin"] = np.nan
    tables = sw.impute(FORMULA, data, family="ordinal", m=2, seed=1, shift={"control": -30, "treatment": 30})
    assert (tables[0].rankin[::5] == np.where(data.treatment[::5], "dead", "none")).all()
    fits = [fit(data=each) for each in (tables[0], TRIAL.assign(rankin=pd.Categorical(TRIAL.state, LABELS, True)))]
    np.testing.assert_allclose(sw.pool(fits).params, (fits[0].params + fits[1].params) / 2)


def test_what_is_shown(mixed):
    bars = mixed.plot(ax=Figure().subplots()).patches
    shares = pd.crosstab(TRIAL.rankin, TRIAL.treatment, normalize="columns")
    np.testing.assert_allclose([bar.get_width() for bar in bars], 100 * shares.to_numpy().ravel())
    text = methods_paragraph(mixed._analysis, 0.95)
    assert "A ratio above 1 means higher categories" in text
    assert "conditional common odds ratio" in text
    assert "latent scale" in text


def test_labels_on_the_command_line():
    formula = f"ordered(state, levels=c({', '.join(map(repr, LABELS.tolist()))})) ~ treatment + period"
    words = ["fit", "-", formula, "--family", "ordinal", "--method", "gee", "--show", "margins", "--format", "csv"]
    result = CliRunner().invoke(main, words, input=TRIAL.to_csv(index=False))
    assert result.stdout.splitlines()[1].startswith(f"control,{fit().margins().estimate[0]:.12f}"[:14])
    assert result.stdout.splitlines()[1].endswith(",none")


@pytest.mark.parametrize("outcome", ["rankin", "`the state`", "ordered(state, levels=c('none', 'mild', 'dead'))"])
def test_the_way_out_of_separation_works(outcome):
    place = np.where(TRIAL.treatment, 2, TRIAL.rankin % 3)
    state = np.array(["none", "mild", "dead"])[place]
    data = TRIAL.assign(rankin=place + 5, state=state)
    data["the state"] = pd.Categorical(state, ["none", "mild", "dead"], ordered=True)
    with pytest.raises(sw.StepwedgeError, match="separation") as refusal:
        fit(f"{outcome} ~ treatment + period", data)
    share = re.search("as in (.*), with", str(refusal.value))[1]
    found = fit(f"{share} ~ treatment + period", data, family="gaussian", model="independence")
    expected = np.linalg.lstsq(np.c_[data.treatment, data.period, np.ones(len(data))], 1.0 * (place == 2))[0][0]
    assert found.params["treatment"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("outcome", "shift", "way_out"),
    [("rankin", 0, "Use one family"), ("rankin", 1, "Use one family"), ("log(rankin)", 1, "one outcome, on one scale")],
)
def test_fits_that_cannot_be_ranked_are_told_why(mixed, outcome, shift, way_out):
    linear = sw.fit(f"{outcome} ~ treatment + period", TRIAL.assign(rankin=TRIAL.rankin + shift))
    with pytest.raises(sw.StepwedgeError, match=way_out):
        sw.anova(mixed, linear)
    with pytest.raises(sw.StepwedgeError, match=way_out):
        sw.compare({"ordinal": mixed, "linear": linear})
