"""Blocks: the sets of rows that are independent of each other. A cluster is the unit that was randomised."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stepwedge._arrays import FloatArray, IntArray, components, numbered
from stepwedge.covariance.grouping import Grouping
from stepwedge.errors import counted, joined
from stepwedge.trial.trial import Trial


@dataclass(frozen=True)
class Blocks:
    """Sandwiches and resampling go by blocks; sequences, exposure and permutation by clusters.

    A block is one cluster, unless a random term links several.
    """

    labels: tuple[Any, ...]
    of_cluster: IntArray
    level: str | None = None  # the column whose groups they are, such as the hospital
    linked_by: tuple[str, ...] = ()  # the groupings that make them larger than that, or than a cluster

    @classmethod
    def of(cls, trial: Trial, groupings: Sequence[Grouping]) -> "Blocks":
        rows, count = trial.rows, len(trial.clusters)
        # Conditions are ignored, so that the blocks are the same under every allocation.
        spanning = [replace(each, conditions=()) for each in groupings if each.spans_clusters]
        if not spanning:
            return cls(trial.clusters, np.arange(count))
        of_cluster = components([rows.cluster, *(numbered(each.groups(rows)) for each in spanning)])[0]
        count, first = of_cluster.max() + 1, np.unique(of_cluster[rows.cluster], return_index=True)[1]
        for each in spanning:
            labels = rows.groups[each.columns[0]] if len(each.columns) == 1 and each.is_above else None
            if labels is not None and len(np.unique(labels.codes)) == count == len(np.unique(labels.codes[first])):
                return cls(tuple(labels.levels[code] for code in labels.codes[first]), of_cluster, each.columns[0])
        crossed = [each for each in spanning if not (each.is_above and each.columns)] or spanning
        return cls(tuple(range(1, count + 1)), of_cluster, None, tuple(dict.fromkeys(each.name for each in crossed)))

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def are_clusters(self) -> bool:
        return len(self) == len(self.of_cluster)

    @property
    def allow_sandwich(self) -> bool:
        """Whether linking has left enough of them for their scores to show a variance."""
        return self.are_clusters or len(self) >= 3

    @property
    def noun(self) -> str:
        return "cluster" if self.are_clusters else "block"

    @property
    def in_words(self) -> str:
        if self.are_clusters:
            return counted(len(self), "cluster")
        if self.level:
            return f"{counted(len(self), 'block')}, one for each {self.level}"
        return f"{counted(len(self), 'block')} of clusters linked by {joined(self.linked_by)}"

    def named(self, block: int) -> str:
        """As in "without hospital 3"."""
        if self.are_clusters or self.level:
            return f"{self.level or 'cluster'} {self.labels[block]}"
        return f"block {self.labels[block]} of the clusters that {joined(self.linked_by)} links"

    def total(self, by_cluster: FloatArray) -> FloatArray:
        """The sums over each block's clusters."""
        if self.are_clusters:
            return by_cluster
        sums = np.zeros((len(self), *by_cluster.shape[1:]))
        np.add.at(sums, self.of_cluster, by_cluster)
        return sums

    def clusters(self, index: IntArray) -> IntArray:
        """For each row of blocks, a row of their clusters. Shorter rows are filled with -1."""
        if self.are_clusters:
            return index
        members = np.full((len(self), np.bincount(self.of_cluster).max()), -1)
        for block, row in enumerate(members):
            own = np.flatnonzero(self.of_cluster == block)
            row[: len(own)] = own
        return members[index].reshape(len(index), -1)
