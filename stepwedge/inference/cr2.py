"""The CR2 sandwich and its degrees of freedom (Pustejovsky and Tipton 2018), as clubSandwich gives them for lmer.

The adjustment is a matrix function of V. It is computed on a small subspace that holds Z, X and the residuals, and
that V maps into itself. In a cohort the subspace is grown by R and its inverse until the answer stops changing.
"""

from dataclasses import dataclass

import numpy as np

from stepwedge._arrays import FloatArray, symmetric_power, transposed
from stepwedge.engines.solution import Solution
from stepwedge.inference.clusters import Cluster, clusters_of


def _extension(basis: FloatArray, columns: FloatArray) -> FloatArray:
    """An orthonormal basis for what the columns add."""
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    for floor in (1e-13, 0.25):  # twice, as the first pass loses orthogonality
        columns = columns - basis @ (basis.T @ columns)
        values, vectors = np.linalg.eigh(columns.T @ columns)
        columns = columns @ (vectors[:, values > floor] / np.sqrt(values[values > floor]))
    return columns


def _adjusted(cluster: Cluster, basis: FloatArray, g: FloatArray, bread: FloatArray) -> FloatArray:
    """With F = AV⁻¹X, the rows of F'VF, then of X'F, then the score e'F."""
    z, x = basis.T @ cluster.z, basis.T @ cluster.x
    v = basis.T @ (cluster.r @ basis) + z @ g @ z.T
    whitened = symmetric_power(v, -0.5) @ x
    remainder = symmetric_power(np.eye(len(v)) - whitened @ bread @ whitened.T, 0.5, floor=1e-9)
    vectors, values, _ = np.linalg.svd(v @ remainder)
    kept = values > 1e-6
    f = symmetric_power(v, 0.5) @ (vectors[:, kept] / values[kept]) @ (vectors[:, kept].T @ whitened)
    return np.vstack([f.T @ v @ f, x.T @ f, cluster.residuals @ basis @ f])


def _converged(cluster: Cluster, g: FloatArray, bread: FloatArray, *, cohort: bool) -> FloatArray:
    basis = new = _extension(cluster.z[:, :0], np.column_stack([cluster.z, cluster.x, cluster.residuals]))
    found, operators = _adjusted(cluster, basis, g, bread), [cluster.r, cluster.r_inverse]
    latest = [new, new]
    while cohort:
        for side, operator in enumerate(operators):
            latest[side] = _extension(basis, operator @ latest[side])
            basis = np.hstack([basis, latest[side]])
        previous, found = found, _adjusted(cluster, basis, g, bread)
        if np.abs(found - previous).max() <= 1e-7 * np.abs(found).max():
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
        g, bread = solution.model.random.covariance.matrix(solution.parameters), solution.covariance / solution.scale
        found = np.array([_converged(each, g, bread, cohort=solution.model.cohort) for each in clusters_of(solution)])
        influences, rank = found[:, -1] @ bread, len(bread)
        return cls(solution.scale * influences.T @ influences, bread, found[:, :rank], found[:, rank:-1])

    def freedom(self, contrasts: FloatArray) -> float:
        """Hotelling's η by Zhang's approximation (HTZ), which for one row is Satterthwaite's."""
        weights, q = self._bread @ contrasts.T, len(contrasts)
        own, shared = weights.T @ self._own @ weights, symmetric_power(self._bread, 0.5, 0.0) @ self._shared @ weights
        expected = (own - transposed(shared) @ shared).sum(axis=0)
        whitening = symmetric_power(expected, -0.5, floor=0.0)
        own, shared = whitening @ own @ whitening, shared @ whitening
        # pairs[i, j] is the covariance of two clusters' contributions, under the working model.
        pairs = -np.einsum("ias,jat->ijst", shared, shared, optimize=True)
        pairs[np.arange(len(own)), np.arange(len(own))] += own
        variance = (pairs * transposed(pairs)).sum() + (np.trace(pairs, axis1=2, axis2=3) ** 2).sum()
        return float(q * (q + 1) / variance)
