import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import stepwedge as sw
from tests.data import load

USUAL = "y ~ treatment + C(period)"
DATA = load("hospitals").assign(start=lambda d: d.period.where(d.treatment == 1).groupby(d.cluster).transform("min"))
FALLS = sw.datasets.load("falls")
TOTALS = DATA.groupby(["cluster", "period", "treatment"], as_index=False).agg(k=("event", "sum"), n=("event", "size"))


def warned(formula, data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sw.fit(formula, data, engine="native", **options)
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("term", "made", "mend"),
    [
        ("x", (DATA.period - DATA.start + 1).clip(lower=0), "time_on_treatment"),
        ("treatment:x", DATA.period - DATA.start, "time_on_treatment"),
        ("x", 1 * (DATA.period > DATA.start), "delayed"),
        ("x", np.where(DATA.period > DATA.start + 1, "late", "early"), "time_on_treatment"),
        ("pmax(period - x, 0)", DATA.start, "time_on_treatment"),
        ("x", DATA.treatment * DATA.period, "calendar_time"),
        ("x", DATA.treatment * DATA.age, "interaction"),
    ],
    ids=range(7),
)
def test_a_column_made_from_the_schedule(term, made, mend):
    assert mend in warned(f"{USUAL} + {term}", DATA.assign(x=made))


def test_ordinary_covariates_pass_in_silence():
    cells = DATA.groupby(["cluster", "period"]).age.transform("mean")
    assert warned(f"{USUAL} + age + sex + start + C(hospital) + C(grade) + x + smoker", DATA.assign(x=cells)) == ""
    assert warned("cbind(k, n - k) ~ treatment + C(period)", TOTALS) == ""
    assert warned(f"{USUAL} + offset(baseline)", DATA) == ""
    assert warned("log(cost) ~ treatment + C(period) + offset(log(days))", DATA) == ""
    logged = FALLS.assign(x=np.log(FALLS.bed_days))
    assert warned("falls ~ treatment + C(period) + offset(x)", logged, family="poisson") == ""


def test_offsets():
    formula = "falls ~ treatment + C(period) + offset({})"
    rng = np.random.default_rng(0)
    years = FALLS.assign(x=rng.uniform(1, 5, len(FALLS))).assign(falls=lambda d: rng.poisson(10 * d.x))
    assert "offset(log(x))" in warned(formula.format("x"), years, family="poisson")
    assert "poisson" in warned(formula.format("x"), FALLS.assign(x=np.log(FALLS.bed_days)))
    for options in ({"family": "negative_binomial"}, {"family": "poisson", "method": "gee"}):
        with pytest.raises(sw.StepwedgeError, match=r"log\(bed_days\)"):
            sw.fit(formula.format("bed_days"), FALLS, **options)
        with pytest.raises(sw.StepwedgeError, match="no rate"):
            sw.fit(formula.format("np.log(bed_days / 1000)"), FALLS, link="identity", **options)


def test_events_with_no_time_at_risk_are_refused():
    data = FALLS.assign(bed_days=FALLS.bed_days.mask(FALLS.index == 4, 0))
    with pytest.raises(sw.StepwedgeError, match="Row 5 has no time at risk"):
        sw.fit("falls ~ treatment + C(period) + offset(log(bed_days))", data, family="poisson")


