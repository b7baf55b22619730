"""Whether fits are of one trial. Its outcomes may have other rows, and may even come from other tables."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from stepwedge.analysis import Analysis
from stepwedge.errors import StepwedgeError, listing, warn
from stepwedge.trial.columns import label_text
from stepwedge.trial.rollout import Rollout
from stepwedge.trial.table import fold
from stepwedge.trial.trial import Trial

_MOSTLY = 0.95  # of a column's values, which must recur for it to be the same column. A few may have been corrected


def require_one_trial(analyses: Mapping[str, Analysis]) -> None:
    names = list(analyses)
    for at, name in enumerate(names):
        for earlier in names[:at]:
            one, other = analyses[earlier], analyses[name]
            if reason := _other_layout(one.trial, other.trial) or _other_values(
                one, other, f"{earlier!r} and {name!r}"
            ):
                raise StepwedgeError(
                    f"{earlier!r} and {name!r} are from different trials: {reason}. Report each trial on its own or, "
                    "if they are one, fit them with the same cluster=, period= and treatment=."
                )


def _keys(labels: tuple) -> list[str]:
    return [fold(label_text(label)) for label in labels]


def _conditions(rollout: Rollout) -> pd.Series:
    """By cluster and period: 1 for control, 2 for treated, 3 for both and 0 for neither."""
    index = pd.MultiIndex.from_product([_keys(rollout.clusters), rollout.calendar.texts])
    found = pd.Series((rollout.control + 2 * rollout.treated).ravel(), index)
    return found[~index.duplicated(keep=False)]


def _other_layout(one: Trial, other: Trial) -> str:
    mine, theirs = (set(_keys((*each.clusters, *each.lost))) for each in (one, other))
    if mine - theirs and theirs - mine:
        first, second = (listing(sorted(each), 3) for each in (mine - theirs, theirs - mine))
        return f"only the first has cluster {first}, and only the second has {second}"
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
            cluster, period = clash.idxmax()
            return (
                f"in period {period}, cluster {cluster} has {pair[0].name!r} in one and is under control in the other"
            )
    return ""


def _other_values(one: Analysis, other: Analysis, names: str) -> str:
    """Two trials of one design differ in every column. So do two outcomes that were given one name in turn."""
    if one.trial.source is other.trial.source or not all(map(_has_people, (one, other))):
        return ""
    if one.trial.calendar.is_daily != other.trial.calendar.is_daily:
        return ""
    roles = [each.trial.roles for each in (one, other)]
    laid_out = {name for each in roles for name in (each.cluster, each.period, each.individual, *each.treatments)}
    shared = [name for name in one.trial.source if name in other.trial.source and name not in laid_out]
    shared = [name for name in shared if all(_varies_in_cells(each.trial, name) for each in (one, other))]
    if not shared or any(_recurs(one.trial, other.trial, name) for name in shared):
        return ""
    if covariates := [name for name in shared if all(name not in each.spec.formula.outcomes for each in (one, other))]:
        return f"they have the same design, but other values of {listing(map(repr, covariates))} in its cells"
    warn(f"{names} have the same design, but other values of {listing(map(repr, shared))}. Are they one trial?")
    return ""


def _has_people(analysis: Analysis) -> bool:
    return bool(analysis.model.response.people.max() == 1 and np.bincount(analysis.trial.cells).max() > 1)


def _values(trial: Trial, name: str) -> pd.DataFrame:
    rows, column = trial.measured, trial.source.iloc[:, list(trial.source).index(name)]
    codes, levels = pd.factorize(column.iloc[rows.position].astype(str).where(column.notna().to_numpy()[rows.position]))
    texts = np.array([fold(text).removesuffix(".0") for text in levels] + [""])
    table = {
        "cluster": np.array(_keys(trial.clusters))[rows.cluster],
        "period": np.array(trial.calendar.texts)[rows.period],
    }
    return pd.DataFrame(table | {"value": texts[codes]})[codes >= 0]


def _varies_in_cells(trial: Trial, name: str) -> bool:
    """A column such as the sequence is part of the design, and tells nothing more."""
    return bool((_values(trial, name).groupby(["cluster", "period"]).value.nunique() > 1).any())


def _recurs(one: Trial, other: Trial, name: str) -> bool:
    first, second = (_values(each, name).value_counts() for each in (one, other))
    common = np.minimum(*first.align(second, join="inner")).sum()
    return bool(common >= _MOSTLY * min(first.sum(), second.sum()))
