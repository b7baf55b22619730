"""R's serialisation format, as section 1.8 of the manual R Internals describes it.

Vectors and lists are kept. Functions, environments and byte code are passed over, whatever is in them, so that a
workspace with fitted models gives up its data frames.
"""

import re
import struct
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stepwedge._arrays import Array

NA_INTEGER = -(2**31)

# R's numbers for the types of object.
_SYMBOL, _PAIRLIST, _ENVIRONMENT, _CALL, _STRING, LOGICAL, INTEGER, REAL = 1, 2, 4, 6, 9, 10, 13, 14
_COMPLEX, STRINGS, LIST, _EXPRESSION, _BYTECODE, _POINTER, _WEAK, _RAW, _S4 = 15, 16, 19, 20, 21, 22, 23, 24, 25
_ALTREP, _CODE_SEEN, _CODE_SHARED, _REFERENCE = 238, 243, 244, 255
_PAIRS = (_PAIRLIST, 3, 5, _CALL, 17)  # also functions, promises and `...`
_PRIMITIVES = (7, 8)
_CODE_WITH_ATTRIBUTES = (239, 240)
_NAMED_ENVIRONMENTS = (247, 248, 249)
_CONSTANTS = (241, 242, 250, 251, 252, 253, 254)  # NULL, the global environment and the like

# Bits of the word that comes before each object.
_HAS_ATTRIBUTES, _HAS_TAG, _LATIN1, _UTF8, _ASCII = 1 << 9, 1 << 10, 1 << 14, 1 << 15, 1 << 18
_TWO_INTEGERS = struct.Struct(">ii")
_ESCAPE = re.compile(rb"\\([0-7]{3}|.)")


@dataclass(frozen=True)
class RObject:
    """`values` is an array, a range, or a list of strings or objects. Strings in no marked encoding are bytes."""

    kind: int
    values: Any = ()
    attributes: dict[str, "RObject"] = field(default_factory=dict)


_NOTHING = RObject(0)


def _marked(text: bytes, flags: int) -> str | bytes:
    if flags & (_UTF8 | _ASCII):
        return text.decode(errors="replace")
    return text.decode("latin-1") if flags & _LATIN1 else text


class _Binary:
    """Big-endian numbers, which is how R saves by default."""

    def __init__(self, data: bytes, start: int) -> None:
        self.data, self.place = data, start + 2

    def numbers(self, dtype: str, count: int) -> Array:
        values = np.frombuffer(self.data, f">{dtype}", max(count, 0), self.place)
        self.place += values.nbytes
        return values

    def text(self, length: int) -> bytes:
        return self.numbers("u1", length).tobytes()

    def strings(self, count: int) -> list[str | bytes | None]:
        data, place, found = self.data, self.place, list[str | bytes | None]()
        for _ in range(count):  # each string's place follows from the length of the last
            flags, length = _TWO_INTEGERS.unpack_from(data, place)
            place += 8 + max(length, 0)
            found.append(None if length < 0 else _marked(data[place - length : place], flags))
        self.place = place
        return found


def _unescaped(match: re.Match[bytes]) -> bytes:
    letter = match[1]
    if letter.isdigit():
        return bytes([int(letter, 8)])
    return letter.translate(bytes.maketrans(b"ntvbrfa", b"\n\t\v\b\r\f\a"))


class _Lines:
    """One value a line, from ascii=TRUE."""

    def __init__(self, data: bytes) -> None:
        self.lines = iter(data.splitlines()[1:])

    def numbers(self, dtype: str, count: int) -> Array:
        words = [next(self.lines).decode() for _ in range(count)]
        if dtype == "f8":
            return np.array(
                [float.fromhex(word) if "x" in word else float(word.replace("NA", "nan")) for word in words]
            )
        base = 16 if dtype == "u1" else 10
        return np.array([NA_INTEGER if word == "NA" else int(word, base) for word in words], dtype)

    def text(self, length: int) -> bytes:
        return _ESCAPE.sub(_unescaped, next(self.lines))

    def strings(self, count: int) -> list[str | bytes | None]:
        headers = (self.numbers("i4", 2) for _ in range(count))
        return [None if length < 0 else _marked(self.text(length), flags) for flags, length in headers]


def _number_text(number: float) -> str | None:
    return None if number != number or number == NA_INTEGER else f"{number:.15g}"


