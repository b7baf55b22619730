import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import stepwedge as sw
from tests.planning.models import VARIANCES, covariance

DESIGN = sw.Design.stepped([2, 2, 2, 2])
PLAIN = {"effect": 0.3, "n": 10, "sd": 1, "icc": 0.05}


def row(*arguments, **inputs):
    return sw.power(*arguments, **inputs).tidy().iloc[0]


def dense_covariance(x, blocks):
    return np.linalg.inv(x.T @ np.linalg.solve(linalg.block_diag(*blocks), x))


@pytest.mark.parametrize("model", VARIANCES)
def test_every_model_against_least_squares_on_people(model):
    """An incomplete design with unequal sizes and, in a cohort, half of the people new in each period."""
    design, n = sw.Design.stepped([1, 2, 1], transition_periods=1), [2, 6, 4, 8]
    cohort = "individual" in VARIANCES[model] or model == "proportional_decay"
    cells = np.argwhere(~np.isnan(design.matrix()))
    people = pd.DataFrame(
        [
            (i, j + 1, design.matrix()[i, j], k if k < n[i] / 2 else 10 * (j + 1) + k)
            for i, j in cells
            for k in range(n[i])
        ],
        columns=["cluster", "period", "treatment", "individual"],
    )
    # Power is for the analysis of means, which with churn is not quite that of people.
    mean = pd.get_dummies(people.cluster * 10 + people.period).to_numpy(float)
    mean = (mean / mean.sum(axis=0)).T
    x = mean @ np.column_stack([people.treatment, pd.get_dummies(people.period)]).astype(float)
    expected = dense_covariance(x, [mean @ covariance(people, model) @ mean.T])[0, 0]
    inputs = {"effect": 0.3, "n": n, "variances": VARIANCES[model], "churn": 0.5 if cohort else None}
    assert row(design, model=model, **inputs).std_error ** 2 == pytest.approx(expected)
    if model != "proportional_decay":
        assert row(design, **inputs).std_error ** 2 == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "variances"),
    [
        ("time_on_treatment(treatment, 'linear') + C(period) + (1|cluster)", {}),
        ("time_on_treatment(treatment, 'proportional') + period + (1|cluster)", {}),
        ("time_on_treatment(treatment, 'spline', knots=3) + C(period) + (1|cluster)", {}),
        ("time_on_treatment(treatment, plateau=2) + C(period) + (1|cluster)", {}),
        ("calendar_time(treatment) + C(period) + (1|cluster)", {}),
        (
            "treatment + C(period) + (1 + treatment||cluster) + (1|cluster:period)",
            {"treatment": 1, "cluster_period": 2},
        ),
        ("treatment + C(period) + (1|cluster) + ar1(period|cluster)", {"cluster_period": 0.3, "decay": 0.4}),
        (
            "treatment + period + (1|cluster) + (0 + C(period)||cluster)",
            {f"cluster_period[{j}]": j for j in range(1, 6)},
        ),
        ("treatment + period + (1|cluster) + (1 + period||individual)", {"individual": 1, "slope|individual": 0.2}),
    ],
)
def test_standard_error_is_that_of_the_fit_with_known_variances(formula, variances):
    variances = {"cluster": 0.2, "residual": 1.5, **variances}
    inputs = {"effect": 0.4, "n": 3, "variances": variances}
    data = sw.simulate(DESIGN, f"y ~ {formula}", **inputs, seed=1)
    fit = sw.fit(f"y ~ {formula}", data, variances=variances, individual="individual" if "individual" in data else None)
    found = row(DESIGN, f"y ~ {formula}", **inputs)
    assert found.std_error == pytest.approx(fit.effect().std_error[0])
    assert found.power == pytest.approx(stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, (0.4 / found.std_error) ** 2))


