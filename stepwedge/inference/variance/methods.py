"""The table of standard errors: each gives a covariance of β, and the distribution that its tests refer to."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stepwedge import limits
from stepwedge._arrays import FloatArray
from stepwedge.covariance.terms import RandomEffects
from stepwedge.engines.sizes import Size
from stepwedge.engines.solution import Solution
from stepwedge.errors import StepwedgeError, counted, joined, warn
from stepwedge.formula.syntax import Formula
from stepwedge.inference.options import Inference
from stepwedge.inference.variance.cr2 import CR2
from stepwedge.inference.variance.kenward_roger import KenwardRoger
from stepwedge.inference.variance.linear_cr2 import linear_cr2
from stepwedge.inference.variance.resampling import bootstrap, jackknife
from stepwedge.inference.variance.sandwich import SANDWICHES, has_lone_block, is_swayed_by_coding, mancl_derouen
from stepwedge.inference.variance.satterthwaite import satterthwaite
from stepwedge.trial.trial import Trial

# From the rows of a hypothesis to the factor that scales its Wald F, and the denominator's degrees of freedom.
Reference = Callable[[FloatArray], tuple[float, float]]


@dataclass(frozen=True)
class Variance:
    covariance: FloatArray
    reference: Reference
    for_joint_tests: FloatArray | None = None  # where `covariance` will not do for them
    inestimable: FloatArray | None = None  # as refits give it
    notes: tuple[str, ...] = ()


def _require_room(size: Size, blocks: int, choice: Inference) -> None:
    if choice.se in ("cr2", "kr"):
        limits.CORRECTIONS.require(size.products)
    elif choice.se in ("jackknife", "bootstrap"):
        limits.RESAMPLES.require((blocks if choice.se == "jackknife" else choice.loop.reps) * (blocks + size.columns))


def admit_inference(trial: Trial, formula: Formula, random: RandomEffects, choice: Inference) -> None:
    """Refuse before the fit what `variance_of` would find too large after it."""
    if choice.se in ("cr2", "kr", "jackknife", "bootstrap"):
        _require_room(Size.before(trial, formula, random), len(random.blocks), choice)


def variance_of(solution: Solution, choice: Inference) -> Variance:
    clusters, effects = len(solution.model.trial.clusters), len(solution.model.coefficients.shown.names)
    blocks = solution.model.random.blocks
    if not choice.is_model_based and not blocks.allow_sandwich:
        linking = joined(blocks.linked_by or [str(blocks.level)])
        raise StepwedgeError(
            f"se={choice.se!r} needs three or more independent blocks, and this model has {blocks.in_words}. Use "
            f"se='model' or permutation_test(), or leave out the term in {linking}."
        )
    if choice.df == "clusters" and clusters < 3:
        raise StepwedgeError("Two clusters leave no degrees of freedom (clusters - 2). More clusters are needed.")
    if choice.inflate and len(blocks) <= effects:
        raise StepwedgeError(
            f"inflate=True needs more {blocks.noun}s than fixed effects, and there are "
            f"{counted(len(blocks), blocks.noun)} and {effects} effects. Leave it out, and use se='cr2' or 'kc'."
        )
    _require_room(Size.of(solution.model), len(blocks), choice)
    df = {"clusters": clusters - 2, "normal": np.inf}.get(choice.df) if isinstance(choice.df, str) else choice.df
    found = _METHODS[choice.se](solution, choice, df)
    if not choice.inflate:
        return found
    factor, joint = len(blocks) / (len(blocks) - effects), found.for_joint_tests
    return replace(
        found, covariance=factor * found.covariance, for_joint_tests=None if joint is None else factor * joint
    )


# In each of these, `df` is None where the method is to use its own degrees of freedom.


def _model(solution: Solution, choice: Inference, df: float | None) -> Variance:
    return Variance(solution.covariance, lambda rows: (1.0, satterthwaite(solution, rows) if df is None else df))


def _kenward_roger(solution: Solution, choice: Inference, df: float | None) -> Variance:
    found = KenwardRoger.of(solution)
    return Variance(found.covariance, found.reference if df is None else lambda _: (1.0, df))


def _hotelling(df: Callable[[FloatArray], float], contrasts: FloatArray) -> tuple[float, float]:
    """A covariance estimated on η degrees of freedom makes the Wald statistic Hotelling's T².

    So with q constraints, (η − q + 1) / η times the Wald F has q and η − q + 1 degrees of freedom.
    """
    eta, q = df(contrasts), len(contrasts)
    if q == 1 and not eta:
        return 1.0, np.nan
    if eta - q + 1 <= 0:
        raise StepwedgeError(
            f"A joint test of {q} constraints has no degrees of freedom left under a sandwich or resampled standard "
            "error with these clusters. Test fewer constraints, or use with_inference(se='model')."
        )
    return 1 - (q - 1) / eta, eta - q + 1


def _on_fixed_df(df: float | None) -> Reference:
    assert df is not None
    return partial(_hotelling, lambda _: float(df))


def _lone_block_note(solution: Solution) -> tuple[str, ...]:
    if has_lone_block(solution):
        noun = solution.model.random.blocks.noun
        return (f"One {noun} alone identifies a coefficient, whose standard error is then too small.",)
    return ()


def _sandwich(solution: Solution, choice: Inference, df: float | None) -> Variance:
    notes = _lone_block_note(solution)
    if choice.se == "fg" and is_swayed_by_coding(solution):
        notes += (
            warn(
                "Fay-Graubard's correction (fg) depends on how the columns are coded, and here it lies outside the "
                "range of the other sandwiches. Centre any column that is far from zero, as in center(period), or use "
                "se='kc'."
            ),
        )
    joint = mancl_derouen(solution) if choice.se == "kc" else None
    return Variance(SANDWICHES[choice.se](solution), _on_fixed_df(df), joint, notes=notes)


def _cr2(solution: Solution, choice: Inference, df: float | None) -> Variance:
    found = linear_cr2(solution) if choice.is_linear else CR2.of(solution)
    reference = partial(_hotelling, found.df) if df is None else _on_fixed_df(df)
    return Variance(found.covariance, reference, notes=_lone_block_note(solution))


def _resampled(solution: Solution, choice: Inference, df: float | None) -> Variance:
    found = (jackknife if choice.se == "jackknife" else bootstrap)(solution, choice.loop)
    return Variance(found.covariance, _on_fixed_df(df), inestimable=found.inestimable, notes=found.notes)


_METHODS = {
    "model": _model,
    "kr": _kenward_roger,
    "cr2": _cr2,
    "jackknife": _resampled,
    "bootstrap": _resampled,
    **dict.fromkeys(SANDWICHES, _sandwich),
}
