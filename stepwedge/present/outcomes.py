"""A row for each outcome: what was observed under each condition, the absolute and relative effects, and the ICCs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from stepwedge import limits
from stepwedge.analysis import Analysis
from stepwedge.errors import StepwedgeError, collected_warnings
from stepwedge.estimands.measures import is_ratio
from stepwedge.estimands.risks import latest_time
from stepwedge.families.links import IDENTITY, LOG
from stepwedge.formula.logarithms import log_unit
from stepwedge.inference.icc.table import USUAL_SCALE, usual_scale
from stepwedge.present import wording
from stepwedge.present.estimand import Estimand
from stepwedge.present.tally import Tally, combinations

ARMS = ("control", "treated")
_ENDS = {"": "estimate", "_low": "conf_low", "_high": "conf_high"}
_ICCS = ("within_period", "between_period", "cac")


def is_binary(analysis: Analysis) -> bool:
    """Whether its mean is a risk. So is a count of 0 or 1 for each person, unless it is over a time at risk."""
    family, response = analysis.family, analysis.model.response
    if family.is_survival or family.is_ordinal or (family.is_count and analysis.model.formula.offsets):
        return False
    return bool(family.is_binary or np.isin(response.mean, (0, 1)).all())


def has_ratio(analysis: Analysis) -> bool:
    """Whether its exponentiated effect is a ratio, of geometric means if of nothing else."""
    model = analysis.model
    return is_ratio(model) or bool(model.family.is_normal and log_unit(model.formula.response[0].tree))


def arms(analysis: Analysis, name: str, combination: Any) -> Any:
    """0 under no intervention, 1 under this one, with or without others, and 2 for the rest."""
    bit = list(analysis.trial.rollouts).index(name)
    return np.where(combination == 0, 0, np.where(combination >> bit & 1, 1, 2))


@dataclass(frozen=True)
class Outcome:
    """`estimand` is the effect that is tested. The absolute and the relative effect may be that same one."""

    name: str
    estimand: Estimand
    level: float

    def __post_init__(self) -> None:
        if np.size(self.estimand.given.get("at", 0)) != 1:
            raise StepwedgeError(f"The table has one row for {self.name!r}, so give at= one time.")
        if self.analysis.family.is_ordinal and "marginal" in self.estimand.given:
            raise StepwedgeError(
                f"{self.name!r} is ordinal, and has a marginal effect for each category, which one row cannot hold. "
                "Leave out its marginal=, or give that by outcome."
            )

    @property
    def analysis(self) -> Analysis:
        return self.estimand.analysis

    @cached_property
    def tally(self) -> Tally:
        tally = Tally.of_analysis(self.analysis)
        return (
            replace(tally, kind="proportion", cells=tally.cells.assign(at_risk=tally.cells.n))
            if self.is_binary
            else tally
        )

    @property
    def is_binary(self) -> bool:
        return is_binary(self.analysis)

    @property
    def absolute(self) -> Estimand | None:
        """An ordinal outcome has one for each category, and so none here."""
        family, times = self.analysis.family, self.analysis.model.response.follow_up
        if family.is_ordinal:
            return None
        at = {"at": self.estimand.given.get("at", latest_time(times))} if times else {}
        is_own = family.link == IDENTITY and self.estimand.given.get("marginal") != "difference"
        return self._estimand() if is_own else self._estimand(marginal="difference", **at)

    @property
    def relative(self) -> Estimand | None:
        """A ratio of risks, rates, hazards or means; for an ordinal outcome, the model's own if that is a ratio."""
        model, family = self.analysis.model, self.analysis.family
        if family.link == LOG or not family.has_mean or family.is_survival:
            return self._estimand() if is_ratio(model) else None
        if family.is_normal and has_ratio(self.analysis):
            return self._estimand(exponentiate=True)
        is_asked = self.estimand.given.get("marginal") == "ratio"
        return self._estimand(marginal="ratio") if self.is_binary or family.is_count or is_asked else None

    def _estimand(self, **given: Any) -> Estimand:
        return Estimand(self.analysis, {**self.estimand.only("exposure").given, **given})

    def measure(self, estimand: Estimand) -> str:
        """With the word for a risk where it is one."""
        marginal = estimand.given.get("marginal")
        if marginal in ("difference", "ratio") and not self.analysis.family.is_survival:
            words = "difference in means" if marginal == "difference" else "ratio of means"
            return f"marginal risk {marginal}" if self.is_binary else f"marginal {words}"
        return estimand.measure

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each intervention. What cannot be computed is empty, and `note` says why."""
        notes = [] if self.analysis.converged else [f"{wording.failure(self.analysis)}."]

        def attempted(what: str, make: Callable[[], dict[str, Any]]) -> dict[str, Any]:
            try:
                return make()
            except StepwedgeError as reason:
                notes.append(f"{what} could not be computed. {reason}")
                return {}

        with collected_warnings() as said:
            table = self._tested.drop(columns="time", errors="ignore")
            columns: dict[str, Any] = dict(pd.DataFrame([dict(self._observed(term)) for term in table.term]).items())
            for kind, estimand in (("absolute", self.absolute), ("relative", self.relative)):
                columns |= {f"{kind}_measure": self.measure(estimand) if estimand else ""}
                columns |= {kind + end: np.nan for end in _ENDS}
                if estimand:
                    columns |= attempted(f"The {kind} effect", lambda: self._ends(kind, estimand))  # noqa: B023
            columns |= {"icc_scale": ""} | {name + end: np.nan for name in _ICCS for end in _ENDS}
            columns |= attempted("The ICCs", self._iccs)
        table.insert(0, "outcome", self.name)
        table.insert(2, "measure", self.measure(self.estimand))
        table.attrs = {}
        return table.assign(**columns, note=" ".join(dict.fromkeys([*notes, *said])))

    @cached_property
    def _tested(self) -> pd.DataFrame:
        return self.estimand.table(self.level)

    def _ends(self, kind: str, estimand: Estimand) -> dict[str, Any]:
        table = self._tested if estimand.arguments == self.estimand.arguments else estimand.table(self.level)
        return {kind + end: table[column].to_numpy() for end, column in _ENDS.items()}

    def _observed(self, name: str) -> Iterator[tuple[str, float]]:
        tally, is_ordinal = self.tally, self.analysis.family.is_ordinal
        found = np.union1d(0, combinations(tally.trial))[tally.cells.condition]
        cells = tally.cells.assign(condition=arms(self.analysis, name, found))
        sums = replace(tally, cells=cells).by("condition").set_index("condition").reindex([0, 1])
        has_events = tally.kind != "mean" and not is_ordinal
        for arm, row in zip(ARMS, sums.itertuples()):
            yield f"n_{arm}", 0 if np.isnan(row.n) else int(row.n)
            yield f"events_{arm}", row.total if has_events else np.nan
            yield f"time_at_risk_{arm}", row.at_risk if tally.kind == "rate" else np.nan
            yield f"mean_{arm}", np.nan if is_ordinal else row.mean
            yield f"sd_{arm}", row.sd if tally.kind == "mean" else np.nan

    @cached_property
    def iccs(self) -> pd.DataFrame:
        with limits.as_extra():
            return self.analysis.estimates.iccs(USUAL_SCALE, self.level).set_index("term")

    def _iccs(self) -> dict[str, Any]:
        solution = self.analysis.solution
        if not len(solution.theta):
            return {}
        table = self.iccs
        scale = "Kendall's tau" if self.analysis.family.is_survival else usual_scale(solution)
        shown = [name for name in _ICCS if name in table.index]
        found = {name + end: table.at[name, column] for name in shown for end, column in _ENDS.items()}
        return found | {"icc_scale": scale} if found else {}
