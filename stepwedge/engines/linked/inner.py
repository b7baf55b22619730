"""The term with most effects, which is eliminated first, at a cost linear in their number.

Each class gives Σ₁ = (I + GA)⁻¹G and log|I + GA|, with A = Z₁'WZ₁. Neither needs G⁻¹, so any variance may be zero.
`products` is A's diagonal blocks, (groups, s, s), and columns are (groups × s, k), after any leading dimensions.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import get_lapack_funcs

from stepwedge._arrays import FloatArray, symmetric_power, times, transposed
from stepwedge.covariance.drift import Drift
from stepwedge.covariance.structures import differentiate

Pairs = Sequence[tuple[FloatArray, FloatArray]]
_TINY = 1e-100  # far below any pivot, and with a reciprocal that does not overflow


def log_det(matrices: FloatArray) -> FloatArray:
    """The sum over a stack; NaN unless each is positive. It keeps the imaginary part of a complex step."""
    sign, size = np.linalg.slogdet(matrices)
    return (size + np.log(sign)).sum()


class Separate:
    """Groups whose effects are independent of each other's, with the same covariance `g`, (s, s)."""

    def __init__(self, g: FloatArray, slopes: FloatArray, products: FloatArray, counts: FloatArray | int = 1) -> None:
        """`slopes` is g's derivative in each parameter. A group of one effect may stand for `counts` groups."""
        inflation = products @ g + np.eye(len(g))
        self.products, self.slopes, self.counts, self.is_scalar = products, slopes, counts, len(g) == 1
        self.inverse = 1 / inflation if self.is_scalar else np.linalg.inv(inflation)
        self.log_det = (counts * np.log(inflation)).sum() if self.is_scalar else log_det(inflation)
        self.diagonal = g * self.inverse if self.is_scalar else g @ self.inverse

    def _by_group(self, columns: FloatArray) -> FloatArray:
        return columns.reshape(*self.products.shape[:2], columns.shape[-1])

    def times(self, columns: FloatArray) -> FloatArray:
        grouped = self._by_group(columns)
        return (self.diagonal * grouped if self.is_scalar else self.diagonal @ grouped).reshape(columns.shape)

    def gradient(self, pairs: Pairs) -> FloatArray:
        """Of log|I + GA| + Σ tr(L'Σ₁R). With K = (I + AG)⁻¹, it is KA + KLR'K' in each group's G."""
        outer = sum(np.einsum("gik,gjk->gij", self._by_group(left), self._by_group(right)) for left, right in pairs)
        if self.is_scalar:
            in_g = self.inverse * (self.counts * self.products + outer * self.inverse)
        else:
            in_g = self.inverse @ (self.products + outer @ transposed(self.inverse))
        return (self.slopes * in_g.sum(axis=0)).sum(axis=(1, 2))

    def draw(self, generator: np.random.Generator) -> FloatArray:
        """From N(0, Σ₁)."""
        root = symmetric_power(self.diagonal, 0.5, floor=0.0)
        return times(root, generator.standard_normal(root.shape[:2])).ravel()


def _pivots(kept: FloatArray, information: FloatArray) -> FloatArray:
    """The Kalman filter's variances pⱼ before each time, and precisions dⱼ + 1/pⱼ after it, in turn, with τ² = 1.

    pⱼ = 1 − ρⱼ² + ρⱼ²/(dⱼ₋₁ + 1/pⱼ₋₁) is the recursion for a tridiagonal matrix's pivots, so LAPACK can run it.
    Only the products of opposite entries matter, and with tiny ones below the diagonal it swaps no rows.
    """
    diagonal = np.column_stack([1 - kept**2, information]).ravel()
    opposite = np.column_stack([kept**2, np.ones(len(kept))]).ravel()[1:]
    factorise = get_lapack_funcs("gttrf", (diagonal,))
    return factorise(np.full(len(opposite), _TINY, diagonal.dtype), diagonal, -opposite / _TINY)[1]


