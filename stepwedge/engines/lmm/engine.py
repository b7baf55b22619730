"""Fit a linear mixed model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.covariance.covariance import Covariance
from stepwedge.covariance.identification import Changes, check_people, check_variances
from stepwedge.covariance.persons import PersonDecay
from stepwedge.covariance.structures import Kind
from stepwedge.covariance.terms import RandomEffects
from stepwedge.engines.engine import Engine, Offers, kept_native
from stepwedge.engines.linked.identification import changes_of
from stepwedge.engines.linked.linear import Cells, LinkedLinear
from stepwedge.engines.lmm import mixedlm
from stepwedge.engines.lmm.likelihood import LinearMixed
from stepwedge.engines.lmm.products import Products
from stepwedge.engines.model import Model
from stepwedge.engines.optimiser import NEARLY, ROUGHLY, Objective, inverse_curvature, minimise, refine, step_sizes
from stepwedge.engines.sizes import admit_linear, too_large_for_statsmodels
from stepwedge.engines.solution import BATCH, Profile, Record, Solution, Start
from stepwedge.errors import StepwedgeError, warn
from stepwedge.families.family import Family
from stepwedge.families.links import IDENTITY
from stepwedge.formula.syntax import Formula
from stepwedge.trial.trial import Trial

_SCANNED_SDS = (0.03, 0.1, 0.3, 1.0, 4.0, 30.0)  # over the residual's: ICCs from 0.001 to 0.999
_GRID_SDS = 0.01 * 2.0 ** np.arange(13)  # the same range, for models in which a point costs next to nothing
_NO_RESIDUAL = 1e-9  # of the least-squares residual variance, below which σ̂² is rounding
_ALL_BETWEEN = 100  # a variance so many times the residual's is an ICC of over 0.99


@dataclass(frozen=True)
class LinearEngine(Engine):
    reml: bool = True
    variances: Mapping[str, Any] | None = None

    method = "mixed"
    offers = Offers.LIKELIHOOD | Offers.RANDOM_EFFECTS | Offers.LINEAR_THEORY | Offers.QUICK_REFITS

    @classmethod
    def takes(cls, family: Family) -> bool:
        return family.is_normal

    @property
    def criterion(self) -> str:
        return "REML" if self.reml else "ML"

    @property
    def is_restricted(self) -> bool:
        return self.reml

    @property
    def known_variances(self) -> Mapping[str, Any] | None:
        return self.variances

    def by_maximum_likelihood(self) -> Engine:
        return replace(self, reml=False)

    def estimating_variances(self) -> Engine:
        return replace(self, variances=None)

    def kind_of_model(self, family: Family) -> str:
        return "linear mixed model"

    def fitted_by(self) -> str:
        if self.variances:
            return "weighted least squares with the variances taken as known"
        return "restricted maximum likelihood" if self.reml else "maximum likelihood"

    def check(self, family: Family, model: str | None, *, has_sizes: bool) -> None:
        if family.link != IDENTITY:
            raise StepwedgeError(
                "A Gaussian mixed model has only the identity link. Write log(y) in the formula, or use method='gee'."
            )

    def admit(self, model: Model) -> None:
        admit_linear(model)

    def build(self, trial: Trial, formula: Formula, family: Family, random: RandomEffects) -> Model:
        if random.person:
            check_people(trial, one_row_a_period=isinstance(random.person, PersonDecay))
        return super().build(trial, formula, family, random)

    def solve(self, trial: Trial, formula: Formula, family: Family, random: RandomEffects) -> Solution:
        model = self.build(trial, formula, family, random)
        is_beyond = random.person or self.variances is not None or not random.terms
        wanted = self.wants_statsmodels("a cohort, known variances or no random effects" if is_beyond else None)
        solution = _solve(model, self.reml, self.variances)
        if wanted and (obstacle := mixedlm.obstacle(random)) and self.library == "statsmodels":
            return kept_native(solution, warn(f"MixedLM has no {obstacle}, so the native engine was used."))
        if wanted and not obstacle and (reason := too_large_for_statsmodels(model)):
            return kept_native(solution, warn(reason) if self.library == "statsmodels" else reason)
        return (
            mixedlm.confirmed(solution, _constant(solution.model, self.reml)) if wanted and not obstacle else solution
        )

    def solve_near(
        self, trial: Trial, formula: Formula, family: Family, random: RandomEffects, near: Solution
    ) -> Solution:
        return _solve(self.build(trial, formula, family, random), self.reml, self.variances, near)

    def to_statsmodels(self, solution: Solution) -> Any:
        return mixedlm.on_rows(solution)


def identified(model: Model, reml: bool = False, known: Any = None) -> tuple[LinearMixed, Any]:
    """The estimator and its units, unless the rows cannot tell apart the variances that are to be estimated."""
    covariance = model.random.covariance
    estimator = (LinkedLinear if model.random.is_linked else LinearMixed)(covariance, reml, *model.least_squares, known)
    units = estimator.summarise(model.sample)
    if not known:
        check_variances(covariance, _changes(covariance, units), len(model.trial.rows), model.trial)
    return estimator, units


def _solve(model: Model, reml: bool, variances: Mapping[str, Any] | None, near: Solution | None = None) -> Solution:
    covariance = model.random.covariance
    known = None if variances is None else covariance.known(variances)
    estimator, units = identified(model, reml, known)
    profile, slopes = None, np.zeros((0, *[model.basis.shape[1]] * 2))
    if known:
        theta, record = known[0], Record(True, 0)
    else:
        start = near.start_for(model) if near else None
        profile, record = _search(estimator, units, start, racing=near is not None)
        theta = profile.point
    with np.errstate(all="ignore"):
        found = estimator.evaluate(units, None, theta[None])
    if not known and not found.scale[0] > _NO_RESIDUAL:
        raise StepwedgeError(
            f"The random effects fit {model.response.name!r} exactly, which leaves no residual variance. If a value "
            "was copied to every row of its cluster-period or person, keep one row for each."
        )
    if profile:
        slopes = _covariance_slopes(estimator, units, profile)
    notes = []
    if not known and model.response.weights is not None and covariance.values(theta).max(initial=0) > _ALL_BETWEEN:
        notes.append(
            warn(
                "The residual variance is estimated at nearly zero. Among means it shows only in how their spread "
                "changes with size=, so do not rely on the ICCs. Fit the people's own rows if you have them."
            )
        )
    parameters = estimator.in_own_units(found.beta[0], theta, found.scale[0])
    scores, information = map(model.random.blocks.total, estimator.contributions(units, parameters))
    return Solution(
        model,
        estimator,
        units,
        parameters,
        Start(parameters, profile.curvature if profile else None),
        parameters.scale * found.inverse[0],
        scores,
        information,
        record=record,
        log_lik=-(found.deviance[0] + _constant(model, reml)) / 2,
        n_parameters=len(model.fixed.names) + (0 if known else len(theta) + 1),
        singular=not known and bool((theta == covariance.boundary(theta)).any()),
        profile=profile,
        covariance_slopes=slopes,
        notes=tuple(notes),
    )


def _changes(covariance: Covariance, units: Products | Cells) -> Changes:
    if isinstance(units, Cells):
        return changes_of(units.layout, units.weights, units.sums[:, :-1], units.total[:-1, :-1])
    return Changes.of(covariance, units.plain[:, :-1, :-1])


def _constant(model: Model, reml: bool) -> float:
    """What brings the deviance to lme4's: the outcome's units, the weights, and REML's dependence on the basis."""
    df = len(model.trial.rows) - (len(model.basis) if reml else 0)
    weights = 0.0 if model.response.weights is None else np.log(model.response.weights).sum()
    coding = 2 * np.log(np.abs(np.diag(model.basis))).sum() if reml else 0.0
    return df * np.log(2 * np.pi * model.least_squares[1] ** 2) - weights - coding


