"""The jackknife and the bootstrap, of whole blocks."""

from dataclasses import dataclass

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.engines.solution import Solution
from stepwedge.errors import StepwedgeError, warn
from stepwedge.inference.options import Loop
from stepwedge.inference.refits import refit_blocks
from stepwedge.trial.schedule import steps


@dataclass(frozen=True)
class Resampled:
    covariance: FloatArray
    inestimable: FloatArray  # as the refits give it
    notes: tuple[str, ...] = ()


def jackknife(solution: Solution, loop: Loop) -> Resampled:
    """(I − 1)/I × Σ (β₋ᵢ − their mean)(β₋ᵢ − their mean)', over the refits without each of I blocks."""
    count = solution.n_blocks
    index = np.nonzero(~np.eye(count, dtype=bool))[1].reshape(count, count - 1)
    found = refit_blocks(solution, index, loop.n_jobs, "jackknife")
    if not found.converged.all():
        block = solution.model.random.blocks.named(int(found.converged.argmin()))
        raise StepwedgeError(f"The jackknife's refit without {block} did not converge. Use se='md'.")
    centred = found.beta - found.beta.mean(axis=0)
    return Resampled((count - 1) / count * centred.T @ centred, found.inestimable)


def bootstrap(solution: Solution, loop: Loop) -> Resampled:
    """Resamples within sequences, unless blocks hold several.

    Drawing n of n understates a variance by (n - 1) / n, which is made good.
    """
    trial, blocks = solution.model.trial, solution.model.random.blocks
    sequence = np.zeros(len(blocks), int)
    sequence[blocks.of_cluster] = steps(trial)
    if (sequence[blocks.of_cluster] != steps(trial)).any():
        sequence[:] = 0
    sizes = np.bincount(sequence)
    if sizes.min() < 2:
        block = blocks.named(int(sizes[sequence].argmin()))
        raise StepwedgeError(
            f"The sequences are too small for a bootstrap within them: {block} is alone in its own. "
            "Use se='jackknife' or 'md', or permutation_test()."
        )
    draws = np.random.default_rng(loop.seed).integers(sizes[sequence], size=(loop.reps, len(sequence)))
    index = np.argsort(sequence, kind="stable")[(np.cumsum(sizes) - sizes)[sequence] + draws]
    found = refit_blocks(solution, index, loop.n_jobs, "bootstrap")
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
    covariance = np.atleast_2d(np.cov(found.beta[found.converged].T)) * len(sequence) / (len(sequence) - len(sizes))
    return Resampled(covariance, found.inestimable, tuple(notes))
