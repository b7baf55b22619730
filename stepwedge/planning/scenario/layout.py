"""A design and a formula become a trial with one row for each observed cluster-period."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray
from stepwedge.errors import StepwedgeError, listing, suggestion
from stepwedge.formula.aliasing import Root, find_aliased
from stepwedge.formula.effects import Effect, effects_of
from stepwedge.formula.factors import Categorical
from stepwedge.formula.language.grammar import check_limits
from stepwedge.formula.matrix import Matrix
from stepwedge.formula.survival import SURV
from stepwedge.formula.syntax import Bar, Formula, Term, parse
from stepwedge.planning.design.patterns import BATCH, RESERVED, Pattern
from stepwedge.planning.scenario.assumptions import LEVELS
from stepwedge.trial.columns import Labels
from stepwedge.trial.conditions import CONTROL, TREATED
from stepwedge.trial.rollout import Rollout
from stepwedge.trial.table import NoSuchColumnError, in_formula
from stepwedge.trial.time.calendar import Calendar
from stepwedge.trial.trial import Roles, Rows, Trial

MAX_COVARIANCES = 20_000_000  # clusters × periods²
_SOURCE = pd.DataFrame({"period": [1]})  # all that is asked of a trial's table here is the period's type
_ADDED_BY = LEVELS | {"date": "length", "when": "recruitment", "auxiliary": "auxiliary", "subcluster": "subclusters"}


def default_formula(pattern: Pattern, *, time: bool = True) -> str:
    by = [*pattern.columns, *(["period"] if pattern.observed.shape[1] > 1 else [])]
    times = [":".join(f"C({name})" for name in by)] if time and by else []
    return f"y ~ {' + '.join([*map(in_formula, pattern.names), *times])}"


def has_surv(text: str) -> bool:
    return text.partition("(")[0].strip() in SURV


def read_formula(text: Any, names: tuple[str, ...], added: tuple[str, ...] = ()) -> Formula:
    """The outcome may have any name, as there are no data yet. `added` are a simulated trial's further columns."""
    check_limits(text)
    left, tilde, right = text.partition("~")
    outcome = "cbind(y, 1 - y)" if left.strip().startswith("cbind(") else "Surv(y, y)" if has_surv(text) else "y"
    only = f"A planned trial has only cluster, period, individual and {listing((*added, *names), 20)}"
    try:
        formula = parse(f"{outcome} ~{right}" if tilde and left.strip() else text, (*RESERVED, *names, *added))
    except NoSuchColumnError as error:
        if argument := _ADDED_BY.get(error.name):
            raise StepwedgeError(
                f"Column {error.name!r} is not in the design. Leave it out, or use sw.simulate or sw.evaluate with "
                f"{argument}=."
            ) from None
        raise StepwedgeError(
            f"Column {error.name!r} is not in the design.{suggestion(error.name, (*RESERVED, *names))} {only}. "
            "Leave covariates out, and give the variances that remain after adjusting for them."
        ) from None
    if formula.offsets or {"y", "individual"} & set(formula.covariates) or "y" in formula.groups:
        raise StepwedgeError(f"{only}, with no offsets or effects of single people. Take those out of the formula.")
    return formula


def _uses(columns: tuple[str, ...], *terms: Term) -> bool:
    return any(name in columns for term in terms for factor in term for name in factor.variables)


def _innermost(bar: Bar, added: tuple[str, ...]) -> Bar:
    """A cluster is in one hospital, so hospital:cluster is the cluster; and so with a cluster's subclusters."""
    nested = (("hospital", "cluster"), ("cluster", "subcluster"))
    if not (needless := [above for above, below in nested if {above, below} <= set(bar.groups) & {"cluster", *added}]):
        return bar
    groups = tuple(name for name in bar.groups if name not in needless)
    return replace(bar, text=f"{bar.text.rpartition('|')[0]}|{':'.join(map(in_formula, groups))})", groups=groups)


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
    numbers: dict[str, Any] = {name: each[cluster].astype(float) for name, each in pattern.columns.items()}
    rows = Rows(np.arange(len(cluster)), cluster, period, exposure, {"cluster": cluster + 1.0} | numbers, people)
    roles = Roles("cluster", "period", pattern.names, "individual")
    named = {each.name: each for each in rollouts}
    return Trial(_SOURCE, roles, clusters, calendar, named, rows, rows, np.zeros(len(rows), bool))


@dataclass(frozen=True, eq=False)
class Layout:
    """The fixed part of a plan. Its `formula` lacks any term in a column that only a simulated trial has."""

    pattern: Pattern
    text: str
    formula: Formula
    fixed: Matrix
    written: tuple[Bar, ...] = ()  # every random term of the text

    @classmethod
    def of(cls, pattern: Pattern, text: Any, added: tuple[str, ...] = ()) -> "Layout":
        clusters, periods = pattern.observed.shape
        if clusters * periods**2 > MAX_COVARIANCES:
            raise StepwedgeError(
                f"{clusters:,} clusters × {periods:,} periods² is over the limit of {MAX_COVARIANCES:,}. "
                "Use fewer, longer periods."
            )
        text = default_formula(pattern) if text is None else text
        formula = read_formula(text, pattern.names, (*added, *pattern.columns))
        if odd := [bar for bar in formula.bars if not pattern.columns.keys().isdisjoint(bar.groups)]:
            raise StepwedgeError(
                f"A plan's batches have fixed effects. Replace {odd[0].text} with C({BATCH}):C(period)."
            )
        written = tuple(_innermost(bar, added) for bar in formula.bars)
        terms = tuple(term for term in formula.terms if not _uses(added, term))
        bars = tuple(bar for bar in written if not (set(added) & set(bar.groups) or _uses(added, *bar.terms)))
        formula = replace(formula, terms=terms, bars=bars)
        return cls(pattern, text, formula, Matrix.of(terms, cell_trial(pattern)), written)

    @property
    def trial(self) -> Trial:
        return self.fixed.trial

    @property
    def has_time_by_batch(self) -> bool:
        """Whether some term crosses the period with the batch as a category, and with no intervention."""
        return any(
            term.variables == {BATCH, "period"}
            and BATCH in self.pattern.columns
            and any(
                isinstance(factor, Categorical) and BATCH in factor.expression.variables for factor, _ in term.factors
            )
            for term in self.fixed.terms
        )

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
