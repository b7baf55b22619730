"""Whether fits are of one trial. Its outcomes may have other rows, and may even come from other tables."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from stepwedge.analysis import Analysis
from stepwedge.errors import StepwedgeError, listing, warn
from stepwedge.trial.columns import label_text
from stepwedge.trial.rollout import Rollout
from stepwedge.trial.table import fold
from stepwedge.trial.trial import Trial

_UNMATCHED = 0.7  # of the values that chance would leave unmatched. Two tables of one trial may each lack many rows
_TELLING = 0.15  # of its values, which chance must leave unmatched for a column to tell trials apart
_FEWEST = 16  # values that chance leaves unmatched. With fewer, a match is hard to tell from luck
_EVERY_CLUSTER = "give each table every cluster under the same label, even where its outcome is missing"


def require_one_trial(analyses: Mapping[str, Analysis]) -> None:
    for (first, one), (second, other) in combinations(analyses.items(), 2):
        if reason := _difference(one, other, f"{first!r} and {second!r}"):
            raise StepwedgeError(f"{first!r} and {second!r} are from different trials: {reason}.")


def _refusal(reason: str, way_out: str) -> str:
    return f"{reason}. Report each trial on its own or, if they are one, {way_out}"


def _difference(one: Analysis, other: Analysis, names: str) -> str:
    """Why they are different trials, if they are. A mere doubt is a warning."""
    labels = _labels(one.trial) | _labels(other.trial)
    mine, theirs = set(_labels(one.trial)), set(_labels(other.trial))
    schedule, shared = _other_schedule(one.trial, other.trial), _shared_columns(one.trial, other.trial)
    matches = dict[str, _Match]()
    for name in shared if not schedule and _can_be_matched(one, other) else ():
        if match := _Match.of(one.trial, other.trial, name):
            if match.recurs and not match.is_numbering:
                return ""
            matches[name] = match
    if mine - theirs and theirs - mine:
        first, second = (
            listing([labels[key] for key in labels if key in each], 3) for each in (mine - theirs, theirs - mine)
        )
        return _refusal(f"only the first has cluster {first}, and only the second has {second}", _EVERY_CLUSTER)
    if schedule:
        return _refusal(schedule, "fit them with the same cluster=, period= and treatment=, and the same labels")
    if mine != theirs and not shared:
        sizes, periods = f"{len(mine)} and {len(theirs)} clusters", [each.trial.calendar.texts for each in (one, other)]
        if periods[0] != periods[1]:
            return _refusal(f"they have {sizes}, other periods and no variable in common", _EVERY_CLUSTER)
        warn(f"{names} have {sizes}, and no variable in common. Are they one trial?")
    if not (differing := [name for name, match in matches.items() if not match.recurs]):
        return ""
    # Two outcomes may have been given one name in turn.
    outcomes = {*one.spec.formula.outcomes, *other.spec.formula.outcomes}
    covariates = [name for name in differing if matches[name].is_telling and name not in outcomes]
    if covariates and len(differing) == len(matches):
        return _refusal(
            f"they have the same design, but other values of {listing(map(repr, covariates))} in its cells",
            "with other people in each table, rename those columns in one table",
        )
    warn(f"{names} have the same design, but other values of {listing(map(repr, differing))}. Are they one trial?")
    return ""


def _keys(labels: tuple) -> list[str]:
    return [fold(label_text(label)) for label in labels]


def _labels(trial: Trial) -> dict[str, str]:
    """Every cluster, lost or not, by its key."""
    labels = (*trial.clusters, *trial.lost)
    return dict(zip(_keys(labels), map(label_text, labels)))


def _conditions(rollout: Rollout) -> pd.Series:
    """By cluster and period: 1 for control, 2 for treated, 3 for both and 0 for neither."""
    index = pd.MultiIndex.from_product([_keys(rollout.clusters), rollout.calendar.texts])
    found = pd.Series((rollout.control + 2 * rollout.treated).ravel(), index)
    return found[~index.duplicated(keep=False)]


def _other_schedule(one: Trial, other: Trial) -> str:
    pairs = [(one.rollouts[name], other.rollouts[name]) for name in one.rollouts if name in other.rollouts]
    if not pairs and len(one.rollouts) == len(other.rollouts):
        pairs = list(zip(one.rollouts.values(), other.rollouts.values()))
    if not pairs:
        return "they have no intervention in common"
    if one.calendar.is_daily != other.calendar.is_daily:  # dates cannot be matched with the periods made from them
        return ""
    for pair in pairs:
        own, others = _conditions(pair[0]).align(_conditions(pair[1]), join="inner")
        if not len(own):
            return "they have no period in common"
        if (clash := own * others == 2).any():
            key, period = clash.idxmax()
            cluster = _labels(one).get(key, key)
            return (
                f"in period {period}, cluster {cluster} has {pair[0].name!r} in one and is under control in the other"
            )
    return ""


def _shared_columns(one: Trial, other: Trial) -> list[str]:
    roles = (one.roles, other.roles)
    laid_out = {name for each in roles for name in (each.cluster, each.period, each.individual, *each.treatments)}
    return [name for name in dict.fromkeys(one.source) if name in other.source and name not in laid_out]


def _can_be_matched(one: Analysis, other: Analysis) -> bool:
    """Whether they are two tables of people, in periods of one kind."""
    if one.trial.source is other.trial.source or one.trial.calendar.is_daily != other.trial.calendar.is_daily:
        return False
    return all(
        each.model.response.people.max() == 1 and np.bincount(each.trial.cells).max() > 1 for each in (one, other)
    )


def _values(trial: Trial, name: str) -> pd.DataFrame:
    """Of every row, analysed or not. Numbers are compared in single precision, as Stata stores them."""
    trial = trial.as_read or trial
    rows, column = trial.measured, trial.source.iloc[:, list(trial.source).index(name)]
    column = column.iloc[rows.position]
    codes, levels = pd.factorize(column.astype(str).where(column.notna()))
    numbers = pd.to_numeric(pd.Series(levels), errors="coerce").astype(float)
    with np.errstate(over="ignore"):
        texts = [*map(fold, levels)] if numbers.isna().any() else numbers.to_numpy(np.float32).astype(str)
    table = {
        "cluster": np.array(_keys(trial.clusters))[rows.cluster],
        "period": np.array(trial.calendar.texts)[rows.period],
        "value": np.append(texts, "")[codes],
        "number": np.append(numbers, np.nan)[codes],
    }
    return pd.DataFrame(table)[(codes >= 0) & (rows.cluster >= 0) & (rows.period >= 0)]


@dataclass(frozen=True)
class _Match:
    """How many of a column's values have no equal in the same cluster-period of the other table."""

    n: int  # that could have one
    unmatched: int
    by_chance: int  # the same, once one table's values are shuffled within periods
    is_numbering: bool  # as rows' numbers are, which two trials of one size would share

    @classmethod
    def of(cls, one: Trial, other: Trial, name: str) -> "_Match | None":
        """None where the column says nothing: there is too little of it, or it is part of the design."""
        cell, tables = ["cluster", "period"], [_values(each, name) for each in (one, other)]
        if not all((each.groupby(cell).value.nunique() > 1).any() for each in tables):
            return None

        def matched(second: pd.DataFrame, keys: list[str]) -> int:
            counts = tables[0][keys].value_counts().align(second[keys].value_counts(), join="inner")
            return int(np.minimum(*counts).sum())

        second = tables[1].sort_values("period", kind="stable")
        shuffled = second.sample(frac=1, random_state=0).sort_values("period", kind="stable").value.to_numpy()
        n = matched(second, cell)
        unmatched, by_chance = (n - matched(each, [*cell, "value"]) for each in (second, second.assign(value=shuffled)))
        is_numbering = all(each.number.is_unique and (each.number % 1 == 0).all() for each in tables)
        return cls(n, unmatched, by_chance, is_numbering) if by_chance >= _FEWEST else None

    @property
    def recurs(self) -> bool:
        return self.unmatched <= min(_UNMATCHED * self.by_chance, self.by_chance - 3 * self.by_chance**0.5)

    @property
    def is_telling(self) -> bool:
        return self.by_chance >= _TELLING * self.n
