"""Delimited text: its encoding, its separator and its fields."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

import pandas as pd

from stepwedge.errors import StepwedgeError, warn
from stepwedge.files.cells import typed
from stepwedge.files.grid import Grid
from stepwedge.files.layout import find_table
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
_STRAY = re.compile("[\udc80-\udcff]")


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


def _decoded(data: bytes, encoding: str | None) -> str:
    encoding = encoding or _wide_encoding(data)
    if encoding:
        try:
            return data.decode(encoding)
        except UnicodeError:
            raise StepwedgeError(f"It is not valid {encoding}. Pass encoding=..., or export it again.") from None
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        first = error.start
    text = data.decode(errors="surrogateescape")
    strays = len(_STRAY.findall(text))
    if len(re.findall("[^\0-\x7f]", text)) >= 3 * strays or text.startswith("\ufeff"):
        encoding, guess = "cp1252", "UTF-8 with some cp1252"
        text = text.translate({0xDC00 + byte: bytes([byte]).decode(encoding, "replace") for byte in range(128, 256)})
    else:
        encoding = guess = _code_page(data)
        text = _decoded(data, encoding)
    sample = data[max(first - 12, 0) : first + 24].decode(encoding, "ignore")
    warn(f"It is not UTF-8, and was read as {guess}. If {sample!r} looks wrong, pass encoding=....")
    return text


def _records(text: str, separator: str, strict: bool) -> Any:
    if separator == " ":
        text = re.sub(r"(?m) +(?=\r?$)", "", text)
    return csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=strict)


def _separator(sample: str) -> str:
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


def _rows(text: str, separator: str) -> Iterator[list[str]]:
    records = _records(text, separator, True)
    try:
        yield from records
    except csv.Error:
        raise StepwedgeError(
            f"A quotation mark on or above line {records.line_num} is not closed, or has text after it. "
            'Put quotation marks around whole values, and double those inside a value: "5"" tall".'
        ) from None


def read_text(data: bytes, options: Options) -> pd.DataFrame:
    text = _decoded(data, options.encoding).replace("\ufeff", "").replace("\0", "").rstrip("\x1a")
    if not text or text.isspace():
        raise StepwedgeError("It is empty. Export it again.")
    if len(_CONTROL.findall(text[:_SAMPLE])) > len(text[:_SAMPLE]) / 100 or _MARKUP_OR_JSON.match(text[:200]):
        raise StepwedgeError("It is not a table in a format that can be read. Save the data as CSV or .xlsx.")
    separator = options.separator
    # These lines are emptied, not removed, so that rows keep their numbers.
    if text.startswith("```"):
        text = re.sub(r"(?m)^```\w*", "", text)
    if declared := re.match(r'(?i)"?sep=([^"\r\n])[^\r\n]*', text):
        text, separator = text[declared.end() :], separator or declared[1]
    separator = separator or _separator(text[:_SAMPLE])
    grid = Grid.of(_rows(text, separator), separator)
    return typed(find_table(grid, options), options, separator)
