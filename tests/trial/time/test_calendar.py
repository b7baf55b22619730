import pickle
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stepwedge import StepwedgeError
from stepwedge.trial.time.calendar import read_calendar


def read(values, **options):
    return read_calendar(pd.Index(values), "period", **options)[0]


def dates(*texts):
    return list(pd.to_datetime(list(texts)))


CERTAIN = [
    ([1, 2, 10], [0, 1, 9], "1"),
    (["1", "2", "10"], [0, 1, 9], "1"),
    ([1, "2", 3.0], [0, 1, 2], "1"),
    ([0, 6, 12, 24], [0, 1, 2, 4], "6"),
    ([0, 6, 10], [0, 3, 5], "2"),
    ([-2, -1, 1], [0, 1, 3], "1"),
    ([0.25, 0.5, 1.0], [0, 1, 3], "0.25"),
    ([0.1, 0.2, 0.1 + 0.2, 0.5], [0, 1, 2, 4], "0.1"),
    ([1 / 3, 2 / 3, 1, 5 / 3], [0, 1, 2, 4], "0.3333333333"),
    ([2015, 2016, 2021], [0, 1, 6], "1"),
    ([2020.5, 2020.75, 2021], [0, 1, 2], "0.25"),
    ([Decimal(1), Decimal(2), Decimal(10)], [0, 1, 9], "1"),
    (["Month 2", "Month 3", "month 10"], [0, 1, 8], "1"),
    (["Month -1", "Month 0", "Month 2"], [0, 1, 3], "1"),
    (["P2", "P4", "P10"], [0, 1, 4], "2"),
    (["P-1", "P-2", "P-3"], [0, 1, 2], "1"),
    (["1st step", "2nd step", "4th step"], [0, 1, 3], "1"),
    (["1 month", "2 months", "4 months"], [0, 1, 3], "1"),
    (["Weeks 1-4", "Weeks 5-8", "Weeks 13-16"], [0, 1, 3], "4"),
    (["Year 1 Month 11", "Year 1 Month 12", "Year 2 Month 2"], [0, 1, 3], "1"),
    (["Y1Q4", "Y2Q1", "Y2Q2"], [0, 1, 2], "1"),
    (["Dec 2020", "January 2021", "Mar 2021"], [0, 1, 3], "1 month"),
    (["Dec-20", "Jan-21", "Feb-21"], [0, 1, 2], "1 month"),
    (["2020m12", "2021m1", "2021m3"], [0, 1, 3], "1 month"),
    (["2020-12", "2021-01", "2021-03"], [0, 1, 3], "1 month"),
    (["12/2020", "1/2021", "3/2021"], [0, 1, 3], "1 month"),
    (["11/20", "12/20", "01/21"], [0, 1, 2], "1 month"),
    (["2020.10", "2020.11", "2021.01"], [0, 1, 3], "1 month"),
    (["11.2020", "12.2020", "2.2021"], [0, 1, 3], "1 month"),
    ([11.202, 12.202, 2.2021], [0, 1, 3], "1 month"),
    ([2020.09, 2020.1, 2021.01], [0, 1, 4], "1 month"),
    (["2020.9", "2020.10", "2021.1"], [0, 1, 4], "1 month"),
    ([1.2, 2.2, 4.2], [0, 1, 3], "1"),
    (["4 Q 2020", "1 Q 2021", "3 Q 2021"], [0, 1, 3], "3 months"),
    (["52 WK 2021", "1 WK 2022", "3 WK 2022"], [0, 1, 3], "7 days"),
    (["2020h2", "2021h1", "2022h1"], [0, 1, 3], "6 months"),
    (dates("2020-12-16", "2020-12-23", "2021-01-01", "2021-01-15"), [0, 1, 2, 4], "1 week"),
    (dates("2020-12-23", "2020-12-30", "2021-01-01"), [0, 1, 2], "1 week"),
    ([202011, 202012, 202101], [0, 1, 2], "1 month"),
    ([20201130, 20201231, 20210228], [0, 1, 3], "1 month"),
    (["2015Q4", "2016Q1", "2016Q3"], [0, 1, 3], "3 months"),
    (["Q4 2015", "Q1 2016", "Q2 2016"], [0, 1, 2], "3 months"),
    (["2018-19", "2019-20", "2021-22"], [0, 1, 3], "12 months"),
    (["2020-W52", "2020-W53", "2021-W02"], [0, 1, 3], "7 days"),
    (["2020-12-28", "2021-01-04", "2021-01-18"], [0, 1, 3], "7 days"),
    (["28/12/2020", "04/01/2021", "11/01/2021"], [0, 1, 2], "7 days"),
    (["12/28/2020", "1/4/2021", "1/11/2021"], [0, 1, 2], "7 days"),
    (["01/11/2020", "01/12/2020", "01/01/2021"], [0, 1, 2], "1 month"),
    (["01/11/20", "01/12/20", "01/01/21"], [0, 1, 2], "1 month"),
    (["11/01/2020", "12/01/2020", "01/01/2021"], [0, 1, 2], "1 month"),
    (["01/02/2021", "01/03/2021", "01/05/2021"], [0, 1, 3], "1 month"),
    (["01dec2020", "1 January 2021", "Feb 1, 2021"], [0, 1, 2], "1 month"),
    (["Mar", "April", "Jun"], [0, 1, 3], "1 month"),
    (dates("2021-01-31", "2021-02-28", "2021-04-30"), [0, 1, 3], "1 month"),
    (dates("2021-01-30", "2021-02-28", "2021-03-30"), [0, 1, 2], "1 month"),
    (dates("2021-01-16", "2021-02-14", "2021-03-16"), [0, 1, 2], "1 month"),
    (dates("2021-01-04", "2021-02-01", "2021-03-01", "2021-04-05"), [0, 1, 2, 3], "1 month"),
    (dates("2021-01-04", "2021-02-01", "2021-03-01", "2021-03-29"), [0, 1, 2, 3], "28 days"),
    (list(pd.date_range("2021-03-21", periods=3, freq="W", tz="Europe/London")), [0, 1, 2], "7 days"),
    ([date(2020, 10, 1), date(2021, 1, 1), date(2021, 7, 1)], [0, 1, 3], "3 months"),
    (list(pd.period_range("2020Q4", periods=3, freq="Q")), [0, 1, 2], "3 months"),
    (list(pd.to_timedelta([0, 14, 42], unit="D")), [0, 1, 3], "14 days"),
]


