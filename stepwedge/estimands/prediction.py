"""Predicted random effects, and predictions for the trial's rows or for new ones."""

from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.covariance.grouping import Grouping, look_up
from stepwedge.covariance.structures import Kind
from stepwedge.engines.model import Model
from stepwedge.engines.solution import Solution
from stepwedge.errors import StepwedgeError, one_of
from stepwedge.formula.effects import Effect
from stepwedge.formula.response import read_offset
from stepwedge.trial.new_rows import read_new_rows
from stepwedge.trial.trial import Rows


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
    model, (effects, people) = solution.model, _effects(solution)
    built, pieces = model.random.build(rows), np.array_split(np.arange(len(rows)), len(rows) // 50_000 + 1)
    part = np.concatenate(
        [(built.piece(which) * effects[model.random.blocks.codes(rows)[which]]).sum(axis=1) for which in pieces]
    )
    if people is not None:
        keys = Grouping(model.trial, columns=(str(model.trial.roles.individual),)).keys(rows)
        part += np.append(people, 0.0)[look_up(keys, _people(solution)[0], np.arange(len(people)))]
    return np.where(rows.cluster >= 0, part, 0.0)


def new_rows(model: Model, data: Any) -> Rows:
    formula = model.formula
    by_exposure = [name for name in model.trial.rollouts if Effect(model.fixed, np.ones(1), name).by_exposure]
    return read_new_rows(model.trial, data, formula.covariates, formula.only_in_calculations, by_exposure)


def predictions(solution: Solution, rows: Rows | None, *, random: bool, scale: str) -> FloatArray:
    """For the analysed rows, unless others are given."""
    model, scale = solution.model, one_of("scale", scale, ("response", "link"))
    offset = None if rows is None else read_offset(model.formula, model.trial, rows)
    if rows is not None and not (known := model.fixed.knows(rows)).all():
        raise StepwedgeError(
            f"Cannot predict row {known.argmin() + 1}: the fit has no coefficient for its level or exposure time."
        )
    rows = model.trial.rows if rows is None else rows
    linear = model.linear_predictor(solution.beta, rows, offset)
    if random and model.random.covariance.names:
        linear = linear + _random_part(solution, rows)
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


def random_effects_table(solution: Solution) -> pd.DataFrame:
    model, (effects, people) = solution.model, _effects(solution)
    trial, rows = model.trial, model.trial.rows
    clusters, tables = pd.Series(trial.clusters), []

    def add(term: str, sample: Rows, groups: Any, estimates: FloatArray) -> None:
        columns = {"term": term, "cluster": clusters[sample.cluster].to_numpy(), "group": groups, "estimate": estimates}
        tables.append(pd.DataFrame(columns))

    for term, part in zip(model.random.terms, model.random.covariance.parts):
        slots = term.grouping.slots(rows)
        keys = rows.cluster * np.int64(part.repeats) + (0 if slots is None else slots)
        keys, first = np.unique(keys, return_index=True)
        own = effects[:, part.effects].reshape(-1, term.structure.size)[keys] @ term.basis.T
        sample, groups = rows[first], _group_labels(term.grouping, rows[first])
        for index, column in enumerate(own.T):
            if term.structure.size > term.structure.kinds.count(Kind.VARIANCE):
                period = trial.calendar.texts[trial.periods[index]]
                add(term.structure.names[0], sample, np.where(groups == "", period, groups + ":" + period), column)
            else:
                add(term.structure.names[index], sample, groups, column)
    if people is not None:
        sample = rows[_people(solution)[1]]
        add(
            "individual", sample, _group_labels(Grouping(trial, columns=(str(trial.roles.individual),)), sample), people
        )
    return (
        pd.concat(tables, ignore_index=True)
        if tables
        else pd.DataFrame(columns=["term", "cluster", "group", "estimate"])
    )
