"""Groups of clusters that have their own effect in every period, as the batches of a batched trial do."""

from dataclasses import dataclass

import numpy as np

from stepwedge._arrays import BoolArray, IntArray
from stepwedge.formula.calculation import Calculation
from stepwedge.formula.expressions import Expression
from stepwedge.formula.factors import Categorical
from stepwedge.formula.matrix import Matrix


@dataclass(frozen=True, eq=False)
class Batches:
    name: str  # of their column
    of_cluster: IntArray
    columns: BoolArray  # of the model matrix: those in the batch and the period alone
    are_staggered: bool  # whether some batch lacks some period

    @classmethod
    def of(cls, matrix: Matrix, aliased: BoolArray | None = None) -> "Batches | None":
        """Found where the columns that are not aliased number one for each batch and period with rows."""
        trial, roles, rows = matrix.trial, matrix.trial.roles, matrix.trial.rows
        for term in matrix.terms:
            others = term.variables - {roles.period}
            if len(term.variables) != 2 or len(others) != 1 or not others.isdisjoint(roles.treatments):
                continue
            if not all(isinstance(factor, Categorical) for factor, _ in term.factors):
                continue
            (name,) = others
            codes = Calculation.of(Expression.of_column(name), trial).value.categorised().labels.used().codes
            of_cluster = np.zeros(len(trial.clusters), int)
            of_cluster[rows.cluster] = codes
            if (of_cluster[rows.cluster] != codes).any():
                continue
            cells = np.count_nonzero(np.bincount(of_cluster[rows.cluster] * len(trial.calendar.labels) + rows.period))
            columns = _within(matrix, term.variables)
            if (columns if aliased is None else columns & ~aliased).sum() == cells:
                return cls(name, of_cluster, columns, cells < (of_cluster.max() + 1) * len(trial.periods))
        return None

    def are_mixed_by(self, allocations: IntArray) -> bool:
        """Whether allocations × clusters of sequences differ in those that some batch has."""
        batches = (np.sort(allocations[:, self.of_cluster == batch], axis=1) for batch in np.unique(self.of_cluster))
        return any((each != each[0]).any() for each in batches)


def _within(matrix: Matrix, variables: frozenset[str]) -> BoolArray:
    return matrix.where(lambda term: term.variables <= variables)
