"""Measurements written in full, such as -0.8019314252534474, become numbers without ever being strings.

They are nearly all distinct, yet alike in all that decides how a table is read: each is a figure, is not whole, allows
one decimal mark, and is no month or word for missing. So one stand-in takes their place while the table is read.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from stepwedge._arrays import Array, FloatArray

_FEWEST_DECIMALS = 5  # with three or four, the mark may separate thousands, or a month from its year
_POWERS = np.array([float(10**power) for power in range(23)])  # the powers of ten that a float holds exactly
_MOST_BEFORE_DIGIT = 4 * 10**17  # so that one more digit stays below 2⁶²
_DOUBT = 1e-9  # far more than the relative error of a quotient's correction
_ROWS = 1 << 14  # at a time, which stay in the processor's cache
_STAND_IN_DIGITS = "7310586294"


@dataclass(frozen=True)
class Measurements:
    """The numbers, in the order of their rows, that one cell stands in for in column `place`."""

    place: int
    mark: str
    numbers: FloatArray

    @property
    def stand_in(self) -> str:
        return f"{self.place}{self.mark}{_STAND_IN_DIGITS}"

    def restore(self, frame: pd.DataFrame) -> bool:
        """Put the numbers back. False if the table may not be what their own spellings would have given."""
        stand_in = float(self.stand_in.replace(",", "."))
        # A cell that is the stand-in by chance shows in the count, or in a second column.
        names = [name for name, column in frame.items() if column.dtype == float and (column == stand_in).any()]
        if len(names) != 1 or (frame[names[0]] == stand_in).sum() != len(self.numbers):
            return False
        values = frame[names[0]].to_numpy(copy=True)
        values[values == stand_in] = self.numbers
        frame[names[0]] = values
        return self.numbers.min() < 0 or not self._are_repeated(values)

    def _are_repeated(self, values: FloatArray) -> bool:
        """One number may be spelt in two ways, which keeps a column as text unless it has a negative fraction."""
        ordered = np.sort(values)
        return bool(pd.Index(self.numbers).isin(np.unique(ordered[1:][ordered[1:] == ordered[:-1]])).any())


def _halves(x: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Two floats of 26 bits whose sum is x, so that products of them are exact (Dekker 1971)."""
    scaled = x * (2.0**27 + 1)
    high = scaled - (scaled - x)
    return high, x - high


def _quotient(digits: Array, power: FloatArray) -> FloatArray:
    """The float nearest to m / p, for whole m below 2⁶² and exact p. NaN where two are about as near.

    With q = fl(fl(m) / p), m / p = q + (m − qp) / p, in which qp is found exactly as a sum of two floats.
    """
    rounded = digits.astype(float)
    q = rounded / power
    (q_high, q_low), (p_high, p_low), product = _halves(q), _halves(power), q * power
    error = ((q_high * p_high - product) + q_high * p_low + q_low * p_high) + q_low * p_low
    correction = (((rounded - product) - error) + (digits - rounded.astype(np.int64))) / power
    nearest = q + correction * (1 - _DOUBT)
    return np.where(nearest == q + correction * (1 + _DOUBT), nearest, np.nan)


def _parsed(letters: Array, mark: str) -> FloatArray:
    """`letters` is (width, fields), with zeros after each field."""
    figures = letters - np.uint8(ord("0"))
    is_digit, is_mark, is_negative = figures < 10, letters == ord(mark), letters[0] == ord("-")
    is_known = is_digit | is_mark | (letters == 0)
    is_known[0] |= is_negative
    is_plain = is_known.all(axis=0) & (is_mark.sum(axis=0, dtype=np.uint8) == 1)
    figures *= is_digit
    digits, decimals, is_past = np.zeros(len(is_plain), np.int64), np.zeros_like(letters[0]), np.zeros_like(is_plain)
    for place in np.flatnonzero(letters.any(axis=1)):
        if 10 ** int(place) > _MOST_BEFORE_DIGIT:
            is_plain &= (digits < _MOST_BEFORE_DIGIT) | ~is_digit[place]
        digits *= is_digit[place] * np.uint8(9) + np.uint8(1)
        digits += figures[place]
        is_past |= is_mark[place]
        decimals += is_past & is_digit[place]
    is_plain &= (decimals >= _FEWEST_DECIMALS) & (decimals < len(_POWERS))
    numbers = _quotient(digits * is_plain, _POWERS.take(decimals, mode="clip"))
    return np.where(numbers == np.floor(numbers), np.nan, numbers * (1 - 2.0 * is_negative))


def measured(words: Array, mark: str) -> FloatArray:
    """Each field's number, or NaN unless it is such a measurement. `words` holds the bytes: (fields, words)."""
    letters = words.view(np.uint8)
    blocks = (letters[first : first + _ROWS].T.copy() for first in range(0, len(letters), _ROWS))
    return np.concatenate([_parsed(block, mark) for block in blocks])