def test_a_total_in_place_of_the_failures():
    rare = TOTALS.assign(k=TOTALS.k // 3)
    assert "cbind(k, seen - k)" in warned("cbind(k, seen) ~ treatment + period", rare.rename(columns={"n": "seen"}))
    assert warned("cbind(k, x) ~ treatment + period", rare.assign(x=rare.n - rare.k)) == ""
    assert (
        warned("cbind(k, failures) ~ treatment + period", rare.assign(failures=rare.n - rare.k).drop(columns="n")) == ""
    )


def test_numbers_used_as_categories():
    assert "looks like numbers" in warned(f"{USUAL} + grade", DATA.astype({"grade": "category"}))
    assert "measurement" in warned(f"{USUAL} + C(x)", DATA.assign(x=DATA.age / 2))


def test_labels_are_a_factor_only_where_that_makes_another_model():
    labelled = DATA.assign(treatment=np.where(DATA.treatment, "yes", "no"))
    for formula in ("y ~ 0 + treatment + C(period)", "y ~ treatment * sex + C(period)"):
        pd.testing.assert_series_equal(sw.fit(formula, labelled).params, sw.fit(formula, DATA).params)
    assert "columns of their own" in warned(f"{USUAL} + treatment:age", labelled)
    assert "lme4" in warned(f"{USUAL} + (1|cluster) + (0 + treatment|cluster)", labelled)
    mended = sw.fit("y ~ treatment + C(period) + I(treatment + 0):age", labelled)
    assert mended.effect().estimate[0] == approx(sw.fit(f"{USUAL} + treatment:age", DATA).effect().estimate[0])


@pytest.mark.parametrize("term", ["I(treatment * (period - start))", "ifelse(treatment == 1, period - start, 0)"])
def test_time_since_the_switch_worked_out_in_the_formula(term):
    assert "time_on_treatment" in warned(f"{USUAL} + {term}", DATA)
    assert not warned(f"{USUAL} + I(treatment * age)", DATA)


@pytest.mark.parametrize("name", ["admissions", "arrests", "mothers", "no_patients", "under5", "n_units"])
def test_a_total_whose_name_holds_a_word_for_failure(name):
    rare = TOTALS.assign(**{name: 3 * TOTALS.n})
    assert f"cbind(k, {name} - k)" in warned(f"cbind(k, {name}) ~ treatment + C(period)", rare)


@pytest.mark.parametrize("name", ["failures", "n_alive", "untested", "no_test", "nonEvents"])
def test_non_events_by_name(name):
    rare = TOTALS.assign(tested=TOTALS.k, **{name: 3 * TOTALS.n})
    assert not warned(f"cbind(tested, {name}) ~ treatment + C(period)", rare)


def test_a_constant_total():
    assert "cbind(event, 1 - event)" in warned("cbind(event, 1) ~ treatment + C(period)", DATA)


def test_an_outcome_whose_first_level_is_the_event():
    for outcome in ("factor(event, levels=c(1, 0))", "relevel(factor(event), '1')"):
        with pytest.raises(sw.StepwedgeError, match=r"R would model 0.*I\(event == 1\)"):
            sw.fit(f"{outcome} ~ treatment + C(period)", DATA, family="binomial")
    for levels, is_warned in ((["yes", "no"], True), (["no", "yes"], False)):
        data = DATA.assign(y=pd.Categorical(np.where(DATA.event, "yes", "no"), levels))
        assert ("R would model 'no'" in warned(USUAL, data, family="binomial")) == is_warned


@pytest.mark.parametrize(("offset", "words"), [("log10(bed_days)", "natural"), ("years", "offset(log(years))")])
def test_an_offset_on_another_scale(offset, words):
    data = FALLS.assign(years=FALLS.bed_days / FALLS.bed_days.max() / 10)
    assert words in warned(f"falls ~ treatment + C(period) + offset({offset})", data, family="poisson")


@pytest.mark.parametrize("bar", ["0 + I(age > 0)|cluster", "age:I(age > 0)|cluster", "factor(treatment)||cluster"])
def test_a_random_term_that_lme4_reads_otherwise(bar):
    assert "lme4" in warned(f"{USUAL} + ({bar})", DATA.assign(age=DATA.age - DATA.age.median()))


@pytest.mark.parametrize("term", ["I(period %% 100)", "I((period - 201903)^2)"])
def test_arithmetic_on_the_codes_of_periods(term):
    assert "not its codes" in warned(f"y ~ treatment + {term}", DATA.assign(period=DATA.period + 201900))


def test_one_number_spelt_as_two_levels():
    data = DATA.assign(dose=np.array(["0.5", "0.50", "1"])[np.arange(len(DATA)) % 3])
    assert "factor(dose + 0)" in warned(f"{USUAL} + C(dose)", data)
    assert sw.fit(f"{USUAL} + factor(dose + 0)", data).tidy().term.str.contains("dose").sum() == 1


def test_a_trend_made_by_hand_is_named_by_the_test_of_time():
    with pytest.warns(sw.StepwedgeWarning, match="leaves out square"):
        sw.fit("y ~ treatment + period + square", DATA.assign(square=DATA.period**2)).test("no_time_effect")


def test_a_plateau_from_the_start_is_checked_as_a_constant_effect():
    texts = (USUAL, "y ~ time_on_treatment(treatment, plateau=1) + C(period)")
    usual, plateau = (sw.fit(text, DATA).checks(all=True).set_index("check").p_value.exposure for text in texts)
    assert plateau == approx(usual, rel=1e-4)


@pytest.mark.parametrize(
    ("outcome", "options"),
    [("I(log(cost) - age)", {"exponentiate": True}), ("I(log10(cost) > 0)", {"marginal": "ratio"})],
)
def test_an_outcome_that_only_mentions_a_logarithm(outcome, options):
    data = DATA.assign(cost=np.exp(DATA.y - DATA.y.median()))
    made = data.assign(y=np.log(data.cost) - data.age if "age" in outcome else 1 * (data.cost > 1))
    found = sw.fit(f"{outcome} ~ treatment + C(period)", data).effect(**options).estimate[0]
    assert found == approx(sw.fit(USUAL, made).effect(**options).estimate[0], rel=1e-6)


GAPS = DATA.assign(a=DATA.age.where(np.arange(len(DATA)) % 7 != 3), g=np.array(list("uvw"))[np.arange(len(DATA)) % 3])


@pytest.mark.parametrize(
    ("term", "made"),
    [
        ("np.select([age > 60, event > 0], [1, age], 0)", np.select([GAPS.age > 60, GAPS.event > 0], [1, GAPS.age], 0)),
        ("np.max([age, 60 * event], axis=0)", np.maximum(GAPS.age, 60 * GAPS.event)),
        ("a.mask(a > 60, 0)", GAPS.a.mask(GAPS.a > 60, 0)),
        ("I(age - age.iloc[0])", GAPS.age - GAPS.age[0]),
        ("C(sex + g)", GAPS.sex + GAPS.g),
        ("scale(age)[, 1]", (GAPS.age - GAPS.age.mean()) / GAPS.age.std()),
        ("c(scale(age))", (GAPS.age - GAPS.age.mean()) / GAPS.age.std()),
    ],
    ids=range(7),
)
def test_idioms_of_python_and_r(term, made):
    found, expected = (sw.fit(f"{USUAL} + {each}", GAPS.assign(x=made)).tidy() for each in (term, "x"))
    assert found.estimate.tolist() == approx(expected.estimate.tolist(), rel=1e-6)


def test_backticks_stay_in_a_term_s_name():
    assert sw.fit(f"{USUAL} + I(`age`*2)", DATA).tidy().term.iloc[-1] == "I(`age` * 2)"


def test_what_cannot_be_predicted():
    assert sw.fit(f"{USUAL} + I(2 * a)", GAPS).predict(GAPS[:20]).isna().equals(GAPS.a[:20].isna())
    with pytest.raises(sw.StepwedgeError, match="whole column"):
        sw.fit(f"{USUAL} + a.ffill().fillna(0)", GAPS).predict(GAPS[:20])


@pytest.mark.parametrize("df", [10**400, np.float64(-1), len], ids=range(3))
def test_a_refused_value_is_not_shown_as_python_has_it(df):
    with pytest.raises(sw.StepwedgeError) as refusal:
        sw.fit(USUAL, DATA, df=df)
    assert "np." not in str(refusal.value) and "<" not in str(refusal.value)
