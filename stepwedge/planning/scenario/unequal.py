"""`size_cv=`: each cluster's sizes are those of `n=` times a gamma multiple with mean 1."""

from typing import Any

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.errors import StepwedgeError
from stepwedge.planning.scenario.assumptions import between
from stepwedge.planning.scenario.scenario import Scenario

MAX_SIZE_CV = 3
_LEAST_UNITS = 10  # of person-time, so that rounding to whole units hardly changes the sizes
_NO_CV = 1e-9  # so that a CV of zero has a gamma shape too


def gamma_multiples(size_cv: float, shape: tuple[int, ...], rng: np.random.Generator) -> FloatArray:
    variance = max(between("size_cv", size_cv, 0, MAX_SIZE_CV), _NO_CV) ** 2
    return rng.gamma(1 / variance, variance, shape)


def read_size_cv(scenario: Scenario, n: Any) -> float | None:
    """For a simulation."""
    if scenario.given.size_cv is None:
        return None
    if callable(n):
        raise StepwedgeError("Give size_cv= or a function as n=, not both: each draws the sizes.")
    if scenario.variation.cv is not None and (least := n[n > 0].min()) < _LEAST_UNITS:
        raise StepwedgeError(
            f"n= has {least:g}, and size_cv= would round such sizes to whole units of person-time. Count it and "
            f"baseline= in a shorter unit, so that n= is at least {_LEAST_UNITS}."
        )
    return between("size_cv", scenario.given.size_cv, 0, MAX_SIZE_CV)


def drawn_sizes(sizes: FloatArray, size_cv: float, rng: np.random.Generator) -> FloatArray:
    """Clusters × periods: whole people, and at least one where the design is observed."""
    return np.maximum(np.rint(sizes * gamma_multiples(size_cv, (len(sizes), 1), rng)), sizes > 0)
