"""Many refits of one model, on chosen units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray, IntArray, symmetric_power, transposed
from stepwedge.engines.solution import BATCH, Estimator, Refits, Solution, Start, Units
from stepwedge.inference.loops import run

_VANISHED = 1e-7  # information in some direction, as a share of the full fit's
_INVOLVED = 1e-6  # the share of a contrast's variance in such directions that is more than rounding
_MOST_IN_BATCH = 250  # so that progress shows, and workers share the work


@dataclass(frozen=True)
class Coefficients:
    """Each refit's β."""

    beta: FloatArray  # (fits, p)
    converged: BoolArray
    inestimable: (
        FloatArray  # (p, p): a quadratic form that is above zero for a contrast that some refit cannot estimate
    )


@dataclass(frozen=True)
class Contrasts:
    """Each refit's estimates of some contrasts and their Wald variances, (fits, contrasts); NaN where it failed."""

    estimates: FloatArray
    variances: FloatArray


def is_lost(contrasts: FloatArray, inestimable: FloatArray, bread: FloatArray) -> BoolArray:
    """Which contrasts some refit could not estimate."""
    lost, whole = ((contrasts @ each * contrasts).sum(axis=-1) for each in (inestimable, bread))
    return lost > _INVOLVED * whole


def _vanished(fits: Refits, root: FloatArray) -> FloatArray:
    """For each refit, the directions in which its information has vanished, as columns. The others are zero."""
    values, vectors = np.linalg.eigh(root @ np.nan_to_num(fits.information, posinf=0, neginf=0) @ root)
    return root @ (vectors * (values < _VANISHED * np.maximum(values[:, -1:], _VANISHED))[:, None])


def inestimable_in(fits: Refits, root: FloatArray) -> FloatArray:
    """For each refit, the form of the directions in which its information has vanished, (fits, p, p)."""
    return (unseen := _vanished(fits, root)) @ transposed(unseen)


def _coefficients(root: FloatArray, fits: Refits) -> tuple[Any, ...]:
    """The vanished directions are few, and their form would be p × p for every batch."""
    unseen = transposed(_vanished(fits, root)[fits.converged])
    return fits.parameters.beta, fits.converged, unseen[unseen.any(axis=-1)]


def _contrasts(contrasts: FloatArray, root: FloatArray, fits: Refits) -> tuple[Any, ...]:
    with np.errstate(invalid="ignore", over="ignore"):  # in refits that have failed
        estimates = fits.parameters.beta @ contrasts.T
        variances = (contrasts @ fits.covariances * contrasts).sum(axis=-1)
    is_sound = fits.converged[:, None] & (variances > 0) & np.isfinite(estimates)
    is_sound &= ~is_lost(contrasts, inestimable_in(fits, root), root @ root)
    return np.where(is_sound, estimates, np.nan), np.where(is_sound, variances, np.nan)


def _refit(estimator: Estimator, units: Units, start: Start, keep: Callable[[Refits], Any], index: IntArray) -> Any:
    return keep(estimator.refit(units, index, start))


def _in_batches(
    solution: Solution, units: Units, index: IntArray, start: Start, keep: Any, n_jobs: int | None, label: str
) -> list[FloatArray]:
    """One warm-started refit for each row of `index`. Only what `keep` takes from a batch comes back."""
    size = int(np.clip(BATCH // (index.shape[1] * units.unit_size), 1, _MOST_IN_BATCH))
    keep = partial(keep, symmetric_power(solution.bread, 0.5, floor=0.0))
    work = partial(_refit, solution.estimator, units, start, keep)
    parts = run(work, [index[at : at + size] for at in range(0, len(index), size)], n_jobs, label)
    return [np.concatenate(each) for each in zip(*parts)]


def refit_blocks(solution: Solution, index: IntArray, n_jobs: int | None, label: str) -> Coefficients:
    """On lists of the fit's own blocks."""
    index = solution.model.random.blocks.clusters(index)
    found = _in_batches(solution, solution.units, index, solution.start, _coefficients, n_jobs, label)
    return Coefficients(found[0], found[1], found[2].T @ found[2])


def refit_contrasts(
    solution: Solution,
    units: Units,
    index: IntArray,
    start: Start,
    contrasts: FloatArray,
    n_jobs: int | None,
    label: str,
) -> Contrasts:
    return Contrasts(*_in_batches(solution, units, index, start, partial(_contrasts, contrasts), n_jobs, label))
