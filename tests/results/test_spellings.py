"""One model spelt in two ways gives one answer."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import stepwedge as sw
from tests.data import load

DATA = load("hospitals")


@pytest.mark.parametrize(
    "spellings",
    [
        ["treatment + C(period)", "0 + C(period) + treatment", "0 + factor(treatment) + C(period, contr.sum)"],
        ["treatment + sex * C(period)", "treatment + C(sex):C(period)", "treatment + sex/C(period)"],
        ["treatment * sex + period", "factor(treatment):sex + I(period + 2000)", "sex/treatment + scale(period)"],
        ["treatment * age + poly(period, 3)", "factor(treatment)/I(age * 1e6) + bs(period, df=3)"],
    ],
    ids=lambda spellings: spellings[0],
)
@pytest.mark.parametrize("hypothesis", ["no_effect", "no_time_effect"])
def test_named_tests(spellings, hypothesis):
    first, *others = (sw.fit(f"y ~ {terms}", DATA, model="nested_exchangeable").test(hypothesis) for terms in spellings)
    for other in others:
        pd.testing.assert_frame_equal(other, first, rtol=1e-4)


def test_no_time_effect_is_the_comparison_of_two_least_squares_fits():
    def squares(*columns):
        x = np.column_stack([DATA.treatment, pd.get_dummies(DATA[list(columns)].astype(str).sum(axis=1))]).astype(float)
        return np.linalg.lstsq(x, DATA.y, rcond=None)[1][0], len(DATA) - x.shape[1]

    (small, small_df), (large, df) = squares("sex"), squares("sex", "period")
    row = sw.fit("y ~ treatment + C(sex):C(period)", DATA, model="independence").test("no_time_effect").iloc[0]
    statistic = (small - large) / (small_df - df) / (large / df)
    assert [row.statistic, row.p_value] == approx([statistic, stats.f.sf(statistic, small_df - df, df)])


@pytest.mark.parametrize(
    "outcome",
    ["log10(cost)", "np.log2(cost)", "log(cost, 3)", "I(100 * log(cost))", "log(cost) / log(10)", "-log(cost)"],
)
def test_a_ratio_does_not_depend_on_the_base(outcome):
    natural, fit = (sw.fit(f"{each} ~ treatment + C(period)", DATA) for each in ("log(cost)", outcome))
    for table in (
        lambda fit: fit.effect(exponentiate=True),
        lambda fit: fit.time_effects(exponentiate=True),
        lambda fit: fit.permutation_test(reps=19, seed=1).tidy(exponentiate=True),
    ):
        pd.testing.assert_frame_equal(table(fit), table(natural), rtol=1e-4)
    assert natural.effect(exponentiate=True).estimate[0] == approx(np.exp(natural.params["treatment"]))
    with pytest.raises(sw.StepwedgeError, match="exponentiate=True"):
        fit.effect(marginal="ratio")


def test_an_outcome_that_only_holds_a_logarithm_is_not_exponentiated():
    with pytest.raises(sw.StepwedgeError, match="logarithm"):
        sw.fit("log10(cost)^2 ~ treatment + C(period)", DATA).effect(exponentiate=True)


def test_qic_of_a_negative_binomial_is_its_likelihood_but_for_a_constant():
    data, options = sw.datasets.load("falls"), {"family": "negative_binomial", "method": "gee", "model": "independence"}
    gaps = []
    for terms in ("treatment + C(period)", "treatment + C(period) + offset(log(bed_days))"):
        fit = sw.fit(f"falls ~ {terms}", data, **options)
        row, mean = fit.glance().iloc[0], fit.predict()
        log_lik = stats.nbinom.logpmf(data.falls, 1 / row.dispersion, 1 / (1 + row.dispersion * mean)).sum()
        gaps.append(row.qic - 2 * row.cic + 2 * log_lik)
    assert gaps[0] == approx(gaps[1])
    with pytest.raises(sw.StepwedgeError, match="QIC"):
        sw.compare({"a": fit, "b": sw.fit("falls ~ treatment + C(period)", data, family="poisson", method="gee")})


@pytest.mark.filterwarnings("error")
def test_fay_graubard_warns_of_its_coding_and_the_mend_works():
    years = DATA.assign(period=DATA.period + 2011)
    with pytest.warns(sw.StepwedgeWarning, match="fg"):
        sw.fit("y ~ treatment + period", years, se="fg")
    fit = sw.fit("y ~ treatment + center(period)", years, se="fg")
    assert fit.bse["treatment"] == approx(fit.with_inference(se="kc").bse["treatment"], rel=0.1)
