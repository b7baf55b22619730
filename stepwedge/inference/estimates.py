"""`Estimates` answers one question: the value and the uncertainty of a function of the parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import special

from stepwedge._arrays import BoolArray, FloatArray
from stepwedge.engines.model import Model
from stepwedge.engines.solution import Parameters, Solution
from stepwedge.errors import StepwedgeError, listing, warn
from stepwedge.inference.icc.table import correlation_matrix, icc_table
from stepwedge.inference.null import Null
from stepwedge.inference.options import Inference
from stepwedge.inference.refits import is_lost
from stepwedge.inference.variance.methods import Variance, variance_of
from stepwedge.inference.wald import t_table

_INVOLVED = 1e-6  # a contrast's share in an infinite direction that is more than rounding
_SINGULAR = 1e-9  # a hypothesis's least variance, over its model-based one, that is more than rounding
_ENOUGH_FOR_JOINT_TESTS = 24  # blocks; with fewer, `robust` and `fg` were seen to reject far too often


# From one fit to a t table, on a scale on which the estimates are about normal: so a ratio's is on the log scale.
Question = Callable[["Estimates"], pd.DataFrame]


@dataclass(frozen=True)
class Wald:
    """F = factor × d'C⁻¹d / q, on q and `df` degrees of freedom."""

    departure: FloatArray  # (q,) d = Lβ − values
    covariance: FloatArray  # (q, q) C
    factor: float
    df: float

    def table(self) -> pd.DataFrame:
        q, errors = len(self.departure), np.sqrt(np.diag(self.covariance))
        z = self.departure / errors
        statistic = self.factor * z @ np.linalg.solve(self.covariance / errors / errors[:, None], z) / q
        p_value = special.chdtrc(q, q * statistic) if np.isinf(self.df) else special.fdtrc(q, self.df, statistic)
        return pd.DataFrame({"statistic": [statistic], "df_num": q, "df": float(self.df), "p_value": p_value})


