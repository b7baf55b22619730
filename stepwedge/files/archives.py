"""The one file that is inside a compressed file or an archive."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable, Sequence
from typing import Any

from stepwedge.errors import StepwedgeError, listing
from stepwedge.files.libraries import library

MAX_UNPACKED = 2 * 10**9
ZIP = b"PK\3\4"
_MAX_LAYERS = 4  # a compressed R file in a compressed tar archive has three
# What operating systems add to an archive, and what people send along with their data.
_NOT_DATA = re.compile(
    r"(?i)(.*/)?(__MACOSX/.*|\.[^/]*|thumbs\.db|desktop\.ini|(read_?me|licen[cs]e)[^/]*|.*\.(pdf|docx?|md))"
)


def _zstandard(source: io.BytesIO) -> Any:
    return library("pyarrow").CompressedInputStream(source, "zstd")


_COMPRESSED: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
    rb"\x28\xb5\x2f\xfd": _zstandard,
}


def check_size(size: int) -> None:
    if size > MAX_UNPACKED:
        raise StepwedgeError("It unpacks to over 2 GB, which is the limit. Keep only the columns needed.")


def _decompressed(stream: Any) -> bytes:
    unpacked = io.BytesIO()
    with stream:
        while unpacked.write(stream.read(1 << 24)):
            check_size(unpacked.tell())
    return unpacked.getvalue()


def _only(names: Sequence[str]) -> int:
    """The place of the one member that may hold the data."""
    places = [place for place, name in enumerate(names) if len(names) == 1 or not _NOT_DATA.fullmatch(name)]
    if not places:
        raise StepwedgeError("It is an archive with no data file in it. Pack the trial's file again.")
    if len(places) > 1:
        raise StepwedgeError(
            f"It is an archive of several files ({listing(names[place] for place in places)}). "
            "Unpack it, and read the one that holds the trial."
        )
    return places[0]


def _from_zip(data: bytes) -> bytes | None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
        names = [member.filename for member in members]
        if any(name == "content.xml" or re.fullmatch(r"xl/[^/]*\.(xml|bin)", name) for name in names):
            # zipfile never unpacks more than a member declares, so the declared sizes can be trusted.
            check_size(sum(member.file_size for member in members))
            return None
        if "[Content_Types].xml" in names:
            raise StepwedgeError("It is a document, not a workbook. Copy its table into a spreadsheet, and save that.")
        member = members[_only(names)]
        check_size(member.file_size)
        try:
            return archive.read(member)
        except RuntimeError:
            raise StepwedgeError("It has a password, or is packed in a rare way. Unpack it first.") from None


def _from_tar(data: bytes) -> bytes:
    with tarfile.open(fileobj=io.BytesIO(data)) as archive:
        members = [member for member in archive if member.isfile()]
        member = members[_only([member.name for member in members])]
        check_size(member.size)
        return _decompressed(archive.extractfile(member))


def _inside(data: bytes) -> bytes | None:
    """What is one layer down, or None if this is the file itself. A workbook is a zip archive, and stays one."""
    for start, unpack in _COMPRESSED.items():
        if re.match(start, data):
            return _decompressed(unpack(io.BytesIO(data)))
    if data.startswith((ZIP, b"PK\5\6")):
        return _from_zip(data)
    return _from_tar(data) if data[257:263] in (b"ustar\0", b"ustar ") and b"\0" in data[:257] else None


def unpacked(data: bytes) -> bytes:
    """The contents of the file itself. Nothing is written to disk."""
    for _ in range(_MAX_LAYERS + 1):
        if (inside := _inside(data)) is None:
            return data
        data = inside
    raise StepwedgeError("It has archives within archives. Unpack it first.")