@pytest.mark.parametrize(("values", "elapsed", "step"), CERTAIN, ids=[str(case[0][0]) for case in CERTAIN])
def test_order_and_spacing(values, elapsed, step):
    shuffle = np.roll(np.arange(len(values))[::-1], 1)
    calendar, index = read_calendar(pd.Index([values[place] for place in shuffle]), "period")
    assert (calendar.doubt, calendar.elapsed.tolist(), calendar.step) == (None, elapsed, step)
    assert index.tolist() == shuffle.tolist()
    assert pickle.loads(pickle.dumps(calendar)).locate(pd.Index(values), "start").tolist() == elapsed


@pytest.mark.parametrize(
    "values",
    [
        ["baseline", "autumn", "spring"],
        ["Baseline", "Month 1", "Month 2"],
        ["1.1", "1.2", "1.10"],
        ["04/03/2021", "03/04/2021"],
        ["Jan 15", "Nov 15", "Dec 15"],
        ["Nov", "Dec", "Jan"],
        ["Jan", "Apr", "Jul", "Oct"],
        ["Step 1 wave 1", "Step 1 wave 2", "Step 2 wave 1"],
        ["2020w51", "2020w52", "2021w1"],
        [20203, 20204, 20211],
        [2020.3, 2020.4, 2021.1],
        [2020.11, 2020.12, 2021.1, 2021.2],
        [202051, 202052, 202101],
        [202003, 202004, 202101, 202102],
        [44197, 44228, 44256],
        [1, 2, 3, 9999],
        dates("2021-01-03", "2021-01-20", "2021-03-11", "2021-03-12"),
    ],
    ids=str,
)
def test_doubt_comes_with_a_stable_guess_and_calendar_settles_it(values):
    calendar = read(values[::-1])
    assert list(calendar.labels) == values == list(read(values).labels)
    with pytest.raises(StepwedgeError, match=r"'period'.*decay.*calendar="):
        calendar.require_order("decay")
    settled = read(values, calendar=values[::-1])
    assert (list(settled.labels), settled.doubt) == (values[::-1], None)


