"""The CR2 sandwich and its degrees of freedom (Bell and McCaffrey 2002; Pustejovsky and Tipton 2018), for any model.

From each block's score uᵢ and information Aᵢ, with LL' = (ΣAᵢ)⁻¹ and a contrast c:

    Hᵢ = L'AᵢL     gᵢ = (I − Hᵢ)^(−1/2) L'c     variance = Σ (gᵢ'L'uᵢ)²
    Ωᵢⱼ = 1(i = j) gᵢ'Hᵢgᵢ − (Hᵢgᵢ)'(Hⱼgⱼ)      df = (tr Ω)² / ΣΩᵢⱼ²

For least squares this is clubSandwich's. Linear mixed models get the same three arrays from `linear_cr2.py`.
"""

from dataclasses import dataclass

import numpy as np

from stepwedge._arrays import FloatArray, symmetric_power, times, transposed
from stepwedge.engines.solution import Solution
from stepwedge.inference.variance.sandwich import FULL_LEVERAGE, leverages

_NO_VARIANCE = 1e-8  # the share of a contrast's model-based variance that the sandwich is expected to see


@dataclass(frozen=True)
class CR2:
    """With Sᵢ = (I − Hᵢ)^(−1/2)."""

    root: FloatArray  # L, (p, p), symmetric
    scores: FloatArray  # SᵢL'uᵢ, (blocks, p)
    own: FloatArray  # SᵢHᵢSᵢ, (blocks, p, p)
    shared: FloatArray  # HᵢSᵢ, (blocks, p, p)

    @classmethod
    def of(cls, solution: Solution) -> "CR2":
        root, h = leverages(solution)
        s = symmetric_power(np.eye(len(root)) - h, -0.5, floor=FULL_LEVERAGE)
        return cls(root, times(s, solution.scores @ root), s @ h @ s, h @ s)

    @property
    def covariance(self) -> FloatArray:
        return (influences := self.scores @ self.root).T @ influences

    def df(self, contrasts: FloatArray) -> float:
        """Hotelling's η by Zhang's approximation (HTZ), which for one row is Satterthwaite's; 0 if there is none.

        With q rows each Ωᵢⱼ is q × q. Scaled so that ΣΩᵢᵢ = I, η = q(q + 1) / Σᵢⱼ (tr(ΩᵢⱼΩᵢⱼ) + (tr Ωᵢⱼ)²).
        """
        weights, q = np.linalg.qr(self.root @ contrasts.T)[0], len(contrasts)
        own, shared = weights.T @ self.own @ weights, self.shared @ weights
        diagonal = own - transposed(shared) @ shared
        if np.linalg.eigvalsh(diagonal.sum(axis=0))[0] < _NO_VARIANCE:
            return 0.0
        whitening = symmetric_power(diagonal.sum(axis=0), -0.5, floor=0.0)
        diagonal, shared = whitening @ diagonal @ whitening, shared @ whitening
        # The sum over pairs of blocks is also one over pairs of coefficients, and the shorter is taken.
        if len(shared) <= len(self.root):
            every = _squares(np.einsum("ias,jat->ijst", shared, shared, optimize=True))
        else:
            pairs = np.einsum("ias,ibt->abst", shared, shared, optimize=True)
            every = float((pairs * transposed(pairs)).sum() + (pairs**2).sum())
        return q * (q + 1) / (every - _squares(transposed(shared) @ shared) + _squares(diagonal))


def _squares(matrices: FloatArray) -> float:
    """Σ (tr(ΩΩ) + (tr Ω)²)."""
    return float((matrices * transposed(matrices)).sum() + (np.trace(matrices, axis1=-2, axis2=-1) ** 2).sum())
