"""What R has no answer for: Python's spellings, the trial's own columns, missing values, and refusals."""

import re

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import stepwedge as sw
from stepwedge.formula.syntax import parse
from tests.data import random_trial

DATA = random_trial(1, people=8).assign(
    sex=lambda d: np.where(d.person % 2, "F", "M"),
    years=lambda d: np.round(50 + 10 * d.age),
    score=lambda d: d.age.where(d.person != 3),
    arm=lambda d: np.where(d.treatment, "new", "old"),
    month=lambda d: np.array([202011, 202012, 202101, 202102])[d.period - 1],
    visit=lambda d: "Month " + (4 * d.period).astype(str),
)


def same_model(term, column, data=DATA, **options):
    """The term must fit as the column does that pandas made, and predict a row as it was fitted."""
    time, arm = options.get("period", "period"), options.get("treatment", "treatment")
    fit = sw.fit(f"y ~ {arm} + {time} + {term}", data, model="independence", **options)
    plain = sw.fit(f"y ~ {arm} + {time} + made", data.assign(made=column), model="independence", **options)
    assert fit.predict().to_dict() == approx(plain.predict().to_dict())
    rows = fit.augment()
    assert fit.predict(rows[-1:]).tolist() == approx(rows.fitted[-1:].tolist())


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("I(years // 10 + years % 3)", DATA.years // 10 + DATA.years % 3),
        ("I(~(age > 0) & (years > 45))", 1 * (~(DATA.age > 0) & (DATA.years > 45))),
        ("I(age - age.mean())", DATA.age),
        ("I(age > np.median(age))", 1 * (DATA.age > DATA.age.median())),
        ("I(years.clip(45, 55) * np.pi)", DATA.years.clip(45, 55)),
        ("I(sex.map({'F': 3, 'M': 0}))", 1 * (DATA.sex == "F")),
        ("I(sex.str.lower().str[:1] == 'f')", 1 * (DATA.sex == "F")),
        ("I(years.isin([50, 51, 52]))", 1 * DATA.years.isin([50, 51, 52])),
        (
            "C(np.digitize(years, range(40, 70, 10)))",
            np.char.add(np.digitize(DATA.years, [40, 50, 60]).astype(str), "a"),
        ),
        ("np.add(age > 0, age > 1)", 1 * (DATA.age > 0) + (DATA.age > 1)),
        ("exp10(age)", 10**DATA.age),
        ("I(score.fillna(9))", DATA.score.fillna(9)),
        ("np.where(person == 3, 9, score)", DATA.score.fillna(9)),
        ("np.isnan(score)", 1 * DATA.score.isna()),
        ("np.where(score > 0, 1, 0)", (1 * (DATA.score > 0)).where(DATA.score.notna())),
        ("I(center(score) > 0)", (1 * (DATA.score > DATA.score.mean())).where(DATA.score.notna())),
        ("I((3 * score).astype(int))", np.trunc(3 * DATA.score)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_pythons_spellings(term, column):
    same_model(term, column)


def test_the_period_and_the_intervention_can_be_compared_with_their_own_labels():
    same_model("I((arm == 'new') * age)", DATA.treatment * DATA.age, treatment="arm", control="old")
    same_model("I(month > 202012)", 1 * (DATA.period > 2), period="month")
    same_model("I(month > 2)", 1 * (DATA.period > 2), period="month")
    same_model("I(age * (visit >= 'Month 12'))", DATA.age * (DATA.period > 2), period="visit")
    coded = DATA.assign(treatment=DATA.treatment + 1)
    with pytest.warns(sw.StepwedgeWarning, match="not its codes"):
        same_model("I((treatment == 1) * age)", (1 - DATA.treatment) * DATA.age, coded, control=1)


def test_text_among_numbers_can_be_mended_in_the_formula():
    data = DATA.assign(crp=DATA.years.astype(int).astype(str).where(DATA.years >= 40, "<40"))
    same_model("ifelse(crp == '<40', 20, as.numeric(crp))", DATA.years.where(DATA.years >= 40, 20), data)


def test_new_rows_follow_the_trials_levels():
    data = DATA.assign(size_=pd.Categorical.from_codes(DATA.person % 3, ["small", "medium", "large"], ordered=True))
    fit = sw.fit("y ~ treatment + period + as.numeric(size_) + I(size_ > 'small'):age", data)
    assert fit.predict(data.astype({"size_": str})[1:3]).tolist() == approx(fit.predict()[1:3].tolist())


@pytest.mark.parametrize("offset", ["center(age)", "scale(age)", "age - mean(age)", "age / age.std()"])
def test_an_offset_and_an_outcome_keep_what_they_learnt(offset):
    fit = sw.fit(f"y ~ treatment + period + offset({offset})", DATA)
    assert fit.predict(DATA[:2]).tolist() == approx(fit.predict()[:2].tolist())


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("cut(years, c(40, 50, 60))", "no value in .* rows whose columns are complete"),
        ("factor(person, levels=1:5)", "no value in"),
        ("I(log(age) > 0)", "no value in"),
        ("I(sex > 'F')", "alphabetically"),
        ("I(sex == 'f')", "taken for 'F'"),
        ("I(sex == 'female' | age > 0)", "No row of sex is 'female'"),
        ("I(round(score) %in% 1:2)", "FALSE where"),
    ],
)
def test_what_r_does_in_silence_is_said(term, message):
    with pytest.warns(sw.StepwedgeWarning, match=message):
        fit = sw.fit(f"y ~ treatment + period + {term}", DATA)
    assert re.search(message, " ".join(str(fit).split()))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(score - mean(score))", "na.rm=TRUE"),
        ("I(sex == c('F', 'M'))", "%in%"),
        ("I(age - age[1])", "not a position"),
        ("I(age > quantile(age)[2])", "not a position"),
        ("I(age > 0 && years > 1)", "Write &"),
        ("I(age > 0 and years > 1)", "Write &"),
        ("I(sex = 'F')", "write =="),
        ("I(age:years)", "interaction"),
        ("I(age %*% years)", r"no operator %\*%"),
        ("I(factor(sex) > 'F')", "no order"),
        ("I(sex + 1)", "labels such as 'F'"),
        ("as.numeric(factor(visit))", "levels=c"),
        ("ifelse(age > 0, factor(ward), 0)", "level numbers"),
        ("cumsum(age)", r"no function cumsum\(\)"),
        ("rms::rcs(age, 3)", r"no function rms::rcs\(\)"),
        ("round(age, places=1)", "takes x, digits"),
        ("cut(age)", "lacks its argument breaks"),
        ("poly(age, years, degree=2)", "one column"),
        ("ns(age, df=3, knots=0)", "not both"),
        ("relevel(factor(sex), 'X')", "one of: 'F', 'M'"),
        ("C(sex, Treatment('X'))", "do not fit its levels"),
        ("np.nothing(age)", "check its spelling"),
        ("d$age", "name alone"),
        ("age > 0", r"inside I\(\)"),
        ("age:offset(years)", "cannot be subtracted or crossed"),
        ("(1|cut(cluster, 2))", "column names"),
    ],
)
def test_what_is_not_rs_or_not_offered_is_refused_by_name(term, message):
    with pytest.raises(sw.StepwedgeError, match=message):
        sw.fit(f"y ~ treatment + period + {term}", DATA)


