"""The Hussey-Hughes and nested models in closed form: one effect for a cluster, and perhaps one for each of its cells.

A cell has the size n, the sums s of [X y] and the sum t of the cluster's column z. With the variances a and τ² over the
residual's, Sherman and Morrison's formula takes out first the cells' effects and then the cluster's:

    d = 1 / (1 + nτ²)        m = z'z − τ² Σ dt²        u = [X y]'z − τ² Σ dts        e = 1 / (1 + am)
    [X y]'V⁻¹[X y] = [X y]'[X y] − τ² Σ dss' − ae uu'        log|V| = −Σ log d − log e

So no matrix is periods × periods, and none is inverted.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stepwedge._arrays import FloatArray, IntArray, transposed
from stepwedge.covariance.covariance import Covariance
from stepwedge.covariance.structures import Diagonal


@dataclass(frozen=True)
class Intercepts:
    """Where the effects are among the columns of Z, and where their standard deviations are in θ."""

    cluster: int
    cells: slice
    order: list[int]  # the cluster's, and the cells' if there are any

    @classmethod
    def of(cls, covariance: Covariance) -> "Intercepts | None":
        """None for any other model."""
        parts = sorted(covariance.parts, key=lambda part: part.repeats)
        if covariance.person or len(parts) not in (1, 2) or parts[0].repeats != 1:
            return None
        if not all(isinstance(part.structure, Diagonal) and part.structure.size == 1 for part in parts):
            return None
        cells = parts[1].effects if parts[1:] else slice(0, 0)
        return cls(parts[0].effects.start, cells, [part.theta.start for part in parts])

    def weighted(
        self, plain: FloatArray, index: IntArray | None, a: FloatArray, tau2: FloatArray
    ) -> tuple[FloatArray, FloatArray, Callable[[FloatArray], FloatArray]]:
        """[X y]'V⁻¹[X y], log|V|, and the map from the deviance's derivative W in the first to those in a and τ².

        `plain` is each unit's [Z X y]'[Z X y]. Arrays are (fits, units, cells, columns), as far as each has them. For a
        grid, `a` has a further first dimension.
        """
        z, cells, data = self.cluster, self.cells, slice(1 + self.cells.stop - self.cells.start, None)
        n, t, s = plain.diagonal(0, 1, 2)[:, cells][index], plain[:, z, cells][index], plain[:, cells, data][index]
        a, tau2, rows = a[..., None], tau2[:, None, None], (len(tau2), n[0].size, s.shape[-1])
        d = 1 / (1 + n * tau2)
        dt, ds = d * t, d[..., None] * s
        m = plain[:, z, z][index] - tau2[:, 0] * (dt * t).sum(axis=2)
        u = plain[:, z, data][index] - tau2 * (dt[:, :, None] @ s)[:, :, 0]
        e = 1 / (1 + a * m)
        eu = e[..., None] * u
        in_cells = transposed(s.reshape(len(s), *rows[1:])) @ ds.reshape(rows)
        total = plain[:, data, data][index].sum(axis=1) - tau2 * in_cells - a[..., None] * (transposed(u) @ eu)

        def slopes(weight: FloatArray) -> FloatArray:
            """An effect with the column c adds c'V⁻¹c − c'V⁻¹[X y] W [X y]'V⁻¹c to that in its variance."""
            found, adt = np.empty((len(weight), len(self.order))), a[..., None] * dt
            found[:, self.order[0]] = (m * e).sum(axis=1) - (eu @ weight * eu).sum(axis=(1, 2))
            if self.order[1:]:
                left = (ds - adt[..., None] * eu[:, :, None]).reshape(rows)
                own = (n * d - adt * dt * e[..., None]).sum(axis=(1, 2))
                found[:, self.order[1]] = own - (transposed(left) @ left * weight).sum(axis=(1, 2))
            return found

        return total, -np.log(d).sum(axis=(1, 2)) - np.log(e).sum(axis=-1), slopes
