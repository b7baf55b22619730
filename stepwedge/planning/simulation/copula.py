"""Binary and count outcomes with given means, variances and correlations, by cutting normal variables at thresholds.

The normal correlations are solved for (Emrich and Piedmonte 1991), so that the data have the very moments that the
power calculation assumes.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.errors import StepwedgeError

_ORDERS, _TAIL, MAX_COUNTS = 400, 1e-12, 100_000
_NO_EXCESS = 1e-7  # of the mean: a variance this near to it is the Poisson's


def _thresholds(mean: float, variance: float, binary: bool) -> tuple[int, FloatArray]:
    """The lowest value, and where a standard normal variable passes to each next one."""
    if binary:
        return 0, -special.ndtri([mean])
    from scipy import stats

    excess = variance - mean
    counts = stats.nbinom(mean**2 / excess, mean / variance) if excess > _NO_EXCESS * mean else stats.poisson(mean)
    low, high = (counts.ppf(_TAIL), counts.isf(_TAIL)) if variance < MAX_COUNTS**2 else (0, np.inf)
    if not high - low < MAX_COUNTS:
        raise StepwedgeError(
            f"Counts with a mean of {mean:.3g} range over more than {MAX_COUNTS:,} values, which is the limit. "
            "Simulate them as Gaussian."
        )
    return int(low), special.ndtri(np.clip(counts.cdf(np.arange(low, high + 1)), _TAIL / 10, 1 - _TAIL / 10))


def _expansion(thresholds: FloatArray) -> FloatArray:
    """The outcome's coefficients on the orthonormal Hermite polynomials of orders 1, 2, 3, ..."""
    previous, current = np.zeros(len(thresholds)), np.exp(-(thresholds**2) / 2) / np.sqrt(2 * np.pi)
    coefficients = np.empty(_ORDERS)
    for order in range(_ORDERS):
        coefficients[order] = current.sum() / np.sqrt(order + 1)
        previous, current = current, (thresholds * current - np.sqrt(order) * previous) / np.sqrt(order + 1)
    return coefficients


@dataclass(frozen=True, eq=False)
class Margins:
    """The outcome's distribution in each cell."""

    kind: IntArray  # clusters × periods
    cuts: list[tuple[int, FloatArray]]
    spreads: FloatArray

    @classmethod
    def of(cls, mean: FloatArray, variance: FloatArray, *, binary: bool) -> "Margins":
        means, first, kind = np.unique(mean, return_index=True, return_inverse=True)
        variances = variance.ravel()[first]
        cuts = [_thresholds(each, variance, binary) for each, variance in zip(means, variances)]
        return cls(kind.reshape(mean.shape), cuts, np.sqrt(variances))

    def latent(self, correlation: FloatArray) -> FloatArray:
        """The normal correlations behind these, which are clusters × periods × periods, by Mehler's formula."""
        triples = np.broadcast_arrays(self.kind[:, :, None], self.kind[:, None], correlation.round(12))
        (first, second, wanted), which = np.unique(np.reshape(triples, (3, -1)), axis=1, return_inverse=True)
        expansions = np.array([_expansion(cuts) for _, cuts in self.cuts]) / self.spreads[:, None]
        series = (expansions[first.astype(int)] * expansions[second.astype(int)]).T
        if (beyond := wanted > series.sum(axis=0)).any():
            raise StepwedgeError(
                f"Outcomes with these means cannot be simulated with a correlation of {wanted[beyond].max():.3g}. "
                "Assume lower correlations, or means that are closer together."
            )
        found = np.zeros(len(wanted))
        for step in 0.5 ** np.arange(1, 36):
            found += step * np.sign(wanted - found * np.polynomial.polynomial.polyval(found, series, tensor=False))
        return found[which.ravel()].reshape(correlation.shape)

    def outcomes(self, cell: IntArray, normal: FloatArray) -> IntArray:
        values, kind = np.empty(len(cell), np.int64), self.kind.ravel()[cell]
        for index, (lowest, thresholds) in enumerate(self.cuts):
            alike = kind == index
            values[alike] = lowest + np.searchsorted(thresholds, normal[alike])
        return values
