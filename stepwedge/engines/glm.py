"""The model with independent rows, which gives the other engines their start."""

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.engines.families import Family
from stepwedge.engines.panel import Panel
from stepwedge.errors import StepwedgeError


def out_of_range(family: Family) -> StepwedgeError:
    what = "probability outside 0 to 1" if family.name == "binomial" else "mean that is not above 0"
    way_out = "logit" if family.name == "binomial" else "log" if family.name != "gaussian" else "identity"
    if way_out == family.link:
        return StepwedgeError(
            f"The fit reaches a {what}. Check that any offset is a logarithm, and the covariates' scale."
        )
    return StepwedgeError(
        f"With link={family.link!r} the fit reaches a {what}. Use link={way_out!r}, and then "
        "effect(marginal='difference') or effect(marginal='ratio') for an absolute or a relative effect."
    )


def fit_independent(panel: Panel, family: Family) -> FloatArray:
    """The coefficients, by Fisher scoring with step halving. A negative binomial is taken as a Poisson."""
    real = panel.size > 0
    x, y, size, offset = panel.x[real], panel.y[real], panel.size[real], panel.offset[real]

    def quality(coefficients: FloatArray) -> float:
        mean = family.mean(x @ coefficients + offset)
        return float(size @ family.quasi_likelihood(mean, y, 0.0)) if family.allows(mean).all() else -np.inf

    with np.errstate(all="ignore"):
        level = family.linear(np.array(np.average(y, weights=size)))
        level -= np.log(np.average(np.exp(offset), weights=size)) if family.link == "log" else offset.mean()
        coefficients = np.linalg.lstsq(x.T @ x, x.sum(axis=0) * level, rcond=None)[0]
        if not np.isfinite(best := quality(coefficients)):
            raise out_of_range(family)
        for _ in range(60):
            mean = family.mean(x @ coefficients + offset)
            weight = size * family.slope(mean) / family.variance(mean)
            score, information = x.T @ (weight * (y - mean)), (x.T * (weight * family.slope(mean))) @ x
            step = np.linalg.lstsq(information, score, rcond=None)[0]
            for _ in range(30):
                if (reached := quality(coefficients + step)) >= best - 1e-12 * abs(best):
                    coefficients, best = coefficients + step, reached
                    break
                step /= 2
            if step @ score < 1e-9:
                break
    return coefficients
