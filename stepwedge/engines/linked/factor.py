"""The covariance Σ = (I + GA)⁻¹G of the random effects given the rows, with A = Z'WZ, in two stages.

The inner term's effects are eliminated first, which gives Σ₁. For the others, the outer effects, that leaves

    T = Σ₁A₁₂        S = A₂₂ − A₂₁T        Σ₂ = G₂(I + SG₂)⁻¹        |I + GA| = |I + G₁A₁₁| |I + SG₂|

and Σ has the blocks Σ₁ + TΣ₂T', −TΣ₂ and Σ₂. All is dense within each part, which shares no effect with the others.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from stepwedge._arrays import FloatArray, symmetric_power, transposed
from stepwedge.engines.linked.inner import Inner, log_det

_LARGE, _SPARSE = 200_000, 0.03  # entries of A₁₂, and the share that are not zero, at which sparse products are quicker


@dataclass(frozen=True)
class Information:
    """A = Z'WZ, with q₁ inner and q₂ outer effects in each part."""

    inner: FloatArray  # (groups, s, s)
    cross: FloatArray  # (parts, q₁, q₂)
    outer: FloatArray  # (parts, q₂, q₂)

    @cached_property
    def _sparse(self) -> Any:
        if self.cross.size < _LARGE or np.count_nonzero(self.cross) > _SPARSE * self.cross.size:
            return None
        return sparse.block_diag([sparse.csr_matrix(each) for each in self.cross], format="csr")

    def across(self, columns: FloatArray, *, transpose: bool = False) -> FloatArray:
        """A₁₂ @ columns, or A₂₁ @ columns, in each part."""
        if self._sparse is None:
            return (transposed(self.cross) if transpose else self.cross) @ columns
        product = (self._sparse.T if transpose else self._sparse) @ columns.reshape(-1, columns.shape[-1])
        return product.reshape(len(columns), -1, columns.shape[-1])

    def split(self, columns: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Columns on all the effects, as (parts, q₁, k) and (parts, q₂, k)."""
        (parts, q1, q2), k = self.cross.shape, columns.shape[1]
        return columns[: parts * q1].reshape(parts, q1, k), columns[parts * q1 :].reshape(parts, q2, k)


@dataclass(frozen=True)
class Prior:
    """G at one θ."""

    inner: Callable[..., Inner]  # from A₁₁
    place: slice  # of the inner term's parameters in θ
    outer: FloatArray  # G₂, (q₂, q₂)
    chain: Callable[[FloatArray], FloatArray]  # from a gradient in G₂ to one in θ, as a batch of one


class Factor:
    """Columns are (effects, k), with all the inner effects before the outer."""

    def __init__(self, prior: Prior, information: Information) -> None:
        self.prior, self.information = prior, information
        self.inner = prior.inner(information.inner)
        self.t = self.inner.times(information.cross)
        self.schur = information.outer - information.across(self.t, transpose=True)
        inflation = self.schur @ prior.outer + np.eye(len(prior.outer))
        self.inverse = np.linalg.inv(inflation)
        self.outer = prior.outer @ self.inverse
        self._inflation = inflation

    @cached_property
    def log_det(self) -> Any:
        """log|I + GA|."""
        return self.inner.log_det + log_det(self._inflation)

    def _reduced(self, columns: FloatArray) -> tuple[FloatArray, FloatArray]:
        """c₁, and (I + SG₂)⁻¹(c₂ − T'c₁), which G₂ turns into the outer part of Σc."""
        inner, outer = self.information.split(columns)
        return inner, self.inverse @ (outer - transposed(self.t) @ inner)

    def times(self, columns: FloatArray) -> FloatArray:
        """Σ @ columns."""
        inner, reduced = self._reduced(columns)
        outer = self.prior.outer @ reduced
        inner = self.inner.times(inner) - self.t @ outer
        return np.concatenate([inner.reshape(-1, columns.shape[1]), outer.reshape(-1, columns.shape[1])])

    @cached_property
    def _spread(self) -> FloatArray:
        """−A₁₂Σ₂."""
        return self.information.across(-self.outer)

    def gradient(self, left: FloatArray, right: FloatArray) -> FloatArray:
        """Of log|I + GA| + tr(left'Σ right) in θ."""
        (left, own_left), (right, own_right) = self._reduced(left), self._reduced(right)
        gradient = self.prior.chain((self.inverse @ self.schur + own_left @ transposed(own_right)).sum(axis=0)[None])[0]
        left = left - self.information.across(self.prior.outer @ own_left)
        right = right - self.information.across(self.prior.outer @ own_right)
        gradient[self.prior.place] = self.inner.gradient([(left, right), (self._spread, self.information.cross)])
        return gradient

    def entries(self) -> FloatArray:
        """Σ where A has entries, in A's order. Those off the diagonal blocks stand for their transposes too."""
        cross, shape = self.inner.times(self._spread), (*self.information.inner.shape[:2], len(self.prior.outer))
        inner = self.inner.diagonal - np.einsum("gik,gjk->gij", cross.reshape(shape), self.t.reshape(shape))
        return np.concatenate([inner.ravel(), 2 * cross.ravel(), self.outer.ravel()])

    def draw(self, generator: np.random.Generator) -> FloatArray:
        """From N(0, Σ): the outer effects, and then the inner ones given those."""
        outer = symmetric_power(self.outer, 0.5, floor=0.0) @ generator.standard_normal((*self.outer.shape[:2], 1))
        return np.concatenate([self.inner.draw(generator) - (self.t @ outer).ravel(), outer.ravel()])
