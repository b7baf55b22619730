"""A formula applied to a trial: all that an engine needs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray, IntArray
from stepwedge.covariance.crossing import notes_on_levels
from stepwedge.covariance.grouping import Grouping
from stepwedge.covariance.terms import BuiltEffects, RandomEffects
from stepwedge.engines.coefficients import Coefficients
from stepwedge.errors import StepwedgeError, warn
from stepwedge.families.family import Family
from stepwedge.formula.aliasing import Root, find_aliased
from stepwedge.formula.effects import Effect, effects_of
from stepwedge.formula.matrix import Built, CodedTerm, Matrix
from stepwedge.formula.response import Response, read_response
from stepwedge.formula.slips import slips_in
from stepwedge.formula.syntax import Formula
from stepwedge.trial.table import in_formula
from stepwedge.trial.trial import Rows, Trial

_NOT_AT_LIMIT = 1e-6  # along `limit` a separated row moves by 1 or more, and any other by rounding


@dataclass(frozen=True)
class Sample:
    """Rows ready to be summarised. `order` lists those that count, by cluster, and then by person and period."""

    trial: Trial
    rows: Rows
    order: IntArray
    person: IntArray | None
    fixed: Built
    basis: FloatArray
    random: BuiltEffects
    response: Response

    @property
    def n_clusters(self) -> int:
        return len(self.trial.clusters)

    def x(self, which: IntArray) -> FloatArray:
        return (self.basis.T @ self.fixed.piece(which).T).T


@dataclass(frozen=True)
class Model:
    """Engines estimate coefficients in an orthogonal basis; `basis @ those` are the formula's own.

    β may end with extra coefficients that have no column in X, and for which `basis` has columns of zeros.
    """

    trial: Trial
    formula: Formula
    family: Family
    fixed: Matrix
    random: RandomEffects
    cohort: bool
    response: Response
    built: Built
    basis: FloatArray
    least_squares: tuple[
        FloatArray, float
    ]  # coefficients and residual standard deviation, which centre and scale the outcome
    notes: tuple[str, ...]
    # Where some rows are fitted perfectly only in the limit, such as a period with no events:
    limit: FloatArray | None = None  # the direction in which the coefficients run off
    unidentified: FloatArray | None = None  # the directions that the other rows say nothing about
    at_limit: BoolArray | None = None
    named: Coefficients | None = None  # where they are not the formula's columns

    @property
    def coefficients(self) -> Coefficients:
        return self.named or Coefficients.of_columns(self.fixed.names)

    def with_coefficients(self, named: Coefficients) -> "Model":
        """β gains an entry for each column that the contrasts have beyond the formula's."""
        extra = named.contrasts.shape[1] - len(self.basis)
        return replace(self, basis=np.pad(self.basis, [(0, 0), (0, extra)]), named=named)

    def on_beta(self, contrasts: FloatArray) -> FloatArray:
        """Contrasts of the formula's coefficients, which may go on to all the extra ones, as contrasts of β."""
        own, extra = np.hsplit(contrasts, [len(self.basis)])
        return own @ self.basis + np.pad(extra, [(0, 0), (self.basis.shape[1] - extra.shape[1], 0)])

    @property
    def shown_rows(self) -> FloatArray:
        """The coefficients that tables show, as contrasts of β."""
        return self.on_beta(self.coefficients.shown.contrasts)

    @cached_property
    def effects(self) -> list[Effect]:
        """One for each intervention in the formula. It refuses a formula that has none."""
        return effects_of(self.fixed, self.response.people)

    @cached_property
    def sample(self) -> Sample:
        rows, keep = self.trial.rows, None if self.at_limit is None else ~self.at_limit
        return self._sample(rows, keep, self.built, self.response, rows)

    def sample_of(self, rows: Rows, keep: BoolArray, response: Response, random_rows: Rows) -> Sample:
        """The model on other rows, such as the same people under another allocation."""
        built = self.fixed.build(rows)
        if self.limit is not None:
            keep = keep & (np.abs(built.times(self.limit)) < _NOT_AT_LIMIT)
        return self._sample(rows, keep, built, response, random_rows)

    def _sample(self, rows: Rows, keep: BoolArray | None, built: Built, response: Response, random: Rows) -> Sample:
        person = Grouping(self.trial, columns=(str(self.trial.roles.individual),)).keys(rows) if self.cohort else None
        key = rows.cluster if person is None else person * len(self.trial.calendar.labels) + rows.period
        order = np.argsort(key.astype(np.min_scalar_type(key.max())), kind="stable")
        order = order if keep is None else order[keep[order]]
        return Sample(self.trial, rows, order, person, built, self.basis, self.random.build(random), response)

    def linear_predictor(self, beta: FloatArray, rows: Rows, offset: FloatArray | None = None) -> FloatArray:
        """The fixed part, with the trial's own offset unless another is given. It is infinite for rows at a limit."""
        built = self.fixed.build(rows)
        linear = built.times(self.basis @ beta) + (self.response.offset if offset is None else offset)
        if self.limit is None:
            return linear
        drift = built.times(self.limit)
        return np.where(np.abs(drift) < _NOT_AT_LIMIT, linear, np.copysign(np.inf, drift))

    @property
    def n_observations(self) -> float:
        """N in the small-sample corrections."""
        trials = self.response.trials
        return float((trials if self.at_limit is None else trials[~self.at_limit]).sum())


