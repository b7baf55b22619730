import warnings

import formulaic
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import stepwedge as sw
from tests.data import random_trial

DATA = random_trial(0, people=12).assign(
    sex=lambda d: np.where(d.person % 2, "F", "M"), site=lambda d: np.array(list("abc"))[d.person % 3]
)


@pytest.mark.parametrize(
    "terms",
    [
        "0 + C(period) + treatment",
        "treatment + C(period) - 1 + sex",
        "treatment * sex + C(period) + site:age",
        "treatment + (age + sex + site)**2 + C(period)",
        "treatment + sex:site + period",
        "treatment + site/age + period",
        "treatment + C(period, contr.sum) + C(site, contr.treatment('b')) + C(sex, Treatment(reference='M'))",
        "treatment + C(period, contr.poly) + C(age > 0) + {age * 2 + 1}",
        "treatment + bs(period, df=3) + cr(age, df=3, constraints='center') + scale(person) + np.exp(-age)",
        "treatment + period + 0 + bs(age, df=4, include_intercept=True)",
        "treatment + period + C(site, levels=['c', 'a', 'b']) + I(sex == 'F') + 2.5:age",
    ],
)
def test_the_matrix_is_formulaics(terms):
    built, expected = (
        sw.fit(f"y ~ {terms}", DATA, model="independence")._analysis.model,
        formulaic.model_matrix(terms, DATA),
    )
    assert built.built.piece() == approx(expected.to_numpy(float))
    if "2.5" not in terms:
        assert built.fixed.names == list(expected.columns)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("y ~ treatment + as.factor(period) + I(age^(1 + 1))", "y ~ treatment + C(period) + I(age * age)"),
        ("y ~ C(treatment) + factor(period)", "y ~ treatment + C(period)"),
        ("y - age ~ treatment + period", "y ~ treatment + period + offset(age)"),
        ("y / person ~ treatment + period", "I(y / person) ~\n treatment +\n period"),
        ("y ~ (1|cluster) + treatment + period", "y ~ treatment + period"),
        ("y ~ treatment + period + Q('age')", "y ~ treatment + period + `age`"),
        ("y ~ delayed(treatment, c(1/2, 0.8)) + period", "y ~ delayed(treatment, shares=[0.5, 0.8]) + period"),
    ],
)
def test_spellings(one, other):
    assert sw.fit(one, DATA).params.tolist() == approx(sw.fit(other, DATA).params.tolist(), abs=1e-6)


@pytest.mark.parametrize("name", ["class", "C", "log", "np", "a~b", "a|b", "1st", "treatment_site", "é (x+1)", "_0"])
def test_any_column_name(name):
    fit = sw.fit(f"y ~ treatment + C(period) + `{name}` + I(`{name}`**2)", DATA.rename(columns={"age": name}))
    plain = sw.fit("y ~ treatment + C(period) + age + I(age**2)", DATA)
    assert fit.params[name] == approx(plain.params["age"])
    assert fit.effect().estimate[0] == approx(plain.effect().estimate[0])


def test_a_dot_is_every_other_column():
    assert list(sw.fit("y ~ . - cluster", DATA[["y", "treatment", "period", "cluster"]]).params.index) == [
        "Intercept",
        "treatment",
        "period",
    ]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("treatment + period", "needs one ~"),
        ("y ~ treatment + age^2", r"I\(age\*\*2\)"),
        ("y ~ treatment + log(person)**2", "For a power"),
        ("y ~ treatment + 1|cluster", "brackets"),
        ("y ~ treatment + C(period", "never closed"),
        ("y ~ treatment + DATA", "not in the data"),
        ("y ~ treatment + open('x')", "no function"),
        ("y ~ treatment + log(age)", "undefined in"),
        ("y ~ treatment + y", "both sides"),
        ("y ~ treatment + I(y * 2)", "exactly"),
        ("y ~ treatment * C(period)", "calendar_time"),
        ("y ~ treatment + time_on_treatment(treatment) + period", "other treatment terms"),
        ("y ~ treatment + I(period > (cluster - 1) % 3 + 1)", "covariates"),
        ("y ~ time_on_treatment(ward)", "intervention's column"),
        ("y ~ time_on_treatment(treatment, 'lineer')", "linear"),
        ("y ~ time_on_treatment(treatment, plateau=9)", "longest exposure"),
        ("y ~ time_on_treatment(treatment, 'spline', knots=9)", "fewer knots"),
        ("y ~ time_on_treatment(treatment, 'linear', plateau=2)", "plateau="),
        ("y ~ delayed(treatment, [50, 80])", "between 0 and 1"),
        ("y ~ treatment" + " + age" * 2000, "10,000"),
        ("y ~ " + "(" * 51 + "treatment" + ")" * 51, "50 levels"),
        ("y ~ " + "*".join(f"I(age + {k})" for k in range(40)), "2,000"),
        ("y ~ (" + "+".join(f"I(age + {k})" for k in range(30)) + ")**30", "2,000"),
        ("y ~ treatment + C(age):C(person)", "2,000"),
    ],
    ids=lambda value: value[:40],
)
def test_refusals(formula, message):
    with pytest.raises(sw.StepwedgeError, match=message):
        sw.fit(formula, DATA)


WORDS = [
    "treatment",
    "period",
    "cluster",
    "age",
    "sex",
    "y",
    "0",
    "1",
    "2",
    "C(period)",
    "(1|cluster)",
    "'a'",
    "`age`",
    *["NA", "TRUE", "NULL", "[1, 2]", "contr.sum", "!age", "age[age > 0]"],
    ".",
]
CALLS = [
    "C",
    "I",
    "log",
    "bs",
    "poly",
    "offset",
    "ar1",
    "cbind",
    "time_on_treatment",
    "delayed",
    "calendar_time",
    "Q",
    *["ifelse", "cut", "factor", "ns", "mean", "pmax", "round", "relevel", "interaction", "quantile", "seq", "c"],
    *["as.numeric", "scale", "center", "np.log", "age.clip", "ordered", "is.na", "range", "findInterval", "rank"],
    "",
]
EXPRESSIONS = st.recursive(
    st.sampled_from(WORDS),
    lambda inner: (
        st.builds("{}({})".format, st.sampled_from(CALLS), inner)
        | st.builds(
            "{} {} {}".format, inner, st.sampled_from([*"+++-*:/|,^", "||", "==", "%in%", "&", ">", "%%"]), inner
        )
    ),
    max_leaves=5,
)


@settings(max_examples=250)
@given(
    st.builds("y ~ treatment + {}".format, EXPRESSIONS)
    | st.builds("{} ~ {}".format, EXPRESSIONS, EXPRESSIONS)
    | st.builds("y ~ {}".format, st.text("()[]{}`'\"|~+-*:/^,.\\ 01aé\n\0", max_size=8))
)
def test_any_formula_gives_a_result_or_a_refusal(formula):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", sw.StepwedgeWarning)
        try:
            table = sw.fit(
                formula, DATA[["y", "treatment", "period", "cluster", "age", "sex"]][::4], engine="native"
            ).tidy()
        except sw.StepwedgeError:
            return
    assert np.isfinite(table.estimate).all()
