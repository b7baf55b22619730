"""Marginal effects: every row's prediction under both conditions, averaged over the random effects and the rows."""

from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray
from stepwedge.engines.optimiser import FORWARD_STEP, step_sizes
from stepwedge.engines.solution import Solution
from stepwedge.errors import StepwedgeError, one_of
from stepwedge.families.links import IDENTITY, LOG, LOGIT
from stepwedge.inference.estimates import Estimates
from stepwedge.inference.wald import exponentiated
from stepwedge.trial.trial import Rows

_SCALES = {"difference": IDENTITY, "ratio": LOG, "odds_ratio": LOGIT}  # each measure is a difference on one


def _standardised(solution: Solution, rows: Rows) -> FloatArray:
    """The mean prediction, followed by its gradient in β and then in θ."""
    model, theta, link = solution.model, solution.theta, solution.model.family.link
    linear, shares = model.linear_predictor(solution.beta, rows), model.response.people / model.response.people.sum()
    variances, in_theta = model.random.row_variances(rows), []

    def means(shift: float, at: FloatArray) -> FloatArray:
        return link.population_mean(linear + shift, variances(at))

    if link == IDENTITY:
        slopes = np.isfinite(linear).astype(float)
        predicted = np.where(slopes > 0, linear, linear > 0)
    else:
        predicted = means(0, theta)
        slopes = (means(FORWARD_STEP, theta) - means(-FORWARD_STEP, theta)) / (2 * FORWARD_STEP)
        steps = list(np.diag(step_sizes(theta, FORWARD_STEP))) if solution.joint_covariance is not None else []
        in_theta = [shares @ (means(0, theta + step) - means(0, theta - step)) / (2 * step.sum()) for step in steps]
    return np.r_[shares @ predicted, model.fixed.build(rows).total(shares * slopes) @ model.basis, in_theta]


def marginal_effects(estimates: Estimates, measure: str, exposure: Any, level: float) -> pd.DataFrame:
    """Ratios come exponentiated, with their standard errors on the log scale."""
    scale = _SCALES[one_of("marginal", measure, _SCALES)]
    table = estimates.answer(lambda fit: _differences(fit, measure, exposure, level), level)
    return exponentiated(table) if scale.gives_ratios else table


def _differences(estimates: Estimates, measure: str, exposure: Any, level: float) -> pd.DataFrame:
    """One fit's, on the measure's own scale."""
    solution, model, rows = estimates.solution, estimates.model, estimates.model.trial.rows
    scale, binary = _SCALES[measure], model.family.is_binary
    if scale == LOGIT and not binary:
        raise StepwedgeError("marginal='odds_ratio' needs family='binomial'. Use 'difference' or 'ratio'.")
    values, gradients = [], []
    for effect in model.effects:
        points = effect.points(exposure)
        treated = np.mean([_standardised(solution, rows.under({effect.name: s}, p)) for s, p in points], axis=0)
        control = np.mean([_standardised(solution, rows.under(None, p)) for p in effect.periods], axis=0)
        means = np.array([treated[0], control[0]])
        if (scale.gives_ratios or binary) and not ((means > 0) & ((means < 1) | (not binary))).all():
            raise StepwedgeError(
                f"marginal={measure!r} is not defined, as the means are {means[0]:.3g} and {means[1]:.3g}: a ratio "
                "needs means above 0, and a probability must lie within 0 to 1."
            )
        values.append(scale.linear(treated[0]) - scale.linear(control[0]))
        gradients.append(treated[1:] / scale.slope(treated[0]) - control[1:] / scale.slope(control[0]))
    in_beta, in_theta = np.hsplit(np.array(gradients), [len(solution.beta)])
    return estimates.of_function([each.name for each in model.effects], np.array(values), in_beta, in_theta, level)
