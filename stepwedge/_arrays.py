"""Array types, and the few array operations that every layer needs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# The names tell a reader what an array holds. numpy's stubs cannot follow a dtype through arithmetic.
Array = NDArray[Any]
FloatArray = NDArray[Any]
IntArray = NDArray[Any]
BoolArray = NDArray[Any]


def transposed(matrices: FloatArray) -> FloatArray:
    """Each matrix of a stack, transposed."""
    return matrices.swapaxes(-1, -2)


def times(matrices: FloatArray, vectors: FloatArray) -> FloatArray:
    """Each matrix of a stack, times its vector."""
    return (matrices @ vectors[..., None])[..., 0]


def outer(left: FloatArray, right: FloatArray) -> FloatArray:
    """The outer product of each pair of vectors."""
    return left[..., :, None] * right[..., None, :]


def solved(matrices: FloatArray, columns: FloatArray) -> FloatArray:
    """A⁻¹B for each of a stack. LAPACK is slow on a stack of 1 × 1 matrices."""
    return columns / matrices if matrices.shape[-1] == 1 else np.linalg.solve(matrices, columns)


def log_dets(matrices: FloatArray) -> FloatArray:
    """log|A| for each of a stack, or NaN if the determinant is not positive."""
    if matrices.shape[-1] == 1:
        return np.log(np.where(matrices > 0, matrices, np.nan))[..., 0, 0]
    sign, log_det = np.linalg.slogdet(matrices)
    return np.where(sign > 0, log_det, np.nan)


def symmetric_power(matrices: FloatArray, power: float, floor: float = 1e-10) -> FloatArray:
    """A power of each symmetric matrix, with eigenvalues at or below `floor` left at zero."""
    values, vectors = np.linalg.eigh(matrices)
    kept = values > floor
    powers = np.where(kept, np.where(kept, values, 1.0) ** power, 0.0)
    return (vectors * powers[..., None, :]) @ transposed(vectors)


def renumbered(codes: IntArray, count: int) -> tuple[IntArray, IntArray]:
    """Codes below `count` made consecutive in the same order, and the old code of each new one."""
    if count > max(4 * len(codes), 1 << 16):
        used, inverse = np.unique(codes, return_inverse=True)
        return inverse, used
    present = np.zeros(count, bool)
    present[codes] = True
    if present.all():
        return codes, np.arange(count)
    return (np.cumsum(present, dtype=codes.dtype) - 1)[codes], np.flatnonzero(present)


def ranks_within(groups: IntArray) -> IntArray:
    """0, 1, 2, ... within each run of a sorted array."""
    starts = np.flatnonzero(np.r_[True, groups[1:] != groups[:-1]])
    return np.arange(len(groups)) - np.repeat(starts, np.diff(np.r_[starts, len(groups)]))


def numbered(keys: Array) -> IntArray:
    """0, 1, 2, ... for the distinct keys, in order of first appearance."""
    import pandas as pd

    return pd.factorize(keys)[0]


def components(partitions: list[IntArray]) -> list[IntArray]:
    """Rows are in one component if a chain of shared groups links them.

    Each partition gives every row's group, numbered from 0. The result has each of its groups' component.
    """
    from scipy.sparse import coo_matrix, csgraph

    starts = np.cumsum([0, *(each.max() + 1 for each in partitions)])
    nodes = np.concatenate([each + start for each, start in zip(partitions, starts)])
    links = coo_matrix((np.ones(len(nodes), bool), (np.tile(partitions[0], len(partitions)), nodes)), (starts[-1],) * 2)
    return np.split(csgraph.connected_components(links, directed=False)[1], starts[1:-1])