def build_model(
    trial: Trial,
    formula: Formula,
    family: Family,
    random: RandomEffects,
    *,
    cohort: bool,
    admit: Callable[[Model], None],
) -> Model:
    """Evaluate the formula, drop aliased covariates, and refuse what no engine could fit.

    `admit` refuses a model that is too large. It is asked before any algebra, so the model has no basis yet.
    """
    response = read_response(formula, trial, trial.rows, family)
    varies_otherwise = family.is_survival or (formula.offsets and response.mean[0])
    if response.mean.min() == response.mean.max() and not varies_otherwise:
        raise StepwedgeError(f"The outcome {response.name!r} is constant, so there is nothing to analyse.")
    if cohort and trial.roles.size and response.people.max() > 1:
        raise StepwedgeError("A cohort model needs each person's own rows, not means or totals.")
    fixed = Matrix.of(formula.terms, trial)
    if not fixed.names:
        raise StepwedgeError("The formula has no fixed effects. Try 'y ~ treatment + C(period)'.")
    built = fixed.build(trial.rows)
    admit(Model(trial, formula, family, fixed, random, cohort, response, built, np.eye(0), (np.zeros(0), 0.0), ()))
    y = family.link.linear(response.mean) if family.dispersion_is_scale else response.mean
    root = Root.of(built, y - response.offset if formula.offsets else y)
    slips = list(map(warn, slips_in(formula, fixed, response, family)))
    aliased, notes = find_aliased(fixed, root)
    notes = slips + notes + notes_on_levels(random)
    if aliased.all():
        raise StepwedgeError("Every fixed effect in the formula is zero in these data.")
    fixed = fixed.without(aliased)
    least_squares = root.least_squares(~aliased)
    if (family.is_normal or family.dispersion_is_scale) and not least_squares[1]:
        raise StepwedgeError(
            f"The fixed effects fit {response.name!r} exactly, which leaves no variance to estimate. "
            "Check that there are more rows than coefficients, and that no covariate was made from the outcome."
        )
    if not fixed.where(lambda term: _is_time(term, fixed)).any() and len(trial.periods) > 1:
        period = in_formula(trial.roles.period)
        term = f"ns({period}, df=4)" if trial.calendar.is_daily else f"C({period})"
        kind, share = ("fixed term", "part of any") if random.has_time_effects else ("term", "any")
        notes.append(
            warn(
                f"The formula has no {kind} in {trial.roles.period!r}, so {share} trend over time will be taken for an "
                f"effect of the intervention. Add {term}, unless another term adjusts for time."
            )
        )
    built, basis = replace(built, kept=fixed.kept), root.basis(~aliased)
    return Model(trial, formula, family, fixed, random, cohort, response, built, basis, least_squares, tuple(notes))


def _is_time(term: CodedTerm, fixed: Matrix) -> bool:
    return fixed.is_time(term) and term.variables.isdisjoint(fixed.trial.roles.treatments)
