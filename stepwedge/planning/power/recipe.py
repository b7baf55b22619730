"""What a `Power` keeps of a plan: plain values that can be pickled, from which it and its variants are made again."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.errors import collected_warnings
from stepwedge.formula.factors import observed_exposures
from stepwedge.planning.design.patterns import Pattern
from stepwedge.planning.power.estimators import estimator_for
from stepwedge.planning.power.plan import Plan
from stepwedge.planning.power.precision import Test
from stepwedge.planning.scenario.assumptions import NAMES, Assumptions
from stepwedge.planning.scenario.layout import Layout
from stepwedge.planning.scenario.scenario import Scenario


@dataclass(frozen=True, eq=False)
class Recipe:
    pattern: Pattern
    formula: str
    given: Assumptions
    sizes: FloatArray
    estimator: str
    test: Test

    @classmethod
    def of(cls, plan: Plan, estimator: str) -> "Recipe":
        scenario, given = plan.scenario, plan.scenario.given
        own = {name: _copied(value) for name, value in (given.given(*NAMES) | {"n": scenario.sizes}).items()}
        if given.effect is not None:
            own["effect"] = {name: _effect(scenario, name) for name in scenario.truths}
        layout = scenario.layout
        return cls(layout.pattern, layout.text, replace(given, **own), scenario.sizes, estimator, plan.test)

    def plan(self) -> Plan:
        """With no warnings, which were given the first time."""
        with collected_warnings():
            scenario = Scenario.of(Layout.of(self.pattern, self.formula), self.given, self.sizes)
            return Plan(scenario, estimator_for(self.estimator, scenario), self.test)

    def sized(self, sizes: FloatArray) -> "Recipe":
        """A cell of size 0 is unobserved."""
        return replace(self, pattern=self.pattern.observed_in(sizes > 0), sizes=sizes)

    def take(self, clusters: IntArray) -> "Recipe":
        return replace(self, pattern=self.pattern.take(clusters), sizes=self.sizes[clusters])


def _copied(value: Any) -> Any:
    return dict(value) if isinstance(value, Mapping) else copy(value)


def _effect(scenario: Scenario, name: str) -> Any:
    """The value, which may have been solved for. A function becomes a look-up in its values at the times used."""
    stated, truth, layout = scenario.given.effect, scenario.truths[name], scenario.layout
    if not callable(stated[name] if isinstance(stated, Mapping) else stated):
        return truth.value
    times = set(observed_exposures(layout.trial, name))
    with collected_warnings():
        times = times.union(
            *(each.times(scenario.given.exposure) for each in layout.effects if each.name == name and each.by_exposure)
        )
    return {time: truth.at(time) for time in times}.get