@pytest.mark.parametrize(
    ("values", "linear", "is_text"),
    [
        ([0, 6, 18], [0, 6, 18], False),
        (["0", "6", "18"], [0, 6, 18], False),
        ([202012, 202101, 202103], [1, 2, 4], False),
        (["Month 6", "Month 12"], [1, 2], True),
        (["1.1", "1.10"], [1, 2], True),
        (dates("2021-01-01", "2021-02-01"), [1, 2], False),
    ],
)
def test_linear_time(values, linear, is_text):
    calendar = read(values)
    assert (calendar.linear.tolist(), calendar.is_text) == (linear, is_text)


def test_labels_and_texts():
    assert [type(label) for label in read([1.0, 2.0]).labels] == [int, int]
    assert read(np.float32([0.1, 0.2])).texts == ("0.1", "0.2")
    assert read(dates("2021-01-01", "2021-02-01")).texts == ("2021-01-01", "2021-02-01")
    calendar, index = read_calendar(pd.Index(["January 2021", "Feb 2021", "Jan 2021"]), "period")
    assert (calendar.texts, index.tolist()) == (("Jan 2021", "Feb 2021"), [0, 1, 0])


@pytest.mark.parametrize(
    ("values", "elapsed"),
    [
        (["spring", "autumn", "winter"], [0, 1, 2]),
        (["Month 1", "Month 2", "Month 4"], [0, 1, 3]),
        (["Nov", "Jan", "Feb"], [0, 2, 3]),
        ([11, 12, 1], [0, 1, 2]),
    ],
)
def test_an_ordered_categorical_keeps_its_order(values, elapsed):
    calendar = read(values, ordered=True)
    assert (list(calendar.labels), calendar.elapsed.tolist(), calendar.doubt) == (values, elapsed, None)
    assert calendar.linear.tolist() == [each + 1 for each in elapsed]


def test_the_users_calendar_is_matched_forgivingly():
    assert read([2, 4], calendar=["1", "2", "3", "4"]).elapsed.tolist() == [0, 2]
    assert read(["B", "d"], calendar=list("abcd")).locate(pd.Index(["A", "c"]), "start").tolist() == [-1, 1]
    months = pd.date_range("2020-12-01", periods=4, freq="MS")
    calendar = read(["Mar 2021", "Jan 2021"], calendar=months)
    assert (calendar.texts, calendar.elapsed.tolist(), calendar.step) == (("Jan 2021", "Mar 2021"), [0, 2], "1 month")
    assert calendar.locate(pd.Index(["Feb 2021", "May 2021"]), "start").tolist() == [1, 4]


@pytest.mark.parametrize(
    ("calendar", "message"),
    [([1, 2], "not in calendar=: 3"), ([1, 2, "2", 3], "twice"), ("123", "a list"), ([1, None, 3], "missing")],
)
def test_a_bad_calendar_is_refused(calendar, message):
    with pytest.raises(StepwedgeError, match=message):
        read([1, 3], calendar=calendar)


