"""Which of a formula's groupings is the cluster: the unit that was randomised."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from stepwedge.errors import StepwedgeError, joined, listing, warn
from stepwedge.formula.syntax import Formula
from stepwedge.trial.table import in_formula
from stepwedge.trial.trial import Roles

_SEVERAL = 2  # rows to a unit's period, from which a single condition in each is no accident
_MANY = 1 / 3  # of units: more than a few miscoded rows would spoil
NEARLY_ALL = 0.95  # of rows: the rest are then more likely to be slips than a part of the design


@dataclass(frozen=True)
class _Mixing:
    """How far a grouping's units are from having one condition in each period."""

    minority: int  # rows that are not under their unit-period's usual condition
    spoilt: float  # the share of units with more mixed periods than switches inside a period would explain
    rows_per_cell: float

    @classmethod
    def of(cls, frame: pd.DataFrame, columns: Sequence[str], roles: Roles) -> "_Mixing":
        unit, condition = (_numbered(frame, names) for names in (columns, roles.treatments))
        table = pd.DataFrame({"unit": unit, "period": _numbered(frame, [roles.period]), "condition": condition})
        counts = table[(table >= 0).all(axis=1)].value_counts().groupby(level=["unit", "period"])
        mixed = (counts.size() > 1).groupby(level="unit").sum()
        minority = int((counts.sum() - counts.max()).sum())
        return cls(minority, (mixed > len(roles.treatments)).mean(), counts.sum().mean())


def _numbered(frame: pd.DataFrame, columns: Sequence[str]) -> np.ndarray:
    """Each row's combination of these columns, or -1 where one is missing. Times of day are ignored."""
    keys = [frame[name].dt.normalize() if frame[name].dtype.kind == "M" else frame[name] for name in columns]
    return frame.groupby(keys, sort=False, observed=True).ngroup().fillna(-1).to_numpy(int)


def fewest_groups(formula: Formula, frame: pd.DataFrame, taken: Sequence[Any]) -> str | None:
    """Of the bars' single groupings, the one with fewest groups; failing that, the first that is named.

    Columns that are `taken` for another role come last.
    """
    single = [bar.groups[0] for bar in formula.bars if len(bar.groups) == 1]
    single = [name for name in single if name not in taken] or single
    return min(single, key=lambda name: frame[name].nunique()) if single else next(iter(formula.groups), None)


@dataclass(frozen=True)
class _Groupings:
    formula: Formula
    frame: pd.DataFrame
    roles: Roles

    @cached_property
    def written(self) -> list[tuple[str, ...]]:
        """Each bar's columns, less the period and conditions. People are never clusters."""
        roles = self.roles
        groups = [bar.groups for bar in self.formula.bars if roles.individual not in bar.groups]
        found = [tuple(name for name in each if name not in (roles.period, *roles.treatments)) for each in groups]
        return list(dict.fromkeys(filter(None, found)))

    def count(self, *columns: str) -> int:
        return int(_numbered(self.frame, columns).max()) + 1

    def repeats_across(self, name: str) -> bool:
        """Whether the clusters' labels and this column's each appear with several of the other's."""
        return self.count(name, self.roles.cluster) > max(self.count(name), self.count(self.roles.cluster))

    @cached_property
    def mixing(self) -> _Mixing:
        return _Mixing.of(self.frame, [self.roles.cluster], self.roles)

    def explains_mixing(self, columns: Sequence[str]) -> bool:
        """Whether these groups each follow one sequence where the clusters do not, and not only for being small."""
        if not self.mixing.minority:
            return False
        own, are_totals = _Mixing.of(self.frame, columns, self.roles), self.roles.size or self.formula.has_totals
        is_telling = are_totals or own.rows_per_cell >= _SEVERAL or self.mixing.spoilt > _MANY
        return bool(is_telling and own.spoilt < _MANY and 2 * own.minority < self.mixing.minority)


def randomised_unit(formula: Formula, frame: pd.DataFrame, roles: Roles) -> tuple[Roles, list[str]]:
    """The outermost grouping whose units each follow one sequence, in place of `roles.cluster`; and a warning."""
    found = _Groupings(formula, frame, roles)
    others = [groups for groups in found.written if groups != (roles.cluster,)]
    for groups in sorted(others, key=lambda each: found.count(*each)):
        if found.explains_mixing(groups):
            # In (1|hospital) + (1|ward:hospital), the inner name is the one that has no term of its own.
            cluster = ([name for name in groups if (name,) not in found.written] or groups)[-1]
            if cluster == roles.cluster:
                break
            note = warn(
                f"Rows of one {roles.cluster} differ in their sequence, so the cluster was taken to be {cluster!r}. "
                f"Pass cluster={cluster!r} to confirm that, or cluster={roles.cluster!r} if that was randomised."
            )
            return replace(roles, cluster=cluster), [note]
    return roles, []


def nested_as_written(formula: Formula, frame: pd.DataFrame, roles: Roles) -> tuple[Roles, list[str]]:
    """In (1|hospital/ward), ward 1 of one hospital is not ward 1 of another. Also what is to be said of that."""
    found, cluster = _Groupings(formula, frame, roles), roles.cluster
    own = [groups for groups in found.written if cluster in groups]
    alone = dict.fromkeys(name for groups in found.written if cluster not in groups for name in groups)
    beside = dict.fromkeys(name for groups in own for name in groups if name != cluster)

    def is_outer(name: str) -> bool:
        is_always = all(name in groups for groups in own)
        if not (is_always or name in alone) or not found.repeats_across(name):
            return False
        return (is_always and name in alone) or found.explains_mixing([*beside, cluster])

    within = tuple(filter(is_outer, beside))
    if not within:
        slips = (name for name in alone if own and found.explains_mixing([name, cluster]))
        return roles, [warn(_afresh(name, cluster)) for name in slips if found.repeats_across(name)]
    outer, nested = joined(within), ":".join(map(in_formula, [*within, cluster]))
    if bare := [bar.text for bar in formula.bars if cluster in bar.groups and not {*within} <= {*bar.groups}]:
        raise StepwedgeError(
            f"Labels of {cluster!r} repeat across {outer}, so {bare[0]} would join different clusters. Write {nested} "
            f"there in place of {in_formula(cluster)}."
        )
    note = f"Labels of {cluster!r} repeat across {outer}, so each cluster is one {cluster} of one {outer}."
    counts = frame.groupby([cluster, *within], observed=True).size().groupby(level=0, observed=True)
    if counts.max().sum() >= NEARLY_ALL * counts.sum().sum():
        strays = listing(counts.size().loc[lambda places: places > 1].index)
        note = warn(f"{note} Yet that is so only of {cluster} {strays}, so check {outer} there for a slip.")
    return replace(roles, within=within), [note]


def _afresh(outer: str, cluster: str) -> str:
    return (
        f"{cluster!r} seems to be numbered afresh in each {outer}, but the formula makes each of its values one "
        f"cluster. If they are different clusters, write (1|{in_formula(outer)}/{in_formula(cluster)})."
    )
