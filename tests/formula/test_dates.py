"""A date in a formula is checked against the same model with a column of days that pandas has worked out."""

import warnings

import numpy as np
import pandas as pd
import pytest

import stepwedge as sw
from stepwedge.formula.dates import days_per_period, is_date
from stepwedge.formula.loading import load_trial
from stepwedge.formula.matrix import Matrix


def visits(seed=0, length=30.4375, periods=6, rows=600, timed=False):
    rng = np.random.default_rng(seed)
    cluster, days = rng.integers(10, size=rows), rng.uniform(0, length * periods, rows)
    days = np.round(days * 1440) / 1440 if timed else np.floor(days)
    first, switch = pd.Timestamp("2021-01-01"), np.ceil(length * (1 + cluster % (periods - 1)))
    data = pd.DataFrame({"cluster": cluster, "period": days // length + 1, "treatment": 1 * (days >= switch)})
    data["date"] = (first + pd.to_timedelta(days, "D")).round("min")
    data["go_live"], data["days"] = first + pd.to_timedelta(switch, "D"), days - np.floor(days.min())
    data["birth"] = first - pd.to_timedelta(rng.integers(7000, 30000, rows), "D")
    data["age"] = (data.date - data.birth) / pd.Timedelta(days=1)
    data["y"] = data.treatment + np.sin(days / length) + rng.normal(size=10)[cluster] + rng.normal(size=rows)
    return data


DATA = visits()
TYPED = {
    "datetime": DATA.date,
    "objects": DATA.date.dt.date,
    "zoned": DATA.date.dt.tz_localize("Europe/London"),
    "iso": DATA.date.dt.strftime("%Y-%m-%d"),
    "day first": DATA.date.dt.strftime("%d/%m/%Y"),
    "worded": DATA.date.dt.strftime("%b %d, %Y"),
}


def fitted(terms, data=DATA, **arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return sw.fit(f"y ~ treatment + {terms}", data, model="independence", **arguments)


def plain(terms, data=DATA):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return sw.fit(f"y ~ treatment + {terms}", data, model="independence")


@pytest.mark.parametrize("typed", TYPED)
@pytest.mark.parametrize("period", ["period", "date"])
def test_a_spline_in_the_date_is_one_in_days_however_it_is_typed(typed, period):
    data = DATA.assign(date=TYPED[typed])
    fit = fitted("bs(date, df=4)", data, period=period)
    np.testing.assert_allclose(fit.tidy().estimate, plain("bs(days, df=4)").tidy().estimate)
    early = data[DATA.date.dt.day <= 12].head(5)  # as text, these alone would be ambiguous
    np.testing.assert_allclose(fit.predict(early), fit.predict()[early.index])


@pytest.mark.parametrize(
    ("terms", "same"),
    [
        ("date", "days"),
        ("I(date)", "days"),
        ("as.numeric(as.Date(date))", "days"),
        ("poly(date, 2)", "poly(days, 2)"),
        ("center(date)", "center(days)"),
        ("I(date > '2021-03-04')", "I(days > 62)"),
        ("I(date == min(date))", "I(days == 0)"),
        ("pmax(date - as.Date('2021-02-01'), 0)", "pmax(days - 31, 0)"),
        ("ns(date, knots=as.Date(c('2021-02-01', '2021-04-01')))", "ns(days, knots=c(31, 90))"),
        ("date + I(date - birth)", "days + age"),
    ],
)
def test_dates_count_days_since_the_first(terms, same):
    assert DATA.date.min() == pd.Timestamp("2021-01-01")
    np.testing.assert_allclose(fitted(terms).tidy().estimate, plain(same).tidy().estimate)


@pytest.mark.parametrize("term", ["birth", "go_live", "I(date - birth)"])
def test_other_dates_are_not_time(term):
    with pytest.warns(sw.StepwedgeWarning, match="no term in 'period'"):
        fit = sw.fit(f"y ~ treatment + {term}", DATA, model="independence")
    assert "not adjusted for" in str(fit)


def test_time_effects_are_at_median_dates_and_the_test_is_of_the_whole_curve():
    fit = fitted("date + I(date - birth)")
    medians = DATA.groupby("period").days.quantile(0.5, interpolation="lower").to_numpy()
    slope = fit.tidy().set_index("term").estimate["date"]
    np.testing.assert_allclose(fit.time_effects().estimate, slope * (medians[1:] - medians[0]))
    assert "a straight line in date" in str(fit)
    curve = fitted("bs(date, df=8)")
    assert curve.test("no_time_effect").df_num[0] == 8
    assert "one effect for each period" not in str(curve)


@pytest.mark.parametrize(("rows", "timed"), [(300, False), (300, True), (1500, True)])
def test_visits_over_years_can_be_the_period(timed, rows):
    data = visits(1, 365.25, 5, rows, timed)
    fit = fitted("ns(date, df=3) + I(date - birth)", data.drop(columns="period"), period="date")
    np.testing.assert_allclose(fit.tidy().estimate, plain("ns(days, df=3) + age", data).tidy().estimate)
    np.testing.assert_allclose(fit.predict(data[:4]), fit.predict()[:4])
    assert f"10 clusters; {data.date.dt.date.nunique():,} days with rows" in str(fit)


def test_a_day_with_no_rows_is_predicted_unless_days_have_effects():
    data = visits(1, 365.25, 3, 300)
    day = min(set(range(1000)) - set(data.days))
    new = data[:1].assign(date=str(data.date.min() + pd.Timedelta(days=day + 0.5)), days=day + 0.5)
    fit = fitted("ns(date, df=3)", data, period="date", start="go_live")
    np.testing.assert_allclose(fit.predict(new), plain("ns(days, df=3)", data).predict(new))
    with pytest.raises(sw.StepwedgeError, match="not a date within the trial"):
        fit.predict(new.assign(date="2031-01-01"))
    formula = "y ~ time_on_treatment(treatment, 'linear') + date"
    by_exposure = sw.fit(formula, data, period="date", start="go_live", model="independence")
    since = ((data.date - data.go_live).dt.days + 1) * data.treatment
    columns = np.column_stack([np.ones(300), data.treatment, since, data.days])
    np.testing.assert_allclose(by_exposure.predict(), columns @ np.linalg.lstsq(columns, data.y, rcond=None)[0])
    with pytest.raises(sw.StepwedgeError, match="a day with no rows"):
        by_exposure.predict(new)


def test_a_mistyped_year_is_flagged():
    data = DATA.assign(date=DATA.date.mask(DATA.index == 3, "2012-03-04"))
    for period in ("period", "date"):
        with pytest.warns(sw.StepwedgeWarning, match="2012-03-04 in 1 row"):
            sw.fit("y ~ treatment + date", data, period=period, model="independence")


def test_a_dated_period_counts_periods_except_beside_another_date():
    data = DATA.assign(month=pd.to_datetime({"year": 2021, "month": DATA.period, "day": 1}))
    data["age"] = (data.month - data.birth).dt.days
    fit = fitted("month + I(month - birth)", data, period="month")
    np.testing.assert_allclose(fit.tidy().estimate, plain("period + age", data).tidy().estimate)


def test_text_on_its_own_stays_categories_but_not_before_a_bar():
    data = DATA.assign(date=TYPED["iso"])
    with pytest.warns(sw.StepwedgeWarning, match=r"as.Date\(date\) for a slope"):
        assert len(sw.fit("y ~ treatment + date", data, model="independence").tidy()) == data.date.nunique() + 1
    formula, trial = load_trial("y ~ treatment + (0 + date|cluster)", data, {})
    built = Matrix.of(formula.bars[0].terms, trial, random=True).build(trial.rows)
    np.testing.assert_array_equal(built.piece()[:, 0], DATA.days)


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        (TYPED["iso"].mask(DATA.index == 7, "2021-02-30"), "'2021-02-30', which cannot be read"),
        (DATA.period.map("0{:.0f}/02/2021".format), "day or the month first"),
        (TYPED["day first"].mask(DATA.index == 7, "02/27/2021"), "month first in '02/27/2021'"),
    ],
)
def test_dates_in_doubt_are_refused_by_name(dates, message):
    with pytest.raises(sw.StepwedgeError, match=message):
        sw.fit("y ~ treatment + poly(date, 2)", DATA.assign(date=dates))


@pytest.mark.parametrize("length", [7, 28, 30.4375, 91.3125, 45])
def test_the_length_of_a_period(length):
    formula, trial = load_trial("y ~ treatment + date + age", visits(2, length, rows=2000), {})
    date, age = (term[0] for term in formula.terms[-2:])
    assert is_date(date, trial) and not is_date(age, trial)
    assert days_per_period(date, trial) == pytest.approx(length, abs=0.3 if length == 45 else 0)
