import gzip

import pandas as pd
import pytest

from stepwedge import StepwedgeError, StepwedgeWarning

CLEAN = "ward,period,y\nZürich,1,1.5\nLeeds,2,-2.25\nLeeds,3,\n"
EXPECTED = pd.DataFrame({"ward": ["Zürich", "Leeds", "Leeds"], "period": [1, 2, 3], "y": [1.5, -2.25, None]})
SAVED = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf16 tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16 unmarked": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode()),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "continental": CLEAN.replace(",", ";").replace(".", ","),
    "declared": "sep=:\n" + CLEAN.replace(",", ":"),
    "padded": CLEAN.replace(",", " , "),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "title": "Ward study; final\nExported,2021-03-04\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\nLeeds,2", "\n  \n,,\nLeeds,2") + ",,\n\n",
    "decomposed": CLEAN.replace("ü", "u\u0308").replace("-", "\u2212"),
    "aligned": "ward    period  y\nZürich  1  1.5 \n Leeds  2  -2.25\nLeeds   3  NA\n",
    "fenced": f"```csv\n{CLEAN}```\n",
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_however_it_was_saved(read, content):
    pd.testing.assert_frame_equal(read(content), EXPECTED)


@pytest.mark.parametrize(
    ("encoding", "wards"),
    [
        ("cp1252", ["Zürich", "São Paulo"]),
        ("cp1251", ["Городская больница", "Районная поликлиника"]),
        ("gb18030", ["北京市人民医院", "上海市第一妇幼保健院"]),
        ("cp932", ["東京中央病院", "さくらクリニック"]),
    ],
)
def test_a_code_page_is_guessed_aloud(read, encoding, wards):
    content = f"ward,y\n{wards[0]},1\n{wards[1]},2\n".encode(encoding)
    with pytest.warns(StepwedgeWarning, match="encoding="):
        assert read(content).ward.tolist() == wards
    assert read(content, encoding=encoding).ward.tolist() == wards


def test_commas_within_quotation_marks_do_not_separate(read):
    assert read('ward y\n"Leeds, West" 1\n"York, East" 2\n"Hull, Old" 3\n').y.tolist() == [1, 2, 3]


def test_a_stray_byte_does_not_split_a_label(read):
    with pytest.warns(StepwedgeWarning, match="UTF-8 with some cp1252"):
        frame = read("ward,y\nZürich,1\nZürich,2\n".encode() + "Zürich,3\n".encode("cp1252"))
    assert set(frame.ward) == {"Zürich"}


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("y\n1\n2\n", {}, "separator="),
        ('ward,y\n"Leeds,1\nYork,2\n', {}, "quotation mark"),
        ('[{"a": 1, "b": 2},\n{"a": 1, "b": 2}]', {}, "not a table"),
        (CLEAN, {"encoding": "ascii"}, "not valid ascii"),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(StepwedgeError, match=message):
        read(content, **options)
