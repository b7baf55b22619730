"""What Kenward-Roger and CR2 need of a linear model with linked effects, without a matrix of rows × rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from stepwedge._arrays import FloatArray, symmetric_power
from stepwedge.engines.linked.factor import Factor
from stepwedge.engines.linked.inner import Separate
from stepwedge.engines.linked.linear import Cells, LinkedLinear
from stepwedge.engines.solution import Solution
from stepwedge.errors import StepwedgeError

_IMAGINARY, _REAL = 1e-30, 1e-4  # steps, as shares of a change in V that the data could just see


def _size(direction: FloatArray, g: FloatArray, products: FloatArray) -> float:
    """The multiple of a direction that is as large as its effects' variance, with that of estimating one of them."""
    own = np.flatnonzero(direction.any(axis=1))
    return float((g[own, own].max() + 1 / products[:, own, own].max()) / np.abs(direction).max())


def kenward_roger_terms(solution: Solution) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Pₐ, (Qₐᵦ + Qᵦₐ) / 2 and tr(V⁻¹VₐV⁻¹Vᵦ), from derivatives along the Vₐ, in which V is then linear:

        ∂ₐ X'V⁻¹X = −Pₐ        ∂ₐ∂ᵦ X'V⁻¹X = Qₐᵦ + Qᵦₐ        ∂ₐ∂ᵦ log|V| = −tr(V⁻¹VₐV⁻¹Vᵦ)

    One derivative is a complex step and the other a central difference. The last direction is V itself, which with
    the others spans what the residual's would.
    """
    cells, theta = solution.units, solution.theta
    assert isinstance(cells, Cells)
    layout, crossed = cells.layout, cells.crossed[:, :-1]
    if layout.gaps is not None:
        raise StepwedgeError("se='kr' is not offered with ou(). Use se='cr2', or the default Satterthwaite's.")
    prior, part, directions = layout.prior(theta), layout.outer.parts[layout.inner], layout.directions(theta)
    g, a = part.covariance(theta[part.theta]), cells.information
    used = [pair for pair in directions if pair[0].any() or pair[1].any()]
    sizes = [_size(own, g, a.inner) if own.any() else _size(other, prior.outer, a.outer) for own, other in used]
    inner, outer = (np.array([size * pair[side] for size, pair in zip(sizes, used)]) for side in (0, 1))

    def at(steps: FloatArray) -> FloatArray:
        """log|V|, and then X'V⁻¹X flattened."""
        moved = partial(Separate, g + np.tensordot(steps, inner, 1), inner[:0])
        factor = Factor(replace(prior, inner=moved, outer=prior.outer + np.tensordot(steps, outer, 1)), a)
        return np.r_[factor.log_det, (cells.total[:-1, :-1] - crossed.T @ factor.times(crossed)).ravel()]

    count, rank, axes = len(used), len(solution.beta), np.eye(len(used))
    value = at(np.zeros(count))
    first, second = np.zeros((count + 1, len(value))), np.zeros((count + 1, count + 1, len(value)))
    for i, j in combinations_with_replacement(range(count), 2):
        above, below = (at(1j * _IMAGINARY * axes[i] + sign * _REAL * axes[j]).imag / _IMAGINARY for sign in (1, -1))
        first[i], second[i, j] = (above + below) / 2, (above - below) / (2 * _REAL)
        second[j, i] = second[i, j]
    # Along V, log|V| grows by n log(1 + h), and X'V⁻¹X shrinks by the factor 1 + h.
    first[-1], powers = np.r_[cells.n_rows.sum(), -value[1:]], np.r_[1, np.full(rank**2, 2)]
    second[-1] = second[:, -1] = -powers * first
    return (
        -first[:, 1:].reshape(-1, rank, rank),
        second[..., 1:].reshape(count + 1, -1, rank, rank) / 2,
        -second[..., 0],
    )


@dataclass(frozen=True)
class Operator:
    """A matrix that is known by what it does to columns."""

    times: Callable[[FloatArray], FloatArray]

    def __matmul__(self, columns: FloatArray) -> FloatArray:
        return self.times(columns) if columns.size else columns


def linked_blocks(solution: Solution) -> Iterator[tuple[FloatArray, Operator, Operator]]:
    """Each block's [X e], V and V⁻¹, in units of σ.

    The coordinates are the cells' means, and then a root of what varies within cells, where V is the identity.
    """
    estimator, cells, blocks = solution.estimator, solution.units, solution.model.random.blocks
    assert isinstance(estimator, LinkedLinear) and isinstance(cells, Cells)
    for clusters in blocks.clusters(np.arange(len(blocks))[:, None]):
        own = cells.take(clusters)
        means = own.sums / np.sqrt(own.weights)[:, None]
        rows = np.vstack([means, symmetric_power(own.total - means.T @ means, 0.5, floor=0.0)])
        rows[:, -1] = rows @ estimator.to_residuals(solution.parameters) / np.sqrt(solution.scale)
        # With no rows to learn from, Σ is G.
        prior = Factor(own.layout.prior(solution.theta), own.layout.information(0 * own.weights))
        sides = ((prior, 1.0), (own.factor(solution.theta), -1.0))
        v, inverse = (Operator(partial(_updated, own, factor, sign)) for factor, sign in sides)
        yield rows, v, inverse


def _updated(cells: Cells, factor: Factor, sign: float, columns: FloatArray) -> FloatArray:
    """(I ± √W Z Σ Z' √W) @ columns, on the coordinates that are cells."""
    root, layout, updated = np.sqrt(cells.weights)[:, None], cells.layout, columns.copy()
    updated[: len(root)] += sign * root * (layout.z @ factor.times(layout.z_transposed @ (root * columns[: len(root)])))
    return updated
