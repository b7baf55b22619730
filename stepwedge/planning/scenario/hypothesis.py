"""`null=` and `alternative=`: what a planned trial sets out to show."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.errors import StepwedgeError, is_number, one_of, plain, shown
from stepwedge.families.family import Family
from stepwedge.families.links import IDENTITY
from stepwedge.inference.null import SIDES
from stepwedge.planning.scenario.assumptions import Assumptions
from stepwedge.planning.scenario.scenario import Scenario


@dataclass(frozen=True)
class Hypothesis:
    null: float = 0.0  # on the link's scale
    alternative: str = "two-sided"

    @classmethod
    def of(cls, null: Any, alternative: Any, given: Assumptions) -> "Hypothesis":
        alternative = one_of("alternative", "two-sided" if alternative is None else alternative, SIDES)
        if (null := plain(null)) is None:
            return cls(0.0, alternative)
        if not is_number(null) or not abs(null) < 1e100:
            raise StepwedgeError(f"null= takes one number, the margin to test against, not {shown(null)}.")
        if given.ratio is None:
            return cls(float(null), alternative)
        if null <= 0:
            raise StepwedgeError(f"Beside ratio=, null= is a ratio too, so null={null:g} must be above 0.")
        return cls(float(np.log(null)), alternative)

    @property
    def side(self) -> int:
        """The sign of the effect less the null, under the alternative; 0 for either."""
        return SIDES[self.alternative]

    def require_possible(self, scenario: Scenario) -> None:
        """A margin that no mean could reach is ruled out with no trial, and is likely to be in percentage points."""
        family = scenario.family
        if not self.null or not (family.is_binary or family.is_count):
            return
        control = scenario.baseline[scenario.layout.pattern.observed_periods].mean(keepdims=True)
        with np.errstate(over="ignore"):
            mean = family.link.mean(family.link.linear(control) + self.null)
        if not family.allows(mean).all():
            raise StepwedgeError(
                f"null= puts the {family.effect_name} at {as_reported(self.null, family)}, and so the mean under "
                f"treatment at {mean[0]:.3g}, which a {family.name} outcome cannot have. Give a margin nearer to no "
                "effect" + (", such as 0.06 for 6 points." if family.is_binary and family.link == IDENTITY else ".")
            )

    def holds(self, effects: FloatArray) -> np.ndarray:
        """Whether these effects leave nothing to show: they are on the margin, or on its wrong side."""
        return np.isclose(effects, self.null, rtol=1e-12, atol=0) | (self.side * (effects - self.null) < 0)

    def claim(self, family: Family) -> str:
        """What a rejection shows."""
        relation = {0: "differs from", 1: "is above", -1: "is below"}[self.side]
        margin = "the margin of " if self.null else ""
        return f"the {family.effect_name} {relation} {margin}{as_reported(self.null, family)}"


def as_reported(effect: float, family: Family) -> str:
    """As a ratio, where the link measures one."""
    with np.errstate(over="ignore"):
        value = np.exp(effect) if family.link.gives_ratios else effect
    return f"{value:,.0f}" if value % 1 == 0 and abs(value) < 1e12 else f"{value:.4g}"


NO_EFFECT = Hypothesis()