@pytest.mark.parametrize(
    ("family", "link", "dispersion"),
    [("binomial", "logit", None), ("binomial", "log", None), ("poisson", "log", 1.5), ("negative_binomial", "log", 2)],
)
def test_families_against_gee_on_people(family, link, dispersion):
    baseline, n, x, blocks = np.array([0.2, 0.25, 0.3, 0.3, 0.35]), 3, [], []
    period, person = np.repeat(np.arange(5), n), np.tile(np.arange(n), 5)
    correlation = np.where(period[:, None] == period, 0.1, 0.06 + 0.9 * 0.2 * (person[:, None] == person))
    np.fill_diagonal(correlation, 1)
    for treated in DESIGN.matrix()[:, period]:
        mean = baseline[period] * np.exp(-0.4 * treated)
        mean = special.expit(special.logit(baseline[period]) - 0.4 * treated) if link == "logit" else mean
        v = {"binomial": mean * (1 - mean), "poisson": 1.5 * mean, "negative_binomial": mean + 2 * mean**2}[family]
        x.append(np.column_stack([treated, np.eye(5)[period]]) * (v if link == "logit" else mean)[:, None])
        blocks.append(correlation * np.sqrt(np.outer(v, v)))
    inputs = {"family": family, "link": link, "dispersion": dispersion, "baseline": baseline}
    found = row(DESIGN, effect=-0.4, n=n, icc=0.1, cac=0.6, iac=0.2, **inputs)
    assert found.std_error**2 == pytest.approx(dense_covariance(np.vstack(x), blocks)[0, 0])


def test_coefficient_of_variation():
    inputs = {"effect": -0.015, "n": 100, "baseline": 0.05}
    known = row(DESIGN, **inputs, variances={"cluster": 0.015**2, "residual": 0.0475})
    assert row(DESIGN, **inputs, cv=0.3, sd=np.sqrt(0.0475 + 0.015**2)).power == pytest.approx(known.power)
    inputs |= {"family": "binomial", "link": "identity"}
    assert row(DESIGN, **inputs, cv=0.3).power == pytest.approx(row(DESIGN, **inputs, icc=0.015**2 / 0.0475).power)


@pytest.mark.parametrize(("df", "freedom", "effect"), [("clusters", 6, 0.3), (3.5, 3.5, -0.1), (2, 2, 0)])
def test_non_central_t(df, freedom, effect):
    found, critical = row(DESIGN, **PLAIN | {"effect": effect}, df=df, alpha=0.1), stats.t.isf(0.05, freedom)
    scaled = stats.chi(freedom, scale=freedom**-0.5)
    tails = scaled.expect(lambda s: stats.norm.cdf(np.array([1, -1]) * effect / found.std_error - critical * s).sum())
    assert found.power == pytest.approx(tails)
    assert row(DESIGN, **PLAIN | {"effect": 1e4}, df=df).power == pytest.approx(1)


def test_lists_give_every_combination():
    result = sw.power(sw.Design.concurrent([2, 2]), effect=[0.1, {"a": 1, "b": 2}], n=9, sd=1, icc=np.array([0, 0.1]))
    table = pickle.loads(pickle.dumps(result)).tidy()
    assert list(table) == ["term", "effect", "n", "n_clusters", "std_error", "power", "design_effect", "icc"]
    assert table.effect.tolist() == [0.1] * 4 + [1, 2] * 2
    assert table.power[6] == pytest.approx(row(sw.Design.concurrent([2, 2]), effect=1, n=9, sd=1, icc=0.1).power)


def test_effect_as_a_function():
    growing, formula = PLAIN | {"effect": lambda s: 0.1 * s}, "y ~ time_on_treatment(treatment) + C(period)"
    assert row(DESIGN, formula, **growing).power == pytest.approx(
        row(DESIGN, formula, **PLAIN | {"effect": 0.25}).power
    )
    assert row(DESIGN, formula, **growing, exposure=(3, 4)).effect == pytest.approx(0.35)
    with pytest.warns(sw.StepwedgeWarning, match="biased"):
        constant = row(DESIGN, **growing)
    noiseless = sw.simulate(DESIGN, **growing | {"sd": 1e-9}, seed=1)
    fit = sw.fit("y ~ treatment + C(period)", noiseless, variances={"cluster": 0.05, "residual": 0.95})
    assert constant.effect + constant.bias == pytest.approx(fit.effect().estimate[0])


def test_within_cluster_estimator_with_a_delay_is_that_of_cluster_level():
    formula, inputs = "y ~ delayed(treatment, [0.5])", PLAIN | {"baseline": [0, 1, 1, 3, 2]}
    found = row(DESIGN, formula, **inputs, estimator="within_cluster")
    noiseless = sw.simulate(DESIGN, formula, **inputs | {"sd": 1e-9}, seed=1)
    analysed = sw.cluster_level("y", noiseless, estimator="within_cluster", delay=[0.5]).tidy()
    assert found.effect + found.bias == pytest.approx(analysed.estimate[0])


def test_a_size_of_zero_is_an_unobserved_cell():
    gapped = sw.Design.stepped([2, 2, 2], transition_periods=1)
    full = sw.Design(np.nan_to_num(gapped.matrix()))
    assert row(full, **PLAIN | {"n": 10 * ~np.isnan(gapped.matrix())}).power == pytest.approx(
        row(gapped, **PLAIN).power
    )


