"""Marginal effects: every row's prediction under both conditions, averaged over the random effects and the rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from stepwedge._arrays import FloatArray
from stepwedge.engines.optimiser import step_sizes
from stepwedge.engines.solution import Solution
from stepwedge.errors import StepwedgeError, one_of
from stepwedge.formula.estimands import Effect
from stepwedge.inference.quadrature import population_mean
from stepwedge.inference.uncertainty import Uncertainty
from stepwedge.inference.wald import errors_of, exponentiated, t_table
from stepwedge.trial.trial import Rows

# Each measure is a difference on some scale: that scale, and its derivative.
_MEASURES: dict[str, tuple[Callable[[float], float], Callable[[float], float]]] = {
    "difference": (lambda mean: mean, lambda mean: 1.0),
    "ratio": (np.log, lambda mean: 1 / mean),
    "odds_ratio": (special.logit, lambda mean: 1 / (mean * (1 - mean))),
}


def _standardised(solution: Solution, rows: Rows) -> FloatArray:
    """The mean prediction, followed by its gradient in the coefficients and in the covariance parameters."""
    model, parameters = solution.model, solution.parameters
    linear, shares = (
        model.linear_predictor(solution.coefficients, rows),
        model.response.size / model.response.size.sum(),
    )
    variances = model.random.row_variances(rows)

    def means(shift: float, at: FloatArray) -> FloatArray:
        return population_mean(model.family, linear + shift, variances(at))

    if model.family.link == "identity":
        slopes = np.isfinite(linear).astype(float)
        predicted = np.where(slopes > 0, linear, linear > 0)
    else:
        predicted, slopes = means(0, parameters), (means(1e-5, parameters) - means(-1e-5, parameters)) / 2e-5
    steps = np.diag(step_sizes(parameters, 1e-5))[: len(parameters) * _has_joint(solution)]
    in_parameters = [
        shares @ (means(0, parameters + step) - means(0, parameters - step)) / (2 * step.sum()) for step in steps
    ]
    return np.r_[shares @ predicted, model.fixed.build(rows).total(shares * slopes) @ model.basis, in_parameters]


def _has_joint(solution: Solution) -> bool:
    return solution.joint_covariance is not None and solution.model.family.link != "identity"


def marginal_table(
    uncertainty: Uncertainty, effects: list[Effect], measure: str, exposure: Any, level: float
) -> pd.DataFrame:
    """By the delta method. Ratios come exponentiated, with their standard errors on the log scale."""
    solution, rows = uncertainty.solution, uncertainty.solution.model.trial.rows
    scale, slope = _MEASURES[one_of("marginal", measure, _MEASURES)]
    if measure == "odds_ratio" and solution.model.family.name != "binomial":
        raise StepwedgeError("marginal='odds_ratio' needs family='binomial'. Use 'difference' or 'ratio'.")
    estimates, gradients = [], []
    for effect in effects:
        points = effect.points(exposure)
        treated = np.mean([_standardised(solution, rows.under({effect.name: s}, p)) for s, p in points], axis=0)
        control = np.mean([_standardised(solution, rows.under(None, p)) for p in effect.periods], axis=0)
        means, binary = np.array([treated[0], control[0]]), solution.model.family.name == "binomial"
        if (measure != "difference" or binary) and not ((means > 0) & ((means < 1) | (not binary))).all():
            raise StepwedgeError(
                f"marginal={measure!r} is not defined, as the means are {means[0]:.3g} and {means[1]:.3g}: a ratio "
                "needs means above 0, and a probability must lie within 0 to 1."
            )
        estimates.append(scale(treated[0]) - scale(control[0]))
        gradients.append(slope(treated[0]) * treated[1:] - slope(control[0]) * control[1:])
    rank, terms = len(solution.coefficients), [effect.name for effect in effects]
    contrasts, rest, extra = np.array(gradients)[:, :rank], np.array(gradients)[:, rank:], 0.0
    if (joint := solution.joint_covariance) is not None and rest.size:
        # The variances' error in two parts: what moves with the coefficients, and so follows se=, and the remainder.
        moving = joint[rank:, :rank] @ np.linalg.inv(joint[:rank, :rank])
        contrasts, extra = (
            contrasts + rest @ moving,
            (rest @ (joint[rank:, rank:] - moving @ joint[:rank, rank:]) * rest).sum(axis=1),
        )
    errors, freedom = errors_of(uncertainty, terms, contrasts, strict=True)
    table = t_table(terms, np.array(estimates), np.sqrt(errors**2 + extra), freedom, level)
    return table if measure == "difference" else exponentiated(table)
