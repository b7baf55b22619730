import pandas as pd
import pytest

from stepwedge import StepwedgeError, StepwedgeWarning


def table(cells, separator=";"):
    return f"id{separator}x\n" + "".join(f'{row}{separator}"{cell}"\n' for row, cell in enumerate(cells))


def values(column):
    return [None if pd.isna(value) else value for value in column]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["007", "7"], ["007", "7"]),
        (["-0", "0", "3"], [0, 0, 3]),
        (["-0.0", "0.0", "3.0"], [0, 0, 3]),
        (["1.1", "1.10", "2"], ["1.1", "1.10", "2"]),
        (["12345678901234567890", "12345678901234567891"], ["12345678901234567890", "12345678901234567891"]),
        (["1.2.10", "1.3.10"], ["1.2.10", "1.3.10"]),
        (["None", "Kit", "NA", "unknown"], ["None", "Kit", None, "unknown"]),
        (["None", "1"], ["None", "1"]),
        (["<5", "7"], ["<5", "7"]),
        (["Jan 2021", "2021-02"], ["Jan 2021", "2021-02"]),
        (["12", "12.0", "1e2"], [12, 12, 100]),
        (["1.1", "1.10", "1.01"], ["1.1", "1.10", "1.01"]),
        (["1,1", "1,10", "unknown"], ["1.1", "1.10", None]),
        (["1.5", "1.50", "-1.05"], [1.5, 1.5, -1.05]),
        (["11.2020", "1.2021"], ["11.2020", "1.2021"]),
        (["2020.09", "2020.10"], ["2020.09", "2020.10"]),
        (["1", "", ".", "n/a", "Missing", ".a", "#N/A"], [1, *[None] * 6]),
        (["1,234.5", "1,000"], [1234.5, 1000]),
        (["1.234,5", "1\u00a0000", "0,125"], [1234.5, 1000, 0.125]),
        (["TRUE", "false", ""], [True, False, None]),
        (["13/04/2021", "03/04/2021", ""], [pd.Timestamp(2021, 4, 13), pd.Timestamp(2021, 4, 3), None]),
        (["4/13/2021 1:30 PM", "3/4/2021"], [pd.Timestamp(2021, 4, 13, 13, 30), pd.Timestamp(2021, 3, 4)]),
        (["01jan2021", "Feb 3, 2021"], [pd.Timestamp(2021, 1, 1), pd.Timestamp(2021, 2, 3)]),
        (["Monday, 4 January 2021", "Tue 13/04/2021, 00:00"], [pd.Timestamp(2021, 1, 4), pd.Timestamp(2021, 4, 13)]),
        (["2021年1月4日", "2021. 04. 13."], [pd.Timestamp(2021, 1, 4), pd.Timestamp(2021, 4, 13)]),
        (["2021-02-28", "2021-02-30"], ["2021-02-28", "2021-02-30"]),
    ],
    ids=str,
)
def test_columns(read, cells, expected):
    assert values(read(table(cells)).x) == expected


@pytest.mark.parametrize(
    ("cell", "option", "answers"),
    [
        ("03/04/2021", "day_first", {True: pd.Timestamp(2021, 4, 3), False: pd.Timestamp(2021, 3, 4)}),
        ("1,234", "decimal", {".": 1234, ",": 1.234}),
        ("1.234", "decimal", {".": 1.234, ",": 1234}),
    ],
)
def test_an_ambiguous_value_names_its_option(read, cell, option, answers):
    with pytest.raises(StepwedgeError, match=f"'x' has '{cell}'.*{option}="):
        read(table([cell]))
    assert {choice: read(table([cell]), **{option: choice}).x[0] for choice in answers} == answers


def test_other_columns_settle_it(read):
    frame = read("a;b;c;d\n1.234;0,5;03/04/2021;25/12/2020\n")
    assert (frame.a[0], frame.c[0]) == (1234, pd.Timestamp(2021, 4, 3))
    assert read(table(["1.234"], ",")).x[0] == 1.234


def test_months_with_a_point_say_nothing_of_the_decimal_mark(read):
    assert read("month;cost;y\n11.2020;1.234;0,5\n").cost[0] == 1234


def test_an_option_that_contradicts_the_file_is_refused(read):
    with pytest.raises(StepwedgeError, match="day_first=False"):
        read(table(["13/04/2021"]), day_first=False)


def test_the_users_missing_values(read):
    assert values(read(table(["-99", "-99,0", "None", "2,5"]), missing=[-99, "None"]).x) == [None, None, None, 2.5]


@pytest.mark.parametrize(
    ("cells", "message", "expected"),
    [
        (["1", "#DIV/0!"], "#DIV/0! in 1 cell", [1, None]),
        (["1", "-"], "zero", [1, None]),
        (["ZA", "NA", "BW", "MZ"], "two-letter", ["ZA", "NA", "BW", "MZ"]),
        (
            ["1/12/2020", "1/1/2021", "1/2/2021"],
            "day_first=False",
            list(pd.date_range("2020-12", periods=3, freq="MS")),
        ),
        (["12/1/2020", "1/1/2021", "2/1/2021"], "day_first=True", list(pd.date_range("2020-12", periods=3, freq="MS"))),
        (["25/12/55"], "two-digit", [pd.Timestamp(2055, 12, 25)]),
        (["2021-03-04", "13/04/2021"], "exchanged", [pd.Timestamp(2021, 3, 4), pd.Timestamp(2021, 4, 13)]),
    ],
)
def test_a_judgement_is_made_aloud(read, cells, message, expected):
    with pytest.warns(StepwedgeWarning, match=message):
        assert values(read(table(cells)).x) == expected
