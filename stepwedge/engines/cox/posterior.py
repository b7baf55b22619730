"""A Cox model's frailties given the data: about normal, around their mode."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from stepwedge._arrays import FloatArray
from stepwedge.engines.cox.cells import Cells
from stepwedge.engines.cox.episodes import Episodes
from stepwedge.engines.cox.laplace import Mode
from stepwedge.engines.cox.risk_sets import scaled, totals


@dataclass(frozen=True)
class Posterior:
    """As in a Poisson mixed model, the effects' precision is I + A'WA, where W is each cell's expected events."""

    units: Episodes
    cells: Cells
    mode: Mode

    @cached_property
    def _precision(self) -> Any:
        a, expected = self.mode.system.loadings, self.cells.total(self.mode.fitted.expected)
        return splu((sparse.eye(self.cells.n_effects) + a.T @ sparse.diags(expected) @ a).tocsc())

    @property
    def variances(self) -> FloatArray:
        """Of each row's log frailty."""
        loadings = self.mode.system.loadings.T.toarray()
        return (loadings * self._precision.solve(loadings)).sum(axis=0)[self.cells.of_row]

    def by_cell(self, x: FloatArray, strata: int, weights: FloatArray | None = None) -> FloatArray:
        """B: each cell's Σₖ∫g zₖ dRₖ, with z and g as for `Partial.by_block`."""
        fitted, cell, count = self.mode.fitted, self.cells.of_row, len(self.cells)
        g = np.ones(len(fitted.steps)) if weights is None else weights
        expected = fitted.integral(g)
        centred = scaled(x, expected) - fitted.integral(scaled(fitted.means(x), g))
        indicators = np.bincount(cell * strata + self.units.stratum, expected, count * strata)
        return np.hstack([totals(cell, count) @ centred, indicators.reshape(count, strata)])

    def taken(self, b: FloatArray) -> FloatArray:
        """Each unit's part of the information that the frailties take, B'A(I + A'WA)⁻¹A'B."""
        a, starts = self.mode.system.loadings, np.searchsorted(self.cells.unit, np.arange(len(self.units) + 1))
        solved = a @ self._precision.solve(a.T @ b)
        return np.array([b[start:stop].T @ solved[start:stop] for start, stop in pairwise(starts)])
