"""Fit a marginal model by GEE with either engine."""

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.covariance.working import WORKING
from stepwedge.engines.families import rising
from stepwedge.engines.gee import Gee
from stepwedge.engines.glm import out_of_range
from stepwedge.engines.model import Model
from stepwedge.engines.moments import Lags, Moments
from stepwedge.engines.panel import Panel
from stepwedge.engines.separation import prepared
from stepwedge.engines.solution import Record, Solution, Start
from stepwedge.errors import StepwedgeError, warn

_NEEDS = {
    "within_period": "two people in one cluster-period, and each has one row",
    "between_period": "a cluster with two periods",
    "decay": "a cluster with two periods",
    "within_individual": "a person with two periods",
}


def solve_gee(model: Model, structure: str, *, engine: str, moments: str, maee: bool) -> Solution:
    trial, family, working = model.trial, model.family, WORKING[structure]
    if "decay" in working.names:
        trial.calendar.require_order("correlation that decays")

    lags = Lags.of(trial.elapsed)
    model, estimator, units, coefficients = prepared(
        model, lambda each: Gee(working, family, lags, each.basis.shape[1], moments, maee)
    )
    state = np.r_[coefficients, np.zeros(len(working.names)), 1.0, 0.0]
    if lacking := working.lacking(_moments(estimator, units, state).total().counts[0], estimator.lags.distinct):
        raise StepwedgeError(
            f"Cannot estimate the {lacking[0]} correlation: that needs {_NEEDS[lacking[0]]}. Choose a simpler model."
        )
    steps = 0
    if engine == "statsmodels":
        from stepwedge.engines.gee_statsmodels import search_with_gee

        state, steps = search_with_gee(estimator, model.sample, units, state)
    # After statsmodels this takes a step or two, which check that its solution does solve the equations.
    roots = estimator.solve(units, np.arange(len(units))[None], state)
    state, converged, outside = roots.fits.states[0], bool(roots.fits.converged[0]), roots.bounded
    if family.name != "gaussian" and family.link != "logit" and _at_edge(estimator, units, state):
        raise out_of_range(family)
    scores, information = estimator.contributions(units, state)
    runaway = family.name != "gaussian" and len(working.names) > 0 and state[estimator.rank] > 0.99 and outside[0]
    if runaway or not np.isfinite(information).all() or np.linalg.cond(information.sum(axis=0)) > 1e13:
        instead = "exchangeable" if structure == "nested_exchangeable" else "nested_exchangeable"
        raise StepwedgeError(
            "The estimating equations have no solution under this working correlation: the fitted means run off to "
            f"the edge of their range. Try model={instead!r} or 'independence', or a mixed model."
        )
    notes = []
    if outside[0]:
        notes.append(warn("The estimated working correlation was not positive definite, and has been bounded."))
    if not np.isnan(other := roots.rejected[0, estimator.rank : -2]).any() and len(other):
        notes.append(
            warn(
                f"The estimating equations have a second solution, with a negative correlation ({other.min():.3g}). "
                "The one with positive correlations is given. Compare it with maee=True and with a mixed model."
            )
        )
    bread = np.linalg.inv(information.sum(axis=0))
    return Solution(
        model,
        estimator,
        units,
        Start(state),
        bread,
        scores,
        information,
        parameters=state[estimator.rank : -2],
        record=Record(engine, converged, steps + roots.steps),
        scale=state[-2],
        dispersion=state[-1],
        singular=bool(outside[0]),
        working=working,
        replicates=estimator.estimate(_moments(estimator, units, state).leaving_each_out())[0][0],
        criteria=_criteria(model, estimator, units, state, bread @ scores.T @ scores @ bread),
        notes=tuple(notes),
    )


def _moments(estimator: Gee, units: Panel, state: FloatArray) -> Moments:
    rows = units.batch(None)
    fitted = estimator.fitted(rows, state[None, : estimator.rank])
    return estimator.residual_moments(rows, units.y.shape[2], fitted, state[None, estimator.rank : -2])


def _at_edge(estimator: Gee, units: Panel, state: FloatArray) -> bool:
    mean = estimator.family.mean(units.x @ state[: estimator.rank] + units.offset)[units.size > 0]
    low = estimator.family.link == "identity" and not mean.min() > 1e-7 * mean.mean()
    return low or (estimator.family.name == "binomial" and not mean.max() < 1 - 1e-7)


def _criteria(model: Model, estimator: Gee, units: Panel, state: FloatArray, robust: FloatArray) -> dict[str, float]:
    """QIC (Pan 2001) and CIC (Hin and Wang 2009). As in geepack, the quasi-likelihood is not divided by the scale."""
    rows, (scale, dispersion) = units.batch(None), state[-2:]
    fitted = estimator.fitted(rows, state[None, : estimator.rank], np.array(dispersion))
    derivative = (fitted.derivative * np.sqrt(rows.size)[..., None]).reshape(-1, estimator.rank)
    cic = float(np.sum(derivative.T @ derivative * robust) / scale)
    quasi = (rows.size * estimator.family.quasi_likelihood(fitted.mean, rows.y, dispersion)).sum()
    quasi -= rows.squares.sum() / 2 * (estimator.family.name == "gaussian")
    if dispersion:  # without this part, which has no mean in it, fits with different dispersions could not be compared
        quasi += rising(model.response.mean, dispersion)[0].sum()
    return {"qic": -2 * quasi + 2 * cic, "cic": cic}
