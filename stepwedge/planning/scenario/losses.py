"""`missing=`, `missing_odds=` and `auxiliary=`: which of a simulated trial's outcomes are lost.

The auxiliary variable is a = ρe + √(1 − ρ²)z, with e the person's standardised residual and z standard normal. An
outcome is missing with probability expit(b₀ + b₁a). Both may depend on the condition, and b₀ gives the share wanted.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from stepwedge._arrays import BoolArray, FloatArray, IntArray
from stepwedge.errors import StepwedgeError, listing
from stepwedge.planning.design.patterns import Pattern
from stepwedge.planning.scenario.assumptions import Assumptions, between

_MOST_ODDS = 100.0
_NODES = 200  # of Gauss-Hermite quadrature, enough for a logistic curve as steep as that


@dataclass(frozen=True, eq=False)
class Losses:
    auxiliary: float | None  # ρ
    coefficients: FloatArray | None  # b₀ and b₁ by cell, where outcomes go missing

    @classmethod
    def of(cls, pattern: Pattern, given: Assumptions) -> "Losses":
        auxiliary = None if given.auxiliary is None else between("auxiliary", given.auxiliary, -1, 1)
        if given.missing_odds is not None and (given.missing is None or auxiliary is None):
            raise StepwedgeError(
                "missing_odds= needs missing=, the share of outcomes that are missing, and auxiliary=, the correlation "
                "of the outcome with the variable that it is the odds ratio for."
            )
        if given.missing is None:
            return cls(auxiliary, None)
        shares = _by_cell("missing", given.missing, pattern, 0, 1, "[)")
        odds = 1 if given.missing_odds is None else given.missing_odds
        slopes = np.log(_by_cell("missing_odds", odds, pattern, 1 / _MOST_ODDS, _MOST_ODDS, "[]"))
        distinct, which = np.unique([shares, slopes], axis=1, return_inverse=True)
        intercepts = np.array([_intercept(*each) for each in distinct.T])[which.ravel()]
        return cls(auxiliary, np.array([intercepts, slopes]))

    def draw_auxiliary(self, residuals: FloatArray, rng: np.random.Generator) -> FloatArray:
        assert self.auxiliary is not None
        return self.auxiliary * residuals + np.sqrt(1 - self.auxiliary**2) * rng.standard_normal(len(residuals))

    def draw_missing(self, cell: IntArray, auxiliary: FloatArray | float, rng: np.random.Generator) -> BoolArray:
        assert self.coefficients is not None
        intercept, slope = self.coefficients[:, cell]
        return rng.random(len(cell)) < special.expit(intercept + slope * auxiliary)


def _by_cell(argument: str, value: Any, pattern: Pattern, low: float, high: float, ends: str) -> FloatArray:
    """From a number, or a dict by condition. A cell with several interventions has the mean of theirs."""
    conditions = ["control", *pattern.names]
    value = value.to_dict() if isinstance(value, pd.Series) else value
    if not isinstance(value, Mapping):
        return np.full(pattern.observed.size, between(argument, value, low, high, ends))
    if "control" in pattern.names:
        raise StepwedgeError(f"{argument}= cannot tell control from the intervention 'control'. Rename that.")
    if set(value) != set(conditions):
        raise StepwedgeError(
            f"{argument}= has the keys {listing(value)}, and needs one for each of: {listing(conditions)}."
        )
    values = np.array([between(argument, value[name], low, high, ends) for name in conditions])
    treated = np.reshape(pattern.treated, (len(pattern.names), -1))
    is_in = np.vstack([~treated.any(axis=0), treated])
    return values @ is_in / is_in.sum(axis=0)


def _intercept(share: float, slope: float) -> float:
    """The b₀ at which E expit(b₀ + b₁a) is the share, for a standard normal a."""
    if not share or not slope:
        return float(special.logit(share))
    nodes, weights = special.roots_hermitenorm(_NODES)
    centre, reach = special.logit(share), abs(slope) * nodes[-1] + 1
    return optimize.brentq(
        lambda b: np.average(special.expit(b + slope * nodes), weights=weights) - share, centre - reach, centre + reach
    )
