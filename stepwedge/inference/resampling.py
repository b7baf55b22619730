"""The cluster jackknife and the cluster bootstrap."""

from dataclasses import dataclass

import numpy as np

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.engines.solution import Solution
from stepwedge.errors import StepwedgeError, warn
from stepwedge.inference.options import Loop
from stepwedge.inference.refits import refit
from stepwedge.trial.trial import Trial


@dataclass(frozen=True)
class Resampled:
    covariance: FloatArray
    blind: FloatArray  # a quadratic form that is above zero for a contrast that some refit cannot estimate
    notes: tuple[str, ...] = ()


def jackknife(solution: Solution, loop: Loop) -> Resampled:
    count = len(solution.units)
    index = np.nonzero(~np.eye(count, dtype=bool))[1].reshape(count, count - 1)
    found = refit(solution, solution.units, index, loop.n_jobs, "jackknife")
    if not found.converged.all():
        cluster = solution.model.trial.clusters[int(found.converged.argmin())]
        raise StepwedgeError(f"The jackknife's refit without cluster {cluster} did not converge. Use se='md'.")
    centred = found.estimates - found.estimates.mean(axis=0)
    return Resampled((count - 1) / count * centred.T @ centred, found.blind.sum(axis=0))


def sequence_numbers(trial: Trial) -> IntArray:
    """The same number for clusters that start every intervention in the same period."""
    starts = np.column_stack([rollout.start for rollout in trial.rollouts.values()])
    return np.unique(starts, axis=0, return_inverse=True)[1].ravel()


def bootstrap(solution: Solution, loop: Loop) -> Resampled:
    """Resamples within sequences. Drawing n of n understates a variance by (n - 1) / n, which is made good."""
    trial = solution.model.trial
    sequence = sequence_numbers(trial)
    sizes = np.bincount(sequence)
    if sizes.min() < 2:
        cluster = trial.clusters[int(sizes[sequence].argmin())]
        raise StepwedgeError(
            f"The sequences are too small for a bootstrap within them: cluster {cluster} is alone in its own. "
            "Use se='jackknife' or 'md', or permutation_test()."
        )
    draws = np.random.default_rng(loop.seed).integers(sizes[sequence], size=(loop.reps, len(sequence)))
    index = np.argsort(sequence, kind="stable")[(np.cumsum(sizes) - sizes)[sequence] + draws]
    found = refit(solution, solution.units, index, loop.n_jobs, "bootstrap")
    failed, notes = int((~found.converged).sum()), []
    for rollout in trial.rollouts.values():
        if rollout.hidden.any():
            notes.append(
                warn(
                    f"Unobserved periods hide the switch in {rollout.named(rollout.hidden)}, so the bootstrap took the "
                    "first period seen treated for its sequence. Pass start=... to say when it was."
                )
            )
    if failed > loop.reps / 10:
        raise StepwedgeError(f"{failed} of {loop.reps} bootstrap refits did not converge. Use se='md'.")
    if failed:
        notes.append(warn(f"{failed} of {loop.reps} bootstrap refits did not converge, and were left out."))
    covariance = (
        np.atleast_2d(np.cov(found.estimates[found.converged].T)) * len(sequence) / (len(sequence) - len(sizes))
    )
    return Resampled(covariance, found.blind.sum(axis=0), tuple(notes))
