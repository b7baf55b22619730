"""Predicted random effects, and predictions for the trial's rows or for new ones."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.covariance.grouping import Grouping, look_up
from stepwedge.covariance.structures import Kind
from stepwedge.covariance.terms import RandomTerm
from stepwedge.engines.linked.draws import RandomPart
from stepwedge.engines.model import Model
from stepwedge.engines.solution import Solution
from stepwedge.errors import StepwedgeError, one_of
from stepwedge.estimands.categories import against_thresholds, probabilities
from stepwedge.estimands.risks import log_hazards
from stepwedge.formula.calculation import Calculation
from stepwedge.formula.effects import Effect
from stepwedge.formula.factors import Categorical, Encoded
from stepwedge.formula.response import read_offset
from stepwedge.trial.columns import is_missing
from stepwedge.trial.new_rows import read_new_rows
from stepwedge.trial.table import as_frame
from stepwedge.trial.trial import Rows

_SCALES = ("response", "link")


def _effects(solution: Solution) -> tuple[FloatArray, FloatArray | None]:
    return solution.estimator.effects(solution.model.sample, solution.units, solution.parameters)


def _people(solution: Solution) -> tuple[IntArray, IntArray]:
    """Each person's key, in the order of their effects, and one of their rows."""
    sample = solution.model.sample
    assert sample.person is not None
    keys, first = np.unique(sample.person[sample.order], return_index=True)
    return keys, sample.order[first]


