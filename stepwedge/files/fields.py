"""Split regular delimited text into a grid with array operations, making a string only of each distinct field.

The result is that of the `csv` module, which is left to read whatever is not regular.
"""

import csv
import re

import numpy as np
import pandas as pd

from stepwedge._arrays import Array, BoolArray, FloatArray, IntArray
from stepwedge.files.grid import Grid, check_shape, cleaned
from stepwedge.files.measurements import Measurements, measured

_QUOTE, _RETURN, _NEWLINE = b'"\r\n'
_LONE_RETURN = re.compile(rb"\r(?!\n)")
_PIECE = 1 << 18  # bytes at a time, which stay in the processor's cache
_ROWS = 1 << 14  # and likewise rows
_FEWEST_MEASURED = 20_000  # rows; with fewer, their strings cost little
_LONGEST_PACKED = 64  # bytes; longer fields are quicker to compare as strings
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, which is odd
_UNMIXER = np.uint64(pow(int(_MIXER), -1, 2**64))
_NO_LETTER = 0xFF  # UTF-8 never has it


def _is_regular(data: bytes, separator: str) -> bool:
    """Whether one byte ends each field, and a newline each row."""
    if not data or not separator.isascii() or (b"\r" in data and _LONE_RETURN.search(data)):
        return False
    is_aligned = separator == " " and any(spaces in data for spaces in (b"  ", b"\n ", b" \n", b" \r"))
    return not is_aligned and (separator != " " or b" " not in (data[:1], data[-1:]))


def _field_ends(data: bytes, separator: int) -> tuple[IntArray, IntArray] | None:
    """Where each field ends, and which fields end a row. None unless quotation marks enclose whole fields."""
    text = np.frombuffer(data, np.uint8)
    borders = np.isin(np.arange(256), [separator, _QUOTE, _RETURN, _NEWLINE])
    place_type = np.int32 if len(text) < 2**31 - _PIECE else np.int64
    ends, lasts, count, is_open = [], [], 0, False
    for start in range(0, len(text), _PIECE):
        piece = text[start : start + _PIECE]
        has_quotes = is_open or data.find(b'"', start, start + _PIECE) >= 0
        is_mark = (piece == separator) | (piece == _NEWLINE)
        places = np.flatnonzero(is_mark | (piece == _QUOTE) if has_quotes else is_mark) + start
        if has_quotes and len(places):
            is_quote = text[places] == _QUOTE
            inside = np.logical_xor.accumulate(is_quote) ^ is_open
            quotes, is_open = places.compress(is_quote), inside[-1]
            outer = np.where(inside.compress(is_quote), quotes - 1, quotes + 1)
            if not borders.take(text.take(outer, mode="clip")).all():
                return None
            places = places.compress(~(inside | is_quote))
        ends.append(places.astype(place_type))
        lasts.append((np.flatnonzero(text.take(places) == _NEWLINE) + count).astype(place_type))
        count += len(places)
    if text[-1] != _NEWLINE:
        ends.append(np.array([len(text)], place_type))
        lasts.append(np.array([count], place_type))
    return None if is_open else (np.concatenate(ends), np.concatenate(lasts))


