"""The model with independent rows, which gives the other engines their start."""

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.engines.panel import Panel
from stepwedge.errors import StepwedgeError
from stepwedge.families.family import Family
from stepwedge.families.links import LOG

_MOST_STEPS, _MOST_HALVINGS = 60, 30
_LAST_GAIN = 1e-9  # in quasi-likelihood; under separation it leaves a mean within 1e-6 of its limit
_ROUNDING = 1e-12  # of the quasi-likelihood


def out_of_range(family: Family) -> StepwedgeError:
    what = "probability outside 0 to 1" if family.is_binary else "mean that is not above 0"
    way_out = family.usual().link.name
    if family == family.usual():
        return StepwedgeError(
            f"The fit reaches a {what}. Check that any offset is a logarithm, and the covariates' scale."
        )
    return StepwedgeError(
        f"With link={family.link.name!r} the fit reaches a {what}. Use link={way_out!r}, and then "
        "effect(marginal='difference') or effect(marginal='ratio') for an absolute or a relative effect."
    )


def fit_independent(panel: Panel, family: Family) -> FloatArray:
    """The coefficients, by Fisher scoring with step halving. Any dispersion is taken as zero."""
    real = panel.is_row
    x, y, trials, offset = panel.x[real], panel.y[real], panel.trials[real], panel.offset[real]

    def quality(beta: FloatArray) -> float:
        mean = family.link.mean(x @ beta + offset)
        return float(trials @ family.quasi_likelihood(mean, y, 0.0)) if family.allows(mean).all() else -np.inf

    with np.errstate(all="ignore"):
        level = family.link.linear(np.array(np.average(y, weights=trials)))
        level -= np.log(np.average(np.exp(offset), weights=trials)) if family.link == LOG else offset.mean()
        beta = np.linalg.lstsq(x.T @ x, x.sum(axis=0) * level, rcond=None)[0]
        if not np.isfinite(best := quality(beta)):
            raise out_of_range(family)
        for _ in range(_MOST_STEPS):
            mean = family.link.mean(x @ beta + offset)
            weight = trials * family.link.slope(mean) / family.variance(mean)
            score, information = x.T @ (weight * (y - mean)), (x.T * (weight * family.link.slope(mean))) @ x
            step = np.linalg.lstsq(information, score, rcond=None)[0]
            for _ in range(_MOST_HALVINGS):
                if (reached := quality(beta + step)) >= best - _ROUNDING * abs(best):
                    beta, best = beta + step, reached
                    break
                step /= 2
            if step @ score < _LAST_GAIN:
                break
    return beta