@pytest.mark.filterwarnings("error")
def test_one_period_needs_no_time_effect():
    assert "over 99.9%" in sw.power(sw.Design.parallel([9, 9]), **PLAIN | {"effect": 9}).paragraph()


def test_words_come_from_the_inputs():
    inputs = {"n": 30, "family": "binomial", "baseline": 0.3, "icc": 0.02, "iac": 0.25, "churn": 0.4}
    result = sw.power(DESIGN, effect=np.log(0.6), **inputs)
    with_t = row(DESIGN, effect=np.log(0.6), **inputs, df="clusters").power
    assert f"{with_t:.1%}" in result.summary()
    assert "with t" not in sw.power(sw.Design.stepped([15, 15]), **PLAIN).summary()
    for words in ("8 clusters", "40% churn", "odds ratio of 0.6", "ICC 0.02", f"{result.tidy().power[0]:.1%}", "1,200"):
        assert words in result.paragraph()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cac": 0.7, "model": "exponential_decay", "decay": 0.5}, "cac= would be ignored"),
        ({"cac": 0.7, "decay": 0.5}, "cac= would be ignored"),
        ({"iac": 0.7, "model": "hussey_hughes"}, "iac= would be ignored"),
        ({"cac": 0.7, "formula": "y ~ treatment + (1|cluster)"}, "cac= would be ignored"),
        ({"model": "independence"}, "icc= would be ignored"),
        ({"churn": 0.2}, "churn= would be ignored"),
        ({"exposure": 2}, "exposure= would be ignored"),
        ({"dispersion": 2}, "dispersion= is for counts"),
        ({"family": "binomial", "baseline": 0.1}, "sd= would be ignored"),
        ({"variances": {"cluster": 1, "residual": 1}}, "not both"),
        ({"cv": 0.2}, "not both"),
        ({"model": "nested_exchangeable"}, "Pass cac="),
        ({"model": "random_intervention"}, "Pass variances="),
        ({"icc": None}, "Pass icc="),
        ({"sd": None}, "pass sd="),
        ({"icc": None, "cv": 0.2}, "baseline="),
        ({"icc": None, "cv": 2, "baseline": 1}, "icc of 4"),
        ({"cac": 1.1}, "cac=1.1"),
        ({"icc": []}, "empty"),
        ({"model": "proportional_decay", "decay": 1}, "impossible"),
        ({"n": [10] * 5}, "one for each of 8 clusters"),
        ({"n": np.ones((5, 8))}, "8 × 5"),
        ({"n": -3}, "n= has -3"),
        ({"n": 0}, "nobody"),
        ({"n": "ten"}, "n= takes"),
        ({"baseline": [1, 2]}, "5 periods"),
        ({"effect": {"a": 1}}, "one for each of: treatment"),
        ({"effect": np.nan}, "An effect is a number"),
        ({"effect": lambda s: [1, 2][s]}, "At exposure time 2"),
        ({"formula": "y ~ treatment + age"}, "'age' is not in the design"),
        ({"formula": "y ~ C(period)"}, "no term in"),
        ({"formula": "y ~ treatment + offset(period)"}, "offsets"),
        ({"df": "satterthwaite"}, "normal, clusters"),
        ({"sd": None, "family": "binomial"}, "pass baseline="),
        ({"sd": None, "family": "binomial", "baseline": 5}, "baseline= has 5"),
        ({"sd": None, "family": "binomial", "link": "identity", "baseline": 0.9}, "mean of 1.2"),
        ({"sd": None, "family": "binomial", "baseline": 0.1, "effect": 3, "iac": 0.8}, "0.223 at most"),
        (
            {
                "sd": None,
                "icc": None,
                "family": "poisson",
                "link": "identity",
                "baseline": 1,
                "variances": {"cluster": 1},
            },
            "sw.evaluate",
        ),
        ({"estimator": "within_cluster", "formula": "y ~ time_on_treatment(treatment)"}, "constant or delayed"),
        ({"design": sw.Design([[0, 0], [0, 0]])}, "nothing to compare"),
        ({"design": sw.Design.crossover([2, 2], 3), "effect": lambda s: s}, "one-way switch"),
        ({"sd": None, "family": "binomial", "baseline": 0.1, "icc": 0, "effect": -40}, "too extreme"),
        ({"design": [6, 6]}, "is a Design"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(sw.StepwedgeError, match=message):
        sw.power(**{"design": DESIGN, **PLAIN, **changes})
