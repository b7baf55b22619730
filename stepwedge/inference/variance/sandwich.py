"""Sandwich estimators, from each block's score uᵢ, (blocks, p), and information Aᵢ, (blocks, p, p).

Throughout, M = (ΣAᵢ)⁻¹ and wᵢ = (I − AᵢM)⁻¹uᵢ.
"""

from collections.abc import Callable

import numpy as np

from stepwedge._arrays import FloatArray, symmetric_power, times
from stepwedge.engines.solution import Solution

FULL_LEVERAGE = 1e-8  # from 1, where one block alone identifies a direction
_MARGIN = 1.25**2  # a quarter on the standard error, beyond `robust` or `md`, which no coding moves
_ABSURD_LEVERAGE = -0.25  # a block's share of the information goes a little below 0 in ordinary codings too


def leverages(solution: Solution) -> tuple[FloatArray, FloatArray]:
    """The symmetric L with LL' = M, and each block's Hᵢ = L'AᵢL."""
    root = symmetric_power(solution.bread, 0.5, floor=0.0)
    return root, root @ solution.information @ root


def has_lone_block(solution: Solution) -> bool:
    """Whether one block alone identifies some coefficient that is shown, as its own baseline hazard is not."""
    root, h = leverages(solution)
    values, vectors = np.linalg.eigh(h)
    shown, alone = solution.model.shown_rows @ root, vectors.swapaxes(1, 2)[values > 1 - FULL_LEVERAGE]
    return bool((((shown @ alone.T) ** 2).sum(axis=1) > FULL_LEVERAGE * (shown**2).sum(axis=1)).any())


def deletion_inverses(solution: Solution) -> FloatArray:
    """The inverse information without each block; a pseudo-inverse where that block alone identifies something."""
    root, h = leverages(solution)
    return root @ symmetric_power(np.eye(len(root)) - h, -1, floor=FULL_LEVERAGE) @ root


def _influences(solution: Solution) -> FloatArray:
    return solution.scores @ solution.bread


def corrected_influences(solution: Solution) -> FloatArray:
    """Mwᵢ, which is also the one-step change in the coefficients on leaving each block out."""
    return times(deletion_inverses(solution), solution.scores)


def robust(solution: Solution) -> FloatArray:
    """M (Σ uᵢuᵢ') M (Liang and Zeger 1986)."""
    return (influences := _influences(solution)).T @ influences


def kauermann_carroll(solution: Solution) -> FloatArray:
    """M (Σ (wᵢuᵢ' + uᵢwᵢ') / 2) M (Kauermann and Carroll 2001), in the form that geeCRT uses."""
    products = corrected_influences(solution).T @ _influences(solution)
    return (products + products.T) / 2


def mancl_derouen(solution: Solution) -> FloatArray:
    """M (Σ wᵢwᵢ') M (Mancl and DeRouen 2001)."""
    return (influences := corrected_influences(solution)).T @ influences


def _own_columns(solution: Solution) -> FloatArray:
    return solution.model.on_beta(solution.model.coefficients.contrasts)


def _in_own_columns(solution: Solution) -> tuple[FloatArray, FloatArray]:
    """Each block's uᵢ and diag(AᵢM), both (blocks, p), for the formula's own columns."""
    basis = _own_columns(solution)
    inverse = np.linalg.inv(basis) if basis.shape[0] == basis.shape[1] else np.linalg.pinv(basis)
    leverages = np.einsum("aj,cab,jb->cj", inverse, solution.information @ solution.bread, basis, optimize=True)
    return solution.scores @ inverse, leverages


def fay_graubard(solution: Solution) -> FloatArray:
    """M (Σ fᵢfᵢ') M, with fᵢ = uᵢ / √(1 − min(0.75, diag(AᵢM))) (Fay and Graubard 2001).

    It depends on how X is coded, so the scores go back to the formula's own columns.
    """
    scores, leverages = _in_own_columns(solution)
    influences = scores / np.sqrt(1 - np.minimum(0.75, leverages)) @ _own_columns(solution) @ solution.bread
    return influences.T @ influences


def is_swayed_by_coding(solution: Solution) -> bool:
    """Whether `fg` has a leverage that no share could be, and a treatment coefficient's error far from the others'."""
    model = solution.model
    rows = model.basis[model.fixed.using(*model.trial.roles.treatments)]
    low, own, high = ((rows @ each(solution) * rows).sum(axis=1) for each in (robust, fay_graubard, mancl_derouen))
    is_apart = (own > _MARGIN * np.maximum(low, high)) | (_MARGIN * own < np.minimum(low, high))
    return bool(is_apart.any() and _in_own_columns(solution)[1].min() < _ABSURD_LEVERAGE)


def morel_bokossa_neerchal(solution: Solution) -> FloatArray:
    """c × robust + δφM (Morel, Bokossa and Neerchal 2003), for N observations in I blocks.

    c = (N − 1)/(N − p) × I/(I − 1), δ = min(0.5, p/(I − p)), and φ = max(1, tr(M Σuᵢuᵢ') / p).
    """
    (blocks, rank), observations = solution.scores.shape, solution.model.n_observations
    factor = (observations - 1) / (observations - rank) * blocks / (blocks - 1)
    share = min(0.5, rank / (blocks - rank)) if blocks > rank else 0.5
    design_effect = max(1.0, float(np.sum(_influences(solution) * solution.scores)) / rank)
    return factor * robust(solution) + share * design_effect * solution.bread


SANDWICHES: dict[str, Callable[[Solution], FloatArray]] = {
    "robust": robust,
    "kc": kauermann_carroll,
    "md": mancl_derouen,
    "fg": fay_graubard,
    "mbn": morel_bokossa_neerchal,
}