def _packed(data: bytes, starts: IntArray, lengths: IntArray) -> Array:
    """Each field's bytes, filled up with zeros to whole 64-bit words: (fields, words). `starts` ascends."""
    width = 8 * max(-(-int(lengths.max()) // 8), 1)

    def windows(source: bytes) -> Array:
        return np.ndarray(len(source) - width + 1, f"V{width}", source, strides=1)

    tail = max(len(data) - width, 0)
    source = windows(data.ljust(width, b"\0"))
    masks = (np.tri(width + 1, width, -1, np.uint8) * np.uint8(255)).view(np.uint64)
    words = np.empty((len(starts), width // 8), np.uint64)
    for first in range(0, len(starts), _ROWS):
        rows = slice(first, first + _ROWS)
        places = starts[rows].astype(np.intp)
        fields = source[np.minimum(places, tail)]
        if places[-1] > tail:  # these would run over the end
            fields[places > tail] = windows(data[tail:] + bytes(width + 1))[places[places > tail] - tail]
        np.bitwise_and(fields.view(np.uint64).reshape(len(places), -1), masks.take(lengths[rows], axis=0), words[rows])
    return words


def _joined(words: Array) -> bytes:
    letters = np.full((len(words), 8 * words.shape[1] + 1), _NO_LETTER, np.uint8)
    letters[:, :-1] = words.view(np.uint8)
    return letters.tobytes().translate(bytes.maketrans(bytes([_NO_LETTER]), b"\0"), b"\0")


def _expected(keys: Array) -> int:
    """A size for the hash table, which is quickest when it is small but need not grow."""
    sample = keys[:: len(keys) // 1000 + 1]
    return len(keys) if len(pd.unique(sample)) == len(sample) else 4096


def _distinct_pairs(data: bytes, starts: IntArray, lengths: IntArray) -> tuple[IntArray, bytes]:
    """Fields of up to two bytes, as most of a trial's are, can each have a place in a table."""
    text, places = np.frombuffer(data, np.uint8), starts.astype(np.intp)
    keys = (text.take(places, mode="clip") * (lengths > 0)).astype(np.uint16)
    if lengths.max() == 2:
        keys |= (text[1:].take(places, mode="clip") * (lengths > 1)).astype(np.uint16) << 8
    places[:] = keys
    is_found = np.bincount(places) > 0
    words = np.flatnonzero(is_found).astype("<u8")[:, None]
    return (np.cumsum(is_found) - 1).take(places), _joined(words)


def _distinct(data: bytes, starts: IntArray, lengths: IntArray) -> tuple[IntArray, bytes]:
    """A code for each field, and the distinct fields with a zero byte after each."""
    longest = lengths.max()
    if longest <= 2:
        return _distinct_pairs(data, starts, lengths)
    if longest <= _LONGEST_PACKED:
        words = _packed(data, starts, lengths)
        keys = words[:, 0] * _MIXER
        for word in words.T[1:]:
            keys ^= keys >> np.uint64(29)
            keys += word
            keys *= _MIXER
        codes, found = pd.factorize(keys, size_hint=_expected(keys))
        if words.shape[1] == 1:
            return codes, _joined((found * _UNMIXER)[:, None])
        examples = np.empty(len(found), np.intp)
        examples[codes] = np.arange(len(codes))
        distinct = words.take(examples, axis=0)
        # Fields of several words could share a key by chance.
        if len(found) == len(codes) or np.array_equal(distinct.take(codes, axis=0), words):
            return codes, _joined(distinct)
    fields = map(data.__getitem__, map(slice, starts.tolist(), (starts + lengths).tolist()))
    codes, found = pd.factorize(np.fromiter(fields, object, len(starts)))
    return codes, b"\0".join([*found, b""])


def _is_clean(joined: bytes) -> bool:
    """Whether the fields are all printable ASCII, with no space at either end."""
    letters = np.frombuffer(joined, np.uint8)
    if not joined.isascii() or (letters - np.uint8(1)).min() < ord(" ") - 1:
        return False
    return b" " not in joined or not (joined.startswith(b" ") or b" \0" in joined or b"\0 " in joined)


def _column(data: bytes, starts: IntArray, lengths: IntArray) -> tuple[IntArray, Array, BoolArray]:
    """A code for each field, the distinct cells, and which of those is empty."""
    codes, joined = _distinct(data, starts, lengths)
    if b'"' in joined:
        joined = joined.replace(b'""', b'"')
    texts = joined.decode(errors="surrogatepass").split("\0")
    texts.pop()
    if not _is_clean(joined) and (clean := cleaned(texts)) != texts:
        merged, cells = pd.factorize(np.array(clean, object))
        return merged[codes], cells, cells == ""
    is_empty = np.zeros(len(texts), bool)
    is_empty[codes[lengths == 0]] = True
    return codes, np.fromiter(texts, object, len(texts)), is_empty


def _measurements(data: bytes, starts: IntArray, lengths: IntArray) -> tuple[str, FloatArray] | None:
    """The decimal mark and each field's number, if a sample shows the column to be mostly distinct measurements."""
    if len(starts) < _FEWEST_MEASURED or not 7 <= lengths.max() <= _LONGEST_PACKED:
        return None
    sample = np.arange(len(starts)) if len(starts) < 2000 else np.r_[:1000, 1000 : len(starts) : len(starts) // 1000]
    words = _packed(data, starts[sample], lengths[sample])
    for mark in ".,":
        numbers = measured(words, mark)
        numbers = numbers[~np.isnan(numbers)]
        if len(numbers) > len(sample) / 4 and (numbers.min() < 0 or len(np.unique(numbers)) == len(numbers)):
            return mark, measured(_packed(data, starts, lengths), mark)
    return None


def regular_grid(data: bytes, separator: str, set_aside: list[Measurements] | None = None) -> Grid | None:
    """The grid of UTF-8 text that has no zero bytes, or None if the text is not regular.

    With a list `set_aside`, measurements go there and leave their stand-ins in the grid.
    """
    if not _is_regular(data, separator) or not (found := _field_ends(data, ord(separator))):
        return None
    text, (ends, lasts) = np.frombuffer(data, np.uint8), found
    widths = np.diff(lasts, prepend=-1).astype(np.intp)
    firsts = lasts - widths + 1
    if widths.max() > 10 * len(widths) + 100:  # a column at a time would be the slower
        return None
    starts = np.append(0, ends[lasts[:-1]] + 1).astype(ends.dtype)
    if b"\r" in data:
        ends[lasts] -= text.take(ends[lasts] - 1, mode="clip") == _RETURN
    widths[ends[lasts] == starts] = 0  # a blank line has no fields, not one that is empty
    last_quote, narrowest = ends.dtype.type(data.rfind(b'"')), widths.min()
    check_shape(widths)
    codes = np.zeros((len(widths), widths.max()), np.int32, order="F")
    cells, count = [np.array([""], object)], 1
    for place, column in enumerate(codes.T):
        rows = slice(None) if narrowest > place else np.flatnonzero(widths > place)
        start, end = starts[rows].copy(), ends[place:].take(firsts[rows])
        starts[rows] = end + 1
        early = slice(np.searchsorted(start, last_quote))  # often only the header has quotation marks
        is_quoted = text.take(start[early]) == _QUOTE
        start[early] += is_quoted
        end[early] -= is_quoted
        lengths = end - start
        if lengths.max() >= csv.field_size_limit():
            return None
        if set_aside is not None and (bulk := _measurements(data, start, lengths)):
            mark, numbers = bulk
            is_left = np.isnan(numbers)
            set_aside.append(Measurements(place, mark, numbers[~is_left]))
            column[rows] = count
            cells.append(np.array([set_aside[-1].stand_in], object))
            count += 1
            rows, start, lengths = np.arange(len(column))[rows][is_left], start[is_left], lengths[is_left]
            if not is_left.any():
                continue
        own, distinct, is_empty = _column(data, start, lengths)
        column[rows] = np.where(is_empty, 0, np.cumsum(~is_empty) + count - 1).astype(np.int32).take(own)
        cells.append(distinct[~is_empty] if is_empty.any() else distinct)
        count += len(cells[-1])
    return Grid(codes, np.concatenate(cells), widths, separator)
