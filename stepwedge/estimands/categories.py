"""An ordinal outcome's probability of each category: row by row, and standardised."""

from functools import partial
from typing import Any

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.engines.optimiser import FORWARD_STEP, step_sizes
from stepwedge.engines.ordinal.thresholds import thresholds_of
from stepwedge.engines.solution import Solution
from stepwedge.errors import StepwedgeError
from stepwedge.estimands.standardising import Standardiser
from stepwedge.families.links import LOGIT, NODES, WEIGHTS
from stepwedge.families.ordinal import FAR, Ordinal
from stepwedge.inference.estimates import Estimates
from stepwedge.trial.trial import Rows

_NEGLIGIBLE_WEIGHT = 1e-12  # of a quadrature node
_INVOLVED = 1e-6  # the intercept's share in an infinite direction that is more than rounding


def probabilities(solution: Solution, linear: FloatArray) -> FloatArray:
    """Rows × categories, from η as `Model.linear_predictor` gives it."""
    model = solution.model
    assert isinstance(model.family, Ordinal)
    return model.family.probabilities(linear, thresholds_of(solution.beta, len(model.response.categories)))


def against_thresholds(solution: Solution, linear: FloatArray) -> FloatArray:
    """η with no intercept, so that P(Y ≤ c) = F(θ_c − η) with the thresholds that are shown."""
    model = solution.model
    intercept = model.fixed.where(lambda term: not term.factors)
    if model.unidentified is not None and np.abs(model.unidentified[intercept]).max() > _INVOLVED:
        raise StepwedgeError("The thresholds are infinite, because of separation. Use scale='response'.")
    return linear - model.basis[intercept] @ solution.beta


def of_categories(estimates: Estimates, at: Any) -> Standardiser:
    if at is not None:
        raise StepwedgeError("at= is the time at which a Cox model's risk is taken. Leave it out.")
    labels = {"category": estimates.model.response.categories}
    return Standardiser(estimates, partial(_risks, estimates.solution), LOGIT, labels)


def _risks(solution: Solution, rows: Rows, people: FloatArray) -> FloatArray:
    """Differences of E F(θ_c − η − b), whose slope is E f in θ_c and −E f in η, for b normal with variance s².

    Its slope in s² is E f′ / 2, by the heat equation.
    """
    model, theta = solution.model, solution.theta
    family, variances, built = model.family, model.random.row_variances(rows), model.fixed.build(rows)
    assert isinstance(family, Ordinal)
    linear = np.clip(model.linear_predictor(solution.beta, rows), -FAR, FAR)
    distinct, which = np.unique(linear + 1j * np.sqrt(variances(theta)), return_inverse=True)
    used = WEIGHTS > _NEGLIGIBLE_WEIGHT
    nodes = list(zip(NODES[used], WEIGHTS[used])) if distinct.imag.any() else [(0.0, 1.0)]
    steps = list(np.diag(step_sizes(theta, FORWARD_STEP))) if solution.joint_covariance is not None else []
    in_theta = [(variances(theta + step) - variances(theta - step)) / (2 * step.sum()) for step in steps]
    shares, cumulative = people / people.sum(), []
    in_cuts = thresholds_of(np.eye(len(solution.beta)), len(model.response.categories)).T
    for in_cut in in_cuts:
        t = in_cut @ solution.beta - distinct.real
        means = sum(weight * np.array(family.distribution(t - distinct.imag * node)) for node, weight in nodes)
        below, _, density, bend, _ = shares * np.asarray(means)[:, which]
        in_beta = density.sum() * in_cut - built.total(density) @ model.basis
        cumulative.append(np.r_[below.sum(), in_beta, [bend @ each / 2 for each in in_theta]])
    certain = np.eye(len(cumulative[0]))[0]
    return np.diff([0 * certain, *cumulative, certain], axis=0)
