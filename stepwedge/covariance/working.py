"""GEE's working correlations, each a least-squares fit to residual products that have been summed by lag.

Sums and counts have the shape (..., 2, lags): first for two people, and then for one person's own visits.
"""

from dataclasses import dataclass

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray, IntArray

_MOST = 0.999  # a correlation that still leaves every matrix invertible


class Working:
    """The default methods suit a structure in which each parameter is the correlation of one class of pairs."""

    names: tuple[str, ...] = ()
    cohort = False

    @property
    def varies_by_period(self) -> bool:
        """Whether two people are less alike in different periods."""
        return False

    def classes(self, lags: IntArray) -> BoolArray:
        """For each parameter, its pairs, shaped (2, *lags.shape)."""
        return np.zeros((0, 2, *lags.shape), bool)

    def correlations(self, theta: FloatArray, lags: IntArray) -> tuple[FloatArray, FloatArray]:
        """Between two people, and between one person's rows."""
        shared, own = (np.tensordot(theta, each.astype(float), 1) for each in self.classes(lags).swapaxes(0, 1))
        return shared, np.where(lags == 0, 1.0, own)

    def estimate(self, sums: FloatArray, counts: FloatArray, lags: IntArray) -> FloatArray:
        total, number = (np.einsum("...al,kal->...k", each, self.classes(lags)) for each in (sums, counts))
        return total / np.where(number > 0, number, np.inf)

    def variogram(self, theta: FloatArray, lags: IntArray) -> FloatArray:
        """The correlation that two people have lost at each lag, up to a factor, as fits × lags."""
        return np.tile((lags > 0) & self.varies_by_period, (len(theta), 1)).astype(float)

    def divided(self, theta: FloatArray, scale: FloatArray) -> FloatArray:
        """From an estimate that was fitted to covariances between people, to that of their correlations."""
        return theta / scale[..., None]

    def lacking(self, counts: FloatArray, lags: IntArray) -> list[str]:
        """The parameters that no pair informs."""
        return [name for name, pairs in zip(self.names, self.classes(lags)) if not counts[pairs].sum() > 0]

    def safe(self, theta: FloatArray) -> FloatArray:
        """Nearby parameters that are valid for clusters of any size."""
        return np.clip(theta, 0, _MOST)


@dataclass(frozen=True)
class Exchangeable(Working):
    """Constant correlations, perhaps a different one between periods, and perhaps one within people."""

    nested: bool = False
    cohort: bool = False

    @property
    def varies_by_period(self) -> bool:
        return self.nested

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("within_period", *["between_period"] * self.nested, *["within_individual"] * self.cohort)

    def classes(self, lags: IntArray) -> BoolArray:
        none = lags < 0
        shared = [(lags == 0, none), (lags > 0, none)] if self.nested else [(~none, none)]
        return np.array(shared + [(none, lags > 0)] * self.cohort)

    def safe(self, theta: FloatArray) -> FloatArray:
        within = np.clip(theta[..., 0], 0, _MOST)
        between = np.clip(theta[..., 1], 0, within) if self.nested else within
        own = np.clip(theta[..., -1], between, _MOST - within + between)
        return np.stack([within, *[between] * self.nested, *[own] * self.cohort], axis=-1)


@dataclass(frozen=True)
class Decaying(Working):
    """α₀ r^lag between people and, in a cohort, r^lag within them (F. Li 2020)."""

    cohort: bool = False
    names = ("within_period", "decay")

    @property
    def varies_by_period(self) -> bool:
        return True

    def classes(self, lags: IntArray) -> BoolArray:
        return np.array([(lags == 0, lags < 0), (lags > 0, (lags > 0) & self.cohort)])

    def correlations(self, theta: FloatArray, lags: IntArray) -> tuple[FloatArray, FloatArray]:
        within, r = (each.reshape(*each.shape, *[1] * lags.ndim) for each in np.moveaxis(theta, -1, 0))
        return within * r**lags, (r * self.cohort) ** lags

    def estimate(self, sums: FloatArray, counts: FloatArray, lags: IntArray) -> FloatArray:
        """α₀ has a closed form given r, which is found on a grid and then by bisection on the slope."""
        sums, counts, own = sums[..., None, :, :], counts[..., None, :, :], (lags > 0) & self.cohort

        def profile(r: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
            powers = r[..., None] ** lags
            within = (sums[..., 0, :] * powers).sum(-1) / np.maximum(
                (counts[..., 0, :] * powers**2).sum(-1), np.finfo(float).tiny
            )
            height = np.stack(np.broadcast_arrays(within[..., None], own), axis=-2)
            fitted, slope = (
                height * powers[..., None, :],
                height * (lags * r[..., None] ** np.maximum(lags - 1, 0))[..., None, :],
            )
            return (
                within,
                (fitted * (counts * fitted - 2 * sums)).sum((-1, -2)),
                (slope * (counts * fitted - sums)).sum((-1, -2)),
            )

        grid = np.linspace(0, 1, 41)
        best = grid[profile(grid)[1].argmin(axis=-1)][..., None]
        low, high = np.maximum(best - grid[1], 0), np.minimum(best + grid[1], 1)
        for _ in range(9):
            inner = low + (high - low) * np.arange(1, 16) / 16
            falling = (profile(inner)[2] < 0).cumprod(axis=-1).sum(axis=-1, keepdims=True)
            low, high = low + (high - low) * falling / 16, low + (high - low) * (falling + 1) / 16
        r = np.where(high == 1, 1.0, low)
        return np.concatenate([profile(r)[0], r], axis=-1)

    def variogram(self, theta: FloatArray, lags: IntArray) -> FloatArray:
        """(1 − r^lag) / (1 − r), as a sum that holds at r = 1 too."""
        steps = np.arange(lags.max())
        return theta[:, 1:] ** steps @ (steps[:, None] < lags)

    def divided(self, theta: FloatArray, scale: FloatArray) -> FloatArray:
        return np.stack([theta[..., 0] / scale, theta[..., 1]], axis=-1)

    def safe(self, theta: FloatArray) -> FloatArray:
        return np.clip(theta, 0, [_MOST, _MOST if self.cohort else 1])


WORKING: dict[str, Working] = {
    "independence": Working(),
    "hussey_hughes": Exchangeable(),
    "nested_exchangeable": Exchangeable(nested=True),
    "exponential_decay": Decaying(),
    "basic_cohort": Exchangeable(cohort=True),
    "block_exchangeable": Exchangeable(nested=True, cohort=True),
    "proportional_decay": Decaying(cohort=True),
}
