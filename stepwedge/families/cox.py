"""Time to an event, under proportional hazards (Cox 1972)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from stepwedge.errors import one_of
from stepwedge.families.family import Family
from stepwedge.families.links import Link, Log

TIES = {"efron": "Efron", "breslow": "Breslow"}


class LogHazard(Log):
    """The log of a person's cumulative hazard at their event is −η plus an extreme-value variable."""

    latent_variance, latent_name = np.pi**2 / 6, "extreme-value"
    is_collapsible = False


@dataclass(frozen=True)
class Cox(Family):
    """It has no likelihood for one row, so only the engines in `engines/cox/` take it."""

    ties: str = "efron"

    name, title, outcome = "cox", "Cox", "a time-to-event"
    effect_names: ClassVar[Mapping[Link, str]] = {LogHazard(): "hazard ratio"}
    mean_range = (0.0, np.inf)
    written_with = "Surv"
    has_scale = False
    is_survival = True

    def with_ties(self, ties: Any) -> "Cox":
        return replace(self, ties=one_of("ties", ties, TIES))

    @property
    def description(self) -> str:
        return f"{TIES[self.ties]}'s method for ties"
