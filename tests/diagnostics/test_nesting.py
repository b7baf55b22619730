import pytest
import statsmodels.formula.api as smf
from pytest import approx
from scipy import stats

import stepwedge as sw
from tests.data import random_trial

DATA = random_trial(3, clusters=10, periods=5, people=8, spread=0.8)
USUAL = "y ~ treatment + C(period)"
NESTED, DECAY = " + (1|cluster) + (1|cluster:period)", " + ar1(period|cluster)"


def fit(formula, data=DATA, **options):
    return sw.fit(formula, data, engine="native", **options)


def test_equals_statsmodels_by_maximum_likelihood():
    formulas = ("y ~ treatment + period", f"{USUAL} + age")
    small, large = (smf.mixedlm(each, DATA, groups="cluster").fit(reml=False, method="powell").llf for each in formulas)
    row = sw.anova(*map(fit, formulas)).iloc[0]
    assert row.tolist() == approx([2 * (large - small), 4, stats.chi2.sf(2 * (large - small), 4)], rel=1e-3)


@pytest.mark.parametrize(
    ("smaller", "larger", "df"),
    [
        (USUAL, "y ~ time_on_treatment(treatment) + C(period)", 3),
        (f"{USUAL} + offset(age)", f"{USUAL} + age", 1),
        (USUAL, USUAL + NESTED, 1),
        (USUAL, USUAL + DECAY, 1),
        (USUAL + NESTED, f"{USUAL} + (1|cluster){DECAY}", 1),
        (USUAL + DECAY, f"{USUAL} + age{DECAY}", 1),
        (f"{USUAL} + (1 + treatment||cluster)", f"{USUAL} + (1 + treatment|cluster)", 1),
    ],
)
def test_nested_pairs(smaller, larger, df):
    expected = 2 * (fit(larger, reml=False).llf - fit(smaller, reml=False).llf)
    row = sw.anova(fit(smaller), fit(larger)).iloc[0]
    assert [row.statistic, row.df_num] == approx([expected, df], abs=1e-6)
    with pytest.raises(sw.StepwedgeError, match="smaller one first"):
        sw.anova(fit(larger), fit(smaller))


@pytest.mark.parametrize(
    ("one", "other", "words"),
    [
        (f"{USUAL} + age", f"{USUAL} + I(age^2) + I(age^3)", "fixed effects"),
        (f"{USUAL} + offset(age)", f"{USUAL} + I(age^2)", "offset"),
        (USUAL + NESTED, f"{USUAL} + age{DECAY}", "random effects"),
        (USUAL + DECAY, f"{USUAL} + age{NESTED}", "random effects"),
        (USUAL + NESTED, f"{USUAL} + (1 + treatment|cluster)", "random effects"),
        (USUAL, "y ~ 0 + C(period) + treatment", "one model"),
        (USUAL, "count ~ treatment + C(period) + age", "same rows"),
    ],
)
def test_pairs_that_are_not(one, other, words):
    with pytest.raises(sw.StepwedgeError, match=words):
        sw.anova(fit(one), fit(other))


def test_families_cohorts_and_rows():
    counts = "count ~ treatment + C(period)"
    with pytest.warns(sw.StepwedgeWarning, match="conservative"):
        assert sw.anova(fit(counts, family="poisson"), fit(counts, family="negative_binomial")).df_num[0] == 1
    cohort = fit(USUAL, model="block_exchangeable", individual="person")
    assert sw.anova(fit(USUAL), cohort).df_num[0] == 2
    for one, other, words in [
        (fit(counts), fit(f"{counts} + age", family="poisson"), "not nested"),
        (fit(USUAL, model="basic_cohort", individual="person"), fit(f"{USUAL} + age{NESTED}"), "not nested"),
        (fit(USUAL, method="gee"), cohort, "no likelihood"),
        (fit(USUAL, DATA[1:]), cohort, "same rows"),
        (fit(USUAL, DATA[::-1]), cohort, "different orders"),
        (USUAL, cohort, "two fits"),
    ]:
        with pytest.raises(sw.StepwedgeError, match=words):
            sw.anova(one, other)


def test_a_large_offset_or_other_people_are_not_nested():
    data = DATA.assign(far=DATA.age + 2000, other=(DATA.person + DATA.period) % 8)
    for one, other in [
        (fit(f"{USUAL} + offset(far)", data), fit(f"{USUAL} + I(age^2)", data)),
        (
            fit(USUAL, data, model="basic_cohort", individual="other"),
            fit(f"{USUAL} + age", data, model="basic_cohort", individual="person"),
        ),
    ]:
        with pytest.raises(sw.StepwedgeError, match="not nested"):
            sw.anova(one, other)
