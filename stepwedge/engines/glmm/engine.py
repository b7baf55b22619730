"""Fit a generalised linear mixed model."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stepwedge._arrays import FloatArray, transposed
from stepwedge.covariance.identification import Changes, check_people, check_variances
from stepwedge.covariance.models import MODELS
from stepwedge.covariance.terms import RandomEffects
from stepwedge.engines.engine import Engine, Offers
from stepwedge.engines.glm import fit_independent, out_of_range
from stepwedge.engines.glmm.condensing import Condensed
from stepwedge.engines.glmm.laplace import LEAST_START, Laplace
from stepwedge.engines.linked.identification import changes_of
from stepwedge.engines.linked.laplace import LinkedLaplace
from stepwedge.engines.linked.layout import Layout
from stepwedge.engines.model import Model
from stepwedge.engines.optimiser import (
    FORWARD_STEP,
    ROUGHLY,
    Minima,
    Objective,
    hessians,
    inverse_curvature,
    minimise,
    refine,
)
from stepwedge.engines.ordinal.independent import without_separation
from stepwedge.engines.panel import Panel
from stepwedge.engines.separation import may_be_separated, prepared
from stepwedge.engines.sizes import admit_laplace
from stepwedge.engines.solution import Parameters, Profile, Record, Solution, Start
from stepwedge.errors import StepwedgeError
from stepwedge.families.family import Family
from stepwedge.formula.syntax import Formula
from stepwedge.trial.trial import Trial

_SCANNED_SDS = (0.02, 0.1, 0.4, 1.5)  # in log odds or log rates: from negligible to beyond any trial's
_MANY_ROWS, _NODES = 4_000, (7, 12, 20)  # from so many rows, each set of them is condensed to so many nodes in turn
_NODES_ERROR = 1e-6  # in log-likelihood, over the whole trial
_FIRST_DISPERSION = 0.25
_TOLERANCE = 1e-12  # in deviance; the modes' own error leaves no finer one


@dataclass(frozen=True)
class LaplaceEngine(Engine):
    reml: bool = True  # taken and unused: there is no restricted likelihood here, so either value means ML

    method = "mixed"
    offers = Offers.LIKELIHOOD | Offers.RANDOM_EFFECTS

    @classmethod
    def takes(cls, family: Family) -> bool:
        return not family.is_survival and not family.is_normal

    @property
    def criterion(self) -> str:
        return "ML"

    def kind_of_model(self, family: Family) -> str:
        if family.is_ordinal:
            return f"mixed model ({family.description})"
        return f"generalised linear mixed model ({family.description})"

    def fitted_by(self) -> str:
        return "maximum likelihood with the Laplace approximation"

    def check(self, family: Family, model: str | None, *, has_sizes: bool) -> None:
        if model and MODELS[model].people_decay:
            raise StepwedgeError(
                f"Proportional decay has no mixed-model form for family={family.name!r}. Use method='gee'."
            )
        if has_sizes and family.dispersion_is_scale:
            raise StepwedgeError(
                f"A {family.title} mixed model needs each person's own row. For means with size=, use method='gee'."
            )
        self.wants_statsmodels(f"a mixed model for family={family.name!r}")

    def admit(self, model: Model) -> None:
        admit_laplace(model, min(_nodes_to_try(model), default=0))

    def build(self, trial: Trial, formula: Formula, family: Family, random: RandomEffects) -> Model:
        if random.person:
            check_people(trial, one_row_a_period=False)
        return super().build(trial, formula, family, random)

    def solve(self, trial: Trial, formula: Formula, family: Family, random: RandomEffects) -> Solution:
        return _solve(self.build(trial, formula, family, random), None)

    def solve_near(
        self, trial: Trial, formula: Formula, family: Family, random: RandomEffects, near: Solution
    ) -> Solution:
        return _solve(self.build(trial, formula, family, random), near)


def _typical_mean(model: Model) -> FloatArray:
    return np.array(0.5) if model.family.is_ordinal else model.response.overall


def _estimator(model: Model, nodes: int = 0) -> Laplace:
    level = float(model.family.link.linear(_typical_mean(model)))
    kind, n_categories = LinkedLaplace if model.random.is_linked else Laplace, len(model.response.categories)
    return kind(model.random.covariance, model.family, model.basis.shape[1], level, n_categories, nodes=nodes)


def _prepared(model: Model) -> tuple[Model, Laplace, Panel, FloatArray]:
    if not model.family.is_ordinal:
        return prepared(model, _estimator)
    model, units, independent = without_separation(model)
    return model, _estimator(model), units, independent.parameters.beta[0]


def _check_identified(model: Model, units: Panel) -> None:
    rows, covariance = units.batch(None), model.random.covariance
    if not (is_column := model.basis.any(axis=0)).all():  # thresholds have no columns
        rows = replace(rows, x=rows.x[..., is_column])
    if model.random.is_linked:
        x, trials = rows.x[rows.is_row], rows.trials[rows.is_row]
        sums = trials[:, None] * x
        changes = changes_of(Layout.of(covariance, rows.z[rows.is_row]), trials, sums, x.T @ sums)
    else:
        columns = np.concatenate([rows.z[0], rows.x[0]], axis=-1)
        changes = Changes.of(covariance, transposed(columns) @ (rows.trials[0, ..., None] * columns))
    # A family with no scale to spare, such as a single yes or no, is as if it had a residual; as is one that
    # estimates its scale.
    n_rows = None if model.family.has_scale and not model.family.dispersion_is_scale else int(rows.trials.sum())
    check_variances(covariance, changes, n_rows, model.trial)


def identified(model: Model) -> tuple[Laplace, Panel]:
    """The estimator and its units, with any separated rows left in."""
    units = (estimator := _estimator(model)).summarise(model.sample)
    _check_identified(model, units)
    return estimator, units


def link_unit(model: Model) -> float:
    """One unit of the family's usual link, in units of this one."""
    family, mean = model.family, _typical_mean(model)
    return float(family.usual().link.slope(mean) / family.link.slope(mean))


