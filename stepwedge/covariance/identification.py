"""Refuse variances that the data cannot tell apart. Other software splits them arbitrarily, without a word."""

from dataclasses import dataclass

import numpy as np

from stepwedge._arrays import FloatArray, IntArray, transposed
from stepwedge.covariance.covariance import Covariance
from stepwedge.covariance.decay import Decay
from stepwedge.covariance.grouping import Grouping
from stepwedge.covariance.persons import PersonDecay
from stepwedge.covariance.structures import Kind
from stepwedge.errors import StepwedgeError, listing
from stepwedge.trial.trial import Trial

_ABSORBED = 1e-8  # the share of a term's columns that X leaves unexplained, when that is only rounding
_DISTINCT = 1e-11  # the least eigenvalue of the variances' normalised inner products that is more than rounding
_INVOLVED = 1e-4  # a variance's weight in the combination that cannot be seen, for it to be named


def check_people(trial: Trial, *, one_row_a_period: bool) -> None:
    """Refuse a cohort model on rows that are not a cohort."""
    name, rows = str(trial.roles.individual), trial.rows
    person = Grouping(trial, columns=(name,)).keys(rows)
    visits = np.sort(person * len(trial.calendar.labels) + rows.period)
    people = 1 + np.count_nonzero(np.diff(visits // len(trial.calendar.labels)))
    if people == len(rows):
        raise StepwedgeError(
            f"Each person in {name!r} has one row, so a person effect cannot be told from the residual. "
            "Use a cross-sectional model, such as 'nested_exchangeable'."
        )
    if people == len(trial.clusters):
        raise StepwedgeError(f"Each cluster has one person in {name!r}, so the two cannot be told apart.")
    if one_row_a_period and not np.diff(visits).all():
        raise StepwedgeError(
            f"A person in {name!r} has more than one row in a period, which this correlation does not allow. "
            "Remove the repeats, or use a block-exchangeable mixed model."
        )


@dataclass(frozen=True)
class Changes:
    """Of the changes Vₐ = ZGₐZ' that each value makes to the outcomes' covariance."""

    used: IntArray  # the values whose Gₐ is not zero
    total: FloatArray  # tr(Vₐ)
    explained: FloatArray  # the part of that in the span of X
    inner: FloatArray  # tr(VₐVᵦ)

    @classmethod
    def of(cls, covariance: Covariance, products: FloatArray) -> "Changes":
        """`products` has each cluster's [Z X]'[Z X]."""
        size = covariance.n_effects
        zz, zx, xx = products[:, :size, :size], products[:, :size, size:], products[:, size:, size:].sum(axis=0)
        fitted = zx @ np.linalg.pinv(xx, hermitian=True) @ transposed(zx)
        directions = np.array(list(covariance.directions(covariance.start(1.0, 0.6))))
        directions = directions.reshape(len(covariance.names), size, size)
        total, explained = (np.einsum("kij,ij->k", directions, each.sum(axis=0)) for each in (zz, fitted))
        changes = directions[:, None] @ zz
        inner = np.tensordot(changes, changes, ((1, 2, 3), (1, 3, 2)))
        return cls(np.flatnonzero(directions.any(axis=(1, 2))), total, explained, inner)


def check_variances(covariance: Covariance, changes: Changes, n_rows: int | None, trial: Trial) -> None:
    """Refuse if some change of the variances leaves the likelihood of the residuals unchanged.

    `n_rows` is None where there is no residual variance.
    """
    if any(isinstance(part.structure, Decay) for part in covariance.parts) and len(trial.periods) < 2:
        raise StepwedgeError("A rate of decay cannot be estimated from one period. Use model='hussey_hughes'.")
    if not len(used := changes.used):
        return
    names, kinds = [covariance.names[i] for i in used], [covariance.kinds[i] for i in used]
    total, explained, inner = changes.total[used], changes.explained[used], changes.inner[np.ix_(used, used)]
    for name, kind, whole, part in zip(names, kinds, total, explained):
        if whole > 0 and whole - part < _ABSORBED * whole and kind is not Kind.COVARIANCE:
            raise StepwedgeError(
                f"The variance of {name!r} cannot be estimated, as the fixed effects already fit those groups exactly. "
                "Remove either the fixed or the random term."
            )
    if n_rows is not None:
        names, inner = [*names, "residual"], np.block([[inner, total[:, None]], [total, n_rows]])
    length = np.sqrt(np.where(np.diag(inner) > 0, np.diag(inner), 1.0))
    values, vectors = np.linalg.eigh(inner / length / length[:, None])
    if values[0] > _DISTINCT:
        return
    confounded = [name for name, weight in zip(names, vectors[:, 0]) if abs(weight) > _INVOLVED]
    if isinstance(covariance.person, PersonDecay) and confounded == ["decay"]:
        return
    sizes = " If rows are means or totals of unequal numbers of people, give the means and pass size=."
    reason = (
        "each group has one row, so it cannot be told from the residual. Use people's own rows, or a model without "
        f"that term, whose residual then includes it.{'' if trial.roles.size else sizes}"
        if "residual" in confounded
        else "these data cannot tell them apart, or hold no information on them. Choose a simpler model."
    )
    raise StepwedgeError(
        f"Cannot identify {listing(repr(name) for name in confounded if name != 'residual')}: {reason}"
    )
