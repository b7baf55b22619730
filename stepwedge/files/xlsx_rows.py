"""The rows of a sheet that is written in the usual way, several times as fast as openpyxl and with its values.

openpyxl builds an element for every cell. Here a pattern finds the cells, and each distinct one is read once.
"""

import re
import zipfile
from collections.abc import Callable, Iterator
from datetime import datetime
from functools import cache, lru_cache
from typing import IO, Any
from xml.etree import ElementTree

_PIECE, _REMEMBERED = 1 << 22, 1 << 16  # bytes; and distinct cells
_TOKEN = re.compile(
    rb'<(?:c r="([A-Z]{1,3})\d+"([^>/]*(?:/>|>(?:<f[^>]*/>|<f[^>]*>[^<]*</f>)?'
    rb"(?:<v>[^<]*</v>|<v ?/>|<is><t[^>]*>[^<]*</t></is>)?</c>))"
    rb'|row r="(\d+)"'
    rb"|(?:\w+:)?(?:c|row)\b|!)"  # any other cell or row, a comment or CDATA, which has no group
)
_NUMBER = re.compile(rb'(?: s="(\d+)")?(?: t="n")?><v>([-+.\deE]+)</v></c>')
_OTHER_ENCODING = re.compile(rb"""encoding=["'](?!utf-8)""", re.IGNORECASE)


class Unusual(Exception):
    """The sheet must be left to openpyxl."""


def _shared_strings(archive: zipfile.ZipFile) -> Iterator[str]:
    """Each is plain, or in runs of several fonts. Its phonetic guide is left out, and "_x005F_" is an underscore."""
    for _, element in ElementTree.iterparse(archive.open("xl/sharedStrings.xml")):
        if element.tag.endswith("}si"):
            texts = [*element.iterfind("{*}t"), *element.iterfind("{*}r/{*}t")]
            yield "".join(each.text or "" for each in texts).replace("x005F_", "")
            element.clear()


def _reader(archive: zipfile.ZipFile, epoch: datetime) -> Callable[[bytes], Any]:
    """From a cell's XML after its reference, to its value (ECMA-376, part 1, section 18.3.1.4)."""
    from openpyxl.styles.stylesheet import Stylesheet
    from openpyxl.utils.datetime import from_excel

    styles = Stylesheet.from_tree(ElementTree.fromstring(archive.read("xl/styles.xml")))
    strings = cache(lambda: list(_shared_strings(archive)))

    def number(text: str, style: int) -> Any:
        value = int(text) if text.lstrip("+-").isdigit() else float(text)
        return from_excel(value, epoch, style in styles.timedelta_formats) if style in styles.date_formats else value

    @lru_cache(_REMEMBERED)
    def value(xml: bytes) -> Any:
        if plain := _NUMBER.fullmatch(xml):
            return number(plain[2].decode(), int(plain[1] or 0))
        cell = ElementTree.fromstring(b"<c" + xml)
        kind = cell.get("t", "n")
        if not (text := cell.findtext("is/t" if kind == "inlineStr" else "v")):
            return None
        if kind == "n":
            return number(text, int(cell.get("s", 0)))
        if kind in ("s", "b"):
            return strings()[int(text)] if kind == "s" else bool(int(text))
        if kind not in ("str", "inlineStr", "e"):
            raise Unusual
        return text

    return value


def _pieces(source: IO[bytes]) -> Iterator[bytes]:
    """Of whole rows."""
    head, found, left = source.read(_PIECE).partition(b"<sheetData>")
    if not found or _OTHER_ENCODING.search(head[:200]):
        raise Unusual
    while b"</sheetData>" not in left:
        whole, end, left = left.rpartition(b"</row>")
        yield whole + end
        if not (more := source.read(_PIECE)):
            raise Unusual
        left += more
    yield left.partition(b"</sheetData>")[0]


def quick_rows(archive: zipfile.ZipFile, part: str, epoch: datetime) -> Iterator[list[Any]]:
    """It may raise `Unusual` at any row. `epoch` is the workbook's."""
    from openpyxl.utils import column_index_from_string

    column_of, row, count = cache(lambda letters: column_index_from_string(letters.decode()) - 1), list[Any](), 0
    try:
        value = _reader(archive, epoch)
        for piece in _pieces(archive.open(part)):
            for letters, xml, row_number in _TOKEN.findall(piece):
                if letters and count and (gap := column_of(letters) - len(row)) >= 0:
                    if gap:
                        row.extend([None] * gap)
                    row.append(value(xml))
                elif row_number and int(row_number) > count:
                    yield from [row] if count else []
                    yield from ([] for _ in range(int(row_number) - count - 1))
                    row, count = [], int(row_number)
                else:
                    raise Unusual
    except (LookupError, ValueError, TypeError, OverflowError, ElementTree.ParseError):  # openpyxl has its own ways
        raise Unusual from None
    yield row
