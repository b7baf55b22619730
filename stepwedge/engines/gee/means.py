"""GEE on rows that are means of n people, in a family whose scale φ is estimated.

With σ² = φ(1 − α₀) and γ = φα, the Pearson residuals of two rows of a cluster have

    E eᵣ² = γ₀ + σ²/nᵣ        E eᵣeₛ = γ(lag)

Given those, the equations for β are the people's own. But the variation within rows is lost, so σ² rests on the working
structure or on differences in n, and with equal sizes a nested structure identifies only γ₀ + σ²/n. That is all that β
and its errors need. It is not enough for an ICC or for φ, so neither is reported.
"""

from dataclasses import dataclass, replace

import numpy as np

from stepwedge._arrays import FloatArray, outer, times, transposed
from stepwedge.covariance.working import Decaying
from stepwedge.engines.gee.equations import Fitted, Gee
from stepwedge.engines.gee.moments import Lags, Residuals
from stepwedge.engines.model import Sample
from stepwedge.engines.panel import Panel
from stepwedge.formula.response import Response

NO_ICC = (
    "Rows that are means (size=) have lost the variation between people, so GEE gives no ICC and no scale. The effect "
    "and its standard error need neither. For an ICC, fit the people's own rows."
)
_LEAST_OWN = 0.02  # σ² over the rows' mean square, which keeps α₀ clear of 1
_COLLINEAR = 1e-9  # one less a squared cosine that is only rounding


def by_people(response: Response) -> Response:
    """A mean counts as its people, as a binomial proportion does."""
    return replace(response, trials=response.people, weights=None)


@dataclass(frozen=True)
class Pairs:
    """Sums over the ordered pairs of different rows in a cluster, as fits × lags.

    For a pair, h = (1/nᵣ + 1/nₛ)/2 and d = (eᵣ − eₛ)²/2, so that E d = σ²h + γ₀ − γ(lag).
    """

    count: FloatArray
    products: FloatArray  # eᵣeₛ
    squares: FloatArray  # eᵣ²
    h: FloatArray
    hh: FloatArray
    hd: FloatArray

    @classmethod
    def of(cls, rows: Panel, residuals: Residuals, lags: Lags, *, by_cell: bool) -> "Pairs":
        """With MAEE, one residual in each product is the corrected one. `by_cell` first pools each cell's rows."""
        z, n, left, e = rows.z, rows.trials, residuals.left, residuals.pearson
        if by_cell:
            n, left, e = (times(transposed(z), rows.trials * each) for each in (1, left, e))
            z, left, e = (n > 0)[..., None] * np.eye(n.shape[-1]), left / np.maximum(n, 1), e / np.maximum(n, 1)

        def total(first: FloatArray, second: FloatArray) -> FloatArray:
            one, other, both = (times(transposed(z), each) for each in (first, second, first * second))
            return lags.totals((outer(one, other) - both[..., None] * np.eye(z.shape[-1])).sum(axis=1))

        h, square, one = 1 / np.maximum(n, 1), left * e, np.ones_like(e)
        hd = total(h * square, one) + total(h, square) - total(h * left, e) - total(h * e, left)
        hh = total(h * h, one) + total(h, h)
        return cls(total(one, one), total(left, e), total(square, one), total(h, one), hh / 2, hd / 2)


@dataclass(frozen=True)
class GeeOnMeans(Gee):
    def summarise(self, sample: Sample) -> Panel:
        """Rows stay apart, as their differences are all that shows σ²."""
        return Gee.summarise(replace(self, merge=False), replace(sample, response=by_people(sample.response)))

    def pairs(self, rows: Panel, residuals: Residuals) -> Pairs:
        return Pairs.of(rows, residuals, self.lags, by_cell=self.moments == "cells")

    def lacking(self, rows: Panel, visits: int, fitted: Fitted) -> str | None:
        lags = self.lags.distinct[self.pairs(rows, fitted.residuals).count[0] > 0.5]
        if isinstance(self.working, Decaying) and len(lags) < 2:
            return "the decay from means: that needs a cluster with three periods"
        if self.working.names and not (lags.any() if self.working.varies_by_period else len(lags)):
            return "a working correlation from means: that needs a cluster with two periods"
        return None

    def moment_estimates(
        self, rows: Panel, visits: int, fitted: Fitted, theta: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Given σ², γ is fitted to the products and to the squares less σ²/n, each square counted once a pair."""
        if not self.working.names:
            return theta, self.pearson_scale(rows, fitted)
        pairs = self.pairs(rows, self.residuals(rows, visits, fitted, theta))
        lags = self.lags.distinct

        def fitted_to(sums: FloatArray, counts: FloatArray) -> FloatArray:
            sums, counts = (np.stack([each, 0 * each], axis=1) for each in (sums, counts))  # no person has two visits
            return self.working.estimate(sums, counts, lags)

        # The variogram's shape is from the products alone. With the last step's decay, fits can cycle.
        own = _own_variance(pairs, self.working.variogram(fitted_to(pairs.products, pairs.count), lags))
        squares, count = pairs.squares.sum(axis=1) - own * pairs.h.sum(axis=1), pairs.count.sum(axis=1)
        gamma = fitted_to(pairs.products + np.outer(squares, lags == 0), pairs.count + np.outer(count, lags == 0))
        scale = own + gamma[:, 0]
        return self.working.divided(gamma, scale), scale

    def pearson_scale(self, rows: Panel, fitted: Fitted) -> FloatArray:
        """Σ ne² over rows − p, as in a weighted GLM."""
        squares = (rows.trials * fitted.residuals.pearson**2).sum(axis=(1, 2))
        return squares / np.maximum(rows.is_row.sum(axis=(1, 2)) - self.rank, 1)


def _own_variance(pairs: Pairs, g: FloatArray) -> FloatArray:
    """σ², by least squares on E d = σ²h + cg with c ≥ 0. Where g cannot be told from h, c is 0."""
    d = pairs.squares - pairs.products
    gg, gh, gd = ((g * each).sum(axis=1) for each in (g * pairs.count, pairs.h, d))
    hh, hd = pairs.hh.sum(axis=1), pairs.hd.sum(axis=1)
    determinant, most = hh * gg - gh**2, d.sum(axis=1) / pairs.h.sum(axis=1)
    is_told = determinant > _COLLINEAR * hh * gg
    own = np.where(is_told, np.minimum((hd * gg - gh * gd) / np.where(is_told, determinant, 1), most), most)
    return np.maximum(own, _LEAST_OWN * pairs.squares.sum(axis=1) / pairs.count.sum(axis=1))
