"""Which of a formula's groupings is the cluster: the unit that was randomised."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from stepwedge.errors import joined, warn
from stepwedge.formula.syntax import Formula
from stepwedge.trial.trial import Roles

_SEVERAL = 2  # rows to a unit's period, from which a single condition in each is no accident
_MANY = 1 / 3  # of units: more than a few miscoded rows would spoil


@dataclass(frozen=True)
class _Mixing:
    """How far a grouping's units are from having one condition in each period."""

    units: int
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
        return cls(len(mixed), minority, (mixed > len(roles.treatments)).mean(), counts.sum().mean())


def _numbered(frame: pd.DataFrame, columns: Sequence[str]) -> np.ndarray:
    """Each row's combination of these columns, or -1 where one is missing. Times of day are ignored."""
    keys = [frame[name].dt.normalize() if frame[name].dtype.kind == "M" else frame[name] for name in columns]
    return frame.groupby(keys, sort=False, observed=True).ngroup().fillna(-1).to_numpy(int)


def fewest_groups(formula: Formula, frame: pd.DataFrame, period: str) -> str | None:
    """Of the bars' single groupings, the one with fewest groups; failing that, the first that is named."""
    single = [bar.groups[0] for bar in formula.bars if len(bar.groups) == 1]
    single = [name for name in single if name != period] or single
    return min(single, key=lambda name: frame[name].nunique()) if single else next(iter(formula.groups), None)


def randomised_unit(formula: Formula, frame: pd.DataFrame, roles: Roles) -> tuple[Roles, list[str]]:
    """The outermost grouping whose units each follow one sequence, in place of `roles.cluster`; and a warning."""
    taken = {roles.period, roles.individual, *roles.treatments}
    others = {
        bar.groups: None for bar in formula.bars if taken.isdisjoint(bar.groups) and bar.groups != (roles.cluster,)
    }
    if not others or not (outer := _Mixing.of(frame, [roles.cluster], roles)).minority:
        return roles, []
    are_totals = bool(roles.size or formula.has_totals)
    found = {groups: _Mixing.of(frame, groups, roles) for groups in others}
    for groups, own in sorted(found.items(), key=lambda pair: pair[1].units):
        is_telling = are_totals or own.rows_per_cell >= _SEVERAL or outer.spoilt > _MANY
        if is_telling and own.spoilt < _MANY and 2 * own.minority < outer.minority and groups[-1] != roles.cluster:
            note = warn(
                f"Rows of one {roles.cluster} differ in their sequence, so the cluster was taken to be "
                f"{groups[-1]!r}. Pass cluster={groups[-1]!r} to confirm that, or cluster={roles.cluster!r} for the "
                "outermost grouping."
            )
            return _labelled_within(frame, replace(roles, cluster=groups[-1]), groups[:-1]), [note]
    return roles, []


def nested_as_written(formula: Formula, frame: pd.DataFrame, roles: Roles) -> Roles:
    """In (1|hospital/ward), ward 1 of one hospital is not ward 1 of another."""
    groupings = [bar.groups for bar in formula.bars]
    before = [groups[: groups.index(roles.cluster)] for groups in groupings if roles.cluster in groups]
    alone = {name for groups in groupings if roles.cluster not in groups for name in groups}
    alone -= {roles.period, roles.individual, *roles.treatments}
    outer = [name for name in (before[0] if before else ()) if name in alone and all(name in each for each in before)]
    return roles if roles.within else _labelled_within(frame, roles, outer)


def _labelled_within(frame: pd.DataFrame, roles: Roles, outer: Sequence[str]) -> Roles:
    if outer and _numbered(frame, [*outer, roles.cluster]).max() > _numbered(frame, [roles.cluster]).max():
        return replace(roles, within=tuple(outer))
    return roles


def note_on_labels(roles: Roles) -> list[str]:
    if not roles.within:
        return []
    outer = joined(roles.within)
    return [
        f"Labels of {roles.cluster!r} repeat across {outer}, so each cluster is one {roles.cluster} of one {outer}."
    ]
