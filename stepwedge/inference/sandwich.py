"""Sandwich estimators, from each cluster's score and information."""

from collections.abc import Callable

import numpy as np

from stepwedge._arrays import FloatArray, symmetric_power, times
from stepwedge.engines.solution import Solution

_MARGIN = 1.25**2  # a quarter on the standard error, beyond `robust` or `md`, which no coding moves
_ABSURD_LEVERAGE = -0.25  # a cluster's share of the information goes a little below 0 in ordinary codings too


def _leverages(solution: Solution) -> tuple[FloatArray, FloatArray]:
    root = symmetric_power(solution.bread, 0.5, floor=0.0)
    return root, root @ solution.information @ root


def has_lone_cluster(solution: Solution) -> bool:
    """Whether one cluster alone identifies some coefficient."""
    return bool(np.linalg.eigvalsh(_leverages(solution)[1]).max() > 1 - 1e-8)


def deletion_inverses(solution: Solution) -> FloatArray:
    """The inverse information without each cluster; a pseudo-inverse where that cluster alone identifies something."""
    root, leverages = _leverages(solution)
    return root @ symmetric_power(np.eye(len(root)) - leverages, -1, floor=1e-8) @ root


def _influences(solution: Solution) -> FloatArray:
    return solution.scores @ solution.bread


def corrected_influences(solution: Solution) -> FloatArray:
    """M(I - AM)⁻¹u, which is also the one-step change in the coefficients on leaving each cluster out."""
    return times(deletion_inverses(solution), solution.scores)


def robust(solution: Solution) -> FloatArray:
    """Liang and Zeger (1986)."""
    return (influences := _influences(solution)).T @ influences


def kauermann_carroll(solution: Solution) -> FloatArray:
    """Kauermann and Carroll (2001), in the form that geeCRT uses."""
    products = corrected_influences(solution).T @ _influences(solution)
    return (products + products.T) / 2


def mancl_derouen(solution: Solution) -> FloatArray:
    """Mancl and DeRouen (2001)."""
    return (influences := corrected_influences(solution)).T @ influences


def _in_own_columns(solution: Solution) -> tuple[FloatArray, FloatArray]:
    """Each cluster's uᵢ and diag(AᵢM), both (clusters, p), for the formula's own columns."""
    basis = solution.model.basis
    inverse = np.linalg.inv(basis) if basis.shape[0] == basis.shape[1] else np.linalg.pinv(basis)
    leverages = np.einsum("aj,cab,jb->cj", inverse, solution.information @ solution.bread, basis, optimize=True)
    return solution.scores @ inverse, leverages


def fay_graubard(solution: Solution) -> FloatArray:
    """Fay and Graubard (2001). It depends on how X is coded, so the scores go back to the formula's own columns."""
    scores, leverages = _in_own_columns(solution)
    influences = scores / np.sqrt(1 - np.minimum(0.75, leverages)) @ solution.model.basis @ solution.bread
    return influences.T @ influences


def is_swayed_by_coding(solution: Solution) -> bool:
    """Whether `fg` has a leverage that no share could be, and a treatment coefficient's error far from the others'."""
    model = solution.model
    rows = model.basis[model.fixed.using(*model.trial.roles.treatments)]
    low, own, high = ((rows @ each(solution) * rows).sum(axis=1) for each in (robust, fay_graubard, mancl_derouen))
    is_apart = (own > _MARGIN * np.maximum(low, high)) | (_MARGIN * own < np.minimum(low, high))
    return bool(is_apart.any() and _in_own_columns(solution)[1].min() < _ABSURD_LEVERAGE)


def morel_bokossa_neerchal(solution: Solution) -> FloatArray:
    """Morel, Bokossa and Neerchal (2003)."""
    (clusters, rank), people = solution.scores.shape, solution.model.n_people
    factor = (people - 1) / (people - rank) * clusters / (clusters - 1)
    share = min(0.5, rank / (clusters - rank)) if clusters > rank else 0.5
    design_effect = max(1.0, float(np.sum(_influences(solution) * solution.scores)) / rank)
    return factor * robust(solution) + share * design_effect * solution.bread


SANDWICHES: dict[str, Callable[[Solution], FloatArray]] = {
    "robust": robust,
    "kc": kauermann_carroll,
    "md": mancl_derouen,
    "fg": fay_graubard,
    "mbn": morel_bokossa_neerchal,
}