@pytest.mark.parametrize(
    ("values", "starts", "expected"),
    [
        ([6, 12, 24], [0, 18.0, 36, None], [-1, 2, 5, np.nan]),
        (["2015Q4", "2016Q1"], ["2016Q3", pd.Timestamp("2015-07-01")], [3, -1]),
        (["Month 1", "Month 2"], ["month 4", 3], [3, 2]),
        (dates("2021-01-31", "2021-02-28"), ["Apr 2021", "2021-03-31"], [3, 2]),
    ],
)
def test_locate(values, starts, expected):
    np.testing.assert_array_equal(read(values).locate(pd.Index(starts), "start"), expected)


@pytest.mark.parametrize(
    ("values", "start"),
    [([0, 6], 4), ([0, 6], np.inf), (["a", "b"], "c"), (["Jan 2021", "Feb 2021"], "2021-02-17"), ([202012, 202101], 2)],
)
def test_a_start_off_the_calendar_is_refused(values, start):
    with pytest.raises(StepwedgeError, match="Column 'start'"):
        read(values).locate(pd.Index([start]), "start")


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize(
    ("values", "index", "texts"),
    [
        (["2021-01-01", "2021-01-08", "44197", "44204.0"], [0, 1, 0, 1], ("2021-01-01", "2021-01-08")),
        (["Dec 2020", "Jan 2021", "44,197", 44228], [0, 1, 1, 2], ("Dec 2020", "Jan 2021", "2021-02-01")),
        ([*dates("2021-01-01", "2021-01-08"), 44211], [0, 1, 2], ("2021-01-01", "2021-01-08", "2021-01-15")),
        ([20210101, 20210108, 44204], [0, 1, 1], ("20210101", "20210108")),
    ],
)
def test_serial_numbers_among_dates_are_those_dates(values, index, texts, ordered):
    calendar, found = read_calendar(pd.Index(values, dtype=object), "period", ordered=ordered)
    assert (found.tolist(), calendar.texts, calendar.doubt) == (index, texts, None)


# Excel's 1904 system, Stata's days, Unix's seconds, and 4 January taken for 1 April.
@pytest.mark.parametrize("number", [42738, 22284, 1609718400, 44287])
def test_numbers_that_the_dates_do_not_confirm_are_refused(number):
    with pytest.raises(StepwedgeError, match=f"mixes dates.*{number}"):
        read(["2021-01-04", "2021-01-11", "2021-01-18", str(number)])


def test_a_start_may_be_the_serial_number_of_a_period():
    calendar = read(["2021-01-01", "2021-01-08", "2021-01-15"])
    assert calendar.locate(pd.Index(["44204", "2021-01-15"]), "start").tolist() == [1, 2]
    with pytest.raises(StepwedgeError, match="cannot be placed"):
        calendar.locate(pd.Index([22288]), "start")


def test_a_doubt_names_the_odd_label():
    assert "but for '0221-02-01'" in read(["2021-01-01", "0221-02-01", "2021-03-01"]).doubt


def test_limits():
    assert read(range(1000)).elapsed[-1] == 999
    with pytest.raises(StepwedgeError, match="1,001 periods"):
        read(range(1001))
    with pytest.raises(StepwedgeError, match="infinite"):
        read([1, np.inf])


LABELS = st.one_of(
    st.integers(),
    st.floats(-1e99, 1e99),
    st.dates(),
    st.text("0129-/. QWJanm#", min_size=1, max_size=10).map(str.strip).filter(bool),
)


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.one_of([st.lists(kind, min_size=1, max_size=6, unique=True) for kind in (LABELS, *LABELS.branches)]))
def test_any_labels_give_one_calendar_whatever_their_order(values):
    try:
        calendar, index = read_calendar(pd.Index(values, dtype=object), "period")
    except StepwedgeError as refusal:
        assert "mixes dates" in str(refusal)
        return
    other, backwards = read_calendar(pd.Index(values[::-1], dtype=object), "period")
    assert (calendar.texts, index.tolist()) == (other.texts, backwards[::-1].tolist())
    assert calendar.elapsed[0] == 0 and (np.diff(calendar.elapsed) > 0).all()
    assert len(set(calendar.texts)) == len(calendar.labels)
