"""What `covariance/identification.py` needs to know of linked effects."""

import numpy as np

from stepwedge._arrays import FloatArray, transposed
from stepwedge.covariance.identification import Changes
from stepwedge.engines.linked.layout import Layout


def changes_of(layout: Layout, weights: FloatArray, sums: FloatArray, xx: FloatArray) -> Changes:
    """`sums` is each row's WX, and `xx` is X'WX. A term in continuous time is left out, as its G is not linear."""
    a, pairs = layout.information(weights), layout.directions(layout.outer.start(1.0, 0.6))
    inner, outer = np.array([each for each, _ in pairs]), np.array([each for _, each in pairs])
    if layout.gaps is not None:
        inner = 0 * inner
    by_group = a.inner.shape[:2]
    own, others = a.split(layout.z_transposed @ sums)
    own, inverse = own.reshape(*by_group, -1), np.linalg.pinv(xx, hermitian=True)

    def traces(first: FloatArray, second: FloatArray) -> FloatArray:
        return (inner * first.sum(axis=0)).sum(axis=(1, 2)) + (outer * second.sum(axis=0)).sum(axis=(1, 2))

    products = np.zeros((len(pairs), len(pairs)))
    for directions, block in ((inner, a.inner), (outer, a.outer)):
        changed = directions[:, None] @ block
        products += changed.reshape(len(pairs), -1) @ transposed(changed).reshape(len(pairs), -1).T
    cross = a.cross.reshape(*by_group, layout.shape[2])
    for index in np.flatnonzero(inner.any(axis=(1, 2))):
        through = a.across((inner[index] @ cross).reshape(a.cross.shape), transpose=True)
        row = (outer * through.sum(axis=0)).sum(axis=(1, 2))
        products[index] += row
        products[:, index] += row
    explained = traces(own @ inverse @ transposed(own), others @ inverse @ transposed(others))
    used = np.flatnonzero(inner.any(axis=(1, 2)) | outer.any(axis=(1, 2)))
    return Changes(used, traces(a.inner, a.outer), explained, products)
