"""Rows that the fixed effects fit perfectly, such as those of a period with no events."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray
from stepwedge.engines.glm import fit_independent
from stepwedge.engines.model import Model
from stepwedge.engines.panel import Panel
from stepwedge.engines.solution import Estimator
from stepwedge.errors import StepwedgeError, counted, listing, warn
from stepwedge.families.family import Family

Engine = TypeVar("Engine", bound=Estimator)
AT_LIMIT = 1e-6  # how near to its outcome the fit under independence has brought a separated row's mean
_NO_ROWS = 1e-11  # of the largest eigenvalue of X'X: what rounding leaves of a direction that no row has
_INVOLVED = 1e-6  # a coefficient's share in an infinite direction that is more than rounding


@dataclass(frozen=True)
class Words:
    """What separated rows have, and what to do if the treatment effect rests on them."""

    extreme: str
    way_out: str
    intercept: str = "Intercept"  # or what it stands for


_EVENTS = Words(
    "no events, or only events,",
    "Use simpler terms, or compare the proportions with family='gaussian' or sw.cluster_level.",
)


def _split(x: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Bases for the directions that these rows see, and for those that they do not."""
    values, vectors = np.linalg.eigh(x.T @ x)
    seen = values > _NO_ROWS * max(values[-1], 1.0)
    return vectors[:, seen], vectors[:, ~seen]


def may_be_separated(panel: Panel, family: Family, coefficients: FloatArray) -> bool:
    """Whether the fit under independence, which gave `coefficients`, has brought any row's mean to its limit."""
    return bool(_at_limit(panel, family, coefficients).any())


def _at_limit(panel: Panel, family: Family, coefficients: FloatArray) -> BoolArray:
    real = panel.is_row
    mean = family.link.mean(panel.x[real] @ coefficients + panel.offset[real])
    return (np.abs(panel.y[real] - mean) < AT_LIMIT) & np.isin(panel.y[real], family.mean_range)


def _separating_direction(panel: Panel, family: Family, coefficients: FloatArray) -> FloatArray | None:
    """A direction that improves some rows without end and spoils none. `coefficients` have begun to follow it."""
    if not (suspect := _at_limit(panel, family, coefficients)).any():
        return None
    x, y = panel.x[panel.is_row], panel.y[panel.is_row]
    return unbounded_direction(np.where(suspect, 2 * y - 1, 1.0)[:, None] * x, suspect)


def unbounded_direction(x: FloatArray, suspect: BoolArray) -> FloatArray | None:
    """A direction d with xd ≥ 0 in the suspect rows, where it is 0 or at least 1, and xd = 0 in the others."""
    if not (free := _split(x[~suspect])[1]).size:
        return None
    from scipy import optimize, sparse

    # Linear programming finds the direction that moves most suspect rows towards their limits (Konis 2007).
    signed = np.unique(np.round(x[suspect] @ free, 9), axis=0)
    count, size = signed.shape
    constraints = sparse.hstack([-signed, sparse.eye(count)])
    bounds = [(-1 / AT_LIMIT, 1 / AT_LIMIT)] * size + [(0, 1)] * count
    best = optimize.linprog(np.r_[np.zeros(size), -np.ones(count)], constraints, np.zeros(count), bounds=bounds)
    if not best.success or best.fun > -0.5:
        return None
    direction = free @ best.x[:size]
    return direction / np.abs(signed @ best.x[:size])[best.x[size:] > 0.5].min()


def prepared(model: Model, estimator_for: Callable[[Model], Engine]) -> tuple[Model, Engine, Panel, FloatArray]:
    """The model without any separated rows, its estimator and units, and the coefficients under independence."""
    estimator, family = estimator_for(model), model.family
    units = estimator.summarise(model.sample)
    if not family.is_normal:
        # Separation depends on the rows alone, and only the usual link is sure to follow it.
        usual = family.usual()
        panel = units if family == usual else replace(units, offset=0 * units.offset)
        coefficients = fit_independent(panel, usual)
        if (direction := _separating_direction(panel, usual, coefficients)) is not None:
            model = in_the_limit(model, direction)
            estimator = estimator_for(model)
            units = estimator.summarise(model.sample)
        elif family == usual:
            return model, estimator, units, coefficients
    return model, estimator, units, fit_independent(units, family)


def in_the_limit(model: Model, direction: FloatArray, words: Words = _EVENTS) -> Model:
    """The model on the rows that remain. Separation in the treatment effect is refused."""
    x = model.built.piece() @ model.basis
    at_limit = np.abs(x @ direction) > 0.5
    seen, unseen = _split(x[~at_limit])
    unidentified = model.basis @ unseen
    lost = np.linalg.norm(unidentified, axis=1) > _INVOLVED * np.linalg.norm(model.basis, axis=1)
    names = np.where(model.fixed.where(lambda term: term.factors), model.fixed.names, words.intercept)
    if (treatment := lost & model.fixed.using(*model.trial.roles.treatments)).any() or at_limit.all():
        raise StepwedgeError(
            f"{listing(map(repr, names[treatment if treatment.any() else lost].tolist()))} cannot be estimated because "
            f"of separation: {model.response.name!r} has {words.extreme} in the rows that inform it. {words.way_out}"
        )
    note = warn(
        f"{_where(model, at_limit)} {words.extreme} and so no information on the treatment effect. "
        f"These coefficients are infinite and have no estimate: {listing(names[lost])}."
    )
    return replace(
        model,
        basis=model.basis @ seen,
        limit=model.basis @ direction,
        unidentified=unidentified,
        at_limit=at_limit,
        notes=(*model.notes, note),
    )


def _where(model: Model, at_limit: BoolArray) -> str:
    period = model.trial.rows.period
    whole = np.setdiff1d(period[at_limit], period[~at_limit])
    if (np.isin(period, whole) == at_limit).all():
        return f"Period {listing(model.trial.calendar.texts[index] for index in whole)} has"
    return f"By their covariates, {counted(at_limit.sum(), 'row')} can be picked out that have"
