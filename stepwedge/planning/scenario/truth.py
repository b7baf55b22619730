"""An intervention's true effect in every cell, from a number or a function of exposure time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.errors import StepwedgeError, is_number, listing, shown
from stepwedge.formula.effects import Effect, effect_contrasts
from stepwedge.planning.scenario.layout import Layout
from stepwedge.planning.scenario.messages import failure

_NO_EFFECT = 1e-9  # a curve whose mean is this small has none, and cannot be scaled to one


@dataclass(frozen=True, eq=False)
class Truth:
    """On the link's scale."""

    value: float  # of what the formula's `effect()` is meant to estimate
    cells: FloatArray  # for each observed cell
    at: Callable[[int], float]  # by exposure time

    def mean(self, times: list[int]) -> float:
        return float(np.mean([self.at(time) for time in times]))

    def times(self, factor: float) -> "Truth":
        return Truth(self.value * factor, self.cells * factor, lambda time: self.at(time) * factor)


def read_truths(layout: Layout, effect: Any, exposure: Any, argument: str) -> dict[str, Truth]:
    names = layout.pattern.names
    if effect is None:
        raise StepwedgeError(
            "Pass effect=..., the effect of the intervention; or ratio=, or treated=, the mean under it."
        )
    if isinstance(effect, Mapping) and set(effect) != set(names):
        raise StepwedgeError(
            f"{argument}= has the keys {listing(effect)}, and needs one for each of: {listing(names)}."
        )
    modelled, truths = {each.name: each for each in layout.effects}, {}
    for name in names:
        value = effect[name] if isinstance(effect, Mapping) else effect
        own = modelled.get(name) or Effect(layout.fixed, np.ones(1), name)
        if callable(value):
            truths[name] = _from_function(own, value, exposure)
        else:
            truths[name] = _shape(layout, own, exposure).times(_number(value, f"effect= has {shown(value)}"))
    return truths


def _number(value: Any, what: str) -> float:
    if not is_number(value) or not abs(value) < 1e100:
        raise StepwedgeError(
            f"{what}. An effect is a number, a function from exposure time to a number, or a dict of those by "
            "intervention."
        )
    return float(value)


def _shape(layout: Layout, effect: Effect, exposure: Any) -> Truth:
    """An effect of 1: constant if the formula allows that, and otherwise of the formula's shape, such as a delay."""
    treated = (layout.trial.rows.exposure[effect.name] > 0).astype(float)
    if not effect.by_exposure:
        return Truth(1.0, treated, lambda time: 1.0)
    others = set(layout.pattern.names) - {effect.name}
    own = layout.fixed.using(effect.name) & ~layout.fixed.using(*others)
    coefficients = np.linalg.lstsq(layout.columns * own, treated, rcond=None)[0]
    size = float(effect_contrasts([effect], exposure)[0] @ coefficients)
    if abs(size) < _NO_EFFECT:
        raise StepwedgeError(
            f"By the formula, {effect.name!r} has no effect at exposure time {listing(effect.times(exposure))}. "
            "Pass a later one as exposure=."
        )

    def at(time: int) -> float:
        return float(effect.contrast([(time, period) for period in effect.periods]) @ coefficients) / size

    return Truth(1.0, layout.columns @ coefficients / size, at)


def _from_function(effect: Effect, function: Callable[[int], Any], exposure: Any) -> Truth:
    trial = effect.matrix.trial
    trial.rollouts[effect.name].require_exposure("An effect that is a function of exposure time")

    def at(time: int) -> float:
        try:
            value = function(time)
        except Exception as error:  # the function is the user's own
            raise StepwedgeError(f"At exposure time {time}, the function in effect= {failure(error)}") from None
        value = value.item() if isinstance(value, np.ndarray | np.generic) and value.size == 1 else value
        return _number(
            value + 0 if isinstance(value, bool) else value, f"effect= gives {shown(value)} at exposure {time}"
        )

    curve = np.zeros(max(effect.observed) + 1)
    curve[list(effect.observed)] = [at(time) for time in effect.observed]
    truth = Truth(np.nan, curve[trial.rows.exposure[effect.name]], at)
    if effect.by_calendar and not effect.by_exposure:
        cells = [(trial.rows.period == period) & (trial.rows.exposure[effect.name] > 0) for period in effect.periods]
        return replace(truth, value=float(np.mean([truth.cells[each].mean() for each in cells] or np.nan)))
    return replace(truth, value=truth.mean(effect.times(exposure) if effect.by_exposure else list(effect.observed)))
