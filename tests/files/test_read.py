import io
import tempfile
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stepwedge as sw

TEXT = "ward,month,y\nA,2021-01-01,1.5\nB,2021-02-01,2\n"
SAMPLES = Path(__file__).parent / "samples"


@pytest.mark.parametrize(
    "options",
    [
        {"encoding": "klingon"},
        {"encoding": "hex"},
        {"separator": ";;"},
        {"decimal": ";"},
        {"day_first": "yes"},
        {"header": 0},
        {"header": 9},
        {"skip_rows": ["a"]},
        {"sheet": "data"},
        {"missing": [[1, 2]]},
    ],
    ids=str,
)
def test_a_bad_option_is_named(read, options):
    with pytest.raises(sw.StepwedgeError, match=f"{next(iter(options))}="):
        read(TEXT, **options)


def test_paths(tmp_path):
    (tmp_path / "trial.csv").write_text(TEXT)
    for path, message in [(tmp_path / "trail.csv", "Did you mean 'trial.csv'"), (tmp_path, "opened"), (3, "path")]:
        with pytest.raises(sw.StepwedgeError, match=message):
            sw.read(path)


@pytest.mark.parametrize("start", [b"\xd0\xcf\x11\xe0", b"PK\3\4", b"\x1f\x8b", b"<stata_dta>", b"RDX3\n", b"PAR1"])
def test_a_damaged_file_is_refused_in_our_own_words(read, start):
    with pytest.raises(
        sw.StepwedgeError, match=r": It begins like [\w ]+, so it may be damaged or cut short\. [\w ]+\.$"
    ):
        read(start + bytes(600))


def read_bytes(content):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "trial").write_bytes(content)
        return sw.read(Path(folder, "trial"))


def whole_files():
    frame = pd.read_csv(io.StringIO(TEXT))
    frame.to_excel(book := io.BytesIO())
    samples = [path.read_bytes() for path in (SAMPLES / "trial.dta", SAMPLES / "trial.rds")]
    return [TEXT.encode(), book.getvalue(), frame.to_parquet(), *samples]


@st.composite
def damaged(draw, files):
    content = bytearray(files[draw(st.integers(0, len(files) - 1))])
    for place, byte in draw(st.lists(st.tuples(st.integers(0, len(content) - 1), st.integers(0, 255)), max_size=3)):
        content[place] = byte
    return bytes(content[: draw(st.none() | st.integers(0, len(content)))])


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.binary() | damaged(whole_files()))
def test_any_bytes_give_a_frame_or_a_refusal(content):
    with suppress(sw.StepwedgeError):
        frame = read_bytes(content)
        assert len(frame) and frame.columns.is_unique


@settings(derandomize=True, max_examples=4, deadline=None)  # each starts a process
@given(damaged([(SAMPLES / name).read_bytes() for name in ("trial.sav", "trial.xpt")]))
def test_damaged_spss_and_sas_files_give_a_frame_or_a_refusal(content):
    with suppress(sw.StepwedgeError):
        assert len(read_bytes(content))


CELLS = st.sampled_from(["", "a", "b c", "1", "1,5", "1.234", "007", "NA", "-", "inf", "Total", '"', "3/4/21", "1e999"])


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.lists(st.lists(CELLS, min_size=2, max_size=3), max_size=5), st.sampled_from(",;\t "), st.booleans())
def test_untidy_text_gives_a_frame_or_a_reason(rows, separator, named):
    rows = [["ward", "period", "y"]] * named + rows
    try:
        assert len(read_bytes("\n".join(map(separator.join, rows)).encode())) < len(rows)
    except sw.StepwedgeError as error:
        assert "begins like" not in str(error)


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=8), st.sampled_from([",.", ";,", "\t,", "|."]))
def test_numbers_come_back_exactly(numbers, marks):
    frame = pd.DataFrame({"ward": "A", "half": 0.5, "y": numbers})
    assert read_bytes(frame.to_csv(sep=marks[0], decimal=marks[1], index=False).encode()).y.tolist() == numbers
