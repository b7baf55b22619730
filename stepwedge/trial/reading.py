"""A DataFrame becomes a Trial."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import BoolArray, FloatArray, IntArray
from stepwedge.errors import StepwedgeError, counted, listing, warn
from stepwedge.trial.columns import Labels, is_missing, quoted_label, read_labels
from stepwedge.trial.conditions import CONTROL, MISSING, TRANSITION, TREATED, has_label, read_condition
from stepwedge.trial.dated import Dated, as_dated, read_variable
from stepwedge.trial.oddities import alike_clusters, stray_dates, stray_periods, undeclared_codes, wrapped_periods
from stepwedge.trial.rollout import Rollout
from stepwedge.trial.table import match_column, role_column
from stepwedge.trial.time.calendar import Calendar, read_calendar
from stepwedge.trial.time.scales import MAX_PERIODS
from stepwedge.trial.trial import Roles, Rows, Trial
from stepwedge.trial.visits import read_visits

OUTSIDE = "outside_calendar"  # the column that marks rows which have no period because of their date


def as_list(value: Any) -> list[Any]:
    """An argument that takes one value or several, as a list."""
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str | bytes) else [value]


def find_roles(
    columns: Sequence[str], cluster: Any, period: Any, treatment: Any, individual: Any = None, size: Any = None
) -> Roles:
    """The columns that the arguments name, each with one role."""
    if isinstance(treatment, pd.Series | np.ndarray) or not as_list(treatment):
        raise StepwedgeError("treatment= takes the name of a column, or a list of names.")
    roles = Roles(
        role_column("cluster", cluster, columns),
        role_column("period", period, columns),
        tuple(role_column("treatment", name, columns) for name in as_list(treatment)),
        None if individual is None else role_column("individual", individual, columns),
        None if size is None else role_column("size", size, columns),
    )
    taken: dict[str, str] = {}
    named = [("cluster", roles.cluster), ("period", roles.period), *(("treatment", name) for name in roles.treatments)]
    for role, name in [*named, ("individual", roles.individual or ""), ("size", roles.size or "")]:
        if name and name in taken:
            raise StepwedgeError(
                f"Column {name!r} has two roles, as {taken[name]} and as {role}, perhaps by default. "
                f"Give {taken[name]}= and {role}= different columns."
            )
        taken[name] = role
    return roles


def read_trial(
    frame: pd.DataFrame,
    roles: Roles,
    *,
    outcomes: Collection[str] = (),
    covariates: Collection[str] = (),
    groups: Collection[str] = (),
    may_be_missing: Collection[str] = (),
    control: Any = None,
    transition: Any = None,
    start: Any = None,
    calendar: Any = None,
) -> Trial:
    """Read the columns that are used, count exposure, and only then drop incomplete rows.

    A missing value in a column that `may_be_missing` drops no row: a calculation such as ifelse() may not need it.
    """
    clusters = read_labels(roles.cluster_labels(frame.__getitem__), roles.cluster).used()
    time, period, dates = _read_time(frame[roles.period], roles.period, calendar)
    # Said at once, since a stray period may be why what follows is refused.
    doubts = _warned(stray_periods(roles.period, time, period))
    conditions, merged = _read_conditions(frame, roles.treatments, control, as_list(transition))
    laid_out = (roles.period, *roles.treatments)
    names = dict.fromkeys([*outcomes, *covariates, *as_list(roles.size)])
    columns = {name: read_variable(frame[name], name) for name in names if name not in laid_out}
    grouping = {
        name: read_labels(frame[name], name, keep_case=name == roles.individual)
        for name in dict.fromkeys([*groups, *as_list(roles.individual)])
        if name not in (roles.cluster, *laid_out)
    }
    outside = (period < 0) & _flagged(frame, OUTSIDE)
    missing = {roles.cluster: clusters.codes < 0, roles.period: period < 0}
    placed = ~(missing[roles.cluster] | missing[roles.period])
    if not placed.any():
        raise StepwedgeError(f"No rows have both {roles.cluster!r} and {roles.period!r}.")
    if roles.within:
        missing[roles.cluster] = read_labels(frame[roles.cluster], roles.cluster).codes < 0
    missing |= {name: condition == MISSING for name, condition in conditions.items()}
    missing |= {name: is_missing(column) for name, column in (columns | grouping).items()}
    no_outcome = np.logical_or.reduce([~placed, *(missing[name] for name in outcomes)])
    ids = (*roles.within, roles.cluster, roles.period, *as_list(roles.individual))
    unplaced = _unplaced({name: missing[name] & ~outside for name in ids}, [missing[name] for name in outcomes])
    missing = {name: gone for name, gone in missing.items() if name not in columns or name not in may_be_missing}

    cells = np.where(placed, clusters.codes * np.int64(len(time.labels)) + period, 0)
    rollouts = {}
    for (name, condition), column in zip(conditions.items(), _start_columns(frame, roles.treatments, start)):
        known = _without_trailing(np.where(placed, condition, MISSING), clusters.codes, period, no_outcome)
        rollouts[name] = Rollout.of(name, clusters.levels, time, cells, known)
        if column is not None:
            rollouts[name] = rollouts[name].starting(_read_starts(frame[column], column, clusters, time), column)
    if len(rollouts) > 1:
        rollouts = {n: r.replaced_by([o for o in rollouts.values() if o is not r]) for n, r in rollouts.items()}

    if calendar is None and all(isinstance(label, int | float | str) for label in time.labels):
        doubts += _warned(wrapped_periods(roles.period, rollouts[roles.treatments[0]]))

    exposure = {
        name: rollouts[name].exposure.ravel()[cells] * (condition == TREATED) for name, condition in conditions.items()
    }
    for name, condition in conditions.items():
        exposure[name][condition == MISSING] = MISSING
    rows = Rows(np.arange(len(frame)), clusters.codes, period, exposure, columns | dates, grouping)
    in_transition = np.logical_or.reduce([condition == TRANSITION for condition in conditions.values()]) & ~outside
    recorded = rows[~(in_transition | outside)] if (in_transition | outside).any() else rows
    trial = Trial(frame, roles, clusters.levels, time, rollouts, recorded, rows, in_transition, merged=tuple(merged))
    trial = replace(trial, as_read=replace(trial, measured=replace(rows, columns={}, groups={})))
    if outside.any():
        trial = replace(
            trial, measured=rows[~outside], in_transition=in_transition[~outside], n_outside=int(outside.sum())
        )
        trial = replace(trial, notes=(f"Left out {counted(outside.sum(), 'row')} outside the trial's calendar.",))
        missing = {name: gone[~outside] for name, gone in missing.items()}
    culprits = listing(repr(name) for name, gone in missing.items() if gone.any())
    trial = trial.without(np.logical_or.reduce(list(missing.values())), f"a missing value in {culprits or 'a column'}")
    notes = [f"Left out {counted(in_transition.sum(), 'row')} in transition."] if in_transition.any() else []
    codes = (undeclared_codes(name, trial.rows) for name in columns)
    dated = {name: each for name, each in trial.rows.columns.items() if isinstance(each, Dated) and name in columns}
    strays = (stray_dates(name, each.days_by_row()) for name, each in dated.items() if name in trial.dates_in_step)
    notes += doubts + _warned(*merged.values(), unplaced, alike_clusters(clusters.levels), *codes, *strays)
    if time.doubt:
        notes.append(warn(f"{time.doubt.rstrip('.')}. Periods were taken as {listing(time.texts)}; see calendar=."))
    return replace(trial, notes=(*trial.notes, *notes))


def _flagged(frame: pd.DataFrame, name: str) -> BoolArray:
    if (column := match_column(name, list(frame.columns))) is None:
        return np.zeros(len(frame), bool)
    labels = read_labels(frame[column], column)
    return labels.by_row(
        np.array([has_label(Labels(labels.codes, (each,)), True) for each in labels.levels], bool), False
    )


def _warned(*messages: str | None) -> list[str]:
    return [warn(message) for message in messages if message]


def _unplaced(missing: Mapping[str, BoolArray], no_outcomes: Sequence[BoolArray]) -> str | None:
    """Outcomes with no id may be a whole cluster, period or person, which nothing else would show."""
    lost = {name: gone & ~np.logical_or.reduce(no_outcomes, dtype=bool) for name, gone in missing.items() if gone.any()}
    counts = [f"{name!r} in {counted(gone.sum(), 'row')}" for name, gone in lost.items() if gone.any()]
    if not counts:
        return None
    return (
        f"There is no value of {' or of '.join(counts)}, so a cluster, a period or a person may have been lost. "
        "Check that no cell was left blank to mean 'as above', and that no id was declared to mean missing."
    )


def _read_time(series: pd.Series, name: str, calendar: Any) -> tuple[Calendar, IntArray, dict[str, Dated]]:
    """The calendar, each row's period, and, where the periods are days, the column itself with its times of day."""
    is_number = series.dtype.kind in "biuf"
    labels = read_labels(series, name, most=MAX_PERIODS if is_number else None)
    dates = as_dated(labels if labels.declared and series.dtype.ordered else labels.used(), name)
    if not isinstance(dates, Dated) or calendar is not None or (labels.declared and series.dtype.ordered):
        return *_read_periods(labels, series, name, calendar), {}
    time, period = read_visits(dates, name) or _read_periods(labels, series, name, None)
    if time.doubt and not dates.doubt and len(time.labels) == len(dates.levels):
        days = pd.Series(dates.days_by_row()[period >= 0]).groupby(period[period >= 0]).first().to_numpy()
        if (np.diff(days) > 0).all():
            time = replace(time, linear=days - days[0] + 1, uneven_dates=True)
    is_exact = time.of_visits or (time.is_daily and not dates.doubt and not (dates.days % 1).any())
    return time, period, {name: dates} if is_exact else {}


