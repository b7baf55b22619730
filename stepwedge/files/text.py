"""Delimited text: its encoding, its separator and its fields."""

import codecs
import csv
import io
import re
from collections import Counter, deque
from collections.abc import Iterator
from itertools import islice
from typing import Any

import pandas as pd

from stepwedge.errors import StepwedgeError, collected_warnings, warn
from stepwedge.files.cells import Column, flag_total, typed
from stepwedge.files.fields import regular_grid
from stepwedge.files.grid import Grid
from stepwedge.files.layout import find_table
from stepwedge.files.measurements import Measurements
from stepwedge.files.options import Options

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "big5"]
_SAMPLE = 1 << 18
_REGULAR = 0.9  # the share of lines with one number of fields that is left when there are titles and notes
_CONTROL = re.compile("[\x01-\x08\x0e-\x1a]")
_MARKUP_OR_JSON = re.compile(r'(?i)\s*(<(\?xml|!doctype|html|table)|\[?\s*\{\s*")')
_DECLARED = re.compile(r'(?i)"?sep=([^"\r\n])[^\r\n]*')


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, from a byte-order mark or from the zero half of each Latin letter."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) > len(data[:2000]) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _code_page(data: bytes) -> str:
    from charset_normalizer import from_bytes

    words = b" ".join(dict.fromkeys(re.findall(rb"[\x80-\xff][^\r\n,;\t]{0,40}", data)[:2000]))
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", words)]
    # Accents scattered among Latin letters are too few for a detector, and are most often Western European.
    if sum(runs) < 1.4 * len(runs) and not re.search(rb"[\x81\x8d\x8f\x90\x9d]", data):
        return "cp1252"
    best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    if best is None:
        raise StepwedgeError("It is not text in a common encoding. Pass encoding=..., or save it as CSV in UTF-8.")
    return best.encoding


