"""Simulated ordered categories: a latent variable, cut where `baseline=` says."""

from dataclasses import dataclass

import numpy as np

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.families.ordinal import Ordinal


@dataclass(frozen=True, eq=False)
class Categories:
    """The normal variable is the sum of a row's random effects. Categories are numbered from 1."""

    family: Ordinal
    linear: FloatArray  # clusters × periods
    thresholds: FloatArray  # periods × (categories − 1)

    def check(self, sizes: FloatArray) -> None:
        """Any sizes will do."""

    def _rows(self, cell: IntArray, normal: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self.linear.ravel()[cell] + normal, self.thresholds[cell % len(self.thresholds)]

    def draw(self, cell: IntArray, normal: FloatArray, rng: np.random.Generator) -> FloatArray:
        return 1 + self.family.draw_places(*self._rows(cell, normal), rng)

    def residuals(self, cell: IntArray, normal: FloatArray, own: FloatArray, values: FloatArray) -> FloatArray:
        """With variance 1."""
        residuals, variance = self.family.residuals(self.family.probabilities(*self._rows(cell, normal)), values - 1)
        return residuals / np.sqrt(np.where(variance > 0, variance, np.inf))
