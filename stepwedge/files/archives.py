"""The one file that is inside a compressed file or an archive."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import IO, Any

from stepwedge.errors import StepwedgeError, listing
from stepwedge.files import sizes
from stepwedge.files.libraries import library
from stepwedge.files.xlsx import is_xlsx

ZIP = b"PK\3\4"
_HEAD = 1 << 16  # bytes that tell a file's kind
_MAX_LAYERS = 4  # a compressed R file in a compressed tar archive has three
# What operating systems add to an archive, and what people send along with their data.
_NOT_DATA = re.compile(
    r"(?i)(.*/)?(__MACOSX/.*|\.[^/]*|thumbs\.db|desktop\.ini|(read_?me|licen[cs]e)[^/]*|.*\.(pdf|docx?|md))"
)


def _zstandard(source: IO[bytes]) -> Any:
    return library("pyarrow").CompressedInputStream(source, "zstd")


# How each kind begins, what unpacks it, and the size that it declares.
_COMPRESSED: dict[bytes, tuple[Callable[..., Any], Callable[[IO[bytes]], int]]] = {
    rb"\x1f\x8b": (gzip.open, sizes.gzip_size),
    rb"BZh[1-9]": (bz2.open, lambda file: 0),
    rb"\xfd7zXZ\0": (lzma.open, sizes.xz_size),
    rb"\x28\xb5\x2f\xfd": (_zstandard, sizes.zstandard_size),
}


def _is_zip(head: bytes) -> bool:
    return head.startswith((ZIP, b"PK\5\6"))


def _is_tar(head: bytes) -> bool:
    return head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in head[:257]


def _most_bytes(head: bytes) -> int:
    return sizes.most_bytes(head, _is_zip(head) or _is_tar(head) or any(re.match(each, head) for each in _COMPRESSED))


def _check_first_members(head: bytes) -> None:
    """A tar archive's first members can be measured before the rest of it is unpacked."""
    with suppress(tarfile.TarError), tarfile.open(fileobj=io.BytesIO(head)) as archive:
        for member in archive:
            if not _NOT_DATA.fullmatch(member.name) and (start := head[member.offset_data :]):
                sizes.check_size(member.size, _most_bytes(start))


def _decompressed(stream: Any, declared: int, is_certain: bool = True) -> IO[bytes]:
    """All of a stream, unless it is too large for its kind. That is known at once from the size `declared`."""
    unpacked = io.BytesIO()
    with stream:
        unpacked.write(head := stream.read(_HEAD))
        most = _most_bytes(head)
        if is_certain:
            sizes.check_size(declared, most)
        elif len(head) == _HEAD:
            sizes.check_size(declared, most, "Or else it is cut short. Unpack it first, or export it again.")
        if _is_tar(head):
            _check_first_members(head)
        while unpacked.write(stream.read(1 << 22)):
            sizes.check_size(unpacked.tell(), most)
    sizes.check_size(unpacked.tell(), most)
    return unpacked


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


def _from_zip(file: IO[bytes]) -> IO[bytes] | None:
    with zipfile.ZipFile(file) as archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
        names = [member.filename for member in members]
        if any(name == "content.xml" or re.fullmatch(r"xl/[^/]*\.(xml|bin)", name) for name in names):
            # zipfile never unpacks more than a member declares, so the declared sizes can be trusted.
            size = sum(member.file_size for member in members)
            way_out = "Save the trial's sheet as CSV."
            sizes.check_size(size, sizes.MAX_UNPACKED, way_out)
            if "content.xml" not in names and not is_xlsx(file):
                sizes.check_size(size, sizes.MAX_WHOLE_SHEETS, way_out)
            return None
        if "[Content_Types].xml" in names:
            raise StepwedgeError("It is a document, not a workbook. Copy its table into a spreadsheet, and save that.")
        member = members[_only(names)]
        try:
            return _decompressed(archive.open(member), member.file_size)
        except RuntimeError:
            raise StepwedgeError("It has a password, or is packed in a rare way. Unpack it first.") from None


def _from_tar(file: IO[bytes]) -> IO[bytes]:
    with tarfile.open(fileobj=file) as archive:
        members = [member for member in archive if member.isfile()]
        member = members[_only([member.name for member in members])]
        return _decompressed(archive.extractfile(member), member.size)


def _rewound(file: IO[bytes]) -> IO[bytes]:
    file.seek(0)
    return file


def _inside(file: IO[bytes]) -> IO[bytes] | None:
    """What is one layer down, or None if this is the file itself. A workbook is a zip archive, and stays one."""
    head = _rewound(file).read(_HEAD)
    for start, (unpack, size) in _COMPRESSED.items():
        if re.match(start, head):
            declared = size(file)
            return _decompressed(unpack(_rewound(file)), declared, is_certain=unpack is not gzip.open)
    if _is_zip(head):
        return _from_zip(_rewound(file))
    return _from_tar(_rewound(file)) if _is_tar(head) else None


def unpacked(file: IO[bytes]) -> bytes:
    """The contents of the file itself. Nothing is written to disk."""
    file = file if file.seekable() else io.BytesIO(file.read())
    for _ in range(_MAX_LAYERS + 1):
        if (inside := _inside(file)) is None:
            return file.getvalue() if isinstance(file, io.BytesIO) else _rewound(file).read()
        file = inside
    raise StepwedgeError("It has archives within archives. Unpack it first.")