def _encoded(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def _text(data: bytes) -> str:
    """The text of UTF-8 that may stop in mid-character."""
    return codecs.getincrementaldecoder("utf-8")("surrogatepass").decode(data)


def _decoded(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeError:
        raise StepwedgeError(f"It is not valid {encoding}. Pass encoding=..., or export it again.") from None


def _is_utf8(data: bytes) -> bool:
    pieces = (data[start : start + _SAMPLE] for start in range(0, len(data), _SAMPLE))
    try:
        deque(codecs.iterdecode(pieces, "utf-8"), maxlen=0)
    except UnicodeDecodeError:
        return False
    return True


def _in_utf8(data: bytes, encoding: str | None) -> bytes:
    encoding = encoding or _wide_encoding(data)
    if encoding in (None, "utf-8") and (data.isascii() or _is_utf8(data)):
        return data
    return _encoded(_decoded(data, encoding) if encoding else _guessed(data))


def _guessed(data: bytes) -> str:
    """The text of a file that is not valid UTF-8."""
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        first = error.start
    text = data.decode(errors="surrogateescape")
    strays = len(data) - len(text.encode(errors="ignore"))
    if len(text) - len(text.encode("ascii", "ignore")) >= 3 * strays or text.startswith("\ufeff"):
        encoding, guess = "cp1252", "UTF-8 with some cp1252"
        text = text.translate({0xDC00 + byte: bytes([byte]).decode(encoding, "replace") for byte in range(128, 256)})
    else:
        encoding = guess = _code_page(data)
        text = _decoded(data, encoding)
    sample = data[max(first - 12, 0) : first + 24].decode(encoding, "ignore")
    warn(f"It is not UTF-8, and was read as {guess}. If {sample!r} looks wrong, pass encoding=....")
    return text


def _records(data: bytes, separator: str, strict: bool) -> Any:
    if separator == " ":
        data = re.sub(rb"(?m) +(?=\r?$)", b"", data)
    lines = io.TextIOWrapper(io.BytesIO(data), "utf-8", "surrogatepass", newline="")
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _separator(sample: bytes) -> str:
    """The separator that gives most lines the same number of fields."""

    def regularity(separator: str, strict: bool) -> tuple[float, int]:
        try:
            widths = [len(row) for row in islice(_records(sample, separator, strict), 200) if "".join(row).strip()]
        except csv.Error:
            return 0, 0
        counts = Counter(width for width in widths if width > 1)
        return max(((count / len(widths), width) for width, count in counts.items()), default=(0, 0))

    # A separator that leaves quotation marks in mid-field is wrong, unless they all do.
    scores = {separator: regularity(separator, True) for separator in "\t;|, "}
    if max(scores.values())[0] < _REGULAR:
        scores = {separator: regularity(separator, False) for separator in scores}
    # Commas and spaces also occur inside values, so they must do better than the others to be chosen.
    best = max("\t;|,", key=lambda separator: scores[separator][0] - 0.1 * (separator == ","))
    if scores[" "][0] > 0.5 > scores[best][0]:
        return " "
    if not scores[best][0]:
        raise StepwedgeError("It has no commas, semicolons or tabs between its columns. Pass separator=....")
    return best


def _rows(data: bytes, separator: str) -> Iterator[list[str]]:
    records = _records(data, separator, True)
    try:
        yield from records
    except csv.Error:
        raise StepwedgeError(
            f"A quotation mark on or above line {records.line_num} is not closed, or has text after it. "
            'Put quotation marks around whole values, and double those inside a value: "5"" tall".'
        ) from None


def _head(data: bytes) -> str:
    return _text(data[: 4 * _SAMPLE])[:_SAMPLE]


def _plain(data: bytes, options: Options) -> tuple[bytes, str]:
    """The text in UTF-8, without what is no part of its table, and its separator."""
    data = _in_utf8(data, options.encoding)
    if codecs.BOM_UTF8[:1] in data:  # one byte is far quicker to look for
        data = data.replace(codecs.BOM_UTF8, b"")
    data = data.replace(b"\0", b"").rstrip(b"\x1a")
    head = _head(data)
    if not head or (head.isspace() and _text(data).isspace()):
        raise StepwedgeError("It is empty. Export it again.")
    if len(_CONTROL.findall(head)) > len(head) / 100 or _MARKUP_OR_JSON.match(head[:200]):
        raise StepwedgeError("It is not a table in a format that can be read. Save the data as CSV or .xlsx.")
    separator = options.separator
    # These lines are emptied, not removed, so that rows keep their numbers.
    if head.startswith("```"):
        data = _encoded(re.sub(r"(?m)^```\w*", "", _text(data)))
    if declared := _DECLARED.match(_head(data)):
        data, separator = data[len(_encoded(declared[0])) :], separator or declared[1]
    return data, separator or _separator(_encoded(_head(data)))


def _columns(data: bytes, separator: str, options: Options, set_aside: list[Measurements] | None) -> list[Column]:
    return find_table(regular_grid(data, separator, set_aside) or Grid.of(_rows(data, separator), separator), options)


def _with_stand_ins(data: bytes, separator: str, options: Options) -> pd.DataFrame | None:
    """The table, with its measurements read in bulk. None if that may have changed it, or any message about it."""
    set_aside: list[Measurements] = []
    frame, refusal = None, None
    with collected_warnings() as notes:
        try:
            frame = typed(_columns(data, separator, options, set_aside), options, separator)
        except StepwedgeError as error:
            refusal = error
        if set_aside:
            if frame is None or not all(each.restore(frame) for each in set_aside):
                return None
            flag_total(frame)
    if set_aside and notes:
        return None
    if refusal:
        raise refusal
    for note in notes:
        warn(note)
    return frame


def read_text(data: bytes, options: Options) -> pd.DataFrame:
    data, separator = _plain(data, options)
    # Declared missing values are compared with every number, and a chosen row of names may hold measurements.
    is_safe = options.header is None and not options.missing.everywhere and not options.missing.by_column
    frame = _with_stand_ins(data, separator, options) if is_safe else None
    return typed(_columns(data, separator, options, None), options, separator) if frame is None else frame