class Markov:
    """Effects in order of time: bⱼ = ρⱼbⱼ₋₁ + eⱼ, with Var eⱼ = τ²(1 − ρⱼ²), and ρⱼ = 0 where a group begins.

    G⁻¹ is tridiagonal, but does not exist at ρ = 1. With uⱼ = −eⱼ / Var eⱼ as further unknowns, b = Σ₁c solves

        −ρⱼbⱼ₋₁ + τ²(1 − ρⱼ²)uⱼ + bⱼ = 0        −uⱼ + Aⱼbⱼ + ρⱼ₊₁uⱼ₊₁ = cⱼ

    which is tridiagonal too, and holds at every ρ and τ. It is solved for u and b/τ².
    """

    def __init__(self, drift: Drift, gaps: FloatArray, theta: FloatArray, products: FloatArray) -> None:
        """`gaps` has the time since each effect's predecessor, and zero where there is none."""
        self.drift, self.gaps, self.theta = drift, gaps, theta
        self.products, self.variance = products[:, 0, 0], theta[0] ** 2
        self.kept = self._kept(theta)
        self.pivots = _pivots(self.kept, self.variance * self.products)
        self.log_det = np.log(self.pivots).sum()

    def _kept(self, theta: FloatArray) -> FloatArray:
        return self.drift.kept(theta, self.gaps) * (self.gaps > 0)

    def _solve(self, columns: FloatArray, innovations: FloatArray | float = 0.0) -> tuple[FloatArray, FloatArray]:
        """u and b/τ², each (effects, k)."""
        count = len(self.kept)
        above = np.column_stack([self.kept, np.ones(count)]).ravel()[1:]
        sides = np.empty((columns.shape[-1], 2 * count)).T
        sides[::2], sides[1::2] = innovations, columns.reshape(count, columns.shape[-1])
        if sides.size:
            factors = -above / self.pivots[:-1], self.pivots, above, np.zeros(2 * count - 2)
            unswapped = np.arange(1, 2 * count + 1, dtype=np.int32)
            sides = get_lapack_funcs("gttrs", (sides,))(*factors, unswapped, sides, overwrite_b=True)[0]
        return sides[::2], sides[1::2]

    def times(self, columns: FloatArray) -> FloatArray:
        return (self.variance * self._solve(columns)[1]).reshape(columns.shape)

    @property
    def diagonal(self) -> FloatArray:
        """The filters from each end have both counted the prior, whose precision is 1."""
        backwards = _pivots(np.r_[0.0, self.kept[:0:-1]], self.variance * self.products[::-1])[-2::-2]
        return (self.variance / (self.pivots[1::2] + 1 / backwards - 1))[:, None, None]

    def gradient(self, pairs: Pairs) -> FloatArray:
        """Of log|I + GA| + Σ tr(L'Σ₁R).

        The trace changes by Σ uⱼu'ⱼ d(Var eⱼ) − (uⱼb'ⱼ₋₁ + u'ⱼbⱼ₋₁) dρⱼ, with u, b solved for L and u', b' for R.
        """
        in_variance, in_kept = np.zeros((2, len(self.kept)))
        for (u, b), (other_u, other_b) in ((self._solve(left), self._solve(right)) for left, right in pairs):
            in_variance += np.einsum("jk,jk->j", u, other_u)
            in_kept[1:] -= np.einsum("jk,jk->j", u[1:], other_b[:-1]) + np.einsum("jk,jk->j", other_u[1:], b[:-1])

        def value(theta: FloatArray) -> FloatArray:
            variance, kept = theta[0] ** 2, self._kept(theta)
            trace = variance * (1 - kept**2) @ in_variance + self.variance * kept @ in_kept
            return trace + np.log(_pivots(kept, variance * self.products)).sum()

        return differentiate(lambda at: np.apply_along_axis(value, -1, at), self.theta[None])[1][0]

    def draw(self, generator: np.random.Generator) -> FloatArray:
        """From N(0, Σ₁), by solving with noise added to each innovation and each observation."""
        own, observed = generator.standard_normal((2, len(self.kept), 1))
        sd = np.sqrt(self.variance)
        noise = sd * np.sqrt(np.maximum(self.products, 0))[:, None] * observed
        return sd * self._solve(noise, np.sqrt(1 - self.kept**2)[:, None] * own)[1].ravel()


Inner = Separate | Markov
