"""A permutation test's p-value, and its confidence interval: the null values that it does not reject."""

from collections.abc import Callable

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray, IntArray

# From a null value and some allocations, the observed one (0) first, to their statistics. NaN marks a failed refit.
Statistics = Callable[[float, IntArray], FloatArray]
_TIE = 1e-8  # relative: an allocation's mirror image must count as extreme, whatever the rounding
_ROUNDING = 1e-9  # in a count of allocations
_REACHES = (0.85, 1.2, 1.6, 2.2, 3, 10, 100, 1e4)  # in half-widths of the Wald interval, near which the end mostly is
_PRECISION = 1e-4  # in the same units


def extreme(statistics: FloatArray) -> BoolArray:
    """Which are at least as far from zero as the first. A failed refit counts."""
    return ~(np.abs(statistics) < np.abs(statistics[0]) * (1 - _TIE))


def interval_end(statistics: Statistics, count: int, estimate: float, step: float, level: float) -> float:
    """Going out from the estimate in the direction of `step`, where the test first rejects.

    Once that is bracketed, only the allocations whose verdict can differ within the bracket are refitted.
    """

    def rejects(verdicts: BoolArray) -> bool:
        return verdicts.sum() <= (1 - level) * count + _ROUNDING

    everyone = np.arange(count)
    near, at_near = estimate, np.full(count, np.nan)  # where all are extreme, as the observed statistic is zero
    for multiple in _REACHES:
        far = estimate + multiple * step
        at_far = statistics(far, everyone)
        if rejects(extreme(at_far)):
            break
        near, at_near = far, at_far
        if np.isnan(at_far[0]):
            return float(np.copysign(np.inf, step))
    else:
        return float(np.copysign(np.inf, step))
    verdicts, which = extreme(at_far), everyone
    while abs(far - near) > _PRECISION * abs(step):
        # A statistic that is extreme at both ends could dip between them only by passing through zero.
        inner, outer = extreme(at_near), extreme(at_far)
        open_ = (inner != outer) | (inner & (at_near * at_far < 0)) | (which == 0)
        verdicts[which] = outer
        which, at_near, at_far = which[open_], at_near[open_], at_far[open_]
        middle = far - 0.25 * (far - near) if near == estimate else (near + far) / 2
        at_middle = statistics(middle, which)
        verdicts[which] = extreme(at_middle)
        if rejects(verdicts):
            far, at_far = middle, at_middle
        else:
            near, at_near = middle, at_middle
    return (near + far) / 2
