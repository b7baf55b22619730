"""Profile-likelihood intervals for functions of the covariance parameters."""

from functools import lru_cache

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.covariance.icc import Function
from stepwedge.engines.optimiser import step_sizes
from stepwedge.engines.solution import Profile

_STEP = 1e-6  # relative, for central differences of a function that is exact to rounding
_SLACK = 1e-4  # in deviance or in a correlation: below anything that is printed
_AT_EDGE = 1e-6  # from a correlation of 0 or 1
_TOLERANCE, _MOST_STEPS = 1e-7, 60  # SLSQP's, on a problem scaled to the unit ball
_FLAT, _FAR_OUTSIDE = 1e-9, 1e6  # stand-ins for a slope of zero and an infinite deviance, which it cannot take


def _from_edge(correlation: float) -> float:
    return min(abs(correlation), abs(abs(correlation) - 1))


def profile_end(profile: Profile, function: Function, sign: int, cut_off: float, inside: FloatArray) -> float:
    """The function's greatest (sign 1) or least (-1) value where the deviance is within `cut_off` of its minimum.

    `inside` is the covariance parameters moved off any boundary, where gradients vanish. NaN if the search fails.
    """
    from scipy.optimize import minimize

    point, where, first = profile.point, profile.theta, np.zeros(1, int)
    values, vectors = np.linalg.eigh(profile.curvature)
    # In these coordinates the region is roughly the unit ball.
    axes = vectors * np.sqrt(
        2 * cut_off / np.maximum(np.abs(values), 2 * cut_off / max(1.0, np.abs(point[where]).max()) ** 2)
    )
    limit = profile.deviance(point[None], first)[0][0] + cut_off
    reached: list[float] = []

    @lru_cache(maxsize=4)
    def at(key: bytes) -> tuple[float, FloatArray, float, FloatArray]:
        here = point + axes @ np.frombuffer(key)
        (deviance,), (gradient,) = profile.deviance(here[None], first)
        steps = np.diag(step_sizes(here[where], _STEP))
        found = sign * function(here[where] + np.vstack([0 * steps[0], steps, -steps]))
        slope = np.nan_to_num((found[1 : 1 + len(steps)] - found[1 + len(steps) :]) / (2 * np.diag(steps)))
        if deviance < limit + _SLACK and np.isfinite(found[0]):
            reached.append(found[0])
        return (
            np.nan_to_num(found[0]),
            slope @ axes[where],
            min(deviance - limit, _FAR_OUTSIDE) / cut_off,
            gradient @ axes / cut_off,
        )

    moved = point.copy()
    moved[where] = inside
    origin = np.linalg.solve(axes, moved - point)
    origin /= max(np.linalg.norm(origin) / 0.4, 1.0)
    _, slope, _, _ = at(origin.tobytes())
    unit = max(float(np.linalg.norm(slope)), _FLAT)
    for start in (origin + 0.5 * slope / unit, origin, origin + 0.3):
        result = minimize(
            lambda u: -at(u.tobytes())[0] / unit,
            start,
            jac=lambda u: -at(u.tobytes())[1] / unit,
            method="SLSQP",
            constraints={"type": "ineq", "fun": lambda u: -at(u.tobytes())[2], "jac": lambda u: -at(u.tobytes())[3]},
            options={"ftol": _TOLERANCE, "maxiter": _MOST_STEPS},
        )
        # An end inside the region is right only at the edge of the function's range; otherwise it is a saddle.
        value, _, slack, _ = at(result.x.tobytes())
        if result.success and (slack > -_SLACK or _from_edge(value) < _AT_EDGE):
            break
    else:
        if not reached or (max(reached) - value > _SLACK + abs(value) / 100 and _from_edge(max(reached)) > _SLACK):
            return np.nan
    end = sign * max(reached, default=np.nan)
    return float(np.round(end)) + 0.0 if abs(end - np.round(end)) < _AT_EDGE / 10 else float(end)
