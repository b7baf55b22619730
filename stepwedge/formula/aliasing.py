"""Find the columns that repeat others, and a well-conditioned basis for the rest."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray, IntArray
from stepwedge.errors import StepwedgeError, listing, warn
from stepwedge.formula.batches import Batches
from stepwedge.formula.encodings import CalendarTime
from stepwedge.formula.factors import Encoded
from stepwedge.formula.matrix import Built, CodedTerm, Matrix
from stepwedge.trial.trial import Trial

# Products square the condition number. Below this eigenvalue they cannot tell an alias from a near one, and QR is used.
_WELL_CONDITIONED = 1e-8
_ALIASED = 1e-7  # of a column's standard deviation, left after the others: the tolerance of R's lm
_ROUNDING = 1e-13  # of its mean, which is all that is left of a constant column


@dataclass(frozen=True)
class Root:
    """A few rows that have the mean cross-products of [X y], and the length below which a column is nothing."""

    rows: FloatArray
    negligible: FloatArray

    @classmethod
    def of(cls, built: Built, outcome: FloatArray) -> "Root":
        # Centred first, or a column near 10^7 would lose its digits in the products.
        sample = slice(None, None, max(built.n_rows // 256, 1))
        centre = np.r_[0.0, np.median(built.piece(sample), axis=0), np.median(outcome[sample])]

        def pieces() -> Iterator[FloatArray]:
            for which, piece in built.pieces():
                columns = np.vstack([np.ones(len(piece)), piece.T, outcome[which]])
                columns -= centre[:, None]
                yield columns

        with np.errstate(over="ignore", invalid="ignore"):
            products = sum(columns @ columns.T for columns in pieces()) / built.n_rows
        if not np.isfinite(products).all():
            raise StepwedgeError("The outcome or a covariate has values too large to square. Rescale it.")
        sd = np.sqrt(np.diag(products))
        scale = np.where(sd > 0, sd, 1.0)
        values, vectors = np.linalg.eigh(products / scale / scale[:, None])
        root = (vectors * np.sqrt(np.where(values > _WELL_CONDITIONED, values, 0.0))).T * sd
        if (values <= _WELL_CONDITIONED).sum() > (sd == 0).sum():
            root = np.zeros_like(products)
            for columns in pieces():
                root = np.linalg.qr(np.vstack([root, columns.T / np.sqrt(built.n_rows)]), mode="r")
        return cls(root[:, 1:] + root[:, :1] * centre[1:], _ALIASED * sd[1:] + _ROUNDING * np.abs(centre[1:]))

    def aliased(self, order: IntArray) -> BoolArray:
        """Which columns of X add nothing to those before them in this order."""
        aliased = np.zeros(self.rows.shape[1] - 1, bool)
        if (np.abs(np.diag(np.linalg.qr(self.rows[:, order], mode="r"))) > self.negligible[order]).all():
            return aliased
        span, rank = np.zeros((len(order), len(self.rows))), 0
        for column in order:
            rest = self.rows[:, column]
            for _ in range(2):
                rest = rest - span[:rank].T @ (span[:rank] @ rest)
            aliased[column] = (length := np.linalg.norm(rest)) <= self.negligible[column]
            if not aliased[column]:
                span[rank], rank = rest / length, rank + 1
        return aliased

    def basis(self, kept: BoolArray) -> FloatArray:
        """T such that the columns of X[:, kept] @ T are orthogonal, each with a mean square of one."""
        return np.linalg.inv(np.linalg.qr(self.rows[:, :-1][:, kept], mode="r"))

    def least_squares(self, kept: BoolArray) -> tuple[FloatArray, float]:
        """The coefficients of y in that basis, and its root mean squared residual, or 0 if that is negligible."""
        columns, outcome = self.rows[:, :-1][:, kept] @ self.basis(kept), self.rows[:, -1]
        coefficients = columns.T @ outcome
        sd = float(np.linalg.norm(outcome - columns @ coefficients))
        return coefficients, sd if sd > self.negligible[-1] else 0.0


def find_aliased(matrix: Matrix, root: Root) -> tuple[BoolArray, list[str]]:
    """The columns to drop, with notes. Treatment comes last, so that it can never push a time effect out."""
    trial, roles = matrix.trial, matrix.trial.roles
    treatment = matrix.using(*roles.treatments)
    time = matrix.where(lambda term: term.variables <= {roles.period, *matrix.time_dates})
    order = np.argsort(np.where(treatment, 2, ~time) - 2 * matrix.where(lambda term: term.is_baseline), kind="stable")
    aliased = root.aliased(order)
    expected = _all_treated_periods(matrix)
    if (confounded := aliased & treatment & ~expected).any():
        with_time = root.aliased(order[(time | treatment)[order]])
        alone = root.aliased(order[(treatment | matrix.where(lambda term: not term.variables))[order]])
        raise StepwedgeError(_confounding(matrix, int(confounded.argmax()), with_time, alone))
    names, notes = np.array(matrix.names), []
    if (aliased & expected).any():
        notes.append(f"{listing(names[aliased & expected])} cannot be told from time, as every cluster is treated.")
    empty = [":".join(f.expression.name for f, _ in term.factors) for term in matrix.terms if not term.names]
    if aliased.any() and (batches := Batches.of(matrix, aliased)):
        expected = expected | batches.columns  # periods in which a batch has no rows
    if dropped := [*names[aliased & ~expected], *empty]:
        notes.append(warn(f"Dropped {listing(dropped)} from the model: constant, or determined by the other terms."))
    for name in roles.treatments:
        if matrix.using(name).any() and not (matrix.using(name) & ~aliased).any():
            raise StepwedgeError(_same_switch(trial, name))
    return aliased, notes


def contrasted_periods(trial: Trial, name: str) -> IntArray:
    """The periods that have rows both with and without an intervention."""
    rows, treated = trial.rows, trial.rows.exposure[name] > 0
    counts = np.bincount(2 * rows.period + treated, minlength=2 * len(trial.calendar.labels)).reshape(-1, 2)
    return np.flatnonzero(counts.all(axis=1))


def _all_treated_periods(matrix: Matrix) -> BoolArray:
    """The calendar-time columns of periods that have no controls."""

    def flags(term: CodedTerm) -> BoolArray:
        found = np.zeros(1, bool)
        for factor, reduced in term.factors:
            own = np.zeros(len(factor.names(reduced)), bool)
            if isinstance(factor, Encoded) and isinstance(factor.encoding, CalendarTime):
                own = ~np.isin(factor.encoding.seen.periods, contrasted_periods(matrix.trial, factor.encoding.column))
            found = (own[:, None] | found).ravel()
        return found

    return np.concatenate([np.zeros(0, bool), *map(flags, matrix.terms)])


def _same_switch(trial: Trial, name: str) -> str:
    starts = np.unique(trial.rollouts[name].treated.argmax(axis=1))
    cause = f"all {len(trial.clusters)} clusters switch in period {trial.calendar.texts[starts[0]]}, so "
    return f"{name!r} is confounded with period: {cause * (len(starts) == 1)}no period has both conditions."


def _confounding(matrix: Matrix, column: int, with_time: BoolArray, alone: BoolArray) -> str:
    trial, term = matrix.trial, matrix.names[column]
    name = next(name for name in trial.roles.treatments if matrix.using(name)[column])
    if not len(contrasted_periods(trial, name)):
        return _same_switch(trial, name)
    if alone[column]:
        return f"{term!r} cannot be estimated: it is empty, or confounded with the other treatment terms. Remove one."
    if with_time[column]:
        return (
            f"{term!r} is confounded with period, so this trial cannot estimate it. Use a simpler effect, such as "
            f"time_on_treatment({name}, plateau=...), or calendar_time({name}) for an effect in each period."
        )
    if strata := [each.expression.name for each in matrix.factors if each.expression.is_strata]:
        return f"{term!r} is confounded with {strata[0]}, alone or with the covariates. Use fewer of either."
    return f"{term!r} is confounded with the covariates, alone or together with period. Remove the covariate at fault."
