"""A permutation test's p-value, and its confidence interval: the null values that it does not reject."""

from collections.abc import Callable

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray, IntArray

# From a null value and some allocations, the observed one (0) first, to their statistics. NaN marks a failed refit.
Statistics = Callable[[float, IntArray], FloatArray]
_TIE = 1e-8  # relative: an allocation's mirror image must count as extreme, whatever the rounding
_ROUNDING = 1e-9  # in a count of allocations
_REACHES = (0.85, 1.2, 1.6, 2.2, 3, 10, 100, 1e4)  # in half-widths of the Wald interval, near which the end mostly is
_PRECISION = 1e-4  # in the same units, as are the next two
_KINK = 0.1  # a line's error shrinks no further with refits closer than this, as a variance may reach zero there
_NEARBY = 0.5  # how far a refit's failure or success is taken to hold
_PILOT = 60  # allocations that are refitted at a third null value, to see how far statistics bend
_SAFETY = 3  # how many times the largest bend that has been seen is allowed for


def extreme(statistics: FloatArray) -> BoolArray:
    """Which are at least as far from zero as the first. A failed refit counts."""
    return ~(np.abs(statistics) < np.abs(statistics[0]) * (1 - _TIE))


class _Verdicts:
    """The test's verdict at any null value, with refits only of the allocations that could change it.

    A statistic is nearly linear in the null value δ. So it is read off the line through its two nearest refits, at δ₁
    and δ₂, whose error is a second divided difference times the span |δ − δ₁| |δ − δ₂|. Every refit measures such a
    difference, and the largest of them bounds the rest.
    """

    def __init__(self, statistics: Statistics, null: float, at_null: FloatArray, step: float, level: float) -> None:
        self.statistics, self.step, self.count = statistics, step, len(at_null)
        self.most_extreme = (1 - level) * self.count + _ROUNDING
        self.refits = [(null, np.arange(self.count), at_null)]
        self.bend = 0.0

    def _lines(self, null: float) -> tuple[FloatArray, FloatArray, BoolArray]:
        """Each allocation's statistic on its line, the span, and whether the line can be trusted."""
        distances, values = np.full((2, 2, self.count), np.nan)
        seen = np.zeros(self.count, int)
        for at, which, found in sorted(self.refits, key=lambda refit: abs(refit[0] - null)):
            wanted = (seen[which] < 2) & (distances[0, which] != (distance := (at - null) / self.step))
            which = which[wanted]
            distances[seen[which], which], values[seen[which], which] = distance, found[wanted]
            seen[which] += 1
        (near, far), failed = distances, np.isnan(values)
        lines = np.where(near == 0, values[0], values[0] - near * (values[1] - values[0]) / (far - near))
        is_trusted = seen == 2
        if any(np.isnan(found).any() for _, _, found in self.refits):
            is_trusted &= (failed[0] == failed[1]) & (np.abs(far) < _NEARBY)
        return lines, np.where(near == 0, 0.0, np.abs(near) * (np.abs(far) + _KINK)), is_trusted | (near == 0)

    def refit(self, null: float, which: IntArray) -> None:
        which = np.union1d(0, which)
        (lines, spans, _), found = self._lines(null), self.statistics(null, which)
        bends = np.abs(found - lines[which]) / np.where(spans[which] > 0, spans[which], np.inf)
        self.bend = bends.max(initial=self.bend, where=np.isfinite(bends))
        self.refits.append((null, which, found))

    def fails(self, null: float) -> bool:
        """Whether the observed allocation cannot be refitted."""
        return any(at == null and np.isnan(found[0]) for at, _, found in self.refits)

    def rejects(self, null: float) -> bool:
        while True:
            lines, spans, is_trusted = self._lines(null)
            errors = np.where(is_trusted, _SAFETY * self.bend * spans, np.inf)
            margins = errors + errors[0]
            is_open = (np.abs(np.abs(lines) - np.abs(lines[0])) < margins) | np.isinf(margins)
            is_open[0] = False
            fewest = (extreme(lines) & ~is_open).sum()
            if not fewest <= self.most_extreme < fewest + is_open.sum():
                return bool(fewest <= self.most_extreme)
            self.refit(null, np.flatnonzero(is_open & (spans != 0)))


def _end(verdicts: _Verdicts, estimate: float, step: float) -> float:
    """Going out from the estimate in the direction of `step`, where the test first rejects."""
    near = estimate  # where all are extreme, as the observed statistic is zero
    for multiple in _REACHES:
        if verdicts.rejects(far := estimate + multiple * step):
            break
        if verdicts.fails(near := far):
            return float(np.copysign(np.inf, step))
    else:
        return float(np.copysign(np.inf, step))
    while abs(far - near) > _PRECISION * abs(step):
        middle = far - 0.25 * (far - near) if near == estimate else (near + far) / 2
        near, far = (near, middle) if verdicts.rejects(middle) else (middle, far)
    return (near + far) / 2


def interval(
    statistics: Statistics, null: float, at_null: FloatArray, estimate: float, step: float, level: float
) -> list[float]:
    """From every allocation's statistic at one null value. `step` is about the interval's half-width."""
    verdicts, count = _Verdicts(statistics, null, at_null, step, level), len(at_null)
    away = np.copysign(step, estimate - null)
    verdicts.refit(estimate + away, np.arange(count))
    # The third value must be well apart from the other two.
    third = estimate if abs(estimate - away - null) < step / 2 else estimate - away
    verdicts.refit(third, np.arange(0, count, max(count // _PILOT, 1)))
    return [_end(verdicts, estimate, sign * step) for sign in (-1, 1)]