@dataclass(frozen=True)
class Estimates:
    """A solution under one choice of inference.

    Tables use the methods from `under` to `describe`, which a pool of fits overrides. The rest are one fit's, and are
    for use inside a `Question`.
    """

    solution: Solution
    choice: Inference
    variance: Variance

    has_tests: ClassVar[bool] = True

    @classmethod
    def of(cls, solution: Solution, choice: Inference) -> "Estimates":
        if not solution.model.random.blocks.are_clusters:
            choice = choice.on_blocks(solution.n_blocks)
        return cls(solution, choice, variance_of(solution, choice))

    @property
    def model(self) -> Model:
        return self.solution.model

    def under(self, choice: Inference) -> "Estimates":
        return Estimates.of(self.solution, choice)

    def answer(self, question: Question, level: float) -> pd.DataFrame:
        return question(self)

    def against(self, null: Null, table_of: Question) -> pd.DataFrame:
        """A whole table, judged against this null in place of zero."""
        return null.tested(table_of(self))

    def test(self, contrasts: FloatArray, values: FloatArray) -> pd.DataFrame:
        """The F test of Lβ = values, for independent rows of L."""
        return self.joint(lambda fit: fit.wald(contrasts, values))

    def joint(self, question: Callable[["Estimates"], Wald]) -> pd.DataFrame:
        return question(self).table()

    def covariance(self) -> FloatArray:
        """Of the coefficients that are shown."""
        return self.model.shown_rows @ self.variance.covariance @ self.model.shown_rows.T

    def iccs(self, scale: str, level: float) -> pd.DataFrame:
        return icc_table(self.solution, scale, level)

    def correlation(self, scale: str) -> pd.DataFrame:
        return correlation_matrix(self.solution, scale)

    def of_variances(self, function: Callable[[Parameters], FloatArray], level: float) -> dict[str, FloatArray]:
        """The columns of a table of variances, from a function of a batch of parameters, (terms, batch)."""
        return {"estimate": function(self.solution.parameters.repeated(1))[:, 0]}

    def describe(self, n_clusters: int | None = None) -> str:
        return self.choice.describe(n_clusters)

    def of_contrasts(
        self, terms: Sequence[str], contrasts: FloatArray, level: float, *, strict: bool = False
    ) -> pd.DataFrame:
        """Lβ, for L as `Model.on_beta` takes it. With `strict`, a missing standard error is an error."""
        infinite = self._is_infinite(contrasts)
        rows = self.model.on_beta(contrasts) * ~infinite[:, None]
        errors, df = self._errors(terms, rows, strict=strict)
        values, errors = (np.where(infinite, np.nan, each) for each in (rows @ self.solution.beta, errors))
        return t_table(terms, values, errors, df, level)

    def of_function(
        self, terms: Sequence[str], values: FloatArray, in_beta: FloatArray, in_theta: FloatArray, level: float
    ) -> pd.DataFrame:
        """By the delta method, from the gradients in the basis's β, (terms, p), and in θ, (terms, k).

        The error in θ has two parts: what moves with β, and so follows se=, and an independent remainder.
        """
        rows, remainder = self._through_beta(in_beta, in_theta)
        errors, df = self._errors(terms, rows, strict=True)
        return t_table(terms, values, np.sqrt(errors**2 + np.diag(remainder)), df, level)

    def wald_of_function(self, values: FloatArray, in_beta: FloatArray, in_theta: FloatArray) -> Wald:
        """That the values are zero, by the same method."""
        rows, remainder = self._through_beta(in_beta, in_theta)
        found = self._wald(rows, values)
        return replace(found, covariance=found.covariance + remainder)

    def _through_beta(self, in_beta: FloatArray, in_theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The gradients with θ moving with β, and the covariance that the rest of θ's error adds."""
        rank, joint = len(self.solution.beta), self.solution.joint_covariance
        if joint is None or not in_theta.size:
            return in_beta, np.zeros((len(in_beta),) * 2)
        moving = joint[rank:, :rank] @ np.linalg.inv(joint[:rank, :rank])
        return in_beta + in_theta @ moving, in_theta @ (joint[rank:, rank:] - moving @ joint[:rank, rank:]) @ in_theta.T

    def wald(self, contrasts: FloatArray, values: FloatArray) -> Wald:
        if self._is_infinite(contrasts).any():
            raise StepwedgeError("The hypothesis involves a coefficient that is infinite, because of separation.")
        rows = self.model.on_beta(contrasts)
        return self._wald(rows, rows @ self.solution.beta - values)

    def _wald(self, rows: FloatArray, departure: FloatArray) -> Wald:
        solution, se, q = self.solution, self.choice.se, len(rows)
        if self._is_lost(rows).any():
            raise StepwedgeError(self._lost("this hypothesis"))
        factor, df = self.variance.reference(rows)
        if np.isnan(df):
            raise StepwedgeError(f"There are too few clusters for se={se!r} to test this hypothesis. Use se='model'.")
        covariance = self.variance.covariance
        if q > 1 and self.variance.for_joint_tests is not None:
            covariance = self.variance.for_joint_tests
            warn(
                "Kauermann-Carroll's covariance does not hold for joint tests, so this test uses Mancl-DeRouen's (md)."
            )
        if q > 1 and se in ("robust", "fg") and solution.n_blocks < _ENOUGH_FOR_JOINT_TESTS:
            warn(f"With so few clusters, a joint test under se={se!r} rejects too often. Use se='md'.")
        whitening = np.linalg.inv(np.linalg.cholesky(rows @ solution.bread @ rows.T))
        whitened = whitening @ rows @ covariance @ rows.T @ whitening.T
        if not np.linalg.eigvalsh(np.nan_to_num(whitened))[0] > _SINGULAR:
            raise StepwedgeError(
                f"With se={se!r} these {solution.n_blocks} {self.model.random.blocks.noun}s cannot estimate the "
                "covariance of this hypothesis. Test fewer constraints, or use with_inference(se='model')."
            )
        return Wald(departure, rows @ covariance @ rows.T, factor, df)

    def _is_infinite(self, contrasts: FloatArray) -> BoolArray:
        """Which contrasts involve a coefficient that has run off to infinity."""
        if self.model.unidentified is None:
            return np.zeros(len(contrasts), bool)
        lost = np.linalg.norm(contrasts[:, : len(self.model.basis)] @ self.model.unidentified, axis=1)
        return lost > _INVOLVED * np.linalg.norm(self.model.on_beta(contrasts), axis=1)

    def _is_lost(self, rows: FloatArray) -> BoolArray:
        if self.variance.inestimable is None:
            return np.zeros(len(rows), bool)
        return is_lost(rows, self.variance.inestimable, self.solution.bread)

    def _lost(self, what: str) -> str:
        return (
            f"The {self.choice.se} cannot give a standard error for {what}: a refit that lacks some cluster cannot "
            "estimate it. For an effect over time, pass a shorter exposure=(1, ...) to effect(); otherwise use se='md'."
        )

    def _errors(self, terms: Sequence[str], rows: FloatArray, *, strict: bool) -> tuple[FloatArray, FloatArray]:
        """Standard errors and degrees of freedom of contrasts in the model's basis. A missing one is never silent."""
        names, variances = np.array(terms, object), (rows @ self.variance.covariance * rows).sum(axis=1)
        df = np.array([self.variance.reference(row[None])[1] if row.any() else np.nan for row in rows], float)
        lost, unseen = self._is_lost(rows), np.isnan(df) & rows.any(axis=1)
        negative = (variances < 0) & ~lost & ~unseen
        faults = [self._lost(listing(names[lost]))] if lost.any() else []
        if negative.any():
            faults.append(
                f"se={self.choice.se!r} gives a negative variance for {listing(names[negative])}. Use se='md'."
            )
        if unseen.any():
            faults.append(
                f"There are too few clusters for se={self.choice.se!r} to give a standard error for "
                f"{listing(names[unseen])}: each cluster that bears on it is needed to estimate it. Use se='model'."
            )
        for fault in faults:
            if strict:
                raise StepwedgeError(fault)
            warn(fault)
        return np.sqrt(np.where(lost | negative | unseen, np.nan, variances)), df