def _start(
    model: Model, estimator: Laplace, objective: Objective, search: Callable[..., Minima], beta: FloatArray
) -> FloatArray:
    """The best of a coarse scan and, where there is an autocorrelation, of both ends of its range."""
    covariance = estimator.covariance
    thetas = [covariance.start(link_unit(model) * sd) for sd in _SCANNED_SDS]
    scan = np.array([estimator.point(Parameters.of(beta, theta, dispersion=_FIRST_DISPERSION)) for theta in thetas])
    starts = scan[[objective(scan, np.zeros(len(scan), int))[0].argmin()]]
    if covariance.is_autocorrelation.any():
        starts = estimator.with_other_autocorrelations(search(starts, tolerance=ROUGHLY).points[0])
        starts = search(starts, tolerance=ROUGHLY / 10, racing=True).best().points
    return starts


def _nodes_to_try(model: Model) -> tuple[int, ...]:
    family = model.family
    is_smooth = not (family.is_ordinal or family.has_dispersion or family.can_leave_range() or model.cohort)
    return _NODES if is_smooth and len(model.trial.rows) >= _MANY_ROWS else ()


def _solve(model: Model, near: Solution | None) -> Solution:
    """On the fewest rows that lose nothing."""
    for nodes in _nodes_to_try(model):
        if not (condensed := Condensed.of(model.sample, model.family, nodes)):
            break
        with suppress(StepwedgeError):  # the rows themselves decide what is refused
            if solution := _on_nodes(model, _estimator(model, nodes), condensed, near):
                return solution
    return _maximised(*_prepared(model), near)


def _on_nodes(model: Model, estimator: Laplace, condensed: Condensed, near: Solution | None) -> Solution | None:
    """None unless the nodes' likelihood is the rows', before the fit and after it, and no row is separated."""
    family, units = model.family, condensed.panel
    beta = fit_independent(units, family)
    if not condensed.error(family, beta) < _NODES_ERROR or may_be_separated(units, family, beta):
        return None
    solution = _maximised(model, estimator, units, beta, near)
    error = condensed.error(family, solution.beta, estimator.random_part(units, solution.parameters))
    return solution if solution.record.converged and error < _NODES_ERROR else None


def _maximised(model: Model, estimator: Laplace, units: Panel, beta: FloatArray, near: Solution | None) -> Solution:
    """`beta` is the estimate under independence."""
    _check_identified(model, units)
    family, objective = model.family, estimator.objective(units)
    quick = estimator.quick_hessians(units, objective)
    search, last = partial(minimise, objective, quick_hessians=quick), None
    if near:
        last = quick if near.model.fixed.names == model.fixed.names else partial(hessians, objective, step=FORWARD_STEP)
    if near and (theta := near.start_for(model)) is not None:
        start = estimator.point(Parameters.of(beta, theta, dispersion=max(near.dispersion, LEAST_START)))[None]
    else:
        start = _start(model, estimator, objective, search, beta)
    best, curvature = refine(objective, search(start, tolerance=_TOLERANCE), estimator.boundary, last)
    if not best.converged[0] and family.can_leave_range():
        raise out_of_range(family)
    parameters = estimator.parameters(best.points[0])
    # The dispersion's root may have come out negative, and `point` gives it back positive.
    point = estimator.point(parameters)
    signs = np.where(point * best.points[0] < 0, -1.0, 1.0)
    curvature = curvature * signs * signs[:, None]
    root = inverse_curvature(curvature, point)[: estimator.theta_place.stop]
    response, joint = model.response, root @ root.T
    scores, information = map(model.random.blocks.total, estimator.contributions(units, parameters))
    return Solution(
        model,
        estimator,
        units,
        parameters,
        Start(parameters, curvature),
        joint[: estimator.rank, : estimator.rank],
        scores,
        information,
        record=Record(bool(best.converged[0]), best.steps),
        log_lik=-best.values[0] / 2 + family.constant(response.mean, response.trials),
        n_parameters=len(model.coefficients.names) + len(point) - estimator.rank,
        singular=bool((parameters.theta == estimator.covariance.boundary(parameters.theta)).any()),
        profile=Profile(objective, point, curvature, estimator.theta_place),
        joint_covariance=joint,
    )
