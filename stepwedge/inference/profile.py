"""Profile-likelihood intervals for functions of the covariance parameters."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.engines.optimiser import step_sizes
from stepwedge.engines.solution import Profile

Function = Callable[[FloatArray], FloatArray]  # of a batch of covariance parameters


def profile_end(profile: Profile, function: Function, sign: int, cut_off: float, inside: FloatArray) -> float:
    """The function's greatest (sign 1) or least (-1) value where the deviance is within `cut_off` of its minimum.

    `inside` is the covariance parameters moved off any boundary, where gradients vanish. NaN if the search fails.
    """
    from scipy.optimize import minimize

    point, where, first = profile.point, profile.variances, np.zeros(1, int)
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
        steps = np.diag(step_sizes(here[where], 1e-6))
        found = sign * function(here[where] + np.vstack([0 * steps[0], steps, -steps]))
        slope = np.nan_to_num((found[1 : 1 + len(steps)] - found[1 + len(steps) :]) / (2 * np.diag(steps)))
        if deviance < limit + 1e-4 and np.isfinite(found[0]):
            reached.append(found[0])
        return (
            np.nan_to_num(found[0]),
            slope @ axes[where],
            min(deviance - limit, 1e6) / cut_off,
            gradient @ axes / cut_off,
        )

    moved = point.copy()
    moved[where] = inside
    origin = np.linalg.solve(axes, moved - point)
    origin /= max(np.linalg.norm(origin) / 0.4, 1.0)
    _, slope, _, _ = at(origin.tobytes())
    unit = max(float(np.linalg.norm(slope)), 1e-9)
    for start in (origin + 0.5 * slope / unit, origin, origin + 0.3):
        result = minimize(
            lambda u: -at(u.tobytes())[0] / unit,
            start,
            jac=lambda u: -at(u.tobytes())[1] / unit,
            method="SLSQP",
            constraints={"type": "ineq", "fun": lambda u: -at(u.tobytes())[2], "jac": lambda u: -at(u.tobytes())[3]},
            options={"ftol": 1e-8, "maxiter": 60},
        )
        # An end inside the region is right only at the edge of the function's range; otherwise it is a saddle.
        value, _, slack, _ = at(result.x.tobytes())
        if result.success and (slack > -1e-4 or min(abs(value), abs(abs(value) - 1)) < 1e-6):
            break
    else:
        if not reached or (
            max(reached) - value > 1e-4 + 1e-2 * abs(value)
            and min(abs(max(reached)), abs(abs(max(reached)) - 1)) > 1e-4
        ):
            return np.nan
    end = sign * max(reached, default=np.nan)
    return float(np.round(end)) + 0.0 if abs(end - np.round(end)) < 1e-7 else float(end)
