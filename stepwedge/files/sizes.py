"""How large a packed file may be, and what compressed files say of their size before they are unpacked."""

import io
import struct
from collections.abc import Iterator
from typing import IO

from stepwedge.errors import StepwedgeError
from stepwedge.files.r import R_WORKSPACE, R
from stepwedge.files.spreadsheet import OLD_OFFICE
from stepwedge.files.statistical import PARQUET, SAS, SAS_TRANSPORT, SPSS, STATA
from stepwedge.limits import room

# Bytes. A trial's table of each size can be read in 4 GB of memory. With more, each grows up to the first.
MAX_UNPACKED = 2 * 10**9
MAX_STATISTICAL = 12 * 10**8
MAX_STATA = 9 * 10**8
MAX_WHOLE_SHEETS = 5 * 10**8  # .xlsb and strict .xlsx, whose library holds 60 bytes for each cell
MAX_PARQUET = 6 * 10**8
MAX_TEXT = 65 * 10**7
_BEST_DEFLATE = 1032  # gzip cannot shrink anything by more


def most_bytes(head: bytes, is_packed: bool = False) -> int:
    """The limit for a file that begins so."""
    if is_packed or head.startswith((OLD_OFFICE, *R_WORKSPACE)):
        return MAX_UNPACKED
    if head.startswith(PARQUET):
        return MAX_PARQUET
    if head.startswith((*SPSS, SAS, SAS_TRANSPORT, *R)):
        return MAX_STATISTICAL
    return MAX_STATA if head.startswith(STATA) else MAX_TEXT


def check_size(size: int, most: int, way_out: str = "Unpack it first, or keep only the columns needed.") -> None:
    if size > (most := min(most * room(), MAX_UNPACKED)):
        limit = f"{most / 1e9:g} GB" if most >= 1e9 else f"{most / 1e6:g} MB"
        raise StepwedgeError(f"It unpacks to over {limit}, which is the limit for its kind. {way_out}")


def _last(file: IO[bytes], count: int) -> bytes:
    file.seek(max(file.seek(0, io.SEEK_END) - count, 0))
    return file.read()


def gzip_size(file: IO[bytes]) -> int:
    """The last member's size, modulo 2³² (RFC 1952). In a file that is cut short, this is any number."""
    size = int.from_bytes(_last(file, 4), "little")
    return size if size <= _BEST_DEFLATE * file.tell() else 0


def _varying_integers(data: bytes) -> Iterator[int]:
    number = shift = 0
    for byte in data:
        number, shift = number | (byte & 0x7F) << shift, shift + 7
        if byte < 0x80:
            yield number
            number = shift = 0


def xz_size(file: IO[bytes]) -> int:
    """The sum of the sizes in the last stream's index (The .xz File Format, sections 2.1.2 and 4)."""
    _, words, _, magic = struct.unpack("<IIH2s", _last(file, 12))
    if magic != b"YZ":
        return 0
    _, blocks, *sizes = _varying_integers(_last(file, 12 + 4 * (words + 1))[:-16])
    return sum(sizes[1 : 2 * blocks : 2])


def zstandard_size(file: IO[bytes]) -> int:
    """The first frame's size, if it has one of four or eight bytes (RFC 8878, section 3.1.1.1)."""
    file.seek(4)
    flags, *header = file.read(14)
    start = (0 if flags & 0x20 else 1) + (0, 1, 2, 4)[flags & 3]
    return int.from_bytes(bytes(header[start : start + (0, 0, 4, 8)[flags >> 6]]), "little")
