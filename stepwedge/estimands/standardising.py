"""Standardised means: every row's prediction under one condition, averaged over the random effects and the rows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray
from stepwedge.engines.optimiser import FORWARD_STEP, step_sizes
from stepwedge.engines.solution import Solution
from stepwedge.errors import StepwedgeError
from stepwedge.families.links import IDENTITY, LOG, LOGIT, Link
from stepwedge.inference.estimates import Estimates
from stepwedge.inference.wald import t_quantile
from stepwedge.trial.trial import Rows


@dataclass(frozen=True)
class Standardiser:
    """What one fit standardises: one mean, or several points, such as the risk of each category."""

    estimates: Estimates  # whose β and θ the gradients are in
    means: Callable[[Rows, FloatArray], FloatArray]  # over weighted rows, (points, 1 + p + k): each with its gradient
    scale: Link  # which takes the means' range to the whole line: the logit for risks
    labels: Mapping[str, Sequence[Any]] = field(default_factory=dict)  # columns that tell the points apart

    def values(self, means: FloatArray) -> FloatArray:
        return means[:, 0]

    def on_scale(self, means: FloatArray, scale: Link) -> FloatArray:
        return np.hstack([scale.linear(means[:, :1]), means[:, 1:] / scale.slope(means[:, :1])])

    def table(self, terms: Sequence[str], means: FloatArray, level: float) -> pd.DataFrame:
        values, in_beta, in_theta = np.hsplit(means, [1, 1 + len(self.estimates.solution.beta)])
        return self.estimates.of_function(terms, values[:, 0], in_beta, in_theta, level)

    def as_margins(self, table: pd.DataFrame, level: float) -> pd.DataFrame:
        """Intervals are symmetric on the logit scale for risks and the log scale for rates, and so stay in range."""
        scale = self.scale
        with np.errstate(all="ignore"):
            centre = scale.linear(means := table.estimate.to_numpy())
            margin = t_quantile(table.df, level) * table.std_error / scale.slope(means)
            table = table.assign(conf_low=scale.mean(centre - margin), conf_high=scale.mean(centre + margin))
        if not (is_inside := np.isfinite(centre)).all():
            at_fault = table.iloc[is_inside.argmin()]
            raise StepwedgeError(
                f"The mean under {at_fault.term} is {at_fault.estimate:.3g}, which is at or beyond the end of its "
                "range, so it has no interval. Use the family's usual link, or simpler terms."
            )
        return table


def of_mean(estimates: Estimates, at: Any) -> Standardiser:
    """For an outcome that has a mean."""
    if at is not None:
        raise StepwedgeError("at= is the time at which a Cox model's risk is taken. Leave it out.")
    family = estimates.model.family
    scale = LOGIT if family.is_binary else IDENTITY if family.is_normal else LOG
    return Standardiser(estimates, partial(_mean, estimates.solution), scale)


def _mean(solution: Solution, rows: Rows, people: FloatArray) -> FloatArray:
    model, theta, link = solution.model, solution.theta, solution.model.family.link
    linear, shares = model.linear_predictor(solution.beta, rows), people / people.sum()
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
    return np.r_[shares @ predicted, model.fixed.build(rows).total(shares * slopes) @ model.basis, in_theta][None]
