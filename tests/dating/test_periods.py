"""Expected values come from walking through the calendar a day at a time, and from R's survSplit."""

import io
import warnings
from collections import Counter
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest

import stepwedge as sw
from stepwedge.present.report.methods import methods_paragraph
from stepwedge.present.wording import notes
from tests.data import load

HOSPITALS = load("hospitals")
RAW = HOSPITALS.drop(columns=["period", "treatment"])
FORMULA = "y ~ treatment + C(period)"
DAY = pd.Timedelta(days=1)


def quietly(data, **arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sw.StepwedgeWarning)
        return sw.periods(data, **arguments)


def saved(table):
    return pd.read_csv(io.StringIO(table.to_csv(index=False)))


@pytest.mark.parametrize(
    "typed",
    [
        lambda dates: dates,
        lambda dates: dates.dt.date,
        lambda dates: dates.dt.date.astype("date32[pyarrow]") if find_spec("pyarrow") else dates,
        lambda dates: dates.dt.strftime("%d/%m/%Y"),
        lambda dates: dates.dt.strftime("%m/%d/%Y 00:00"),
        lambda dates: dates.dt.strftime("%d%b%Y").astype("category"),
        lambda dates: dates.dt.tz_localize("Pacific/Auckland"),
    ],
)
def test_months_are_the_trials_own_however_dates_are_typed(typed):
    data = RAW.assign(**{name: typed(pd.to_datetime(RAW[name])) for name in ("date", "go_live")})
    made = sw.periods(data, "date", length="month", start="go_live")
    pd.testing.assert_frame_equal(made[["period", "treatment"]], HOSPITALS[["period", "treatment"]])
    assert "period" not in data


@pytest.mark.parametrize(
    ("length", "origin", "begins"),
    [
        ("week", None, ["2020-02-10", "2020-02-24", "2020-03-30"]),
        ("quarter", None, ["2020-01-01", "2020-01-01", "2020-01-01"]),
        ("2 months", None, ["2020-02-01", "2020-02-01", "2020-02-01"]),
        (10, None, ["2020-02-13", "2020-02-23", "2020-03-24"]),
        ("month", "2020-01-31", ["2020-01-31", "2020-02-29", "2020-02-29"]),
    ],
)
def test_where_periods_begin(length, origin, begins):
    data = pd.DataFrame({"date": ["2020-02-13", "2020-02-29", "2020-03-30 23:59:59"]})
    assert sw.periods(data, length=length, origin=origin).period_begins.astype(str).tolist() == begins


@pytest.mark.parametrize("seed", range(6))
def test_pieces_add_up_to_the_days_counted_one_by_one(seed):
    rng, zero = np.random.default_rng(seed), pd.Timestamp("2020-01-01")
    entry, cluster = rng.integers(-20, 150, 60), rng.integers(4, size=60)
    stay, start, window = rng.integers(1, 70, 60), np.append(rng.integers(0, 120, 3), np.nan), seed * 4
    data = pd.DataFrame({"cluster": cluster, "died": rng.integers(2, size=60)})
    for name, days in {"date": entry, "left": entry + stay, "go": start[cluster]}.items():
        data[name] = zero + pd.to_timedelta(days, "D")
    length = ("month", 11)[seed % 2]
    limits = {"origin": "2020-01-01", "end": "2020-05-20"}
    made = quietly(data, length=length, start="go", transition=window, until="left", event="died", **limits)

    def cell(row, day):
        if not 0 <= day <= 140:
            return row + 1, 0, "outside"
        since = day - start[cluster[row]]
        period = (zero + day * DAY).month if length == "month" else day // 11 + 1
        return row + 1, period, 1 if since >= window else "transition" if since >= 0 else 0

    days = Counter(cell(row, day) for row in range(60) for day in range(entry[row], entry[row] + stay[row]))
    deaths = {cell(row, entry[row] + stay[row] - 1) for row in np.flatnonzero(data.died)}
    keys = list(
        zip(
            made.source_row, made.period.fillna(0), made.treatment.astype(object).mask(made.outside_calendar, "outside")
        )
    )
    assert dict(zip(keys, made.days_at_risk)) == days and len(keys) == len(days)
    assert {key for key, died in zip(keys, made.died) if died} == deaths
    np.testing.assert_array_equal(made.exit_day, made.groupby("source_row").days_at_risk.cumsum())
    np.testing.assert_array_equal(made.exit_day - made.entry_day, (made.left - made.date).dt.days)


