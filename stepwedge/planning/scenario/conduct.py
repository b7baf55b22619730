"""How a simulated trial is run, beyond what a power calculation knows: hospitals, clinicians, dates and losses.

`Conduct.of` takes its share of the assumptions, and leaves those that a `Scenario` reads.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stepwedge._arrays import IntArray
from stepwedge.covariance.models import Effects, bar_of
from stepwedge.errors import StepwedgeError, is_number, one_of, whole_number
from stepwedge.formula.syntax import Bar
from stepwedge.planning.design.allocation import by_cluster
from stepwedge.planning.design.patterns import Pattern
from stepwedge.planning.scenario.assumptions import DRIFT, LEVELS, Assumptions, between
from stepwedge.planning.scenario.layout import Layout
from stepwedge.planning.scenario.losses import Losses
from stepwedge.planning.scenario.subclusters import Subclusters
from stepwedge.planning.scenario.timetable import Timetable
from stepwedge.results.fit import Fit
from stepwedge.trial.table import fold

MAX_CLINICIANS = 1_000_000


@dataclass(frozen=True, eq=False)
class Conduct:
    variances: dict[str, float]  # of the hospital and the clinician, on the link's scale
    hospital: IntArray  # of each cluster, from 0
    hospital_names: list[Any]  # none if there are no hospitals
    clinicians: int
    is_continuous: bool  # whether the decaying cluster effect runs in continuous time
    timetable: Timetable | None
    losses: Losses
    subclusters: Subclusters

    @classmethod
    def of(cls, pattern: Pattern, given: Assumptions) -> tuple["Conduct", Assumptions]:
        variances, given = _level_variances(pattern, given)
        hospital, names = _hospitals(pattern, given.hospitals)
        clinicians = 0 if given.clinicians is None else _clinicians(given.clinicians, max(len(names), 1))
        is_continuous, given = read_recruitment(pattern, given)
        timetable = Timetable.of(pattern, given.length, given.origin)
        losses, subclusters = Losses.of(pattern, given), Subclusters.of(given, pattern.names)[0]
        conduct = cls(variances, hospital, names, clinicians, is_continuous, timetable, losses, subclusters)
        if clash := [name for name in pattern.names if fold(name) in conduct.columns]:
            raise StepwedgeError(f"The simulated trial has a column {clash[0]!r} already. Rename that intervention.")
        return conduct, given

    @property
    def columns(self) -> tuple[str, ...]:
        """Those that it adds to the table."""
        dates = ["date", *self.timetable.starts] if self.timetable else []
        auxiliary = [] if self.losses.auxiliary is None else ["auxiliary"]
        levels = [*self.variances, *(["subcluster"] if self.subclusters.variances else [])]
        return *levels, *dates, *(["when"] if self.is_continuous else []), *auxiliary

    @property
    def terms(self) -> dict[str, str]:
        """The random term that fits each of its variances."""
        return (
            {name: f"(1|{name})" for name in self.variances}
            | self.subclusters.terms
            | ({DRIFT: "ou(when|cluster)"} if self.is_continuous else {})
        )

    def planned(self, layout: Layout) -> Layout:
        """The layout as a scenario takes it. A formula with random terms must have those of this conduct."""
        if not layout.written:
            return layout
        found = [self._component(bar) for bar in layout.written]
        if odd := [bar for bar, name in zip(layout.written, found) if not name and bar not in layout.formula.bars]:
            raise StepwedgeError(
                f"Cannot simulate {odd[0].text}. Beyond a cluster's own terms, a simulation has (1|hospital), "
                "(1|clinician), (1|subcluster), (1|subcluster:period) and, "
                "with recruitment='continuous', ou(when|cluster)."
            )
        if lacking := [text for name, text in self.terms.items() if name not in found]:
            raise StepwedgeError(
                f"The formula's random terms lack {lacking[0]}, and would ignore its variance. Add it, or leave the "
                "random terms out of the formula."
            )
        decaying = [bar_of(Effects.DECAY, layout.trial.roles)] if self.is_continuous else []
        return replace(layout, formula=replace(layout.formula, bars=(*layout.formula.bars, *decaying)))

    def _component(self, bar: Bar) -> str | None:
        """Which of this conduct's variances a random term has, if any."""
        if bar.kind in ("|", "||") and bar.terms == ((),) and len(bar.groups) == 1 and bar.groups[0] in self.variances:
            return bar.groups[0]
        of_subclusters = {("subcluster",): "subcluster", ("period", "subcluster"): "subcluster_period"}
        name = of_subclusters.get(tuple(sorted(bar.groups)))
        if bar.kind in ("|", "||") and bar.terms == ((),) and name in self.subclusters.variances:
            return name
        times = [factor.column for term in bar.terms for factor in term]
        is_drift = bar.kind == "ou" and bar.groups == ("cluster",) and times in (["when"], ["date"])
        return DRIFT if is_drift and self.is_continuous else None


