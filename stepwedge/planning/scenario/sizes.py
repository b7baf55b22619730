"""`n=`: the people in each cluster and period."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import BoolArray, FloatArray
from stepwedge.errors import StepwedgeError
from stepwedge.planning.design.frames import upright
from stepwedge.planning.design.labels import ABSENT, Axis, find, flat, is_default, places, warn_of_order
from stepwedge.planning.design.patterns import Pattern
from stepwedge.planning.scenario.assumptions import as_array

MAX_SIZE = 10**9


def read_sizes(n: Any, pattern: Pattern) -> FloatArray:
    """Clusters × periods, with 0 where unobserved."""
    clusters, periods = shape = pattern.observed.shape
    takes = (
        f"people per cluster-period: a number, one for each of {clusters} clusters, or a {clusters} × {periods} matrix"
    )
    if n is None:
        raise StepwedgeError(f"Pass n=..., the {takes}.")
    if callable(n):
        raise StepwedgeError("n= as a function draws random sizes, for sw.simulate and sw.evaluate. Give the sizes.")
    by_order = not isinstance(n, Mapping)
    n = _as_table(n, pattern, takes)
    sizes = as_array("n", n, takes)
    if isinstance(n, pd.Series | pd.DataFrame):
        sizes = _along(sizes, n.index, pattern.clusters, np.ones(clusters, bool), by_order=by_order)
        if isinstance(n, pd.DataFrame):
            sizes = _along(sizes.T, n.columns, pattern.periods, pattern.observed_periods, by_order=True).T
    elif sizes.shape not in ((), (clusters,), shape):
        raise StepwedgeError(f"n= has the shape {sizes.shape}, and takes {takes}.")
    elif sizes.ndim and (sizes != sizes[0]).any():
        warn_of_order("n=", pattern.clusters)
    sizes = np.where(pattern.observed, sizes[:, None] if sizes.ndim == 1 else sizes, 0.0)
    if (missing := np.isnan(sizes)).any():
        raise StepwedgeError(
            f"n= has a missing value in cluster {pattern.clusters.listing(missing.any(axis=1))}, where the design is "
            "observed. Give a size, or 0 for an unobserved cell."
        )
    if len(odd := sizes[(sizes < 0) | (sizes > MAX_SIZE)]):
        raise StepwedgeError(f"n= has {odd[0]:g}. A size is from 1 to {MAX_SIZE:,}, or 0 for an unobserved cell.")
    if (empty := ~sizes.any(axis=1)).any():
        raise StepwedgeError(f"n= leaves nobody in cluster {pattern.clusters.listing(empty)}. Give it some people.")
    return sizes


def _as_table(n: Any, pattern: Pattern, takes: str) -> Any:
    """Anything with labels, as a Series by cluster or a DataFrame of clusters × periods."""
    if isinstance(n, Mapping):
        n = _from_dict(n, takes)
    if isinstance(n, pd.Series) and n.index.nlevels == 2 and len(n) != len(pattern.observed):
        if not n.index.is_unique:
            raise StepwedgeError("n= has a cluster and period more than once. Give each one size.")
        n = n.unstack()
    if isinstance(n, pd.Series) and pattern.periods.is_titled(n.index.name):
        raise StepwedgeError(f"n= is labelled by period, and takes {takes}. Repeat it in a row for each cluster.")
    return upright(n, pattern.clusters, pattern.periods) if isinstance(n, pd.DataFrame) else n


def _from_dict(n: Mapping[Any, Any], takes: str) -> pd.Series | pd.DataFrame:
    """Its keys are clusters, or pairs of a cluster and a period."""
    rows = [each for each in n.values() if np.iterable(each) and not isinstance(each, str)]
    if len(rows) not in (0, len(n)) or not n:
        raise StepwedgeError(f"n= takes {takes}. In a dict, give every cluster a number, or every cluster a row.")
    if not rows:
        return pd.Series(dict(n), dtype=object)
    return pd.DataFrame(
        [pd.Series(row if isinstance(row, Mapping | pd.Series) else list(row)) for row in rows], list(n)
    )


def _along(sizes: FloatArray, index: pd.Index, axis: Axis, needed: BoolArray, *, by_order: bool) -> FloatArray:
    """With its first axis in the design's order. Labels with nobody, such as unused categories, need not match."""
    if len(index) > len(needed) and not is_default(index):
        nobody = ~np.nan_to_num(sizes).reshape(len(index), sizes[0].size).any(axis=1)
        kept = ~nobody | (find(flat(index), axis.names(len(needed)), axis.noun) != ABSENT)
        sizes, index = sizes[kept], index[kept]
    found = places("n=", index, axis, needed, by_order=by_order)
    ordered = np.zeros((len(needed), *sizes.shape[1:]))
    ordered[found != ABSENT] = sizes[found[found != ABSENT]]
    return ordered
