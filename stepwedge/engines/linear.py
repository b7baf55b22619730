"""Fit a linear mixed model with either engine."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.covariance.covariance import Covariance
from stepwedge.covariance.identification import check_variances
from stepwedge.engines.gaussian import Gaussian
from stepwedge.engines.model import Model
from stepwedge.engines.optimiser import Objective, inverse_curvature, minimise, settle, step_sizes
from stepwedge.engines.products import Products
from stepwedge.engines.solution import Profile, Record, Solution, Start
from stepwedge.errors import StepwedgeError

_SPREADS = (0.03, 0.1, 0.3, 1.0, 4.0, 30.0)


def solve_linear(model: Model, *, reml: bool, engine: str, variances: Mapping[str, Any] | None = None) -> Solution:
    covariance = model.random.covariance
    known = None if variances is None else covariance.known(variances)
    estimator = Gaussian(covariance, reml, *model.least_squares, known)
    units = estimator.summarise(model.sample)
    constant = _constant(model, estimator)
    profile, slopes = None, np.zeros((0, *[model.basis.shape[1]] * 2))
    if known:
        point, record = known[0], Record(engine, True, 0)
    else:
        check_variances(covariance, units.plain[:, :-1, :-1], len(model.trial.rows), len(model.trial.periods))
        profile, record = _search(estimator, units, engine, constant)
        point = profile.point
    with np.errstate(all="ignore"):
        found = estimator.evaluate(units, None, point[None])
    if not known and not found.scale[0] > 1e-9:
        raise StepwedgeError(
            f"The random effects fit {model.response.name!r} exactly, which leaves no residual variance. If a value "
            "was copied to every row of its cluster-period or person, keep one row for each."
        )
    if profile:
        slopes = _covariance_slopes(estimator, units, profile)
    state = estimator.states(found, point[None])[0]
    return Solution(
        model,
        estimator,
        units,
        Start(state, profile.curvature if profile else None),
        state[-1] * found.inverse[0],
        *estimator.contributions(units, state),
        parameters=point,
        record=record,
        scale=state[-1],
        log_lik=-(found.deviance[0] + constant) / 2,
        n_parameters=len(model.fixed.names) + (0 if known else len(point) + 1),
        singular=not known and bool((point == covariance.boundary(point)).any()),
        profile=profile,
        covariance_slopes=slopes,
    )


def _constant(model: Model, estimator: Gaussian) -> float:
    """What brings the deviance to lme4's: the outcome's units, the sizes, and REML's dependence on the basis."""
    freedom = len(model.trial.rows) - estimator.reml * len(estimator.origin)
    sizes = np.log(model.response.size).sum() if model.trial.roles.size else 0.0
    coding = 2 * np.log(np.abs(np.diag(model.basis))).sum() * estimator.reml
    return freedom * np.log(2 * np.pi * estimator.spread**2) - sizes - coding


def _starts(covariance: Covariance, objective: Objective) -> FloatArray:
    """The best of a coarse scan, and two quite different points, as small trials can have several optima."""
    scan = np.array([covariance.start(spread) for spread in _SPREADS])
    best = _SPREADS[int(objective(scan, np.zeros(len(scan), int))[0].argmin())]
    return np.array([covariance.start(best), covariance.start(3 * best, 0.9), covariance.start(best / 3, 0.1)])


def _search(estimator: Gaussian, units: Products, engine: str, constant: float) -> tuple[Profile, Record]:
    objective, reached = estimator.objective(units), None
    starts = _starts(estimator.covariance, objective)
    if engine == "statsmodels":
        from stepwedge.engines.mixedlm import search_with_mixedlm

        # Its optimum is then refined, and checked against the other starts, with the analytic gradient.
        starts[0], deviance = search_with_mixedlm(estimator, units, starts[0])
        reached = -(deviance + constant) / 2
    rough = minimise(objective, starts, tolerance=1e-3).best()
    if len(others := estimator.covariance.other_rates(rough.points[0])):
        rough = minimise(objective, np.vstack([rough.points, others]), tolerance=1e-5).best()
    best, curvature = settle(objective, minimise(objective, rough.points), estimator.covariance.boundary)
    profile = Profile(objective, best.points[0], curvature, slice(None))
    return profile, Record(engine, bool(best.converged[0]), rough.steps + best.steps, reached)


def _covariance_slopes(estimator: Gaussian, units: Products, profile: Profile) -> FloatArray:
    """For Satterthwaite's degrees of freedom from the observed information, as in lmerTest (Kuznetsova et al. 2017).

    Given the other parameters, log σ² has variance 2 / freedom, independently of them.
    """
    point, steps = profile.point, step_sizes(profile.point, 1e-4)
    found = [
        estimator.evaluate(units, None, each[None])
        for each in (point, *(point + np.diag(steps)), *(point - np.diag(steps)))
    ]
    covariances = np.array([each.scale[0] * each.inverse[0] for each in found]) * estimator.spread**2
    slopes = (covariances[1 : 1 + len(point)] - covariances[1 + len(point) :]) / (2 * steps[:, None, None])
    independent = np.einsum("ka,kij->aij", inverse_curvature(profile.curvature, point), slopes)
    return np.concatenate([independent, covariances[:1] * np.sqrt(2 / found[0].freedom[0])])
