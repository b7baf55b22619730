"""A hypothesis, named or written as constraints, becomes independent contrasts and their values."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.engines.model import Model
from stepwedge.errors import StepwedgeError, listing, suggestion, warn
from stepwedge.formula.effects import Effect
from stepwedge.formula.slips import made_from_period
from stepwedge.trial.table import in_formula
from stepwedge.trial.trial import Rows

_DEPENDENT = 1e-9  # what is left of a constraint that the others imply
_NEGLIGIBLE = 1e-10  # relative to 1, where rounding leaves about 1e-15


def _changes(model: Model, pairs: Iterable[tuple[Rows, Rows]]) -> FloatArray:
    """ΣD'D / rows, (p, p), where D is the change in the rows of X within each pair."""
    products = np.zeros((len(model.fixed.names),) * 2)
    for one, other in pairs:
        for (_, left), (_, right) in zip(model.fixed.build(one).pieces(), model.fixed.build(other).pieces()):
            products += (left - right).T @ (left - right) / len(one)
    return products


def _root(products: FloatArray) -> FloatArray:
    """Independent contrasts L with L'L = D'D. Lβ = 0 just if no row's mean changes, whatever the coding of X."""
    lengths = np.sqrt(np.where(np.diag(products) > 0, np.diag(products), 1.0))
    values, vectors = np.linalg.eigh(products / lengths / lengths[:, None])
    kept = values > _NEGLIGIBLE
    return (vectors[:, kept] * np.sqrt(values[kept])).T * lengths


def _rows_for(model: Model, variables: set[str]) -> Rows:
    """One row stands for all where these variables interact with nothing else."""
    interacts = any(term.variables & variables and term.variables - variables for term in model.fixed.terms)
    return model.trial.rows if interacts else model.trial.rows[:1]


def _no_effect(model: Model) -> FloatArray:
    """No row's mean depends on its interventions: on any one alone, or on those that it had together."""
    treatments, analysed = model.trial.roles.treatments, model.trial.rows
    rows = _rows_for(model, set(treatments))
    singly = _changes(
        model,
        (
            (rows.under({effect.name: exposure}, period), rows.under(None, period))
            for effect in model.effects
            for exposure in (effect.observed if effect.by_exposure else [1])
            for period in effect.periods
        ),
    )
    return max(_root(singly), _root(singly + _changes(model, [(analysed, analysed.under())])), key=len)


def _no_time_effect(model: Model) -> FloatArray:
    """Under control, no row's mean depends on the period."""
    if made := made_from_period(model.fixed):
        warn(
            f"test('no_time_effect') leaves out {listing(made)}, which varies with the period alone. If it is part of "
            f"the time trend, write it from the period, as in I({in_formula(model.trial.roles.period)}^2)."
        )
    rows, (first, *later) = _rows_for(model, {model.trial.roles.period}), model.trial.periods
    if model.fixed.time_dates or model.trial.calendar.is_daily:  # every row's own date, and not only one in each period
        return _root(_changes(model, [(model.trial.rows.under(), model.trial.rows.under(None, first))]))
    return _root(_changes(model, ((rows.under(None, period), rows.under(None, first)) for period in later)))


def _differences(effect: Effect, order: int) -> FloatArray:
    """Independent divided differences of the effect curve, which allow for exposure times that were not observed."""
    points, rows = effect.curve()
    at = np.array([time if period is None else effect.matrix.trial.calendar.elapsed[period] for time, period in points])
    size = np.abs(rows).max(axis=0)
    rows = np.diff(np.diff(rows, axis=0) / np.diff(at)[:, None], order - 1, axis=0)
    rows = np.where(np.abs(rows) > _NEGLIGIBLE * size, rows, 0.0)
    return rows[independent(rows)]


def constancy(effect: Effect) -> FloatArray:
    """Contrasts that are zero just if one intervention's effect does not change."""
    return _differences(effect, 1)


def _of_each_curve(order: int) -> Callable[[Model], FloatArray]:
    return lambda model: np.vstack([_differences(each, order) for each in model.effects])


_NAMED = {
    "no_effect": (_no_effect, "the formula has no treatment term"),
    "constant_effect": (_of_each_curve(1), "the effect cannot change with exposure time. Use time_on_treatment()"),
    "linear_effect": (_of_each_curve(2), "the effect cannot curve with exposure time. Use time_on_treatment()"),
    "no_time_effect": (_no_time_effect, "the formula has no term in time that has coefficients"),
}


def independent(rows: FloatArray) -> list[int]:
    """The first rows that span the rest."""
    kept: list[int] = []
    for index, row in enumerate(rows):
        if row.any() and np.linalg.matrix_rank(rows[[*kept, index]], _DEPENDENT * np.abs(row).max()) > len(kept):
            kept.append(index)
    return kept


def _constraints(written: Any, names: list[str]) -> tuple[FloatArray, FloatArray] | None:
    """L and the values of Lβ = values, or None if patsy cannot read them."""
    from patsy import DesignInfo

    # Longest first: patsy takes the first name that matches, and `a` begins `a:b`.
    order = np.argsort([-len(name) for name in names], kind="stable")
    try:
        constraint = DesignInfo([names[index] for index in order]).linear_constraint(
            written if isinstance(written, str) else list(map(str, written))
        )
    except Exception:  # patsy lets many kinds through
        return None
    return constraint.coefs[:, np.argsort(order)], constraint.constants[:, 0]


def read_hypothesis(hypothesis: Any, model: Model, others: Sequence[str] = ()) -> tuple[FloatArray, FloatArray]:
    """`others` are the names of further tests, for the message."""
    if isinstance(hypothesis, str) and hypothesis in _NAMED:
        contrasts, reason = _NAMED[hypothesis]
        if not len(rows := contrasts(model)):
            raise StepwedgeError(f"There is nothing for test({hypothesis!r}) to test: {reason}.")
        return rows, np.zeros(len(rows))
    shown, named = model.coefficients.shown, [*_NAMED, *others]
    if (found := _constraints(hypothesis, shown.names)) is None:
        raise StepwedgeError(
            f"Cannot read the hypothesis {hypothesis!r}.{suggestion(hypothesis, named)} Use one of "
            f"{listing(named)}, or constraints such as 'a = b' on: {listing(shown.names, 20)}."
        )
    rows, values = found
    kept = independent(rows)
    if len(independent(np.column_stack([rows, values]))) > len(kept) or not np.isfinite(values).all():
        raise StepwedgeError(f"The constraints in {hypothesis!r} contradict each other.")
    return rows[kept] @ shown.contrasts, values[kept]


def read_contrast(text: Any, model: Model) -> FloatArray:
    shown = model.coefficients.shown
    found = _constraints(text, shown.names) if isinstance(text, str) else None
    if found is None or len(found[0]) > 1 or found[1].any() or not np.isfinite(found[0]).all():
        raise StepwedgeError(
            f"Cannot read the contrast {text!r}. Write one sum of multiples of coefficients with no constant, such as "
            f"'a - 0.5 * b', or a list of those, on: {listing(shown.names, 20)}."
        )
    return found[0][0] @ shown.contrasts