def _starts(covariance: Covariance, objective: Objective) -> FloatArray:
    """The best of a coarse scan, and two quite different points, as small trials can have several optima."""
    scan = np.array([covariance.start(sd) for sd in _SCANNED_SDS])
    best = _SCANNED_SDS[int(objective(scan, np.zeros(len(scan), int))[0].argmin())]
    return np.array([covariance.start(best), covariance.start(3 * best, 0.9), covariance.start(best / 3, 0.1)])


def _valleys(estimator: LinearMixed, units: Products) -> FloatArray:
    """The points of a grid over θ that are lower than their neighbours along each axis."""
    assert estimator.intercepts
    with np.errstate(all="ignore"):
        deviance = estimator.on_grid(units, _GRID_SDS)
    around = np.full(np.add(deviance.shape, 2), np.inf)
    around[1:-1, 1:-1] = deviance = np.where(np.isfinite(deviance), deviance, np.inf)
    neighbours = np.min([around[:-2, 1:-1], around[2:, 1:-1], around[1:-1, :-2], around[1:-1, 2:]], axis=0)
    return _GRID_SDS[np.argwhere(deviance <= neighbours)[:, estimator.intercepts.order]]


def _search(estimator: LinearMixed, units: Any, start: FloatArray | None, *, racing: bool) -> tuple[Profile, Record]:
    """`start` is a neighbouring fit's θ, which takes the place of a scan. `racing` is as for `minimise`."""
    objective = estimator.objective(units)
    covariance, steps = estimator.covariance, 0
    is_gridded = isinstance(units, Products) and estimator.intercepts
    if is_gridded:
        starts = _valleys(estimator, units)
    else:
        starts = _starts(covariance, objective) if start is None else start[None]
    if isinstance(units, Cells) and set(covariance.kinds) == {Kind.VARIANCE}:
        # Linked fits cannot share their work between starts, and with variances alone a second optimum is rare.
        starts = starts[:1]
    elif not is_gridded:
        rough = minimise(objective, starts, tolerance=ROUGHLY, racing=racing).best()
        if len(others := covariance.other_autocorrelations(rough.points[0])):
            rough = minimise(objective, np.vstack([rough.points, others]), tolerance=NEARLY, racing=racing).best()
        starts, steps = rough.points, rough.steps
    best, curvature = refine(objective, minimise(objective, starts), covariance.boundary)
    return Profile(objective, best.points[0], curvature, slice(None)), Record(
        bool(best.converged[0]), steps + best.steps
    )


def _covariance_slopes(estimator: LinearMixed, units: Products, profile: Profile) -> FloatArray:
    """The changes in Cov(β̂), (k + 1, p, p), along independent errors of one standard deviation in θ and log σ².

    They give Satterthwaite's degrees of freedom from the observed information, as in lmerTest (Kuznetsova et al. 2017).
    Given θ, log σ² has variance 2 / df, independently of it.
    """
    theta, steps = profile.point, step_sizes(profile.point)
    points = np.vstack([theta, theta + np.diag(steps), theta - np.diag(steps)])
    parts = np.array_split(points, min(len(points) * len(units) * units.unit_size // BATCH + 1, len(points)))
    found = [estimator.evaluate(units, None, part) for part in parts]
    covariances = np.concatenate([each.scale[:, None, None] * each.inverse for each in found]) * estimator.sd**2
    slopes = (covariances[1 : 1 + len(theta)] - covariances[1 + len(theta) :]) / (2 * steps[:, None, None])
    independent = np.einsum("ka,kij->aij", inverse_curvature(profile.curvature, theta), slopes)
    return np.concatenate([independent, covariances[:1] * np.sqrt(2 / found[0].df[0])])