def _read_periods(labels: Labels, series: pd.Series, name: str, calendar: Any) -> tuple[Calendar, IntArray]:
    ordered = labels.declared and series.dtype.ordered
    labels = labels if ordered else labels.used()
    if not labels.levels:
        raise StepwedgeError(f"No rows have a value of {name!r}.")
    if calendar is not None and (isinstance(calendar, str | Mapping | set) or not isinstance(calendar, Iterable)):
        raise StepwedgeError("calendar= takes a list of every period, in order.")
    if ordered and calendar is not None:
        labels, ordered = labels.used(), False
    given = None if calendar is None else list(calendar)
    time, index = read_calendar(pd.Index(list(labels.levels)), name, given, ordered)
    period = labels.by_row(index.astype(np.int32), -1)
    if not ordered:
        return time, period
    # An unused category between two used ones is an elapsed period; those at either end are nothing.
    used = Labels(period, tuple(range(len(time.labels)))).used()
    kept = list(used.levels)
    elapsed = time.elapsed[kept] - time.elapsed[kept[:1]]
    linear = elapsed + 1.0 if time.is_text else time.linear[kept]
    names, texts = tuple(time.labels[i] for i in kept), tuple(time.texts[i] for i in kept)
    return replace(time, labels=names, texts=texts, elapsed=elapsed, linear=linear), used.codes


