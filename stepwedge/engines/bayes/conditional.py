"""The likelihood's curvature in β given the variances, where it is not exactly quadratic."""

from dataclasses import dataclass, replace

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.engines.bayes.coefficient_priors import CoefficientPriors
from stepwedge.engines.bayes.likelihoods import Likelihood, Quadratic
from stepwedge.engines.solution import Parameters

_MOST_STEPS, _MOST_HALVINGS = 50, 20


def near_mode(likelihood: Likelihood, priors: CoefficientPriors, start: Parameters, gain: float) -> Quadratic | None:
    """Newton's method in β, until a step would gain so little in deviance. None if it breaks down."""

    def height(beta: FloatArray) -> float:
        return float(likelihood.log_lik(replace(start, beta=beta).repeated(1))[0] + priors.log_normal(beta))

    beta, best = start.beta, None
    for _ in range(_MOST_STEPS):
        try:
            score, information = likelihood.slopes(replace(start, beta=beta))
            np.linalg.cholesky(information + priors.precision)
        except np.linalg.LinAlgError:
            return None
        step = np.linalg.solve(information + priors.precision, slope := score + priors.score(beta))
        if not np.isfinite(step).all():
            return None
        found = Quadratic(beta[None], np.full(1, np.nan), score[None], information[None])
        if step @ slope < gain:
            break
        best, shares = height(beta) if best is None else best, 0.5 ** np.arange(_MOST_HALVINGS)
        tried = ((beta + share * step, height(beta + share * step)) for share in shares)
        if (better := next((each for each in tried if each[1] > best), None)) is None:
            break
        beta, best = better
    return found


@dataclass(frozen=True)
class Anchors:
    """The curvature at a few values of the variances. A draw borrows that of the nearest."""

    places: FloatArray  # (anchors, d), in u
    sd: FloatArray  # (d,) the unit of distance in each direction
    quadratics: Quadratic

    def nearest(self, u: FloatArray) -> Quadratic:
        return self.quadratics[(((u[:, None] - self.places) / self.sd) ** 2).sum(axis=2).argmin(axis=1)]
