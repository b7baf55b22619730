"""What each cluster-period contributes to an effect's precision (Kasza and Forbes 2019)."""

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray
from stepwedge.errors import StepwedgeError, collected_warnings
from stepwedge.formula.effects import effect_contrasts
from stepwedge.planning.power.estimators import ESTIMATORS
from stepwedge.planning.power.plan import Plan
from stepwedge.planning.power.precision import covariance_of_means, least_squares
from stepwedge.planning.power.recipe import Recipe
from stepwedge.planning.power.time_prior import time_precision
from stepwedge.planning.scenario.variation import diagonal

_ROUNDING = 1e-10  # relative to a cell's own precision, or to the effect's variance


def require_least_squares(recipe: Recipe, method: str) -> Plan:
    """The plan, if its variance is that of least squares on cluster-period means of known sizes."""
    plan = recipe.plan()
    if found := [f"{name}=" for name in plan.scenario.given.given("size_cv", "recruitment")]:
        fault = found[0]
    elif plan.scenario.family.is_survival:
        raise StepwedgeError(
            f"{method}() does not go with family='cox'. Compare designs with sw.power or, as a guide, plan the "
            "events as counts, with family='poisson'."
        )
    elif ESTIMATORS[recipe.estimator] is not least_squares:
        fault = f"estimator={recipe.estimator!r}"
    else:
        return plan
    raise StepwedgeError(
        f"{method}() is for least squares on cluster-period means of known sizes, and does not go with {fault}. "
        "Calculate the power without it."
    )


def information(plan: Plan) -> FloatArray:
    """Effects × clusters × periods: the variance without a cell over that with it, or NaN where unobserved.

    To leave cell c out is to give it a coefficient of its own. With W = V⁻¹, M = (X'WX)⁻¹ and P = W − WXMX'W, that
    adds (WXMl)꜀² / P꜀꜀ to the variance l'Ml of the contrast l. Where P꜀꜀ is zero the cell alone settles some
    coefficient, and the effect is lost with it unless it has no weight.
    """
    layout, given = plan.scenario.layout, plan.scenario.given
    with collected_warnings():
        basis = layout.basis()
        x, contrasts = layout.grid(layout.columns @ basis), effect_contrasts(layout.effects, given.exposure) @ basis
    prior = 0.0 if given.priors is None else time_precision(layout, basis, given.priors)
    w = np.linalg.inv(covariance_of_means(plan.scenario))
    wx = w @ x
    m = np.linalg.inv(np.tensordot(x, wx, ((0, 1), (0, 1))) + prior)
    wxm, variance = wx @ m, ((contrasts @ m) * contrasts).sum(axis=1)
    left = 1 - (wxm * wx).sum(axis=-1) / diagonal(w)  # P꜀꜀ / W꜀꜀
    share = np.moveaxis((wxm @ contrasts.T) ** 2 / variance, -1, 0) / diagonal(w)
    added = np.where(left > _ROUNDING, share / np.maximum(left, _ROUNDING), np.where(share > _ROUNDING, np.inf, 0))
    return np.where(layout.pattern.observed, 1 + added, np.nan)


def information_table(plan: Plan) -> pd.DataFrame:
    values = information(plan)
    term, cluster, period = where = np.nonzero(~np.isnan(values))
    terms = {"term": np.array(plan.terms)[term]} if len(plan.terms) > 1 else {}
    numbers = plan.scenario.layout.pattern.clusters.numbers(values.shape[1])
    return pd.DataFrame(terms | {"cluster": numbers[cluster], "period": period + 1, "information": values[where]})
