"""The rows whose outcome is missing, and which of them the fitted model can impute."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from stepwedge._arrays import BoolArray, FloatArray
from stepwedge.engines.model import Model
from stepwedge.errors import StepwedgeError, counted, joined, listing, warn
from stepwedge.formula.calculation import Calculation
from stepwedge.formula.response import read_offset, read_sizes
from stepwedge.trial.columns import is_missing, read_labels
from stepwedge.trial.trial import Rows

_ESTIMABLE = 1e-6  # of a column's largest value: how far from the observed rows' span rounding leaves a row


def with_outcome(rows: Rows, column: str, value: float) -> Rows:
    return replace(rows, columns=rows.columns | {column: np.full(len(rows), value)})


def sizes_of(model: Model, rows: Rows, column: str) -> FloatArray:
    """The people in each row, which must not depend on the outcome that is missing."""
    if not model.formula.has_totals:
        return read_sizes(model.formula, model.trial, rows)

    def total(value: float) -> FloatArray:
        parts = (
            Calculation.of(part, model.trial).on(with_outcome(rows, column, value)) for part in model.formula.response
        )
        return sum((part.values for part in parts), np.zeros(len(rows)))

    if not np.allclose(sizes := total(0), total(1), rtol=0, equal_nan=True):
        raise StepwedgeError(
            f"Where {column!r} is missing, the formula does not say how many people a row has. Put that number in a "
            f"column n, and write cbind({model.formula.response[0].name}, n - {model.formula.response[0].name})."
        )
    return np.round(sizes)


def _is_inestimable(model: Model, rows: Rows) -> BoolArray:
    """A column that the observed rows alias, such as that of a cell with no outcome, may not be aliased in these."""
    kept = model.fixed.kept
    if kept.all():
        return np.zeros(len(rows), bool)
    whole = replace(model.fixed, kept=np.ones_like(kept))
    observed, wanted = (whole.build(each).piece() for each in (model.trial.rows, rows))
    size = np.maximum(np.abs(observed).max(axis=0), np.abs(wanted).max(axis=0))
    observed, wanted = (each / np.where(size > 0, size, 1.0) for each in (observed, wanted))
    combination = np.linalg.lstsq(observed[:, kept], observed[:, ~kept], rcond=None)[0]
    return np.abs(wanted[:, ~kept] - wanted[:, kept] @ combination).max(axis=1) > _ESTIMABLE


def _obstacles(model: Model, column: str) -> Iterator[tuple[str, Callable[[Rows], BoolArray]]]:
    """Why a row cannot be imputed, and the test of it. Each may assume that a row has passed those before."""
    formula, trial, roles = model.formula, model.trial, model.trial.roles
    yield f"no {roles.cluster!r} or no {roles.period!r}", lambda rows: (rows.cluster < 0) | (rows.period < 0)
    yield "no known condition", lambda rows: np.min(list(rows.exposure.values()), axis=0) < 0
    optional = (formula.only_in_calculations - {*formula.outcomes, roles.size}) | {column}
    for name in sorted({*trial.rows.columns, *trial.rows.groups} - optional):
        yield f"no {name!r}", partial(lambda name, rows: is_missing((rows.columns | rows.groups)[name]), name)
    for expression in formula.predictors:
        if expression.is_calculation:
            yield f"no value of {expression.name}", Calculation.of(expression, trial).missing_on
    yield "no people", lambda rows: ~(sizes_of(model, rows, column) > 0)
    yield "no time at risk", lambda rows: ~np.isfinite(read_offset(formula, trial, rows, finite=False))
    unseen = "a period, level or exposure time whose effect the observed outcomes cannot estimate"
    for matrix in (model.fixed, *(term.matrix for term in model.random.terms)):
        yield unseen, partial(lambda matrix, rows: ~matrix.knows(rows), matrix)
    yield unseen, partial(_is_inestimable, model)


def _with_own_clusters(model: Model, rows: Rows) -> Rows:
    """Clusters are numbered as in the fit, and those with no observed outcome after them."""
    trial, name = model.trial, model.trial.roles.cluster
    labels = read_labels(trial.roles.cluster_labels(trial.source.__getitem__), name).used()
    codes = pd.Index(list(trial.clusters), dtype=object).get_indexer(pd.Index(list(labels.levels), dtype=object))
    codes[codes < 0] = len(trial.clusters) + np.arange((codes < 0).sum())
    cluster = labels.by_row(codes, -1)[rows.position]
    if (is_new := np.isin(codes, cluster) & (codes >= len(trial.clusters))).any():
        warn(
            f"Cluster {listing(np.array(labels.levels, object)[is_new])} has no observed outcome to learn from, so it "
            "was imputed as a new cluster like the others. To leave it out, drop its rows first."
        )
    return replace(rows, cluster=cluster)


def rows_to_impute(model: Model, column: str) -> Rows:
    """Rows in transition are never analysed, and so are passed over. Any others that are left are counted."""
    trial, left = model.trial, dict[str, list[int]]()
    rows = trial.recorded[is_missing(trial.recorded.columns[column])]
    if not len(rows):
        warn(f"No value of {column!r} is missing in the rows that are analysed, so the tables are copies of the data.")
    elif unused := len(trial.recorded) - len(rows) - len(trial.rows):
        warn(
            f"The imputation model could not learn from {counted(unused, 'row')} in which {column!r} was observed, "
            "as a fit of its formula drops them. If an auxiliary variable is missing there, fill it in first."
        )
    for reason, is_blocked in _obstacles(model, column):
        if len(rows) and (blocked := is_blocked(rows)).any():
            left.setdefault(reason, []).extend(rows.position[blocked].tolist())
            rows = rows[~blocked]
    if left:
        counts = (f"{counted(len(at), 'row')} with {reason} (first, row {min(at) + 1})" for reason, at in left.items())
        warn(
            f"{column!r} was left missing in {joined(counts)}. A fit will drop them. To impute them, fill in those "
            "columns first, or use a formula that does not need them."
        )
    return _with_own_clusters(model, rows)
