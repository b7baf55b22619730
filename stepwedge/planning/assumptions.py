"""What a plan assumes, as the user gave it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray
from stepwedge.covariance.icc import Scale
from stepwedge.errors import StepwedgeError, is_number, listing, suggestion
from stepwedge.planning.patterns import Pattern

CORRELATIONS = ("icc", "cv", "cac", "iac", "decay")
MAX_SIZE = 10**9
_LISTS = list | tuple | range | np.ndarray | pd.Series | pd.Index


@dataclass(frozen=True)
class Source:
    """What a fitted trial supplies that no argument could."""

    bars: str = ""  # its random terms, where they are no named model
    observed: Scale | None = None  # from its variances to correlations, where the plan needs those
    inflation: float = 1.0  # of a count's variance
    iccs: Mapping[str, float] | None = None


@dataclass(frozen=True)
class Assumptions:
    """The arguments that `power`, `sample_size`, `simulate` and `evaluate` share."""

    effect: Any = None
    n: Any = None
    model: Any = None
    variances: Any = None
    sd: Any = None
    icc: Any = None
    cv: Any = None
    cac: Any = None
    iac: Any = None
    decay: Any = None
    churn: Any = None
    baseline: Any = None
    family: Any = None
    link: Any = None
    dispersion: Any = None
    exposure: Any = None
    source: Source | None = None

    @classmethod
    def of(cls, function: str, given: Mapping[str, Any]) -> "Assumptions":
        if unknown := [name for name in given if name not in NAMES]:
            raise StepwedgeError(f"sw.{function} has no argument {unknown[0]}=.{suggestion(unknown[0], NAMES)}")
        return cls(**given)

    def given(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    @property
    def listed(self) -> list[str]:
        """The arguments that have a list of values, one for each row of a table."""
        given = self.given("effect", *CORRELATIONS)
        return [name for name, value in given.items() if isinstance(value, _LISTS) and getattr(value, "ndim", True)]

    def each(self) -> Iterator["Assumptions"]:
        """Every combination of the listed values."""
        lists = self.given(*self.listed)
        if empty := [name for name, values in lists.items() if not len(values)]:
            raise StepwedgeError(f"{empty[0]}= is an empty list. Give it a value.")
        return (replace(self, **dict(zip(lists, values))) for values in product(*lists.values()))


NAMES = [each.name for each in fields(Assumptions) if each.name != "source"]


def between(argument: str, value: Any, low: float, high: float, ends: str = "[]") -> float:
    """The value, if it is a number in this range, which includes an end that has a square bracket."""
    if not is_number(value) or not low <= value <= high or value in [low] * ("(" in ends) + [high] * (")" in ends):
        upper = f" and {'below' if ')' in ends else 'at most'} {high:g}" * (high < np.inf)
        lower = f"{'above' if '(' in ends else 'at least'} {low:g}"
        raise StepwedgeError(f"{argument}={value!r} must be a number {lower}{upper}.")
    return float(value)


def as_array(argument: str, value: Any, takes: str) -> FloatArray:
    try:
        if np.asarray(value).dtype.kind not in "bUS":
            return np.asarray(value, float)
    except (TypeError, ValueError, OverflowError):
        pass
    raise StepwedgeError(f"{argument}= takes {takes}, not {str(value)[:60]!r}.")


def read_sizes(n: Any, pattern: Pattern) -> FloatArray:
    """People in each cluster and period, with 0 where unobserved."""
    clusters, periods = shape = pattern.observed.shape
    takes = (
        f"people per cluster-period: a number, one for each of {clusters} clusters, or a {clusters} × {periods} matrix"
    )
    if n is None:
        raise StepwedgeError(f"Pass n=..., the {takes}.")
    if callable(n):
        raise StepwedgeError("n= as a function draws random sizes, for sw.simulate and sw.evaluate. Give the sizes.")
    sizes = as_array("n", n, takes)
    if sizes.shape not in ((), (clusters,), shape):
        raise StepwedgeError(f"n= has the shape {sizes.shape}, and takes {takes}.")
    sizes = np.where(pattern.observed, sizes[:, None] if sizes.ndim == 1 else sizes, 0.0)
    if len(odd := sizes[~((sizes >= 0) & (sizes <= MAX_SIZE))]):
        raise StepwedgeError(f"n= has {odd[0]:g}. A size is from 1 to {MAX_SIZE:,}, or 0 for an unobserved cell.")
    if (empty := ~sizes.any(axis=1)).any():
        raise StepwedgeError(f"n= leaves nobody in cluster {listing(np.flatnonzero(empty) + 1)}. Give it some people.")
    return sizes
