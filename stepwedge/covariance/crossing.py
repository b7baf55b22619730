"""Terms that span clusters: what they were taken to be, and the slips that can look the same."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from stepwedge.covariance.grouping import Grouping, distinct
from stepwedge.covariance.terms import RandomEffects
from stepwedge.errors import counted, listing, warn
from stepwedge.formula.clusters import NEARLY_ALL
from stepwedge.trial.schedule import steps
from stepwedge.trial.table import in_formula
from stepwedge.trial.trial import Trial

_FEW = 0.25  # of ids: when each cluster numbers its own people, nearly all are in several clusters


def notes_on_levels(random: RandomEffects) -> list[str]:
    trial, found = random.trial, list[str]()
    columns = [term.grouping.columns for term in random.terms if term.grouping.spans_clusters]
    for name in dict.fromkeys(each[0] for each in columns if len(each) == 1):
        grouping = Grouping(trial, columns=(name,), spans_clusters=True)
        found += _on_level_above(grouping) if grouping.is_above else _on_crossing(grouping)
    if random.has_people:
        found += _on_people_who_move(trial)
    return found


def _table(trial: Trial, name: str) -> pd.DataFrame:
    rows = trial.rows
    return pd.DataFrame({"cluster": rows.cluster, "period": rows.period, "group": rows.groups[name].codes})


def _on_level_above(grouping: Grouping) -> Iterator[str]:
    trial, name = grouping.trial, grouping.columns[0]
    groups = trial.rows.groups[name].codes
    if distinct(groups, steps(trial)[trial.rows.cluster]) == distinct(groups):
        yield warn(
            f"The clusters of each {name} all follow one sequence. If {name} is what was randomised, pass "
            f"cluster={name!r}: permutation tests and degrees of freedom go by the cluster."
        )


def _on_crossing(grouping: Grouping) -> Iterator[str]:
    trial, name = grouping.trial, grouping.columns[0]
    table, cluster = _table(trial, name), in_formula(trial.roles.cluster)
    counts = table.groupby(["cluster", "group"]).size()
    usual = counts.groupby(level="cluster").max()
    strays = usual.index[usual < counts.groupby(level="cluster").sum()]
    nested = f"(1|{':'.join(map(in_formula, [*trial.roles.within, trial.roles.cluster, name]))})"
    above = f"If it is {cluster} that is numbered afresh in each {name}, write (1|{in_formula(name)}/{cluster})."
    if usual.sum() >= NEARLY_ALL * len(table):
        yield warn(
            f"Cluster {listing(trial.clusters[each] for each in strays)} has more than one {name}, so {name} was "
            "fitted as crossed with the clusters, and the ICCs leave it out. If it is a level above them, correct it."
        )
    elif _is_numbered_afresh(table):
        yield warn(
            f"{name!r} seems to be numbered afresh in each cluster, but the formula makes each value one and the same "
            f"in every cluster. If they are different people or groups, write {nested}. {above}"
        )
    else:
        yield (
            f"A value of {name!r} was taken to be the same in every cluster that has it. If each cluster numbers its "
            f"own, write {nested}. {above}"
        )


def _is_numbered_afresh(table: pd.DataFrame) -> bool:
    """Whether every cluster starts from the first label, and the rows fall on them more evenly than by chance."""
    own = table.groupby("cluster").group.agg(["min", "max", "nunique"])
    is_run = own["max"] - table.group.min() + 1 == own["nunique"]
    starts_alike = (own["min"] == table.group.min()).mean() > 0.5
    is_dense = (2 * own["nunique"] > own["max"] - table.group.min()).mean() > 0.5
    visits = table.groupby(["cluster", "period", "group"]).size()
    is_even = (visits == visits.groupby(level="cluster").transform("median")).mean() >= NEARLY_ALL
    return bool((starts_alike and is_dense and is_even) or (is_run.all() and own["nunique"].nunique() > 2))


def _on_people_who_move(trial: Trial) -> Iterator[str]:
    """individual= makes an id mean another person in another cluster, which is wrong if a few of them moved."""
    name, rows = str(trial.roles.individual), trial.rows
    ids = rows.groups[name].codes
    home = np.zeros(ids.max() + 1, int)
    home[ids] = rows.cluster
    moved = len(np.unique(ids[home[ids] != rows.cluster]))
    if (
        moved
        and moved < _FEW * distinct(ids)
        and distinct(ids, rows.period) == distinct(ids, rows.period, rows.cluster)
    ):
        yield warn(
            f"{counted(moved, 'value')} of {name!r} appear in more than one cluster, and were taken for different "
            f"people there. If they are people who moved, leave individual= out, and write (1|{in_formula(name)})."
        )
