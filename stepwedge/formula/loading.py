"""A formula, a table and the column arguments become a checked trial."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from stepwedge._arrays import BoolArray
from stepwedge.errors import StepwedgeError, counted, listing, warn
from stepwedge.formula.calculation import Calculation
from stepwedge.formula.clusters import fewest_groups, nested_as_written, randomised_unit
from stepwedge.formula.language.grammar import check_limits
from stepwedge.formula.response import numbers_of, read_offset, read_outcome, read_sizes
from stepwedge.formula.syntax import Formula, parse
from stepwedge.trial.columns import is_missing
from stepwedge.trial.reading import as_list, find_roles, read_trial
from stepwedge.trial.table import as_frame, match_column
from stepwedge.trial.trial import Trial


def load_trial(text: str, data: Any, given: Mapping[str, Any]) -> tuple[Formula, Trial]:
    """`given` has `fit`'s arguments about columns and labels; those left out take their defaults."""
    check_limits(text)
    frame = as_frame(data)
    formula = parse(text, columns := tuple(frame.columns))
    treatment, period, cluster = (
        given.get("treatment", "treatment"),
        given.get("period", "period"),
        given.get("cluster"),
    )
    if is_guessed := cluster is None and not match_column("cluster", columns):
        cluster = fewest_groups(formula, frame, [period, given.get("individual")])
    cluster = "cluster" if cluster is None else cluster
    roles = find_roles(columns, cluster, period, treatment, given.get("individual"), given.get("size"))
    # A column found by a careless spelling takes the name that was typed, so that results do not depend on the file's.
    typed = [*formula.spellings, *zip(roles.treatments, map(str, as_list(treatment)))]
    names = {column: name for column, name in reversed(typed) if (column, column) not in formula.spellings}
    if any(column != name for column, name in names.items()):
        frame = frame.rename(columns=names)
        formula = parse(text, columns := tuple(frame.columns))
        roles = find_roles(
            columns, cluster, period, [names.get(n, n) for n in roles.treatments], roles.individual, roles.size
        )
    roles, notes = randomised_unit(formula, frame, roles) if is_guessed else (roles, [])
    roles, on_labels = nested_as_written(formula, frame, roles)
    trial = read_trial(
        frame,
        roles,
        outcomes=formula.outcomes,
        covariates=formula.covariates,
        groups=formula.groups,
        may_be_missing=formula.only_in_calculations - {roles.size},
        **{name: given.get(name) for name in ("control", "transition", "start", "calendar")},
    )
    trial = replace(trial, notes=(*notes, *on_labels, *trial.notes))
    return formula, _without_empty_rows(formula, _without_missing_calculations(formula, trial))


def _without_missing_calculations(formula: Formula, trial: Trial) -> Trial:
    """As in R, a row is dropped where a calculation's value is missing, whatever its columns hold."""
    rows, lost, culprits, remarks = trial.measured, np.zeros(len(trial.measured), bool), list[str](), list[str]()
    for expression in dict.fromkeys([*formula.response, *formula.predictors]):
        if not expression.is_calculation:
            continue
        calculation = Calculation.of(expression, trial)
        remarks += calculation.remarks
        gaps = {name: is_missing(rows.columns[name]) for name in expression.variables if name in rows.columns}
        explained = np.logical_or.reduce([np.zeros(len(rows), bool), *gaps.values()])
        missing = _missing_values(calculation) | (explained & trial.in_transition)
        culprits += [repr(name) for name, gone in gaps.items() if (gone & missing).any()]
        if (made := missing & ~explained & ~trial.in_transition).any():
            culprits.append(expression.name)
            remarks.append(
                f"{expression.name} has no value in {counted(made.sum(), 'row')} whose columns are complete, the first "
                f"being row {rows.position[made.argmax()] + 1}. As in R, they were dropped."
            )
        lost |= missing
    trial = replace(trial, notes=(*trial.notes, *map(warn, dict.fromkeys(remarks))))
    return trial.without(lost, f"a missing value in {listing(dict.fromkeys(culprits))}") if lost.any() else trial


def _missing_values(calculation: Calculation) -> BoolArray:
    """Among the measured rows."""
    trial = calculation.trial
    missing = np.zeros(len(trial.measured), bool)
    missing[~trial.in_transition] = calculation.missing_on(trial.rows)
    if trial.in_transition.any():
        with suppress(StepwedgeError):  # only a permutation test needs these rows, and it will refuse for itself
            missing[trial.in_transition] = calculation.missing_on(trial.measured[trial.in_transition])
    return missing


def _without_empty_rows(formula: Formula, trial: Trial) -> Trial:
    """Rows with no people, or with no time at risk and no events, say nothing."""
    if trial.roles.size or formula.has_totals:
        trial = trial.without(read_sizes(formula, trial, trial.measured) == 0, "no people")
    if formula.is_survival and len(formula.response) == 3:
        trial = _without_instants(formula, trial)
    if not formula.offsets:
        return trial
    rows = trial.measured
    no_time = np.isneginf(read_offset(formula, trial, rows, finite=False))
    if not no_time.any():
        return trial
    events = read_outcome(formula, trial, rows)[0]
    if (impossible := no_time & (events != 0) & ~trial.in_transition).any():
        raise StepwedgeError(
            f"Row {rows.position[impossible.argmax()] + 1} has no time at risk, as the offset is the log of 0, yet "
            f"{formula.response[0].name} is {events[impossible.argmax()]:g}. Correct the one or the other."
        )
    return trial.without(no_time, "no time at risk")


def _without_instants(formula: Formula, trial: Trial) -> Trial:
    """Less the rows of Surv(entry, exit, event) that are censored as they enter. One with an event is refused later."""
    rows = trial.rows
    leaving, entering = (numbers_of(part, trial, rows) for part in formula.response[1:])
    if not (is_instant := leaving == entering).any():
        return trial
    status, is_dropped = read_outcome(formula, trial, rows)[0], np.zeros(len(trial.measured), bool)
    is_dropped[~trial.in_transition] = is_instant & (status == (1 if status.max() == 2 else 0))
    return trial.without(is_dropped, "no time at risk")


def require_comparison(trial: Trial) -> None:
    """Refuse a trial with nothing to compare."""
    if len(trial.clusters) < 2:
        raise StepwedgeError(f"There is only one cluster in {trial.roles.cluster!r}. A trial needs several.")
    for name, exposure in trial.rows.exposure.items():
        if exposure.all() or not exposure.any():
            raise StepwedgeError(
                f"{name!r} is {'intervention' if exposure.any() else 'control'} in every row that is analysed, so "
                "there is nothing to compare. Check treatment=, control= and the missing values."
            )
