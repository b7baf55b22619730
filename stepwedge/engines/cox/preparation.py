"""A Cox model's columns: the baseline hazards take the place of the intercept and the strata."""

from dataclasses import replace
from itertools import compress

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray
from stepwedge.engines.coefficients import Coefficients
from stepwedge.engines.cox.episodes import Episodes, Strata
from stepwedge.engines.cox.partial import NO_INFORMATION, Maximum, maximise
from stepwedge.engines.model import Model
from stepwedge.errors import StepwedgeError, listing, warn

_INVOLVED = 1e-5  # a coefficient's share in a direction with no information that is more than rounding
_MOST_ENTRIES = 40_000_000  # in all the clusters' information. The sandwiches hold about eight such arrays, so 2.5 GB


def with_baselines(model: Model, ties: str) -> tuple[Model, Strata, Episodes, Maximum]:
    """The model with a hidden coefficient for each baseline hazard, its rows, and their fit under independence."""
    if not model.response.mean.any():
        raise StepwedgeError(f"No row has an event in {model.response.name!r}, so there is nothing to analyse.")
    model = _without_baseline(model)
    return _fitted(model, np.zeros(len(model.basis)), ties)


def prepared(model: Model, ties: str) -> tuple[Model, Strata, Episodes, Maximum]:
    """The same, without the directions of β in which the likelihood has no maximum."""
    found = with_baselines(model, ties)
    units, maximum = found[2:]
    values, vectors = np.linalg.eigh(maximum.partial.information(units.centred(units.x)))
    if (seen := values > NO_INFORMATION * len(units.x)).all():
        return found
    model = _without_baseline(model)
    unidentified = model.basis @ vectors[:, ~seen]
    lost = np.linalg.norm(unidentified, axis=1) > _INVOLVED * np.linalg.norm(model.basis, axis=1)
    unidentified[~lost], notes = 0, _notes(model, lost)
    model = replace(model, basis=model.basis @ vectors[:, seen], unidentified=unidentified, notes=notes)
    # Rows that are level along an arbitrary mixture of the directions are level along each.
    return _fitted(model, unidentified @ np.random.default_rng(0).uniform(1, 2, (~seen).sum()), ties)


def _without_baseline(model: Model) -> Model:
    """With a basis in which the other columns are orthogonal within strata, and of unit variance.

    The old basis T has TT' = (X'X/n)⁻¹, and those columns' block of it is the inverse of their variance within strata.
    """
    fixed = model.fixed.part(lambda term: not term.is_baseline)
    is_kept = [not term.is_baseline for term in model.fixed.terms]
    built = replace(model.built, terms=list(compress(model.built.terms, is_kept)), kept=fixed.kept)
    own = model.basis[model.fixed.where(lambda term: not term.is_baseline)]
    return replace(model, fixed=fixed, built=built, basis=np.transpose(np.linalg.qr(own.T, mode="r")))


def _fitted(model: Model, direction: FloatArray, ties: str) -> tuple[Model, Strata, Episodes, Maximum]:
    assert model.response.follow_up is not None
    events, rank = np.flatnonzero(model.response.mean), model.basis.shape[1]
    strata = Strata.of(direction, model.built.piece(events), model.response.follow_up.stratum[events])
    if len(model.trial.clusters) * (rank + len(strata)) ** 2 > _MOST_ENTRIES:
        raise StepwedgeError(
            f"The model has {len(strata):,} baseline hazards and {rank:,} coefficients, which are too many: their "
            f"sum, squared and times the number of clusters, must be at most {_MOST_ENTRIES:,}. Use fewer strata."
        )
    names = [*model.fixed.names, *(f"baseline[{number + 1}]" for number in range(len(strata)))]
    model = model.with_coefficients(Coefficients.of_columns(names, np.arange(len(names)) >= len(model.basis)))
    units = Episodes.of(model.sample, strata)
    maximum = maximise(units.risk_sets(ties), units.centred(units.x), units.centred(units.offset), np.zeros(rank))
    if not np.isfinite(maximum.partial.log_lik):
        raise StepwedgeError("The offset is too large for a log hazard ratio. Check that it is a logarithm.")
    return model, strata, units, maximum


def _notes(model: Model, lost: BoolArray) -> tuple[str, ...]:
    """With one on the coefficients that have no estimate. If an intervention's is among them, the model is refused."""
    names, rows, is_event = np.array(model.fixed.names), model.trial.rows, model.response.mean > 0
    for name, exposure in rows.exposure.items():
        if not (own := lost & model.fixed.using(name)).any():
            continue
        if len(treated := np.unique(exposure[is_event] > 0)) == 1:
            raise StepwedgeError(
                f"There are no events under {'control' if treated[0] else 'the intervention'}, so the hazard ratio of "
                f"{name!r} would be {'infinite' if treated[0] else 'zero'}, and has no estimate. Report the events "
                "and the time at risk under each condition. To compare the shares with events, give each person one "
                "row, write the 0/1 event in place of Surv() and C() in place of strata(), and pass family='gaussian'."
            )
        raise StepwedgeError(
            f"{listing(map(repr, names[own].tolist()))} cannot be estimated: among the rows that are at risk together, "
            "it never varies, or every event falls on one side of it (a monotone likelihood). Use simpler terms or "
            "fewer strata, and check that no covariate was made from the outcome."
        )
    empty = [model.trial.calendar.texts[index] for index in np.setdiff1d(model.trial.periods, rows.period[is_event])]
    is_time = (lost & model.fixed.where(model.fixed.is_time)).any()
    note = (
        f"These coefficients have no estimate: {listing(names[lost])}. Among the rows that are at risk together, they "
        "never vary, or every event falls on one side of them. The others are as if these were in strata()."
    )
    return (*model.notes, warn(f"Period {listing(empty)} has no events. {note}" if empty and is_time else note))