def _level_variances(pattern: Pattern, given: Assumptions) -> tuple[dict[str, float], Assumptions]:
    """An intervention that is called `hospital` keeps that variance, which is its random slope's."""
    every = given.variances if isinstance(given.variances, Mapping) else {}
    found = {name: every[name] for name in LEVELS if name in every and name not in pattern.names}
    for name, argument in LEVELS.items():
        if name in found and not given.given(argument):
            raise StepwedgeError(f"variances= has one for {name!r}. Pass {argument}=..., how many there are.")
        if given.given(argument) and name not in found:
            raise StepwedgeError(
                f"{argument}= needs their variance. In place of any sd=, correlations or fit, pass variances= with "
                f"{name!r}, 'cluster' and, for a Gaussian outcome, 'residual'."
            )
    if not found:
        return {}, given
    if odd := [name for name, value in found.items() if not is_number(value) or not 0 <= value < np.inf]:
        raise StepwedgeError(f"variances= must have a number, 0 or more, for {odd[0]!r}.")
    others = {name: value for name, value in every.items() if name not in found}
    return {name: float(value) for name, value in found.items()}, replace(given, variances=others)


def _hospitals(pattern: Pattern, hospitals: Any) -> tuple[IntArray, list[Any]]:
    """Given a number, clusters are dealt out a sequence at a time, as by a randomisation within hospitals."""
    count = len(pattern.observed)
    if hospitals is None:
        return np.zeros(count, int), []
    if np.iterable(hospitals) and not isinstance(hospitals, str):
        labels, codes = by_cluster("hospitals", hospitals, pattern)
        return codes, [labels[first] for first in np.unique(codes, return_index=True)[1]]
    number = whole_number("hospitals", hospitals, 1)
    between("hospitals", number, 1, count)
    return np.argsort(np.argsort(pattern.sequences, kind="stable")) % number, list(range(1, number + 1))


def _clinicians(clinicians: Any, hospitals: int) -> int:
    number = whole_number("clinicians", clinicians, 1)
    if number < hospitals:
        raise StepwedgeError(
            f"clinicians={number} is for the whole trial, and each of {hospitals} hospitals needs one."
        )
    return int(between("clinicians", number, 1, MAX_CLINICIANS))


def read_recruitment(pattern: Pattern, given: Assumptions) -> tuple[bool, Assumptions]:
    """A drift is a decay between periods that runs in continuous time, so a scenario is given it as one."""
    if given.recruitment is not None:
        one_of("recruitment", given.recruitment, ("continuous",))
        if isinstance(given.variances, Fit):
            raise StepwedgeError("recruitment= cannot borrow a fit. Give its figures as variances=, with 'decay'.")
    variances = dict(given.variances) if isinstance(given.variances, Mapping) else {}
    if DRIFT not in variances or DRIFT in pattern.names:
        return given.recruitment is not None, given
    if "cluster_period" in variances:
        raise StepwedgeError(f"variances= may have {DRIFT!r} or 'cluster_period', not both. Remove one.")
    if "decay" not in variances:
        raise StepwedgeError(
            f"variances= has {DRIFT!r}. Add 'decay' to it, in place of any decay=: the share of its correlation kept "
            "each period."
        )
    variances["cluster_period"] = between(f"variances[{DRIFT!r}]", variances.pop(DRIFT), 0, 1e100)
    return True, replace(given, variances=variances, recruitment="continuous")
