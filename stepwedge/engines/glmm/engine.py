"""Fit a generalised linear mixed model."""

from dataclasses import dataclass, replace

import numpy as np

from stepwedge._arrays import FloatArray, transposed
from stepwedge.covariance.identification import Changes, check_people, check_variances
from stepwedge.covariance.models import MODELS
from stepwedge.covariance.terms import RandomEffects
from stepwedge.engines.engine import Engine, Offers
from stepwedge.engines.glm import out_of_range
from stepwedge.engines.glmm.laplace import Laplace
from stepwedge.engines.linked.identification import changes_of
from stepwedge.engines.linked.laplace import LinkedLaplace
from stepwedge.engines.linked.layout import Layout
from stepwedge.engines.model import Model
from stepwedge.engines.optimiser import ROUGHLY, Objective, inverse_curvature, minimise, refine
from stepwedge.engines.ordinal.independent import without_separation
from stepwedge.engines.panel import Panel
from stepwedge.engines.separation import prepared
from stepwedge.engines.solution import Parameters, Profile, Record, Solution, Start
from stepwedge.errors import StepwedgeError
from stepwedge.families.family import Family
from stepwedge.formula.syntax import Formula
from stepwedge.trial.trial import Trial

_SCANNED_SDS = (0.02, 0.1, 0.4, 1.5)  # in log odds or log rates: from negligible to beyond any trial's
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

    def build(self, trial: Trial, formula: Formula, family: Family, random: RandomEffects) -> Model:
        if random.person:
            check_people(trial, one_row_a_period=False)
        return super().build(trial, formula, family, random)

    def solve(self, trial: Trial, formula: Formula, family: Family, random: RandomEffects) -> Solution:
        return _solve(self.build(trial, formula, family, random))


def _typical_mean(model: Model) -> FloatArray:
    return np.array(0.5) if model.family.is_ordinal else model.response.overall


def _estimator(model: Model) -> Laplace:
    level = float(model.family.link.linear(_typical_mean(model)))
    kind = LinkedLaplace if model.random.is_linked else Laplace
    return kind(model.random.covariance, model.family, model.basis.shape[1], level, len(model.response.categories))


def _prepared(model: Model) -> tuple[Model, Laplace, Panel, FloatArray]:
    if not model.family.is_ordinal:
        return prepared(model, _estimator)
    model, units, independent = without_separation(model)
    return model, _estimator(model), units, independent.parameters.beta[0]


def _check_identified(model: Model, units: Panel) -> None:
    rows, covariance = units.batch(None), model.random.covariance
    rows = replace(rows, x=rows.x[..., model.basis.any(axis=0)])  # thresholds have no columns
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


def _starts(model: Model, estimator: Laplace, objective: Objective, beta: FloatArray) -> FloatArray:
    """The best of a coarse scan and, where there is an autocorrelation, of both ends of its range."""
    covariance = estimator.covariance
    thetas = [covariance.start(link_unit(model) * sd) for sd in _SCANNED_SDS]
    scan = np.array([estimator.point(Parameters.of(beta, theta, dispersion=_FIRST_DISPERSION)) for theta in thetas])
    starts = scan[[objective(scan, np.zeros(len(scan), int))[0].argmin()]]
    if covariance.is_autocorrelation.any():
        starts = estimator.with_other_autocorrelations(minimise(objective, starts, tolerance=ROUGHLY).points[0])
        starts = minimise(objective, starts, tolerance=ROUGHLY / 10).best().points
    return starts


def _solve(model: Model) -> Solution:
    model, estimator, units, beta = _prepared(model)
    _check_identified(model, units)
    family, objective = model.family, estimator.objective(units)
    minima = minimise(objective, _starts(model, estimator, objective, beta), tolerance=_TOLERANCE)
    best, curvature = refine(objective, minima, estimator.boundary)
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