@pytest.mark.parametrize("grouping", ["factor(cluster)/factor(period)", "cluster) + (1|interaction(cluster, period)"])
def test_groupings(grouping):
    assert sw.fit(f"y ~ treatment + period + (1|{grouping})", DATA).glance().model[0] == "nested_exchangeable"


@pytest.mark.parametrize("name", ["decay", "individual", "slope", "cluster_period_x"])
def test_a_slopes_name_does_not_change_the_model(name):
    plain = sw.fit("y ~ treatment + C(period) + (1 + age|cluster)", DATA)
    fit = sw.fit(f"y ~ treatment + C(period) + (1 + {name}|cluster)", DATA.assign(**{name: DATA.age}))
    pd.testing.assert_frame_equal(fit.icc(), plain.icc())
    own, expected = (each.checks(all=True).set_index("check") for each in (fit, plain))
    if name == "decay":  # the model that this check fits has a parameter of that name
        assert "Rename the column" in own.message["decay"]
        expected.loc["decay", "status"] = "not_run"
    assert own.status.tolist() == expected.status.tolist()
    assert fit.glance().model[0] == f"(1 + {name}|cluster)"


TERMS = st.recursive(
    st.sampled_from("abcd"),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("++*:/-"), inner)
        | st.builds("({} + {} + e)**2".format, inner, inner)
    ),
    max_leaves=6,
)


@given(TERMS)
def test_terms_expand_as_formulaic_expands_them(terms):
    try:
        expected = [[factor.expr for factor in term.factors] for term in formulaic.Formula(terms)][1:]
        found = parse(f"y ~ {terms}", tuple("yabcde")).terms[1:]
    except (sw.StepwedgeError, TypeError):  # a power of one term; a/b with nothing in a
        return
    assert [[factor.name for factor in term] for term in found] == expected
