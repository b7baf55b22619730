import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import pandas as pd
import pyarrow
import pytest

from stepwedge import StepwedgeError
from stepwedge.files import sizes
from tests.benchmarks import large_files

TEXT = b"ward,y\nA,1\nB,2\n"


def zipped(files):
    with zipfile.ZipFile(saved := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return saved.getvalue()


def tarred(files, form=tarfile.PAX_FORMAT):
    with tarfile.open(fileobj=(saved := io.BytesIO()), mode="w", format=form) as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return saved.getvalue()


def workbook():
    pd.read_csv(io.BytesIO(TEXT)).to_excel(saved := io.BytesIO(), index=False)
    return saved.getvalue()


PACKED = {
    "gzip": gzip.compress(TEXT),
    "bzip2": bz2.compress(TEXT),
    "xz": lzma.compress(TEXT),
    "zstd": pyarrow.compress(TEXT, "zstd", asbytes=True),
    "zip": zipped({"trial.csv": TEXT}),
    "zip from a Mac": zipped({"a/": b"", "a/trial.csv": TEXT, "a/.DS_Store": b"1", "__MACOSX/a/._trial.csv": b"1"}),
    "zip with notes": zipped({"README.txt": b"Notes", "protocol.pdf": b"%PDF", "trial.txt": TEXT}),
    "zipped workbook": zipped({"trial.xlsx": workbook()}),
    "tar": tarred({"./trial.csv": TEXT}),
    "GNU's tar, compressed": gzip.compress(tarred({"trial.csv.gz": gzip.compress(TEXT)}, tarfile.GNU_FORMAT)),
}


@pytest.mark.parametrize("content", PACKED.values(), ids=PACKED)
def test_however_it_was_packed(read, content):
    assert read(content).to_dict("list") == {"ward": ["A", "B"], "y": [1, 2]}


@pytest.mark.parametrize("content", PACKED.values(), ids=PACKED)
def test_the_size_limit(read, monkeypatch, content):
    monkeypatch.setattr(sizes, "MAX_UNPACKED", 10)
    monkeypatch.setattr(sizes, "MAX_TEXT", 10)
    with pytest.raises(StepwedgeError, match="unpacks to over"):
        read(content)


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        lambda text: lzma.compress(text, preset=0),
        lambda text: pyarrow.compress(text, "zstd", asbytes=True),
        lambda text: zipped({"trial.csv": text}),
        lambda text: bz2.compress(tarred({"trial.csv": text}), 1),
    ],
    ids=["gzip", "xz", "zstd", "zip", "tar"],
)
def test_text_is_refused_by_its_declared_size_and_read_at_the_limit(read, monkeypatch, pack):
    text = b"ward,y\n" + b"Leeds General Infirmary,1\n" * 5000
    monkeypatch.setattr(sizes, "MAX_TEXT", len(text))
    assert len(read(pack(text))) == 5000
    monkeypatch.setattr(sizes, "MAX_TEXT", len(text) - 1)
    checked, check = [], sizes.check_size
    monkeypatch.setattr(sizes, "check_size", lambda size, *rest: checked.append(size) or check(size, *rest))
    with pytest.raises(StepwedgeError, match="unpacks to over"):
        read(pack(text))
    assert [size for size in checked if size] == [len(text)]


def test_a_binary_workbook_is_read_and_has_a_lower_limit_than_an_xlsx(read, monkeypatch, tmp_path):
    large_files.xlsb(path := tmp_path / "trial.xlsb", 5_000_000)
    pd.testing.assert_frame_equal(read(path.read_bytes()), large_files.BLOCK, check_dtype=False)
    monkeypatch.setattr(sizes, "MAX_WHOLE_SHEETS", 10)
    with pytest.raises(StepwedgeError, match="unpacks to over"):
        read(path.read_bytes())
    pd.DataFrame({"ward": ["A", "B"], "y": [1, 2]}).to_excel(path := tmp_path / "trial.xlsx", index=False)
    assert len(read(path.read_bytes())) == 2


def test_a_limit_grows_with_the_memory_up_to_the_largest(monkeypatch):
    monkeypatch.setattr("stepwedge.limits.usable_bytes", lambda: 8 << 30)
    sizes.check_size(2 * sizes.MAX_TEXT, sizes.MAX_TEXT)
    for most, limit in ((sizes.MAX_TEXT, "1.3 GB"), (sizes.MAX_STATISTICAL, "2 GB")):
        with pytest.raises(StepwedgeError, match=f"over {limit},"):
            sizes.check_size(2 * most + 1, most)


def locked():
    content = bytearray(zipped({"trial.csv": TEXT}))
    content[content.index(b"PK\1\2") + 8] |= 1  # the flag for encryption
    return bytes(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (zipped({"a.csv": TEXT, "b.csv": TEXT}), r"several files \(a.csv, b.csv\)"),
        (tarred({"a.csv": TEXT, "b.csv": TEXT}), r"several files \(a.csv, b.csv\)"),
        (zipped({}), "no data file"),
        (zipped({"[Content_Types].xml": b"", "word/document.xml": b""}), "a document"),
        (locked(), "password"),
        (zipped({"a": zipped({"a": zipped({"a": zipped({"a": gzip.compress(TEXT)})})})}), "within archives"),
        (b"7z\xbc\xaf\x27\x1c", "Unpack"),
    ],
    ids=range(7),
)
def test_refusals(read, content, message):
    with pytest.raises(StepwedgeError, match=message):
        read(content)
