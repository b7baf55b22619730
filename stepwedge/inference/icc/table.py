"""A fitted model's ICCs, with intervals, and its correlation between periods."""

from functools import partial

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray
from stepwedge.covariance.drift import Drift
from stepwedge.covariance.icc import Correlations, Function, with_residual, working_iccs
from stepwedge.engines.sizes import admit_profiles
from stepwedge.engines.solution import Solution
from stepwedge.errors import StepwedgeError, one_of, proportion, warn
from stepwedge.inference.icc.fisher import fisher_interval
from stepwedge.inference.icc.observed import ObservedScale, kendall
from stepwedge.inference.icc.profile import profile_end
from stepwedge.inference.wald import t_quantile
from stepwedge.trial.trial import Trial


def has_latent_scale(solution: Solution) -> bool:
    return solution.model.family.link.latent_variance is not None and solution.working is None


class _Unsaid(str):
    """A default, which can be told from the same word given by hand."""


USUAL_SCALE = _Unsaid("observed")  # or the latent one, for an outcome that has no mean


def usual_scale(solution: Solution) -> str:
    return "observed" if solution.model.family.has_mean else "latent"


def checked_scale(solution: Solution, scale: str) -> str:
    family = solution.model.family
    scale = usual_scale(solution) if isinstance(scale, _Unsaid) else scale
    if not family.has_mean:
        if one_of("scale", scale, ("observed", "latent")) == "observed":
            raise StepwedgeError(f"With family={family.name!r} there is no observed scale. Use scale='latent'.")
        return scale
    if one_of("scale", scale, ("observed", "latent")) == "latent" and not has_latent_scale(solution):
        raise StepwedgeError(
            "scale='latent' is for frailty, probit, cloglog and logistic mixed models. Use scale='observed'."
        )
    return scale


def correlations_of(solution: Solution, scale: str) -> Correlations:
    model = solution.model
    if model.family.is_normal or scale == "latent":
        residual = model.family.link.latent_variance or 1.0
        return Correlations(model.random, with_residual(residual), residual)
    if model.family.is_survival:
        return Correlations(model.random, kendall, None)
    linear = model.linear_predictor(solution.beta, model.trial.rows.under())
    finite = np.isfinite(linear)
    observed = ObservedScale.of(model.family, solution.dispersion, linear[finite], model.response.people[finite])
    return Correlations(model.random, observed, None)


def icc_functions(solution: Solution, scale: str) -> dict[str, Function]:
    scale, working = checked_scale(solution, scale), solution.working
    if working is None:
        return correlations_of(solution, scale).functions
    names = working_iccs(working, solution.theta[None])
    return {name: partial(lambda name, theta: working_iccs(working, theta)[name], name) for name in names}


def icc_estimates(solution: Solution, scale: str = USUAL_SCALE) -> dict[str, float]:
    return {name: _estimate(function, solution) for name, function in icc_functions(solution, scale).items()}


def _estimate(function: Function, solution: Solution) -> float:
    """Rounded, so that a ratio of two equal correlations is 1 and not just above it."""
    return round(float(function(solution.theta[None])[0]), 14)


def icc_table(solution: Solution, scale: str, level: float) -> pd.DataFrame:
    functions, level = icc_functions(solution, scale), proportion("level", level)
    if solution.why_no_icc:
        warn(solution.why_no_icc)
    estimates = {} if solution.why_no_icc else {name: _estimate(each, solution) for name, each in functions.items()}
    interval = _jackknife_interval if solution.working else _profile_interval
    if no_ends := estimates and why_no_ends(solution):
        warn(no_ends)
    rows = [
        (name, value, *((np.nan, np.nan) if no_ends else interval(solution, functions[name], name, value, level)))
        for name, value in estimates.items()
    ]
    table = pd.DataFrame(rows, columns=["term", "estimate", "conf_low", "conf_high"])
    return table.astype(dict.fromkeys(table.columns[1:], float))


def why_no_ends(solution: Solution) -> str | None:
    """Profiles cost about as much as the fit did, which may be too much for a summary."""
    try:
        if solution.profile is not None:
            admit_profiles(solution.model)
    except StepwedgeError as reason:
        return f"The ICCs have no intervals here, and icc() gives them. {reason}"
    return None


def _for_profile(solution: Solution, icc: Function, name: str) -> tuple[Function, float]:
    """The function to profile, and the power of it that is wanted.

    A drift's decay can be all but 0 or 1 in the user's unit of time, so it is profiled over a gap where it is neither.
    """
    part = next((each for each in solution.model.random.covariance.parts if name in each.structure.names[1:]), None)
    if part is None or not isinstance(drift := part.structure, Drift):
        return icc, 1.0
    gap = drift.telling_gap(solution.theta[part.theta])
    return lambda theta: drift.kept(theta[:, part.theta], gap)[:, 0], drift.unit / gap


def _profile_interval(solution: Solution, icc: Function, name: str, value: float, level: float) -> tuple[float, float]:
    if solution.profile is None:  # the variances are known
        return value, value
    if not solution.record.converged:
        return np.nan, np.nan
    if np.isnan(value):  # a ratio of two variances that are both zero
        return 0.0, 1.0
    # Maximum likelihood leaves variances too small when clusters are few, so Laplace fits get a wider cut-off.
    df = np.inf if solution.model.family.is_normal else max(len(solution.model.trial.clusters) - 2, 1)
    cut_off = float(t_quantile(df, level)) ** 2
    inside = solution.model.random.covariance.off_boundary(solution.profile.point[solution.profile.theta])
    function, power = _for_profile(solution, icc, name)
    with np.errstate(all="ignore"):
        ends = [profile_end(solution.profile, function, sign, cut_off, inside) ** power for sign in (-1, 1)]
    if np.isnan(ends).any():
        warn(f"The profile of {name} did not converge, so an end of its interval is missing.")
    return float(np.minimum(ends[0], value)), float(np.maximum(ends[1], value))


def _jackknife_interval(
    solution: Solution, icc: Function, name: str, value: float, level: float
) -> tuple[float, float]:
    assert solution.replicates is not None
    return fisher_interval(solution, name, value, icc(solution.replicates), level)


def correlation_matrix(solution: Solution, scale: str) -> pd.DataFrame:
    scale = checked_scale(solution, scale)
    if solution.why_no_icc:
        raise StepwedgeError(solution.why_no_icc)
    trial, working = solution.model.trial, solution.working
    elapsed = trial.elapsed
    if working is None:
        matrix = correlations_of(solution, scale).matrix(solution.theta)
    else:
        matrix = working.correlations(solution.theta, np.abs(elapsed[:, None] - elapsed))[0]
    return by_periods(trial, matrix)


def by_periods(trial: Trial, matrix: FloatArray) -> pd.DataFrame:
    periods = pd.Index([trial.calendar.labels[index] for index in trial.periods], name="period")
    return pd.DataFrame(matrix, periods, periods)
