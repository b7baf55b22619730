"""The coefficients that a user is shown, where they are not simply the formula's columns."""

from dataclasses import dataclass

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray


@dataclass(frozen=True)
class Coefficients:
    """Named contrasts of the formula's coefficients and then of any extra ones, such as an ordinal model's thresholds.

    Together they determine all of β. Those that mean nothing to a reader are not shown.
    """

    names: list[str]
    contrasts: FloatArray  # (names, the formula's columns + the extra coefficients)
    is_shown: BoolArray

    @classmethod
    def of_columns(cls, names: list[str], hidden: BoolArray | None = None) -> "Coefficients":
        return cls(names, np.eye(len(names)), np.ones(len(names), bool) if hidden is None else ~hidden)

    @property
    def shown(self) -> "Coefficients":
        at = np.flatnonzero(self.is_shown)
        return Coefficients([self.names[index] for index in at], self.contrasts[at], self.is_shown[at])