def _per_intervention(argument: str, value: Mapping[Any, Any], treatments: Sequence[str]) -> list[Any]:
    by_name = {match_column(str(key), treatments): each for key, each in value.items()}
    if None in by_name:
        raise StepwedgeError(f"The keys of {argument}= must be among the interventions: {listing(treatments)}.")
    return [by_name.get(name) for name in treatments]


def _read_conditions(
    frame: pd.DataFrame, treatments: Sequence[str], control: Any, transition: list[Any]
) -> tuple[dict[str, IntArray], dict[str, str]]:
    """Each intervention's conditions, and a sentence on each that has several labels for one of them."""
    labels = {name: read_labels(frame[name], name).used() for name in treatments}
    for label in transition:
        if not any(has_label(each, label) for each in labels.values()):
            found = listing(dict.fromkeys(quoted_label(level) for each in labels.values() for level in each.levels))
            raise StepwedgeError(
                f"transition={quoted_label(label)} is not a value of {listing(treatments)}, which has: {found}."
            )
    by_name = isinstance(control, Mapping)
    controls = _per_intervention("control", control, treatments) if by_name else [control] * len(treatments)
    read = {
        name: read_condition(labels[name], name, as_list(each), transition) for name, each in zip(treatments, controls)
    }
    return {name: each[0] for name, each in read.items()}, {name: each[1] for name, each in read.items() if each[1]}


def _without_trailing(condition: IntArray, cluster: IntArray, period: IntArray, no_outcome: BoolArray) -> IntArray:
    """Forget 'control' on rows with no outcome that follow a treated cluster's last outcome: they are padding."""
    suspect = no_outcome & (condition == CONTROL)
    if not suspect.any():
        return condition
    last_outcome, first_treated = np.full(cluster.max() + 1, -1), np.full(cluster.max() + 1, period.max() + 1)
    np.maximum.at(last_outcome, cluster[~no_outcome], period[~no_outcome])
    np.minimum.at(first_treated, cluster[condition == TREATED], period[condition == TREATED])
    return np.where(suspect & (period > np.maximum(last_outcome, first_treated)[cluster]), MISSING, condition)


def _start_columns(frame: pd.DataFrame, treatments: Sequence[str], start: Any) -> list[str | None]:
    if start is None:
        return [None] * len(treatments)
    names = _per_intervention("start", start, treatments) if isinstance(start, Mapping) else as_list(start)
    if len(names) != len(treatments):
        raise StepwedgeError(f"start= takes the name of one column for each of: {listing(treatments)}.")
    return [None if name is None else role_column("start", name, list(frame.columns)) for name in names]


def _read_starts(series: pd.Series, column: str, clusters: Labels, time: Calendar) -> FloatArray:
    labels = read_labels(series, column).used()
    starts = labels.by_row(
        np.asarray(time.locate(pd.Index(list(labels.levels), tupleize_cols=False), column), float), np.nan
    )
    span = pd.Series(starts).groupby(clusters.codes).agg(["min", "max"]).reindex(range(len(clusters.levels)))
    if (varies := (span["min"] < span["max"]).to_numpy()).any():
        raise StepwedgeError(
            f"{column!r} has more than one value in cluster {listing(np.array(clusters.levels, object)[varies])}. "
            "start= takes each cluster's first treated period."
        )
    return span["min"].to_numpy()
