"""The effect that a report or a methods paragraph is about: its table and its words."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from stepwedge.analysis import Analysis
from stepwedge.errors import StepwedgeError, collected_warnings, flag, joined, listing
from stepwedge.estimands.effects import effect
from stepwedge.estimands.marginal import checked_scale
from stepwedge.estimands.measures import exponentiated_measure, is_ratio, on_the_link
from stepwedge.formula.effects import Effect

ARGUMENTS = ("exposure", "marginal", "at", "null", "alternative", "exponentiate")


def require_known(arguments: Mapping[str, Any]) -> None:
    if unknown := arguments.keys() - set(ARGUMENTS):
        raise StepwedgeError(
            f"A table, a report or a paragraph takes no {min(unknown)}= to choose its effect, which is chosen by: "
            f"{listing(ARGUMENTS, 20)}."
        )


@dataclass(frozen=True)
class Estimand:
    """`given` has those of `effect`'s arguments that were passed."""

    analysis: Analysis
    given: Mapping[str, Any] = field(default_factory=dict)
    at_is_for_risks: bool = False  # and not for this effect; see `with_risks`

    @classmethod
    def of(cls, analysis: Analysis, arguments: Mapping[str, Any]) -> "Estimand":
        """Refuses whatever `effect` would."""
        require_known(arguments)
        given = {name: value for name, value in arguments.items() if value is not None}
        if not flag("exponentiate", given.get("exponentiate", False)):
            given.pop("exponentiate", None)
        estimand = cls(analysis, given)
        if given:
            with collected_warnings():
                estimand.table(0.95)
        return estimand

    @classmethod
    def with_risks(cls, analysis: Analysis, arguments: Mapping[str, Any]) -> "Estimand":
        """Where a Cox model's risks stand beside its hazard ratio, at= may come alone, as the time for those."""
        if not analysis.family.is_survival or arguments.get("at") is None or arguments.get("marginal") is not None:
            return cls.of(analysis, arguments)
        cls.of(analysis, {"marginal": "difference", "at": arguments["at"]})
        return cls(analysis, {**cls.of(analysis, {**arguments, "at": None}).given, "at": arguments["at"]}, True)

    def only(self, *names: str) -> "Estimand":
        return replace(self, given={name: value for name, value in self.given.items() if name in names})

    @property
    def arguments(self) -> dict[str, Any]:
        """A ratio is shown as one, unless a margin was given on the link's scale."""
        as_ratio = is_ratio(self.analysis.model) and not self.given.keys() & {"marginal", "null"}
        return {"exponentiate": as_ratio, **self.given} | ({"at": None} if self.at_is_for_risks else {})

    def table(self, level: float) -> pd.DataFrame:
        return effect(self.analysis.estimates, level, **self.arguments)

    @property
    def is_ratio(self) -> bool:
        marginal = self.given.get("marginal")
        return bool(
            checked_scale(marginal, self.analysis.model).gives_ratios if marginal else self.arguments["exponentiate"]
        )

    @property
    def measure(self) -> str:
        model = self.analysis.model
        if marginal := self.given.get("marginal"):
            times = joined([f"{time:g}" for time in np.atleast_1d(self.given.get("at", ()))])
            by_time = f" of the risks by {model.formula.response[1].name} = {times}" if "at" in self.given else ""
            return f"marginal {marginal.replace('_', ' ')}{by_time}"
        return exponentiated_measure(model) if self.is_ratio else on_the_link(model)

    def meaning(self, of: Effect) -> str:
        """What is estimated for one intervention."""
        return of.describe(self.given.get("exposure"))

    def null_of(self, name: str) -> str:
        """For one intervention."""
        none = int(self.is_ratio)
        null = self.given.get("null", none)
        return f"{null.get(name, none) if isinstance(null, Mapping) else null:g}"

    @property
    def null(self) -> str:
        names = [each.name for each in self.analysis.model.effects]
        if isinstance(self.given.get("null"), Mapping):
            return joined([f"{self.null_of(name)} for {name}" for name in names])
        return self.null_of(names[0])

    @property
    def test(self) -> str:
        """What stands beside the interval."""
        if self.analysis.draws is not None:
            return f"the posterior probability that it is above {self.null}"
        if side := {"greater": "above", "less": "below"}.get(self.given.get("alternative", "")):
            return f"a one-sided p-value for the alternative that it is {side} {self.null}"
        return f"a two-sided p-value against {self.null}" if "null" in self.given else "a two-sided p-value"
