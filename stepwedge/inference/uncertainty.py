"""A solution's covariance and reference distributions, under one choice of inference."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray
from stepwedge.engines.solution import Solution
from stepwedge.errors import StepwedgeError, warn
from stepwedge.inference.cr2 import CR2
from stepwedge.inference.kenward_roger import KenwardRoger
from stepwedge.inference.options import Inference
from stepwedge.inference.resampling import bootstrap, jackknife
from stepwedge.inference.sandwich import SANDWICHES, has_lone_cluster, is_swayed_by_coding, mancl_derouen
from stepwedge.inference.satterthwaite import satterthwaite

# From the rows of a hypothesis to the factor that scales its Wald F, and the denominator's degrees of freedom.
Reference = Callable[[FloatArray], tuple[float, float]]


@dataclass(frozen=True)
class Uncertainty:
    solution: Solution
    choice: Inference
    covariance: FloatArray
    reference: Reference
    for_joint_tests: FloatArray | None = None  # where `covariance` will not do for them
    blind: FloatArray | None = None
    notes: tuple[str, ...] = ()

    def lost_in_refits(self, contrasts: FloatArray) -> BoolArray:
        """Which contrasts some refit could not estimate."""
        if self.blind is None:
            return np.zeros(len(contrasts), bool)
        lost, whole = ((contrasts @ each * contrasts).sum(axis=1) for each in (self.blind, self.solution.bread))
        return lost > 1e-6 * whole


def _hotelling(freedom: Callable[[FloatArray], float], contrasts: FloatArray) -> tuple[float, float]:
    """An estimated covariance on η degrees of freedom makes the Wald statistic Hotelling's T²."""
    eta, q = freedom(contrasts), len(contrasts)
    if eta - q + 1 <= 0:
        raise StepwedgeError(
            f"A joint test of {q} constraints has no degrees of freedom left under a sandwich or resampled standard "
            "error with these clusters. Use with_inference(se='kr') or with_inference(se='model')."
        )
    return 1 - (q - 1) / eta, eta - q + 1


def uncertainty_of(solution: Solution, choice: Inference) -> Uncertainty:
    clusters, effects = len(solution.scores), len(solution.model.fixed.names)
    if choice.df == "clusters" and clusters < 3:
        raise StepwedgeError("Two clusters leave no degrees of freedom (clusters - 2). More clusters are needed.")
    if choice.inflate and clusters <= effects:
        raise StepwedgeError(
            f"inflate=True needs more clusters than fixed effects, and there are {clusters} clusters and {effects} "
            "effects. Use se='kc' or 'kr'."
        )
    found = _ESTIMATORS[choice.se](
        solution, choice, {"clusters": clusters - 2, "normal": np.inf}.get(str(choice.df), choice.df)
    )
    if not choice.inflate:
        return found
    factor, joint = clusters / (clusters - effects), found.for_joint_tests
    return replace(
        found, covariance=factor * found.covariance, for_joint_tests=None if joint is None else factor * joint
    )


def _model(solution: Solution, choice: Inference, df: str | float) -> Uncertainty:
    def reference(contrasts: FloatArray) -> tuple[float, float]:
        return 1.0, satterthwaite(solution, contrasts) if isinstance(df, str) else df

    return Uncertainty(solution, choice, solution.covariance, reference)


def _kenward_roger(solution: Solution, choice: Inference, df: str | float) -> Uncertainty:
    found = KenwardRoger.of(solution)
    return Uncertainty(
        solution, choice, found.covariance, found.reference if isinstance(df, str) else lambda _: (1.0, df)
    )


def _empirical(solution: Solution, choice: Inference, df: str | float, covariance: FloatArray) -> Uncertainty:
    notes = ["One cluster alone identifies a coefficient, whose standard error is then too small."]
    lone = choice.se not in ("jackknife", "bootstrap") and has_lone_cluster(solution)
    return Uncertainty(
        solution, choice, covariance, partial(_hotelling, lambda _: float(df)), notes=tuple(notes * lone)
    )


def _sandwich(solution: Solution, choice: Inference, df: str | float) -> Uncertainty:
    found = _empirical(solution, choice, df, SANDWICHES[choice.se](solution))
    if choice.se == "fg" and is_swayed_by_coding(solution):
        note = warn(
            "Fay-Graubard's correction (fg) depends on how the columns are coded, and here it lies outside the range "
            "of the other sandwiches. Centre any column that is far from zero, as in center(period), or use se='kc'."
        )
        return replace(found, notes=(*found.notes, note))
    return replace(found, for_joint_tests=mancl_derouen(solution)) if choice.se == "kc" else found


def _cr2(solution: Solution, choice: Inference, df: str | float) -> Uncertainty:
    adjusted = CR2.of(solution)
    found = _empirical(solution, choice, df, adjusted.covariance)
    return replace(found, reference=partial(_hotelling, adjusted.freedom)) if isinstance(df, str) else found


def _resampled(solution: Solution, choice: Inference, df: str | float) -> Uncertainty:
    found = (jackknife if choice.se == "jackknife" else bootstrap)(solution, choice.loop)
    return replace(_empirical(solution, choice, df, found.covariance), blind=found.blind, notes=found.notes)


_ESTIMATORS = {
    "model": _model,
    "kr": _kenward_roger,
    "cr2": _cr2,
    "jackknife": _resampled,
    "bootstrap": _resampled,
    **dict.fromkeys(SANDWICHES, _sandwich),
}
