"""Counts whose rate varies between clusters, with a coefficient of variation.

A cell's true mean is μu, where u has mean 1 and standard deviation cv. Given u, a count has its family's variance.
Nothing here depends on how a cell's expected events are split into rows, and so on the unit of time.
"""

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.families.family import Family

MAX_CV = 1e6  # so that cv²μ² cannot overflow


def is_poisson(family: Family) -> bool:
    """A count with no parameter of its own, for which dispersion= is a factor on the variance."""
    return family.is_count and not family.has_dispersion


def split_variance(family: Family, dispersion: float | None, cv: float, mean: FloatArray) -> tuple[FloatArray, ...]:
    """A count's variance between and within clusters, by the law of total variance; each is shaped as `mean`.

    Between them it is cv²μ². Within them it is φμ for the Poisson, and μ + k(1 + cv²)μ² for the negative binomial.
    """
    between = (cv * mean) ** 2
    if is_poisson(family):
        return between, (dispersion or 1.0) * mean
    return between, mean + (dispersion or 0.0) * (mean**2 + between)


def log_normal(cv: float, correlation: FloatArray) -> FloatArray:
    """The covariance of log u, log(1 + cv²R), that gives a log-normal u the correlation R between periods."""
    return np.log1p(cv**2 * correlation)
