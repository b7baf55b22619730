"""Gamma outcomes."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stepwedge as sw
from stepwedge.families.gamma import Gamma

FROM_R = pd.read_csv(Path(__file__).with_name("gamma.csv"), index_col="name")
FORMULA, DESIGN = "cost ~ treatment + C(period)", sw.Design.stepped([2, 2])


@pytest.fixture(scope="module")
def costs():
    data = sw.datasets.load("costs")
    person = data.groupby(["cluster", "period"]).cumcount() + 1
    return data.assign(
        person=person, personal=data.cost * np.exp(np.sin(person * data.cluster) / 3 + np.cos(person) / 5)
    )


@pytest.fixture(scope="module")
def nested(costs):
    return sw.fit(FORMULA, costs, family="gamma", model="nested_exchangeable")


def figures(fit):
    return [*fit.effect().loc[0, ["estimate", "std_error"]], fit.glance().dispersion[0]]


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("merged", FORMULA, {"model": "nested_exchangeable"}),
        ("covariate", f"{FORMULA} + age", {"model": "nested_exchangeable"}),
        ("decay", FORMULA, {"model": "exponential_decay"}),
        ("cohort", "personal ~ treatment + C(period) + (1|cluster) + (1|cluster:person)", {}),
        ("crossed", "personal ~ treatment + C(period) + (1|cluster) + (1|person)", {}),
        ("independence", f"{FORMULA} + age", {"method": "gee", "model": "independence", "se": "robust"}),
        ("exchangeable", f"{FORMULA} + age", {"method": "gee", "se": "robust"}),
    ],
)
def test_against_glmmtmb_and_geepack(costs, name, formula, options):
    fit, expected = sw.fit(formula, costs, family="gamma", **options), FROM_R.loc[name]
    assert figures(fit) == pytest.approx(list(expected[["estimate", "std_error", "dispersion"]]), abs=1e-4)
    assert fit.glance().log_lik[0] == pytest.approx(expected.log_lik, abs=1e-3, nan_ok=True)


@pytest.mark.parametrize("dispersion", [1e-4, 0.009, 0.011, 0.5, 20])
def test_the_likelihood_is_scipys(dispersion):
    family, y, mean = Gamma.usual(), np.array([2.9, 3.0, 3.2]), np.full(3, 3.1)

    def density(phi):
        return stats.gamma.logpdf(y, 1 / phi, scale=mean * phi).sum()

    value, slope = family.dispersion_term(y, phi := np.array(dispersion))
    found = family.log_likelihood(np.log(mean), y, phi)[0] + value
    assert found.sum() + family.constant(y, np.ones(3)) == pytest.approx(density(dispersion), abs=1e-8)
    difference = (density(dispersion * 1.0001) - density(dispersion * 0.9999)) / (2e-4 * dispersion)
    assert (family.in_dispersion(mean, y, phi)[0] + slope).sum() == pytest.approx(difference, rel=1e-5)


def test_the_icc_has_its_closed_form(nested):
    variance, dispersion = FROM_R.loc["merged", ["variance", "dispersion"]]
    between = np.expm1(variance)
    assert nested.icc().estimate[0] == pytest.approx(between / (between + (1 + between) * dispersion), rel=1e-3)
    assert nested.effect(exponentiate=True).attrs["measure"] == "conditional ratio of means"


@pytest.mark.parametrize("method", ["mixed", "gee"])
def test_the_unit_changes_nothing(costs, method):
    options = {"family": "gamma", "method": method, "model": "nested_exchangeable", "se": "cr2"}
    small, large = (figures(sw.fit(FORMULA, costs.assign(cost=costs.cost * unit), **options)) for unit in (1e-12, 1e15))
    assert small == pytest.approx(large, rel=1e-5)


def test_clusters_that_differ_a_thousandfold():
    data = sw.simulate(DESIGN, n=30, effect=0.2, baseline=9, family="gamma", dispersion=0.1, icc=0, seed=1)
    fit = sw.fit("I(y * 30^cluster) ~ treatment + C(period)", data, family="gamma")
    within = sw.fit("y ~ treatment + C(period) + C(cluster)", data, family="gamma", model="independence")
    assert fit.effect().estimate[0] == pytest.approx(within.effect().estimate[0], abs=2e-3)


def test_what_is_refused_has_a_way_out(costs):
    zero = costs.assign(cost=costs.cost.mask(costs.index.isin([7, 9]), 0))
    with pytest.raises(sw.StepwedgeError, match=r"cost is 0 in row 8.*family='gaussian' with link='log'"):
        sw.fit(FORMULA, zero, family="gamma")
    assert sw.fit(FORMULA, zero, family="gaussian", link="log", method="gee").glance().converged[0]
    with pytest.raises(sw.StepwedgeError, match="exactly"):
        sw.fit(FORMULA, costs.assign(cost=costs.period * 2.0**costs.treatment), family="gamma")
    means = costs.groupby(["cluster", "period", "treatment"], as_index=False).cost.agg(cost="mean", n="size")
    with pytest.raises(sw.StepwedgeError, match="method='gee'"):
        sw.fit(FORMULA, means, family="gamma", size="n")
    options = {"family": "gamma", "method": "gee", "model": "independence"}
    assert figures(sw.fit(FORMULA, means, size="n", **options))[:2] == pytest.approx(
        figures(sw.fit(FORMULA, costs, **options))[:2]
    )


def test_a_simulation_from_correlations_has_them():
    plan = {"effect": 0, "baseline": 50, "family": "gamma", "dispersion": 0.6, "icc": 0.2, "cac": 0.5}
    y = sw.simulate(sw.Design.stepped([5000, 5000]), n=2, seed=1, **plan).y.to_numpy().reshape(-1, 6)
    assert [y.mean(), y.var() / 50**2] == pytest.approx([50, 0.6], rel=0.03)
    correlations = np.corrcoef(y.T)
    assert [correlations[[0, 2, 4], [1, 3, 5]].mean(), correlations[:2, 2:].mean()] == pytest.approx(
        [0.2, 0.1], abs=0.02
    )


def test_power_is_that_of_a_normal_outcome_whose_sd_is_the_cv(nested):
    common = {"n": 20, "effect": 0.3}
    expected = sw.power(DESIGN, sd=0.5**0.5, icc=0.08, **common).tidy().power[0]
    for how in ({"icc": 0.08}, {"cv": 0.2}):
        found = sw.power(DESIGN, family="gamma", baseline=900, dispersion=0.5, **how, **common)
        assert found.tidy().power[0] == pytest.approx(expected)
    variance, dispersion = FROM_R.loc["merged", ["variance", "dispersion"]]
    icc, _, cac = nested.icc().estimate
    expected = sw.power(DESIGN, sd=((1 + dispersion) * np.exp(variance) - 1) ** 0.5, icc=icc, cac=cac, **common)
    assert sw.power(DESIGN, variances=nested, **common).tidy().power[0] == pytest.approx(expected.tidy().power[0], 1e-3)


def test_imputed_costs_are_like_the_others(costs):
    lost = costs.index % 2 == 0
    holed = costs.assign(cost=1e15 * costs.cost.mask(lost))
    drawn = pd.concat([table.cost[lost] for table in sw.impute(FORMULA, holed, 2, 1, family="gamma")]) / 1e15
    assert drawn.min() > 0
    assert [drawn.mean(), drawn.std()] == pytest.approx([costs.cost.mean(), costs.cost.std()], rel=0.1)