def test_a_rate_model_on_split_follow_up_is_rs():
    """From split.R."""
    made = saved(quietly(RAW, start="go_live", until="days", event="died", end="2022-06-30"))
    fit = sw.fit(
        "died ~ treatment + C(period) + offset(log(days_at_risk))", made, family="poisson", model="independence"
    )
    assert (len(fit.predict()), fit.effect().estimate[0]) == (2429, pytest.approx(0.1320466647, abs=1e-6))


@pytest.mark.parametrize("store", [lambda table: table, saved])
def test_transition_and_rows_outside_are_left_out_and_counted(store):
    with pytest.warns(sw.StepwedgeWarning, match="rows after its end"):
        made = store(sw.periods(RAW, start="go_live", transition=10, end="2022-04-30"))
    since = (pd.to_datetime(RAW.date) - pd.to_datetime(RAW.go_live)).dt.days
    late = HOSPITALS.period == 5
    training = since.between(0, 9) & ~late
    fit = sw.fit(FORMULA, made, engine="native")
    same = sw.fit(FORMULA, HOSPITALS[~late & ~training], engine="native")
    pd.testing.assert_frame_equal(fit.tidy(), same.tidy())
    notes = [
        f"Left out {late.sum()} rows outside the trial's calendar.",
        f"Left out {training.sum()} rows in transition.",
    ]
    assert sw.describe(made).notes()[:2] == notes
    assert all(note in str(fit) for note in notes)


def test_a_start_inside_a_period_goes_by_the_day_and_is_reported():
    data = RAW.assign(go_live=pd.to_datetime(RAW.go_live) + 14 * DAY)
    with pytest.warns(sw.StepwedgeWarning, match="falls inside a period.*origin='2021-12-15'"):
        made = sw.periods(data, start="go_live")
    np.testing.assert_array_equal(made.treatment, pd.to_datetime(data.date) >= data.go_live)
    assert "switches within a period" in " ".join(sw.describe(made, start="treatment_start").notes())
    sw.periods(data, start="go_live", origin="2021-12-15")


def test_a_cluster_that_never_starts_and_a_start_given_once():
    data = RAW.assign(go_live=RAW.go_live.mask((RAW.cluster == 2) | RAW.cluster.duplicated()))
    with pytest.warns(sw.StepwedgeWarning, match="for cluster 2: taken never to start"):
        made = sw.periods(data, start="go_live")
    np.testing.assert_array_equal(made.treatment, HOSPITALS.treatment * (RAW.cluster != 2))


def test_the_first_treated_period_shows_a_switch_that_gaps_hide():
    gap = (HOSPITALS.cluster == 1) & (HOSPITALS.period == 2)
    made = sw.periods(RAW[~gap], start="go_live")
    first = HOSPITALS.period.where(HOSPITALS.treatment == 1).groupby(HOSPITALS.cluster).transform("min")
    np.testing.assert_array_equal(made.treatment_start, first[~gap])


def test_several_interventions_and_a_column_that_is_replaced():
    data = HOSPITALS.assign(second="2022-05-01", period=1)
    with pytest.warns(sw.StepwedgeWarning, match="column 'period'. It was replaced"):
        made = sw.periods(data, start={"treatment": "go_live", "audit": "second"})
    np.testing.assert_array_equal(made.audit, HOSPITALS.period >= 5)


def test_wards_numbered_afresh_in_each_hospital():
    data = RAW.assign(ward=RAW.groupby("hospital").cluster.rank(method="dense")).drop(columns="cluster")
    made = sw.periods(data, start="go_live", cluster=["hospital", "ward"])
    np.testing.assert_array_equal(made.treatment, HOSPITALS.treatment)


def test_follow_up_of_no_length():
    data = pd.DataFrame({"date": ["2022-01-31"], "left": "2022-01-31", "died": "yes"})
    with pytest.warns(sw.StepwedgeWarning, match="same_day=0.5"):
        assert sw.periods(data, until="left", event="died").days_at_risk.tolist() == [0]
    made = sw.periods(data, until="left", event="died", same_day=0.5)
    assert made[["period", "days_at_risk", "died"]].to_numpy().tolist() == [[1, 0.5, 1]]


