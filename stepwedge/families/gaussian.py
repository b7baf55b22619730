"""Continuous outcomes with a constant variance."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.families.family import Family, Observed
from stepwedge.families.links import IDENTITY, LOG, Link


class Gaussian(Family):
    name, title, outcome = "gaussian", "Gaussian", "a continuous"
    effect_names: ClassVar[Mapping[Link, str]] = {IDENTITY: "mean difference", LOG: "ratio of means"}
    mean_range = (-np.inf, np.inf)
    is_normal = True

    def checked(self, y: Observed, size: FloatArray, size_column: str | None) -> FloatArray:
        return y.values

    def variance(self, mean: FloatArray, dispersion: FloatArray | float = 0.0) -> FloatArray:
        return np.ones_like(mean)

    def quasi_likelihood(self, mean: FloatArray, y: FloatArray, dispersion: float) -> FloatArray:
        return -((y - mean) ** 2) / 2

    def to_statsmodels(self, dispersion: float) -> Any:
        from statsmodels.genmod import families

        return families.Gaussian(self.link.to_statsmodels())
