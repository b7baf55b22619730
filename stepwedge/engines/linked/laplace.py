"""The Laplace approximation of `glmm/laplace.py`, with one posterior for all the clusters' linked effects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray, IntArray
from stepwedge.engines.glmm.laplace import Laplace, Search
from stepwedge.engines.glmm.modes import Modes, Posteriors
from stepwedge.engines.linked.factor import Factor, Prior
from stepwedge.engines.linked.layout import Layout, as_copies
from stepwedge.engines.optimiser import Objective
from stepwedge.engines.panel import Panel
from stepwedge.engines.solution import BATCH, Parameters, Refits, Start

_ROUNDING = 1e-10  # in a linear predictor


@dataclass(frozen=True)
class _Posterior:
    """Arrays are one fit × clusters × rows."""

    layout: Layout
    is_row: BoolArray
    prior: Prior
    weight: FloatArray

    @cached_property
    def factor(self) -> Factor:
        return Factor(self.prior, self.layout.information(self.weight[self.is_row]))

    def _padded(self, values: FloatArray) -> FloatArray:
        padded = np.zeros(self.is_row.shape + values.shape[1:])
        padded[self.is_row] = values
        return padded

    def _crossed(self, columns: FloatArray) -> FloatArray:
        return self.layout.z_transposed @ columns[self.is_row]

    def total(self, values: FloatArray) -> FloatArray:
        return values.sum().reshape(1, 1)

    def apply(self, columns: FloatArray) -> FloatArray:
        return self._padded(self.layout.z @ self.factor.times(self._crossed(columns)))

    def times(self, vector: FloatArray) -> FloatArray:
        return self.apply(vector[..., None])[..., 0]

    def diagonal(self) -> FloatArray:
        return self._padded(self.layout.row_variances(self.factor.entries()))

    def log_det(self) -> FloatArray:
        return np.full((1, 1), self.factor.log_det)

    def in_theta(self, score: FloatArray, random: FloatArray, direct: FloatArray, net: FloatArray) -> FloatArray:
        """Z'score is (I − AΣ)Z'(score + WZb), and Z'net is (I − AΣ)Z'direct, so both are changes in Σ."""
        working = (score + self.weight * random)[..., None]
        return self.factor.gradient(self._crossed(2 * direct[..., None] - working), self._crossed(working))[None] / 2


@dataclass(frozen=True)
class _Posteriors:
    layout: Layout
    is_row: BoolArray
    size = BATCH  # so that they are asked for one θ at a time

    def take(self, index: IntArray) -> "_Posteriors":
        """A layout is made for one fit, which has all its units."""
        return self

    def __call__(self, theta: FloatArray) -> Callable[[FloatArray], _Posterior]:
        return partial(_Posterior, self.layout, self.is_row, self.layout.prior(theta[0]))


@dataclass(frozen=True)
class _OnLayout(Laplace):
    """For one set of units, and one point at a time."""

    layout: Layout
    is_row: BoolArray  # one fit × clusters × rows

    def posteriors(self, z: FloatArray, is_row: BoolArray, visits: int) -> Posteriors:
        return _Posteriors(self.layout, self.is_row)

    def _near(self, units: Panel, centre: Modes) -> tuple[Search, int]:
        return self._rough(units, centre.linear), 1

    def batch_size(self, units: Panel, index: IntArray | None) -> int:
        return 1


@dataclass(frozen=True)
class LinkedLaplace(Laplace):
    """Its panels have a unit for each cluster, and `SparseEffects.piece` in place of Z."""

    def _on(self, units: Panel) -> _OnLayout:
        layout = Layout.of(self.covariance, units.z[units.is_row])
        is_row = units.batch(None).is_row
        return _OnLayout(self.covariance, self.family, self.rank, self.level, self.n_categories, layout, is_row)

    def _take(self, units: Panel, index: IntArray) -> Panel:
        index = index[index >= 0]
        taken = Panel(*(array[index] for array in vars(units).values()))
        return replace(taken, z=as_copies(self.covariance, taken.z, index, np.arange(len(index))[:, None, None]))

    def objective(self, units: Panel, index: IntArray | None = None) -> Objective:
        assert index is None
        return self._on(units).objective(units)

    def log_lik(self, units: Panel, parameters: Parameters) -> FloatArray:
        return self._on(units).log_lik(units, parameters)

    def refit(self, units: Panel, index: IntArray, start: Start) -> Refits:
        taken = (self._take(units, row) for row in index)
        return Refits.joined([self._on(each).refit(each, np.arange(len(each))[None], start) for each in taken])

    def contributions(self, units: Panel, parameters: Parameters) -> tuple[FloatArray, FloatArray]:
        """Each cluster's rows' share. Only their sums over a block are a score and an information."""
        return self._on(units).contributions(units, parameters)

    def totals(self, units: Any, index: IntArray, parameters: Parameters) -> tuple[FloatArray, FloatArray]:
        """The score and information of all the units in each row of `index`. Most rows share modes with the last."""
        last, batch, scores, information = None, parameters.repeated(1), [], []
        for own in (self._take(units, row) for row in index):
            rows = own.batch(None)
            given = np.concatenate([own.z.ravel(), np.ravel([own.y, own.trials, own.x @ parameters.beta + own.offset])])
            if last is None or given.shape != last.shape or np.abs(given - last).max() > _ROUNDING:
                with np.errstate(all="ignore"):
                    last, modes = given, self._on(own).modes(rows, own.visits, batch)
                    slopes = self._evaluate(rows, self.point(batch), modes)[2]
            scores.append(slopes.scores(rows)[0].sum(axis=0))
            information.append(self._information(rows, modes, batch.beta)[0].sum(axis=0))
        return np.array(scores), np.array(information)

    def random_part(self, units: Panel, parameters: Parameters) -> FloatArray:
        return self._on(units).random_part(units, parameters)

    def table(self, units: Panel) -> FloatArray:
        """Each row of Z."""
        return units.z[units.is_row]

    def working(self, units: Panel, parameters: Parameters) -> tuple[FloatArray, FloatArray]:
        """At the modes, each row's weight and its weighted working residual, score + WZb."""
        rows = units.batch(None)
        with np.errstate(all="ignore"):
            modes = self._on(units).modes(rows, units.visits, parameters.repeated(1))
        weight = modes.posterior.weight
        return weight[rows.is_row], (modes.score + weight * modes.random)[rows.is_row]