def _random_part(solution: Solution, rows: Rows) -> FloatArray:
    """Zero for a cluster, group or person that the fit has not seen."""
    if solution.model.random.is_linked:
        return RandomPart.of(solution, rows).predicted(solution.parameters)
    model, (effects, people) = solution.model, _effects(solution)
    built, pieces = model.random.build(rows), np.array_split(np.arange(len(rows)), len(rows) // 50_000 + 1)
    part = np.concatenate([(built.piece(which) * effects[rows.cluster[which]]).sum(axis=1) for which in pieces])
    if people is not None:
        keys = Grouping(model.trial, columns=(str(model.trial.roles.individual),)).keys(rows)
        part += np.append(people, 0.0)[look_up(keys, _people(solution)[0], np.arange(len(people)))]
    return np.where(rows.cluster >= 0, part, 0.0)


def _complete(model: Model, rows: Rows) -> Rows:
    """Less those where a term has no value because a column has none."""
    is_lost = np.zeros(len(rows), bool)
    for expression in model.formula.predictors:
        gaps = [is_missing(rows.columns[name]) for name in expression.variables if name in rows.columns]
        if (has_gap := np.logical_or.reduce(gaps, dtype=bool)).any():
            if expression.is_calculation:
                has_gap &= Calculation.of(expression, model.trial).missing_on(rows)
            is_lost |= has_gap
    return rows[~is_lost]


def _is_smooth_in_time(model: Model) -> bool:
    """Whether no term goes by the period itself, as categories, encodings and cluster-period effects do."""
    period, terms = model.trial.roles.period, model.random.every_term
    factors = [factor for matrix in (model.fixed, *(term.matrix for term in terms)) for factor in matrix.factors]
    return not any(term.grouping.by_period for term in terms) and not any(
        isinstance(each, Encoded) or (isinstance(each, Categorical) and period in each.expression.variables)
        for each in factors
    )


def new_predictions(solution: Solution, data: Any, *, random: bool, scale: str, at: Any = None) -> FloatArray:
    """For each row of a table, with NaN where a value that it needs is missing."""
    model, frame = solution.model, as_frame(data)
    one_of("scale", scale, _SCALES)
    by_exposure = [name for name in model.trial.rollouts if Effect(model.fixed, np.ones(1), name).by_exposure]
    new = read_new_rows(model.trial, frame, model.formula.covariates, by_exposure, _is_smooth_in_time(model))
    rows = _complete(model, new)
    found = np.full(
        (len(frame), count) if (count := len(model.response.categories)) and scale != "link" else len(frame), np.nan
    )
    if len(rows):
        found[rows.position] = predictions(solution, rows, random=random, scale=scale, at=at)
    return found


def predictions(solution: Solution, rows: Rows | None, *, random: bool, scale: str, at: Any = None) -> FloatArray:
    """For the analysed rows, unless others are given. An ordinal outcome's response has a column for each category."""
    model, scale = solution.model, one_of("scale", scale, _SCALES)
    if at is not None and not model.family.is_survival:
        raise StepwedgeError("at= is the time at which a Cox model's risk is taken. Leave it out.")
    offset = None if rows is None else read_offset(model.formula, model.trial, rows)
    if rows is not None and not (known := model.fixed.knows(rows)).all():
        raise StepwedgeError(
            f"Cannot predict row {rows.position[known.argmin()] + 1}: the fit has no coefficient for its level or "
            "exposure time."
        )
    rows = model.trial.rows if rows is None else rows
    linear = model.linear_predictor(solution.beta, rows, offset)
    if random and model.random.covariance.names:
        linear = linear + _random_part(solution, rows)
    if model.family.is_survival:
        linear = log_hazards(solution, rows, linear, at)
        with np.errstate(over="ignore"):
            return linear if scale == "link" else np.exp(linear) if at is None else -np.expm1(-np.exp(linear))
    if model.family.is_ordinal:
        return (against_thresholds if scale == "link" else probabilities)(solution, linear)
    if scale == "link":
        return linear
    return np.where(np.isinf(linear), linear > 0, model.family.link.mean(np.where(np.isinf(linear), 0.0, linear)))


def _group_labels(grouping: Grouping, rows: Rows) -> Any:
    trial = grouping.trial
    parts = [rows.groups[name].by_row(np.array(rows.groups[name].levels, object), None) for name in grouping.columns]
    parts += [1 * (rows.exposure[name] > 0) for name in grouping.conditions]
    parts += [np.array(trial.calendar.texts)[rows.period]] * grouping.by_period
    texts = [pd.Series(part).astype(str) for part in parts]
    return (
        (texts[0].str.cat(texts[1:], sep=":") if texts[1:] else texts[0]).to_numpy(object)
        if texts
        else np.full(len(rows), "", object)
    )


def _by_group(solution: Solution) -> Iterator[tuple[RandomTerm, IntArray, FloatArray]]:
    """Each term, a row of each of its groups, and those groups' effects. An effect that drifts has one at each time."""
    model, rows = solution.model, solution.model.trial.rows
    if model.random.is_linked:
        for term, effects in zip(model.random.every_term, RandomPart.of(solution, rows).by_term(solution.parameters)):
            keys = term.grouping.groups(rows)
            keys = np.column_stack([keys, term.matrix.build(rows).piece()]) if term.drifts else keys
            first = np.unique(keys, return_index=True, axis=0)[1]
            yield term, first, effects[first]
        return
    effects, people = _effects(solution)
    for term, part in zip(model.random.terms, model.random.covariance.parts):
        slots = term.grouping.slots(rows)
        keys = rows.cluster * np.int64(part.repeats) + (0 if slots is None else slots)
        keys, first = np.unique(keys, return_index=True)
        yield term, first, effects[:, part.effects].reshape(-1, term.structure.size)[keys]
    if people is not None:
        yield model.random.every_term[-1], _people(solution)[1], people[:, None]


def random_effects_table(solution: Solution) -> pd.DataFrame:
    trial, tables = solution.model.trial, []
    for term, first, effects in _by_group(solution):
        sample, names = trial.rows[first], term.structure.names
        groups = _group_labels(term.grouping, sample)
        clusters = None if term.grouping.spans_clusters else pd.Series(trial.clusters)[sample.cluster].to_numpy()
        for index, column in enumerate((effects @ term.basis.T).T):
            name, labels = names[min(index, len(names) - 1)], groups
            if Kind.AUTOCORRELATION in term.structure.kinds:
                time = _times(term, sample) if term.drifts else trial.calendar.texts[trial.periods[index]]
                name, labels = names[0], np.where(groups == "", time, groups + ":" + time)
            tables.append(pd.DataFrame({"term": name, "cluster": clusters, "group": labels, "estimate": column}))
    if not tables:
        return pd.DataFrame(columns=["term", "cluster", "group", "estimate"])
    return pd.concat(tables, ignore_index=True)


def _times(term: RandomTerm, rows: Rows) -> Any:
    """As the user wrote them, or as they were calculated."""
    column = term.matrix.factors[0].expression.column
    times = term.matrix.trial.source[column].iloc[rows.position] if column else term.matrix.build(rows).piece()[:, 0]
    return pd.Series(times).astype(str).to_numpy(object)
