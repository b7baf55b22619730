"""`baseline=`: the mean under control in each period."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray
from stepwedge.errors import StepwedgeError
from stepwedge.families.family import Family
from stepwedge.families.gaussian import Gaussian
from stepwedge.families.links import IDENTITY, LOG
from stepwedge.families.ordinal import MOST_CATEGORIES
from stepwedge.planning.design.labels import ABSENT, places
from stepwedge.planning.design.patterns import Pattern
from stepwedge.planning.scenario.assumptions import as_array

_ROUNDED = 1e-3  # how far from 1 probabilities that were typed to three or four places add up


def _takes(periods: int, what: str = "mean") -> str:
    return f"the {what} under control: a number, or one for each of {periods} periods"


def by_period(baseline: Any, pattern: Pattern) -> Any:
    """Labelled means in the design's order. A period that is never observed needs none, and gets the others' mean."""
    if not isinstance(baseline, Mapping | pd.Series):
        return baseline
    needed = pattern.observed_periods
    series = baseline if isinstance(baseline, pd.Series) else pd.Series(dict(baseline), dtype=object)
    if pattern.clusters.is_titled(series.index.name):
        raise StepwedgeError(f"baseline= is labelled by cluster, and takes {_takes(len(needed))}.")
    values = as_array("baseline", series, _takes(len(needed)))
    found = places("baseline=", series.index, pattern.periods, needed, by_order=series is baseline)
    means = np.where(found == ABSENT, np.nan, values[found])
    if (missing := np.isnan(means) & needed).any():
        raise StepwedgeError(
            f"baseline= has a missing value in period {pattern.periods.listing(missing)}. Give the mean that the "
            "period would have under control, even if every cluster is treated by then."
        )
    return np.where(np.isnan(means), np.nanmean(means), means)


def read_thresholds(baseline: Any, family: Family, periods: int) -> FloatArray:
    """An ordinal outcome's, periods × (categories − 1), from the categories' probabilities."""
    takes = f"each category's probability under control, from the lowest: a list, or one for each of {periods} periods"
    if baseline is None or isinstance(baseline, Mapping | pd.Series | pd.DataFrame):
        raise StepwedgeError(f"With family='ordinal', baseline= takes {takes}.")
    shares = as_array("baseline", baseline, takes)
    if shares.shape[:-1] not in ((), (periods,)) or not shares.ndim or not 2 <= shares.shape[-1] <= MOST_CATEGORIES:
        raise StepwedgeError(
            f"baseline= has the shape {shares.shape}. For 2 to {MOST_CATEGORIES} categories, it takes {takes}."
        )
    if not (shares > 0).all():
        raise StepwedgeError(
            f"baseline= has {shares[~(shares > 0)][0]:g}. Each category's probability must be above 0."
        )
    totals = shares.sum(axis=-1, keepdims=True)
    if len(odd := totals[~(np.abs(totals - 1) < _ROUNDED)]):
        raise StepwedgeError(f"baseline= adds up to {odd[0]:g}, and the categories' probabilities must add up to 1.")
    return np.broadcast_to(
        family.link.linear((shares / totals).cumsum(axis=-1)[..., :-1]), (periods, shares.shape[-1] - 1)
    )


def read_baseline(baseline: Any, family: Family, periods: int) -> FloatArray:
    takes = _takes(periods, "hazard per longest follow-up" if family.is_survival else "mean")
    if family.is_ordinal:  # its thresholds hold the baseline, and η is zero under control
        return family.link.mean(np.zeros(periods))
    if baseline is None and family != Gaussian(IDENTITY):
        raise StepwedgeError(f"With family={family.name!r} and link={family.link.name!r}, pass baseline=..., {takes}.")
    means = as_array("baseline", 0.0 if baseline is None else baseline, takes)
    if means.shape not in ((), (periods,)):
        raise StepwedgeError(f"baseline= has the shape {means.shape}, and takes {takes}.")
    means = np.broadcast_to(means, periods).copy()
    if len(odd := means[~family.allows(means) | ((means <= 0) & (family.link == LOG)) | (np.abs(means) > 1e100)]):
        raise StepwedgeError(
            f"baseline= has {odd[0]:g}, which cannot be the mean with family={family.name!r} and "
            f"link={family.link.name!r}. Give it on the outcome's own scale."
        )
    return means
