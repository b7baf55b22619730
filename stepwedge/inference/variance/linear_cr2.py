"""CR2 for linear mixed models (Pustejovsky and Tipton 2018), as clubSandwich gives it for lmer.

    Aᵢ = Dᵢ'(DᵢBᵢDᵢ')^(−1/2)Dᵢ, with Dᵢ'Dᵢ = Vᵢ and Bᵢ = Vᵢ − XᵢMXᵢ'        meat = Σ Xᵢ'Vᵢ⁻¹Aᵢeᵢ eᵢ'AᵢVᵢ⁻¹Xᵢ

The adjustment A is a matrix function of V. It is computed on a small subspace that holds Z, X and the residuals,
and that V maps into itself. A root of the cross-products gives coordinates in it, with no pass over the rows. Where
R has many eigenvalues, as when residuals decay, the subspace is grown by R and its inverse until the answer settles.
With linked effects, all of V takes the place of R.
"""

import numpy as np

from stepwedge._arrays import FloatArray, symmetric_power, transposed
from stepwedge.covariance.persons import PersonDecay
from stepwedge.engines.lmm.likelihood import LinearMixed
from stepwedge.engines.lmm.products import Products
from stepwedge.engines.solution import BATCH, Solution
from stepwedge.inference.variance.cr2 import CR2
from stepwedge.inference.variance.linked import Operator, linked_blocks
from stepwedge.inference.variance.rows import ByPerson, blocks_of

_DEPENDENT = 1e-13  # the squared length left of a unit column that the basis already holds
_FULL_LEVERAGE, _NO_RESIDUAL = 1e-9, 1e-6  # where a block alone identifies a direction, and a pseudo-inverse is used
_LAST_CHANGE = 1e-7  # relative, as the subspace grows
_MOST_EIGENVALUES = 12  # of R, beyond which growing the subspace from the rows is quicker


def _extension(basis: FloatArray, columns: FloatArray) -> FloatArray:
    """An orthonormal basis for what the columns add."""
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)
    for floor in (_DEPENDENT, 0.25):  # twice, as the first pass loses orthogonality
        columns = columns - basis @ (basis.T @ columns)
        values, vectors = np.linalg.eigh(columns.T @ columns)
        columns = columns @ (vectors[:, values > floor] / np.sqrt(values[values > floor]))
    return columns


def _adjusted(rows: FloatArray, r: FloatArray, g: FloatArray, root: FloatArray) -> FloatArray:
    """With F = AV⁻¹XL and LL' = M, the rows of F'VF, then of L'X'F, then the score e'F: (blocks, 2p + 1, p).

    `rows` is [Z X e] and `r` is R, both in some orthonormal coordinates.
    """
    z, x, residuals = rows[..., : len(g)], rows[..., len(g) : -1] @ root, rows[..., -1:]
    v = r + z @ g @ transposed(z)
    lower = np.linalg.cholesky(v)  # D'
    whitened = np.linalg.solve(lower, x)
    # DBD' = DD'(I − WW')DD', and the root of I − WW' needs only the eigenvalues of W'W.
    leverages, directions = np.linalg.eigh(transposed(whitened) @ whitened)
    left, along = np.sqrt(np.where(leverages < 1 - _FULL_LEVERAGE, 1 - leverages, 0.0)), whitened @ directions
    remainder = np.eye(v.shape[-1]) - along / (1 + left[..., None, :]) @ transposed(along)
    vectors, values, _ = np.linalg.svd(transposed(lower) @ lower @ remainder)
    inverse = np.where(values > _NO_RESIDUAL, 1 / np.maximum(values, _NO_RESIDUAL), 0.0)
    f = lower @ (vectors * inverse[..., None, :]) @ (transposed(vectors) @ whitened)
    return transposed(np.concatenate([v @ f, x, residuals], axis=-1)) @ f


def _from_rows(
    rows: FloatArray, r: ByPerson | Operator, r_inverse: ByPerson | Operator, g: FloatArray, root: FloatArray
) -> FloatArray:
    basis = _extension(rows[:, :0], rows)
    latest, found = [basis, basis], _adjusted(basis.T @ rows, basis.T @ (r @ basis), g, root)
    while True:
        for side, operator in enumerate([r, r_inverse]):
            latest[side] = _extension(basis, operator @ latest[side])
            basis = np.hstack([basis, latest[side]])
        previous, found = found, _adjusted(basis.T @ rows, basis.T @ (r @ basis), g, root)
        if np.abs(found - previous).max() <= _LAST_CHANGE * np.abs(found).max():
            return found


def _by_eigenvalue(units: Products, theta: FloatArray, estimator: LinearMixed) -> tuple[FloatArray, FloatArray]:
    """[Z X y]'[Z X y] in each eigenspace of R, (blocks, spaces, ...), and the eigenvalues.

    With a person's intercept of variance τ², the means of those with v visits have 1 + vτ², and all else has 1.
    """
    means = units.sums / units.keys[:, None, None]
    covariance = estimator.covariance
    variance = covariance.values(theta)[covariance.person_index] if covariance.person else 0.0
    rest = units.plain[:, None] - means.sum(axis=1, keepdims=True)
    return np.concatenate([rest, means], axis=1), np.r_[1.0, 1 + units.keys * variance]


def _coordinates(products: FloatArray, eigenvalues: FloatArray) -> tuple[FloatArray, FloatArray]:
    """[Z X y] and R from roots of those cross-products, without the directions that no block has."""
    squares = np.diagonal(products.sum(axis=1), axis1=1, axis2=2)
    lengths = np.sqrt(np.where(squares > 0, squares, 1.0))[:, None, None]
    values, vectors = np.linalg.eigh(products / lengths / transposed(lengths))
    values = np.where(values > _DEPENDENT, values, 0.0)
    used = values.any(axis=0)
    rows = (np.sqrt(values)[..., None] * transposed(vectors) * lengths)[:, used]
    return rows, np.diag(eigenvalues[np.nonzero(used)[0]])


def linear_cr2(solution: Solution) -> CR2:
    estimator, units, sd = solution.estimator, solution.units, np.sqrt(solution.scale)
    assert isinstance(estimator, LinearMixed)
    g, root = estimator.covariance.matrix(solution.theta), symmetric_power(solution.covariance, 0.5, floor=0.0)
    if not isinstance(units, Products):
        parts = [_from_rows(*block, g, root / sd)[None] for block in linked_blocks(solution)]
    elif isinstance(estimator.covariance.person, PersonDecay) or len(units.keys) > _MOST_EIGENVALUES:
        parts = [
            _from_rows(np.column_stack([each.z, each.x, each.residuals]), each.r, each.r_inverse, g, root / sd)[None]
            for each in blocks_of(solution)
        ]
    else:
        parts, (products, eigenvalues) = [], _by_eigenvalue(units, solution.theta, estimator)
        for batch in np.array_split(products, min(products.size * len(eigenvalues) // BATCH + 1, len(units))):
            rows, r = _coordinates(batch, eigenvalues)
            rows[..., -1] = rows[..., len(g) :] @ np.r_[estimator.origin - solution.beta, estimator.sd] / sd
            parts.append(_adjusted(rows, r, g, root / sd))
    found = np.concatenate(parts)
    return CR2(root, found[:, -1], found[:, : len(root)], found[:, len(root) : -1])
