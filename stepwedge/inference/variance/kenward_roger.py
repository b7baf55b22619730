"""Kenward and Roger's (1997) adjusted covariance and F test, as pbkrtest computes them.

With Φ = (X'V⁻¹X)⁻¹, Vₐ the derivative of V in variance a, and W the variances' covariance by expected information,

    Pₐ = X'V⁻¹VₐV⁻¹X        Qₐᵦ = X'V⁻¹VₐV⁻¹VᵦV⁻¹X        adjusted = Φ + 2Φ[Σ Wₐᵦ(Qₐᵦ − PₐΦPᵦ)]Φ

V is taken as linear in its variances, so second derivatives are left out. The F test follows their section 4.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from stepwedge._arrays import FloatArray, symmetric_power, transposed
from stepwedge.engines.solution import Solution
from stepwedge.errors import StepwedgeError
from stepwedge.inference.variance.linked import kenward_roger_terms
from stepwedge.inference.variance.rows import Block, blocks_of

_UNINFORMED = 1e-12  # an eigenvalue of the normalised information that is only rounding
_NEAR_TWO = 0.01  # degrees of freedom; the scale is 0 / 0 at two, and pbkrtest then takes it as 1


def _traces(left: FloatArray, right: FloatArray) -> FloatArray:
    """trace(left[a] @ right[b]) for every a and b."""
    return left.reshape(len(left), -1) @ transposed(right).reshape(len(right), -1).T


def _terms(block: Block, g: FloatArray, in_g: FloatArray, in_r: FloatArray) -> list[FloatArray]:
    """One block's P, Q and trace(V⁻¹VₐV⁻¹Vᵦ), where Vₐ = Z in_g[a] Z' + in_r[a] @ (R, R's slope)."""
    z, r_inverse, residual_side = block.z, block.r_inverse, (block.r, block.r_slope)
    f = r_inverse @ z
    middle = np.linalg.solve(g @ z.T @ f + np.eye(len(g)), g)

    def solved(columns: FloatArray) -> FloatArray:
        return r_inverse @ columns - f @ (middle @ (f.T @ columns))

    def each_side(columns: FloatArray) -> FloatArray:
        return np.array([side @ columns for side in residual_side])

    x, solved_z = solved(block.x), solved(z)
    changed = z @ (in_g @ (z.T @ x)) + np.tensordot(in_r, each_side(x), 1)
    p, q = x.T @ changed, transposed(changed)[:, None] @ solved(changed)
    # The traces in three parts: random effects with each other, with the residuals, and the residuals alone.
    scaled = in_g @ (z.T @ solved_z)
    mixed = _traces(in_g, solved_z.T @ each_side(solved_z)) @ in_r.T
    own, sides = np.array([r_inverse.people @ side.people for side in residual_side]), each_side(f)
    low_rank = middle @ f.T @ sides
    alone = _traces(own, own) - 2 * _traces(middle @ transposed(sides), r_inverse @ sides) + _traces(low_rank, low_rank)
    return [p, q, _traces(scaled, scaled) + mixed + mixed.T + in_r @ alone @ in_r.T]


def _summed_terms(solution: Solution) -> tuple[FloatArray, ...]:
    covariance = solution.model.random.covariance
    g = covariance.matrix(solution.theta)
    in_g, in_r = np.array([*covariance.directions(solution.theta), 0 * g]), np.zeros((len(covariance.names) + 1, 2))
    in_r[-1, 0] = 1
    if covariance.person:
        in_r[covariance.person_index, 1] = 1
    terms = (_terms(block, g, in_g, in_r) for block in blocks_of(solution))
    return tuple(reduce(lambda sums, more: [one + other for one, other in zip(sums, more)], terms))


@dataclass(frozen=True)
class KenwardRoger:
    covariance: FloatArray
    _unadjusted: FloatArray
    _slopes: FloatArray  # of the unadjusted covariance in each variance
    _weights: FloatArray  # the variances' covariance, from the expected information

    @classmethod
    def of(cls, solution: Solution) -> "KenwardRoger":
        p, q, traces = kenward_roger_terms(solution) if solution.model.random.is_linked else _summed_terms(solution)
        phi = solution.covariance / solution.scale
        remainder = q - p[:, None] @ phi @ p
        information = traces - np.einsum("abij,ji->ab", q + remainder, phi)
        length = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), np.inf))
        weights = (
            2 * symmetric_power(information / length / length[:, None], -1, _UNINFORMED) / length / length[:, None]
        )
        adjusted = phi + 2 * phi @ np.tensordot(weights, remainder, 2) @ phi
        return cls(solution.scale * (adjusted + adjusted.T) / 2, phi, phi @ p @ phi, weights)

    def reference(self, contrasts: FloatArray) -> tuple[float, float]:
        """The factor that scales the Wald F, and the denominator's degrees of freedom."""
        q = len(contrasts)
        changes = np.linalg.inv(contrasts @ self._unadjusted @ contrasts.T) @ contrasts @ self._slopes @ contrasts.T
        sizes = np.trace(changes, axis1=1, axis2=2)
        a1, a2 = sizes @ self._weights @ sizes, (self._weights * _traces(changes, changes)).sum()
        if q == 1:
            return 1.0, 2 / a2
        b, g = (a1 + 6 * a2) / (2 * q), ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        rho = ((1 - a2 / q) / (1 - c2 * b)) ** 2 * (1 + c1 * b) / (1 - c3 * b) / q
        df = 4 + (q + 2) / (q * rho - 1)
        factor = 1.0 if abs(df - 2) < _NEAR_TWO else df * (1 - a2 / q) / (df - 2)
        if not (df > 0 and factor > 0):
            raise StepwedgeError("Kenward and Roger's approximation breaks down for this joint test. Use se='model'.")
        return factor, df
