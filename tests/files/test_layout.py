import re

import pytest

from stepwedge import StepwedgeError, StepwedgeWarning

HEAD, BODY = "ward,period,y\n", "A,1,5\nB,2,6\nC,3,7\n"


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (HEAD + BODY + "Leeds, West,4,\n", r"4 fields in row 5.*skip_rows=\[5\]", {"skip_rows": [5]}),
        (HEAD + "D,4\n" + BODY, r"2 fields in row 2.*skip_rows=\[2\]", {"skip_rows": 2}),
        (HEAD + ",weeks,mmHg\n" + BODY, r"skip_rows=\[2\]", {"skip_rows": [2]}),
        (HEAD + "text,-,-\n" + BODY, r"skip_rows=\[2\]", {"skip_rows": [2]}),
        ("Where,When,What\n" + HEAD + BODY, "header=2", {"header": 2}),
        ("ward,2020,y\n" + BODY, "header=1", {"header": 1}),
    ],
)
def test_a_doubtful_row_is_refused_with_the_option_that_settles_it(read, content, message, options):
    with pytest.raises(StepwedgeError, match=message):
        read(content)
    assert read(content, **options).y.tolist() == [5, 6, 7]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (BODY, "No row of column names"),
        (HEAD, "no rows"),
        (HEAD + "A,1,5,5\nB,2,6,25\n", "4 fields in row 2"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(StepwedgeError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("rest", "message"),
    [("Total,,18\n", "row 5"), ("\nGrand total,6,18\n* provisional\n", "2 rows"), (HEAD, "come again")],
)
def test_rows_that_are_not_data_are_left_out_aloud(read, rest, message):
    with pytest.warns(StepwedgeWarning, match=message):
        assert read(HEAD + BODY + rest).y.tolist() == [5, 6, 7]


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        (",,18\n", "sum of the rows"),
        ("Subtotal,,18\nD,4,8\n", r"skip_rows=\[5\]"),
        ('"D,4,8\nE",5,9\n', "several lines"),
    ],
)
def test_rows_that_may_not_be_data_are_pointed_out(read, rest, message):
    with pytest.warns(StepwedgeWarning, match=message):
        assert len(read(HEAD + BODY + rest)) > 3


@pytest.mark.parametrize(
    "content",
    ['"","ward","y"\n"1","A",5\n"2","B",6\n', '"ward" "y"\n"1" "A" 5\n"2" "B" 6\n', ",ward,y\n0,A,5\n1,B,6\n"],
)
def test_row_names_do_not_shift_the_columns(read, content):
    frame = read(content)
    assert (list(frame), frame.y.tolist()) == (["column_1", "ward", "y"], [5, 6])


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("ward,y,y\n" + BODY, ["ward", "y (1)", "y (2)"]),
        ("y (1),y,y\n" + BODY, ["y (1)", "y (2)", "y (3)"]),
        ("ward,y,ward\nA,1,A\nB,2,B\n", ["ward", "y", "ward (2)"]),
    ],
)
def test_repeated_names_are_numbered(read, content, names):
    with pytest.warns(StepwedgeWarning, match="More than one column is named"):
        assert list(read(content)) == names


def test_every_row_to_skip_is_listed(read):
    content = HEAD + BODY * 9 + "D,4\n" * 12 + BODY
    with pytest.raises(StepwedgeError) as refusal:
        read(content)
    rows = re.search(r"skip_rows=\[(.*)\]", str(refusal.value))[1].split(", ")
    assert len(read(content, skip_rows=map(int, rows))) == 30


def test_a_table_of_words_keeps_its_first_row(read):
    assert read("Study\nward,arm,cured\nA,None,yes\nB,Kit,no\n").arm.tolist() == ["None", "Kit"]


def test_a_note_beside_the_data_does_not_move_the_header(read):
    assert read("ward,period,y,\nA,1,5,checked\nB,2,6,\nC,3,7,\n").y.tolist() == [5, 6, 7]