def _expanded(form: str, state: RObject) -> RObject:
    """A vector that R keeps in a short form (ALTREP), such as 96:1."""
    if form in ("compact_intseq", "compact_realseq"):
        length, start, step = map(int, state.values)
        return RObject(INTEGER if form == "compact_intseq" else REAL, range(start, start + length * step, step))
    if not form.startswith("wrap_") and form != "deferred_string":
        return _NOTHING
    inner = state.values[0] if state.kind == LIST else state.values[0][1]
    return inner if form.startswith("wrap_") else RObject(STRINGS, list(map(_number_text, inner.values)))


class _Reader:
    def __init__(self, data: bytes, start: int) -> None:
        self.stream = _Binary(data, start) if data.startswith(b"X", start) else _Lines(data[start:])
        self.references: list[RObject] = []

    def integer(self) -> int:
        return int(self.stream.numbers("i4", 1)[0])

    def items(self, count: int) -> list[RObject]:
        return [self.item() for _ in range(count)]

    def item(self, flags: int | None = None) -> RObject:
        flags = self.integer() if flags is None else flags
        kind = flags & 0xFF
        if kind in _CONSTANTS:
            return _NOTHING
        if kind == _REFERENCE:
            return self.references[(flags >> 8 or self.integer()) - 1]
        if kind in _PAIRS:
            return self._pairs(flags)
        if kind == _SYMBOL:
            self.references.append(RObject(_SYMBOL, self.stream.strings(1)[0]))
            return self.references[-1]
        if kind == _ENVIRONMENT or kind in _NAMED_ENVIRONMENTS:
            self.integer()
            self.references.append(_NOTHING)
            self.items(4 if kind == _ENVIRONMENT else self.integer())
            return _NOTHING
        if kind == _ALTREP:
            about, state, attributes = self.items(3)
            return replace(_expanded(about.values[0][1].values, state), attributes=dict(attributes.values))
        values = self._values(kind)
        return RObject(kind, values, dict(self.item().values) if flags & _HAS_ATTRIBUTES else {})

    def _pairs(self, flags: int) -> RObject:
        """A linked list, as (tag, value) pairs."""
        pairs = []
        while flags & 0xFF in _PAIRS:
            if flags & _HAS_ATTRIBUTES:
                self.item()
            tag = self.item().values if flags & _HAS_TAG else None
            pairs.append((tag, self.item()))
            flags = self.integer()
        self.item(flags)
        return RObject(_PAIRLIST, pairs)

    def _values(self, kind: int) -> Sequence[Any] | Array:
        if kind in (LOGICAL, INTEGER, REAL):
            return self.stream.numbers("f8" if kind == REAL else "i4", self.integer())
        if kind == STRINGS:
            return self.stream.strings(self.integer())
        if kind in (LIST, _EXPRESSION):
            return self.items(self.integer())
        if kind == _COMPLEX:
            self.stream.numbers("f8", 2 * self.integer())
        elif kind == _RAW:
            self.stream.numbers("u1", self.integer())
        elif kind == _STRING or kind in _PRIMITIVES:
            if (length := self.integer()) >= 0:
                self.stream.text(length)
        elif kind in (_POINTER, _WEAK):
            self.references.append(_NOTHING)
            self.items(2 if kind == _POINTER else 0)
        elif kind == _BYTECODE:
            self.integer()
            self._pass_bytecode()
        elif kind != _S4:
            raise ValueError(f"no object has type {kind}")
        return ()

    def _pass_bytecode(self) -> None:
        self.item()
        for _ in range(self.integer()):
            if (kind := self.integer()) == _BYTECODE:
                self._pass_bytecode()
            else:
                self._pass_call(kind)

    def _pass_call(self, kind: int) -> None:
        """A constant of byte code, in which calls have a layout of their own."""
        while kind in (_PAIRLIST, _CALL, _CODE_SHARED, *_CODE_WITH_ATTRIBUTES):
            if kind == _CODE_SHARED:
                kind = int(self.stream.numbers("i4", 2)[1])
            self.items(2 if kind in _CODE_WITH_ATTRIBUTES else 1)
            self._pass_call(self.integer())
            kind = self.integer()
        if kind == _CODE_SEEN:
            self.integer()
        else:
            self.item()


def unserialised(data: bytes) -> tuple[RObject, str | None]:
    """The object in an .rds file, and the encoding of the session that saved it, where the file has it.

    An .RData file gives (name, object) pairs.
    """
    reader = _Reader(data, data.index(b"\n") + 1 if data.startswith(b"RD") else 0)
    version = reader.stream.numbers("i4", 3)[0]
    encoding = reader.stream.text(reader.integer()).decode() if version > 2 else None
    return reader.item(), encoding
