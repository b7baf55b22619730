"""A design and a formula become a trial with one row for each observed cluster-period."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray
from stepwedge.errors import StepwedgeError, listing, suggestion
from stepwedge.formula.aliasing import Root, find_aliased
from stepwedge.formula.effects import Effect, effects_of
from stepwedge.formula.language.grammar import check_limits
from stepwedge.formula.matrix import Matrix
from stepwedge.formula.syntax import Formula, parse
from stepwedge.planning.design.patterns import RESERVED, Pattern
from stepwedge.trial.columns import Labels
from stepwedge.trial.conditions import CONTROL, TREATED
from stepwedge.trial.rollout import Rollout
from stepwedge.trial.table import NoSuchColumnError, in_formula
from stepwedge.trial.time.calendar import Calendar
from stepwedge.trial.trial import Roles, Rows, Trial

MAX_COVARIANCES = 20_000_000  # clusters × periods²
_SOURCE = pd.DataFrame({"period": [1]})  # all that is asked of a trial's table here is the period's type


def default_formula(names: tuple[str, ...], *, time: bool = True) -> str:
    return f"y ~ {' + '.join(map(in_formula, names))}{' + C(period)' if time else ''}"


def read_formula(text: Any, names: tuple[str, ...]) -> Formula:
    """The outcome may have any name, as there are no data yet."""
    check_limits(text)
    left, tilde, right = text.partition("~")
    outcome = "cbind(y, 1 - y)" if left.strip().startswith("cbind(") else "y"
    only = f"A planned trial has only cluster, period, individual and {listing(names)}"
    try:
        formula = parse(f"{outcome} ~{right}" if tilde and left.strip() else text, (*RESERVED, *names))
    except NoSuchColumnError as error:
        raise StepwedgeError(
            f"Column {error.name!r} is not in the design.{suggestion(error.name, (*RESERVED, *names))} {only}. "
            "Leave covariates out, and give the variances that remain after adjusting for them."
        ) from None
    if formula.offsets or {"y", "individual"} & set(formula.covariates) or "y" in formula.groups:
        raise StepwedgeError(f"{only}, with no offsets or effects of single people. Take those out of the formula.")
    return formula


def cell_trial(pattern: Pattern) -> Trial:
    """One person stands for each cluster's cohort."""
    count, length = pattern.observed.shape
    clusters, periods = tuple(range(1, count + 1)), tuple(range(1, length + 1))
    calendar = Calendar(periods, tuple(map(str, periods)), np.arange(length), np.arange(length) + 1.0, False, "", None)
    rollouts = [
        Rollout.of(name, clusters, calendar, np.arange(treated.size), np.where(treated, TREATED, CONTROL).ravel())
        for name, treated in zip(pattern.names, pattern.treated)
    ]
    if len(rollouts) > 1:
        rollouts = [each.replaced_by([other for other in rollouts if other is not each]) for each in rollouts]
    cluster, period = np.nonzero(pattern.observed)
    exposure = {each.name: (each.exposure * each.treated)[pattern.observed] for each in rollouts}
    for name, times in exposure.items():
        if times.all() or not times.any():
            raise StepwedgeError(
                f"{name!r} is {'in place' if times.any() else 'absent'} in every cell that is observed, so the design "
                "has nothing to compare."
            )
    people = {"individual": Labels(cluster, clusters)}
    rows = Rows(np.arange(len(cluster)), cluster, period, exposure, {"cluster": cluster + 1.0}, people)
    roles = Roles("cluster", "period", pattern.names, "individual")
    named = {each.name: each for each in rollouts}
    return Trial(_SOURCE, roles, clusters, calendar, named, rows, rows, np.zeros(len(rows), bool))


@dataclass(frozen=True, eq=False)
class Layout:
    """The fixed part of a plan."""

    pattern: Pattern
    text: str
    formula: Formula
    fixed: Matrix

    @classmethod
    def of(cls, pattern: Pattern, text: Any) -> "Layout":
        clusters, periods = pattern.observed.shape
        if clusters * periods**2 > MAX_COVARIANCES:
            raise StepwedgeError(
                f"{clusters:,} clusters × {periods:,} periods² is over the limit of {MAX_COVARIANCES:,}. "
                "Use fewer, longer periods."
            )
        text = default_formula(pattern.names, time=periods > 1) if text is None else text
        formula = read_formula(text, pattern.names)
        return cls(pattern, text, formula, Matrix.of(formula.terms, cell_trial(pattern)))

    @property
    def trial(self) -> Trial:
        return self.fixed.trial

    @cached_property
    def effects(self) -> list[Effect]:
        return effects_of(self.fixed, np.ones(len(self.trial.rows)))

    @cached_property
    def columns(self) -> FloatArray:
        """The model matrix, with a row for each observed cell."""
        return self.fixed.build(self.trial.rows).piece()

    def basis(self) -> FloatArray:
        """From well-conditioned coefficients to the formula's own. Refuses an effect that the design confounds."""
        root = Root.of(self.fixed.build(self.trial.rows), np.zeros(len(self.trial.rows)))
        kept = ~find_aliased(self.fixed, root)[0]
        return np.eye(len(kept))[:, kept] @ root.basis(kept)

    def grid(self, values: FloatArray) -> FloatArray:
        """The rows' values as clusters × periods, with zero where unobserved."""
        grid = np.zeros((*self.pattern.observed.shape, *values.shape[1:]))
        grid[self.pattern.observed] = values
        return grid
