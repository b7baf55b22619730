"""Blocks: the sets of rows that are independent of each other. A cluster is the unit that was randomised."""

from dataclasses import dataclass
from typing import Any

from stepwedge._arrays import IntArray
from stepwedge.trial.trial import Rows, Trial


@dataclass(frozen=True)
class Blocks:
    """Likelihoods, sandwiches and resampling go by blocks; sequences, exposure and permutation by clusters.

    Every random term lies within the cluster, so each block is one cluster.
    """

    labels: tuple[Any, ...]

    @classmethod
    def of(cls, trial: Trial) -> "Blocks":
        return cls(trial.clusters)

    def __len__(self) -> int:
        return len(self.labels)

    def codes(self, rows: Rows) -> IntArray:
        """Each row's block."""
        return rows.cluster