def changed(name, value):
    return RAW.assign(**{name: RAW[name].mask(RAW.index == 4, value)})


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        (changed("go_live", "2022-03-01"), {"start": "go_live"}, "cluster 1, such as 2022-02-01 and 2022-03-01"),
        (changed("date", "2022-02-30"), {}, "'date' has '2022-02-30', which cannot be read"),
        (changed("go_live", "never"), {"start": "go_live"}, "'go_live' has 'never'"),
        (RAW.assign(date="03/04/2022"), {}, "'03/04/2022', which may have the day or the month first"),
        (RAW.assign(date=44600), {}, "'date' has numbers"),
        (RAW.assign(left="2022-01-15"), {"until": "left"}, "exit is before the entry.*row 1: 2022-01-15, against"),
        (changed("days", -1), {"until": "days"}, "exit is before the entry.*row 5"),
        (changed("days", 44600), {"until": "days"}, "too large for a number of days"),
        (RAW, {"until": "days", "event": "grade"}, "0/1 or yes/no, and 'grade'"),
        (changed("date", "1922-01-01"), {}, "limit is 1,000.*1922-01-01"),
        (RAW, {"event": "died"}, "event= goes with until="),
        (RAW, {"transition": 7}, "transition= goes with start="),
        (RAW, {"start": "go_live", "transition": -1}, "number of days"),
        (RAW, {"start": "date"}, "both date= and start="),
        (RAW, {"length": "fortnightly"}, "length='fortnightly'"),
        (RAW, {"origin": "spring"}, "origin='spring' is not a date"),
        (RAW, {"origin": "2023-01-01"}, "no row is within"),
        (RAW.assign(period=RAW.date), {"date": "period"}, "would be replaced"),
    ],
)
def test_refusals(data, arguments, message):
    with pytest.raises(sw.StepwedgeError, match=message):
        quietly(data, **arguments)


@pytest.mark.parametrize(("days", "count"), [(28, 2520), (30, 70)])
def test_a_window_that_ends_as_a_period_does_keeps_the_sequences(days, count):
    data = sw.simulate(sw.Design.stepped([2] * 4), effect=0, n=15, sd=1, icc=0.05, length="month", seed=1)
    made = quietly(data.drop(columns=["period", "treatment"]), start="go_live", transition=days)
    assert made.treatment_start.tolist() == (data.go_live + days * DAY).dt.month.tolist()
    test = sw.fit(FORMULA, made, start="treatment_start").permutation_test(statistic="score")
    assert test.tidy().n_permutations[0] == count  # 8! / 2⁴; or 8! / 4!², as transitions end in March or in May
    if days == 30:
        with pytest.warns(sw.StepwedgeWarning, match="start in 4 different periods, but their transitions end in 2"):
            sw.periods(data.drop(columns=["period", "treatment"]), start="go_live", transition=days)


def test_an_exit_with_no_time_of_day_is_not_before_that_days_entry():
    data = pd.DataFrame({"date": ["2022-02-01 14:00", "2022-03-01 06:00"], "left": ["2022-02-01", "2022-03-03"]})
    assert quietly(data, until="left", same_day=0.5).days_at_risk.tolist() == [0.5, 1.75]


def test_text_dates_are_not_compared_alphabetically():
    data = HOSPITALS.assign(date=pd.to_datetime(HOSPITALS.date).dt.strftime("%d/%m/%Y"))
    with pytest.raises(sw.StepwedgeError, match=r"as.Date\(date\)"):
        sw.fit('y ~ treatment + I(date >= "2022-03-15")', data)
    fit = sw.fit('y ~ treatment + I(as.Date(date) >= "2022-03-15")', data)
    expected = sw.fit("y ~ treatment + late", data.assign(late=HOSPITALS.date >= "2022-03-15"))
    assert fit.llf == pytest.approx(expected.llf)


def test_the_methods_count_rows_in_transition_that_have_no_outcome():
    made = quietly(RAW.assign(y=RAW.y.mask(RAW.index % 4 == 0)), start="go_live", transition=7)
    paragraph = methods_paragraph(sw.fit(FORMULA, made)._analysis, 0.95)
    assert f"We excluded {(made.treatment == 'transition').sum()} rows of data from transition" in paragraph


def test_split_follow_up_is_not_called_overdispersed():
    days = np.random.default_rng(0).exponential(60, len(RAW))
    data = RAW.assign(days=np.ceil(np.minimum(days, 45)), died=days < 45)
    made = quietly(data, start="go_live", until="days", event="died", end="2022-05-31")
    fit = sw.fit("died ~ treatment + C(period) + offset(log(days_at_risk))", made, family="poisson")
    assert fit.glance().dispersion[0] > 1.5
    assert "overdispersed" not in " ".join(notes(fit._analysis))
