"""A hypothesis, named or written as constraints, becomes independent contrasts and their values."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.engines.model import Model
from stepwedge.errors import StepwedgeError, listing, suggestion
from stepwedge.formula.estimands import effects_of


def _no_effect(model: Model) -> FloatArray:
    return np.eye(len(model.fixed.names))[model.fixed.using(*model.trial.roles.treatments)]


def _no_time_effect(model: Model) -> FloatArray:
    roles = model.trial.roles
    return np.eye(len(model.fixed.names))[model.fixed.using(roles.period) & ~model.fixed.using(*roles.treatments)]


def _differences(order: int) -> Callable[[Model], FloatArray]:
    """Divided differences of each effect curve, which allow for exposure times that were not observed."""

    def contrasts(model: Model) -> FloatArray:
        found = []
        for effect in effects_of(model.fixed, model.response.size):
            points, rows = effect.curve()
            at = np.array([time if period is None else model.trial.calendar.elapsed[period] for time, period in points])
            size = np.abs(rows).max(axis=0)
            rows = np.diff(rows, axis=0) / np.diff(at)[:, None]
            rows = np.diff(rows, order - 1, axis=0)
            found.append(np.where(np.abs(rows) > 1e-10 * size, rows, 0.0))
        return np.vstack(found)

    return contrasts


_NAMED = {
    "no_effect": (_no_effect, "the formula has no treatment term"),
    "constant_effect": (_differences(1), "the formula's effect has no freedom to change. Use time_on_treatment()"),
    "linear_effect": (_differences(2), "the formula's effect has no freedom to curve. Use time_on_treatment()"),
    "no_time_effect": (_no_time_effect, "the formula has no term in time"),
}


def _independent(rows: FloatArray) -> list[int]:
    """The first rows that span the rest."""
    kept: list[int] = []
    for index, row in enumerate(rows):
        if row.any() and np.linalg.matrix_rank(rows[[*kept, index]], 1e-9 * np.abs(row).max()) > len(kept):
            kept.append(index)
    return kept


def read_hypothesis(hypothesis: Any, model: Model) -> tuple[FloatArray, FloatArray]:
    if isinstance(hypothesis, str) and hypothesis in _NAMED:
        contrasts, reason = _NAMED[hypothesis]
        rows = contrasts(model)
        if not len(rows := rows[_independent(rows)]):
            raise StepwedgeError(f"There is nothing for test({hypothesis!r}) to test: {reason}.")
        return rows, np.zeros(len(rows))
    from patsy import DesignInfo

    names = model.fixed.names
    try:
        # Longest first: patsy takes the first name that matches, and `a` begins `a:b`.
        order = np.argsort([-len(name) for name in names], kind="stable")
        constraint = DesignInfo([names[index] for index in order]).linear_constraint(
            hypothesis if isinstance(hypothesis, str) else list(map(str, hypothesis))
        )
    except Exception as error:  # patsy lets many kinds through
        reason = re.sub(r"\s*\n.*", "", str(error), flags=re.DOTALL)
        raise StepwedgeError(
            f"Cannot read the hypothesis {hypothesis!r}: {reason}.{suggestion(hypothesis, _NAMED)} Use one of "
            f"{listing(_NAMED)}, or constraints such as 'a = b' on: {listing(names, 20)}."
        ) from None
    rows, values = constraint.coefs[:, np.argsort(order)], constraint.constants[:, 0]
    kept = _independent(rows)
    if len(_independent(np.column_stack([rows, values]))) > len(kept) or not np.isfinite(values).all():
        raise StepwedgeError(f"The constraints in {hypothesis!r} contradict each other.")
    return rows[kept], values[kept]
