"""Many refits of one model, on chosen units."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray, IntArray, symmetric_power, transposed
from stepwedge.engines.solution import BATCH, Estimator, Solution, Start, Units
from stepwedge.inference.loops import run


@dataclass(frozen=True)
class Refitted:
    """Each refit's estimates of some contrasts, their Wald variances, and how it went."""

    estimates: FloatArray
    variances: FloatArray
    converged: BoolArray
    blind: FloatArray  # the share of each contrast that a refit has no information on; or, with none, a quadratic form

    @property
    def failed(self) -> BoolArray:
        return ~(self.converged[:, None] & (self.blind < 1e-6) & (self.variances > 0) & np.isfinite(self.estimates))


def _refit(
    estimator: Estimator, units: Units, start: Start, root: FloatArray, contrasts: FloatArray | None, index: IntArray
) -> tuple[FloatArray, FloatArray, BoolArray, FloatArray]:
    found = estimator.refit(units, index, start)
    # Information relative to the full fit's. Where it has vanished, the refit's estimate is arbitrary or infinite.
    values, vectors = np.linalg.eigh(root @ np.nan_to_num(found.information, posinf=0, neginf=0) @ root)
    unseen = root @ (vectors * (values < 1e-7 * np.maximum(values[:, -1:], 1e-7))[:, None])
    if contrasts is None:
        return (
            found.coefficients,
            np.ones((len(index), 1)),
            found.converged,
            (unseen @ transposed(unseen))[found.converged].sum(axis=0)[None],
        )
    with np.errstate(invalid="ignore", over="ignore"):  # in refits that have failed
        estimates, variances = (
            found.coefficients @ contrasts.T,
            (contrasts @ found.covariances * contrasts).sum(axis=-1),
        )
    blind = ((contrasts @ unseen) ** 2).sum(axis=-1) / ((contrasts @ root) ** 2).sum(axis=-1)
    return estimates, variances, found.converged, blind


def refit(
    solution: Solution,
    units: Units,
    index: IntArray,
    n_jobs: int | None,
    label: str,
    contrasts: FloatArray | None = None,
    start: Start | None = None,
) -> Refitted:
    """One warm-started refit for each row of `index`. With no contrasts, the estimates are the coefficients."""
    size = int(np.clip(BATCH // (index.shape[1] * units.unit_size), 1, 250))
    root = symmetric_power(solution.bread, 0.5, floor=0.0)
    work = partial(_refit, solution.estimator, units, start or solution.start, root, contrasts)
    parts = run(work, [index[at : at + size] for at in range(0, len(index), size)], n_jobs, label)
    return Refitted(*(np.concatenate(each) for each in zip(*parts)))
