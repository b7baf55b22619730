"""The incomplete design that is left when the least informative cells are removed, while the power allows."""

from typing import Any

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray
from stepwedge.errors import StepwedgeError, collected_warnings, proportion
from stepwedge.planning.design.patterns import Pattern
from stepwedge.planning.power.information import information, require_least_squares
from stepwedge.planning.power.plan import Plan
from stepwedge.planning.power.recipe import Recipe

_TIED = 1e-9  # mirror images differ only by rounding


def trimmed(recipe: Recipe, power: Any) -> Pattern:
    """A sequence loses a period in all its clusters, and ties go together if they can. Each step is checked afresh."""
    target, plan = proportion("power", power), require_least_squares(recipe, "trimmed")
    if plan.bias.any():
        raise StepwedgeError(
            "This analysis is biased, so trimming could keep its power by adding bias. Use a formula that follows "
            "the effect and the trend in baseline=."
        )
    if plan.power.min() < target:
        raise StepwedgeError(
            f"The whole design has a power of {plan.power.min():.2%}, so no part of it has {100 * target:g}%. Ask "
            "for less, or add people or clusters."
        )
    sequences = recipe.pattern.sequences
    members = np.arange(sequences.max() + 1)[:, None] == sequences

    def least_useful(plan: Plan) -> FloatArray:
        """Sequences × periods: the mean over clusters, for the effect that needs the cell most."""
        return members @ np.nan_to_num(information(plan).max(axis=0), posinf=1e300) / members.sum(axis=1)[:, None]

    def without(cells: BoolArray) -> Plan | None:
        """Nothing, if the rest lacks the power, is no design, or estimates something else."""
        try:
            rest = recipe.sized(plan.scenario.sizes * ~cells[sequences]).plan()
            is_same = _estimands(rest) == estimands and np.allclose(rest.effects, plan.effects, rtol=_TIED, atol=0)
            return rest if is_same and not rest.bias.any() and rest.power.min() >= target else None
        except StepwedgeError:
            return None

    with collected_warnings():
        estimands, worth = _estimands(plan), least_useful(plan)
        untried = recipe.pattern.observed[recipe.pattern.examples]
        while untried.any():
            cells = untried & (worth <= worth[untried].min() * (1 + _TIED))
            if (rest := without(cells)) is None and cells.sum() > 1:
                cells &= cells.cumsum().reshape(cells.shape) == 1
                rest = without(cells)
            untried &= ~cells  # a cell that is needed now will be needed in any smaller design
            if rest is not None:
                plan, worth = rest, least_useful(rest)
    return plan.scenario.layout.pattern


def _estimands(plan: Plan) -> list[tuple[Any, ...]]:
    """The exposure times and periods that each effect is a mean over."""
    return [tuple(effect.points(plan.scenario.given.exposure)) for effect in plan.scenario.layout.effects]
