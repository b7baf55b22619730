"""The CR2 sandwich and its degrees of freedom (Pustejovsky and Tipton 2018), as clubSandwich gives them for lmer.

    Aᵢ = Dᵢ'(DᵢBᵢDᵢ')^(−1/2)Dᵢ, with Dᵢ'Dᵢ = Vᵢ and Bᵢ = Vᵢ − XᵢMXᵢ'        meat = Σ Xᵢ'Vᵢ⁻¹Aᵢeᵢ eᵢ'AᵢVᵢ⁻¹Xᵢ

The adjustment A is a matrix function of V. It is computed on a small subspace that holds Z, X and the residuals,
and that V maps into itself. In a cohort the subspace is grown by R and its inverse until the answer stops changing.
"""

from dataclasses import dataclass

import numpy as np

from stepwedge._arrays import FloatArray, symmetric_power, transposed
from stepwedge.engines.solution import Solution
from stepwedge.inference.variance.rows import Block, blocks_of

_DEPENDENT = 1e-13  # the squared length left of a unit column that the basis already holds
_FULL_LEVERAGE, _NO_RESIDUAL = 1e-9, 1e-6  # where a block alone identifies a direction, and a pseudo-inverse is used
_LAST_CHANGE = 1e-7  # relative, as the subspace grows


def _extension(basis: FloatArray, columns: FloatArray) -> FloatArray:
    """An orthonormal basis for what the columns add."""
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)
    for floor in (_DEPENDENT, 0.25):  # twice, as the first pass loses orthogonality
        columns = columns - basis @ (basis.T @ columns)
        values, vectors = np.linalg.eigh(columns.T @ columns)
        columns = columns @ (vectors[:, values > floor] / np.sqrt(values[values > floor]))
    return columns


def _adjusted(block: Block, basis: FloatArray, g: FloatArray, bread: FloatArray) -> FloatArray:
    """With F = AV⁻¹X, the rows of F'VF, then of X'F, then the score e'F."""
    z, x = basis.T @ block.z, basis.T @ block.x
    v = basis.T @ (block.r @ basis) + z @ g @ z.T
    whitened = symmetric_power(v, -0.5) @ x
    remainder = symmetric_power(np.eye(len(v)) - whitened @ bread @ whitened.T, 0.5, floor=_FULL_LEVERAGE)
    vectors, values, _ = np.linalg.svd(v @ remainder)
    kept = values > _NO_RESIDUAL
    f = symmetric_power(v, 0.5) @ (vectors[:, kept] / values[kept]) @ (vectors[:, kept].T @ whitened)
    return np.vstack([f.T @ v @ f, x.T @ f, block.residuals @ basis @ f])


def _converged(block: Block, g: FloatArray, bread: FloatArray, *, cohort: bool) -> FloatArray:
    basis = new = _extension(block.z[:, :0], np.column_stack([block.z, block.x, block.residuals]))
    found, operators = _adjusted(block, basis, g, bread), [block.r, block.r_inverse]
    latest = [new, new]
    while cohort:
        for side, operator in enumerate(operators):
            latest[side] = _extension(basis, operator @ latest[side])
            basis = np.hstack([basis, latest[side]])
        previous, found = found, _adjusted(block, basis, g, bread)
        if np.abs(found - previous).max() <= _LAST_CHANGE * np.abs(found).max():
            break
    return found


@dataclass(frozen=True)
class CR2:
    covariance: FloatArray
    _bread: FloatArray
    _own: FloatArray
    _shared: FloatArray

    @classmethod
    def of(cls, solution: Solution) -> "CR2":
        g, bread = solution.model.random.covariance.matrix(solution.theta), solution.covariance / solution.scale
        found = np.array([_converged(each, g, bread, cohort=solution.model.cohort) for each in blocks_of(solution)])
        influences, rank = found[:, -1] @ bread, len(bread)
        return cls(solution.scale * influences.T @ influences, bread, found[:, :rank], found[:, rank:-1])

    def df(self, contrasts: FloatArray) -> float:
        """Hotelling's η by Zhang's approximation (HTZ), which for one row is Satterthwaite's."""
        weights, q = self._bread @ contrasts.T, len(contrasts)
        own, shared = weights.T @ self._own @ weights, symmetric_power(self._bread, 0.5, 0.0) @ self._shared @ weights
        expected = (own - transposed(shared) @ shared).sum(axis=0)
        whitening = symmetric_power(expected, -0.5, floor=0.0)
        own, shared = whitening @ own @ whitening, shared @ whitening
        # pairs[i, j] is the covariance of two blocks' contributions, under the working model.
        pairs = -np.einsum("ias,jat->ijst", shared, shared, optimize=True)
        pairs[np.arange(len(own)), np.arange(len(own))] += own
        variance = (pairs * transposed(pairs)).sum() + (np.trace(pairs, axis1=2, axis2=3) ** 2).sum()
        return float(q * (q + 1) / variance)
