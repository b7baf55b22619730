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
