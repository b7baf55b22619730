"""Fits can be pooled only if they are one model, fitted to the same rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stepwedge._arrays import Array, BoolArray, IntArray
from stepwedge.analysis import Analysis
from stepwedge.errors import StepwedgeError, listing
from stepwedge.trial.columns import Column, Labels, label_text
from stepwedge.trial.trial import Trial


def _model(analysis: Analysis) -> dict[str, Any]:
    """What must agree, each under the words for it, and as a message shows it."""
    model, roles, choice = analysis.model, analysis.trial.roles, analysis.inference
    return {
        "outcome": ", ".join(part.name for part in model.formula.response),
        "family or link": analysis.family.description,
        "method": analysis.engine.method,
        "cluster, period or treatment column": listing([roles.cluster, roles.period, *roles.treatments], 100),
        "individual= or size=": f"{roles.individual}, {roles.size}",
        "random terms or model=": analysis.model_name or " + ".join(sorted(model.random.texts)),
        "variance components": ", ".join(model.random.covariance.names),
        "formula's fixed terms": " + ".join(":".join(f.name for f in term) or "1" for term in model.formula.terms),
        "offset": " + ".join(offset.name for offset in model.formula.offsets) or "none",
        "way of fitting": analysis.engine.fitted_by() or "the default",
        "variances=": analysis.engine.known_variances,
        "se=": choice.se,
        "df=": choice.df,
        "inflate=": choice.inflate,
        "reps=": choice.loop.reps,
    }


def _texts(labels: Sequence[Any], codes: IntArray) -> Array:
    return np.array([*map(label_text, labels), ""])[codes]


def _aligned(trial: Trial, first: Trial) -> IntArray:
    """Its analysed rows in the first trial's order: by the tables' index where that names the same rows."""
    own, wanted = (each.source.index[each.rows.position] for each in (trial, first))
    if own.is_unique and wanted.is_unique and own.nlevels == wanted.nlevels and not own.equals(wanted):
        order = own.get_indexer(wanted)
        if order.min() >= 0:
            return order
        # The tables of one long file have indexes that share nothing.
        if order.max() >= 0 and not np.array_equal(trial.rows.position, first.rows.position):
            raise StepwedgeError(f"the row with index {wanted[order.argmin()]} is analysed only in the first")
    return np.arange(len(own))


def _layout(analysis: Analysis) -> dict[str, Array]:
    trial, rows = analysis.trial, analysis.trial.rows
    layout = {"cluster": _texts(trial.clusters, rows.cluster), "period": _texts(trial.calendar.texts, rows.period)}
    layout["place in the calendar"] = trial.calendar.elapsed[rows.period]
    layout |= {f"exposure to {name}": exposure for name, exposure in rows.exposure.items()}
    if person := trial.roles.individual:
        layout["person"] = _values(rows.groups[person])
    return layout | {"number of people": analysis.model.response.people}


def _same_rows(analysis: Analysis, first: Analysis, layout: dict[str, Array]) -> IntArray:
    if (count := len(analysis.trial.rows)) != len(first.trial.rows):
        raise StepwedgeError(f"they analyse {len(first.trial.rows):,} and {count:,}")
    order = _aligned(analysis.trial, first.trial)
    for name, values in _layout(analysis).items():
        if (differs := values[order] != layout[name]).any():
            raise StepwedgeError(f"row {first.trial.rows.position[differs.argmax()] + 1} has another {name}")
    return order


def _values(column: Column) -> Array:
    return _texts(column.levels, column.codes) if isinstance(column, Labels) else column


def _variables(trial: Trial) -> dict[str, Array]:
    return {name: _values(column) for name, column in (trial.rows.groups | trial.rows.columns).items()}


def _differs(one: Array, other: Array) -> BoolArray:
    if one.dtype.kind != other.dtype.kind:  # numbers that one file holds as text
        one, other = (np.array(list(map(label_text, each.tolist()))) for each in (one, other))
    return (one != other) & ((one == one) | (other == other))


def differences(analyses: Sequence[Analysis]) -> dict[str, int]:
    """For each variable that is not the same in all the tables, the number of analysed rows in which it is not."""
    first = analyses[0]
    model, layout, variables = _model(first), _layout(first), _variables(first.trial)
    varies = {name: np.zeros(len(first.trial.rows), bool) for name in variables}
    for number, analysis in enumerate(analyses[1:], 2):
        for what, value in _model(analysis).items():
            if value != model[what]:
                raise StepwedgeError(
                    f"Fits 1 and {number} differ in model, so they cannot be pooled. The {what}: {model[what]} in the "
                    f"one and {value} in the other. Fit every table with the same formula and arguments."
                )
        try:
            order = _same_rows(analysis, first, layout)
        except StepwedgeError as how:
            raise StepwedgeError(
                f"Fits 1 and {number} differ in their rows, so they cannot be pooled: {how}. Each table must have the "
                "same rows in the same order, with the same values filled in."
            ) from None
        if (names := analysis.model.coefficients.names) != first.model.coefficients.names:
            odd = sorted(set(names) ^ set(first.model.coefficients.names)) or ["their order"]
            raise StepwedgeError(
                f"Fits 1 and {number} differ in their coefficients ({listing(odd)}), so they cannot be pooled. Give "
                "each factor the same levels in every table, merging any that is rare."
            )
        for name, values in _variables(analysis.trial).items():
            if name in varies:
                varies[name] |= _differs(values[order], variables[name])
    return {name: int(rows.sum()) for name, rows in varies.items() if rows.any()}
