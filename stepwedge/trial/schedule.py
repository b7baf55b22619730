"""Who is treated when, in a design or in a trial that has been run, and so which clusters share a sequence."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from stepwedge._arrays import Array, BoolArray, IntArray
from stepwedge.errors import counted
from stepwedge.trial.conditions import TRANSITION, TREATED
from stepwedge.trial.trial import Trial

UNPLACED = -1


@dataclass(frozen=True, eq=False)
class Schedule:
    """Every cluster's condition in every period, whether or not anybody is measured then."""

    names: tuple[str, ...]  # of the interventions
    treated: BoolArray  # (interventions, clusters, periods)
    observed: BoolArray  # (clusters, periods): false where the schedule itself leaves a period out, as for transition
    exposure: IntArray | None = field(default=None, kw_only=True)  # as `treated`, where times are part of a sequence

    @classmethod
    def of_trial(cls, trial: Trial, needed_for: str, by_exposure: Collection[str] = ()) -> "Schedule":
        """The one that a trial's rows show. It is refused where they leave a doubt."""
        conditions = np.array([rollout.conditions(needed_for) for rollout in trial.rollouts.values()])
        treated = conditions == TREATED
        times = [each.exposure if name in by_exposure else 1 for name, each in trial.rollouts.items()]
        # Transition periods that were not measured, or are parts of periods, stay with their clusters.
        transition = (conditions == TRANSITION).any(axis=0) & trial.has_transition_periods
        exposure = np.array([own * each for own, each in zip(treated, times)])
        return cls(tuple(trial.rollouts), treated, ~transition, exposure=exposure)

    @cached_property
    def sequences(self) -> IntArray:
        """Each cluster's sequence, numbered from 0 in order of appearance. Clusters share one if their rows agree."""
        return kinds(np.hstack([*(self.treated if self.exposure is None else self.exposure), self.observed]))

    @cached_property
    def examples(self) -> IntArray:
        """A cluster from each sequence."""
        return np.unique(self.sequences, return_index=True)[1]


def kinds(rows: Array) -> IntArray:
    """The same number for equal rows, from 0 in order of appearance."""
    _, first, which = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[which.ravel()]


def steps(trial: Trial) -> IntArray:
    """The same number for clusters first seen to start every intervention together, from 0 for the earliest.

    In a stepped wedge these are the sequences. Unlike a `Schedule`, they can be found for any rows, so they serve
    descriptions and the bootstrap's strata.
    """
    starts = np.column_stack([rollout.start for rollout in trial.rollouts.values()])
    return np.unique(starts, axis=0, return_inverse=True)[1].ravel()


def placed(trial: Trial, sequence: IntArray) -> IntArray:
    """`sequence`, with UNPLACED for clusters that only look like a sequence because gaps hide their switch.

    Where that is so of most clusters, the gaps are part of the design.
    """
    doubtful = np.zeros(len(sequence), bool)
    for rollout in trial.rollouts.values():
        is_treated = rollout.treated.any(axis=1)
        last = rollout.control.shape[1] - 1 - rollout.control[:, ::-1].argmax(axis=1)
        are_waiting = (rollout.control & (rollout.treated.cumsum(axis=1) == 0))[is_treated].any(axis=0)
        doubtful |= rollout.hidden | (~is_treated & np.isnan(rollout.declared) & are_waiting[last])
    return np.where(np.isin(sequence, sequence[~doubtful | (doubtful.mean() > 0.5)]), sequence, UNPLACED)


def counted_sequences(sequence: IntArray) -> str:
    """From each cluster's, as `placed` gives them."""
    words, apart = counted(len(set(sequence.tolist()) - {UNPLACED}), "sequence"), (sequence == UNPLACED).sum()
    return f"{words} (gaps leave {apart} of the clusters unplaced)" if apart else words
