"""Sandwich estimators, from each block's score uᵢ, (blocks, p), and information Aᵢ, (blocks, p, p).

Throughout, M = (ΣAᵢ)⁻¹ and wᵢ = (I − AᵢM)⁻¹uᵢ.
"""

from collections.abc import Callable, Iterator

import numpy as np

from stepwedge._arrays import FloatArray, symmetric_power, times
from stepwedge.engines.solution import BATCH, Solution

FULL_LEVERAGE = 1e-8  # from 1, where one block alone identifies a direction
_MARGIN = 1.25**2  # a quarter on the standard error, beyond `robust` or `md`, which no coding moves
_ABSURD_LEVERAGE = -0.25  # a block's share of the information goes a little below 0 in ordinary codings too


def leverages(solution: Solution) -> tuple[FloatArray, FloatArray]:
    """The symmetric L with LL' = M, and each block's Hᵢ = L'AᵢL."""
    root = symmetric_power(solution.bread, 0.5, floor=0.0)
    return root, root @ solution.information @ root


def _in_batches(solution: Solution) -> Iterator[tuple[slice, FloatArray, FloatArray]]:
    """Some blocks, L, and their Hᵢ: so that no further array is blocks × p × p."""
    root = symmetric_power(solution.bread, 0.5, floor=0.0)
    step = max(BATCH // max(root.size, 1), 1)
    for which in (slice(at, at + step) for at in range(0, solution.n_blocks, step)):
        yield which, root, root @ solution.information[which] @ root


def has_lone_block(solution: Solution) -> bool:
    """Whether one block alone identifies some coefficient that is shown, as its own baseline hazard is not."""
    lone = []
    for _, root, h in _in_batches(solution):
        try:  # a factor is far cheaper than the eigenvalues, and shows that none is 1
            np.linalg.cholesky((1 - FULL_LEVERAGE) * np.eye(len(root)) - h)
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(h)
            lone.append(vectors.swapaxes(1, 2)[values > 1 - FULL_LEVERAGE])
    if not lone:
        return False
    shown = solution.model.shown_rows @ root
    return bool((((shown @ np.vstack(lone).T) ** 2).sum(axis=1) > FULL_LEVERAGE * (shown**2).sum(axis=1)).any())


def _deleted(root: FloatArray, h: FloatArray) -> FloatArray:
    return symmetric_power(np.eye(len(root)) - h, -1, floor=FULL_LEVERAGE)


def deletion_inverses(solution: Solution) -> FloatArray:
    """The inverse information without each block; a pseudo-inverse where that block alone identifies something."""
    root, h = leverages(solution)
    return root @ _deleted(root, h) @ root


def _influences(solution: Solution) -> FloatArray:
    return solution.scores @ solution.bread


def corrected_influences(solution: Solution) -> FloatArray:
    """Mwᵢ, which is also the one-step change in the coefficients on leaving each block out."""
    scores = solution.scores
    return np.vstack([times(_deleted(root, h), scores[at] @ root) @ root for at, root, h in _in_batches(solution)])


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
    right, steps = solution.bread @ basis.T, min(solution.information.size // BATCH + 1, solution.n_blocks)
    leverages = np.vstack(
        [(each @ right * inverse).sum(axis=1) for each in np.array_split(solution.information, steps)]
    )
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
