"""How one person's residuals are correlated in a cohort.

Each inverse is the identity plus a few sums of cross-products, weighted by functions of one parameter. The sums are
made once, so that no iteration touches a row.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stepwedge._arrays import FloatArray, IntArray

Sum = tuple[int, int, FloatArray]  # a key, the count behind it, and a sum of cross-products
_BELOW_ONE = 1 - 1e-12  # at an autocorrelation of exactly 1 the residuals would be singular


@dataclass(frozen=True)
class PersonIntercept:
    """An effect for each person. The sums are keyed by the number of visits."""

    def covariance(self, variance: FloatArray, lags: IntArray) -> FloatArray:
        """Between two of a person's rows, apart from each row's own residual."""
        return variance + 0 * lags

    def sums(self, rows: FloatArray, person: IntArray, time: IntArray) -> Iterator[Sum]:
        starts = np.flatnonzero(np.r_[True, person[1:] != person[:-1]])
        totals, visits = np.add.reduceat(rows, starts), np.diff(np.r_[starts, len(rows)])
        for count in np.unique(visits):
            alike = totals[visits == count]
            yield int(count), len(alike), alike.T @ alike

    def weights(self, variance: FloatArray, keys: IntArray) -> FloatArray:
        """For each key, its sum's weight in the inverse and its count's weight in the log determinant."""
        return np.stack([-variance / (1 + variance * keys), np.log(1 + variance * keys)], axis=-2)


@dataclass(frozen=True)
class PersonDecay:
    """Residuals whose correlation falls with each elapsed period. The inverse is tridiagonal.

    The squares of successive visits are keyed by their gap, and their products by minus the gap.
    """

    def covariance(self, autocorrelation: FloatArray, lags: IntArray) -> FloatArray:
        return np.where(lags > 0, autocorrelation**lags, 0.0)

    def sums(self, rows: FloatArray, person: IntArray, time: IntArray) -> Iterator[Sum]:
        gaps = np.diff(time) * (person[1:] == person[:-1])
        for gap in np.unique(gaps[gaps > 0]):
            earlier, later = rows[:-1][gaps == gap], rows[1:][gaps == gap]
            yield int(gap), len(earlier), earlier.T @ earlier + later.T @ later
            yield -int(gap), 0, (products := earlier.T @ later) + products.T

    def weights(self, autocorrelation: FloatArray, keys: IntArray) -> FloatArray:
        kept = (autocorrelation * _BELOW_ONE) ** np.abs(keys)
        return np.stack([np.where(keys > 0, kept**2, -kept) / (1 - kept**2), np.log(1 - kept**2)], axis=-2)


Person = PersonIntercept | PersonDecay
