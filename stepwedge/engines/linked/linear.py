"""REML and ML for a linear mixed model with linked effects. Rows are read once, into cells that share a row of Z.

The likelihood of `lmm/likelihood.py` needs only log|I + GA| and, with C = Z'W[X y],

    [X y]'V⁻¹[X y] = [X y]'W[X y] − C'ΣC
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from stepwedge._arrays import FloatArray, IntArray, symmetric_power
from stepwedge.covariance.covariance import Covariance
from stepwedge.engines.linked.factor import Factor, Information
from stepwedge.engines.linked.layout import Layout, as_copies
from stepwedge.engines.lmm.likelihood import Evaluation, LinearMixed
from stepwedge.engines.model import Sample
from stepwedge.engines.panel import alike
from stepwedge.engines.solution import Parameters, Refits, Start
from stepwedge.formula.matrix import PIECE


@dataclass(frozen=True)
class Cells:
    """A unit is a cluster, and its cells are adjacent. y is centred and scaled."""

    covariance: Covariance
    plain: FloatArray  # [X y]'W[X y], (units, p + 1, p + 1)
    n_rows: FloatArray  # (units,)
    n_cells: IntArray  # (units,)
    z: FloatArray  # as `SparseEffects.piece` gives it
    weights: FloatArray  # (cells,)
    sums: FloatArray  # of W[X y], (cells, p + 1)

    def __len__(self) -> int:
        return len(self.plain)

    @property
    def unit_size(self) -> int:
        return self.plain[0].size + self.sums.size // len(self)

    @classmethod
    def joined(cls, parts: Sequence["Cells"]) -> "Cells":
        arrays = ((each.plain, each.n_rows, each.n_cells, each.z, each.weights, each.sums) for each in parts)
        return cls(parts[0].covariance, *map(np.concatenate, zip(*arrays)))

    def take(self, units: IntArray) -> "Cells":
        units = units[units >= 0]
        counts = self.n_cells[units]
        unit = np.repeat(np.arange(len(units)), counts)
        cells = np.arange(len(unit)) + (np.cumsum(self.n_cells)[units] - np.cumsum(counts))[unit]
        z = as_copies(self.covariance, self.z[cells], units, unit)
        return Cells(
            self.covariance, self.plain[units], self.n_rows[units], counts, z, self.weights[cells], self.sums[cells]
        )

    @cached_property
    def layout(self) -> Layout:
        return Layout.of(self.covariance, self.z)

    @cached_property
    def information(self) -> Information:
        return self.layout.information(self.weights)

    @cached_property
    def crossed(self) -> FloatArray:
        """C."""
        return self.layout.z_transposed @ self.sums

    @cached_property
    def total(self) -> FloatArray:
        return self.plain.sum(axis=0)

    @cached_property
    def condensed(self) -> tuple[Information, FloatArray, FloatArray | None]:
        """A and C with the same likelihood on fewer inner effects, and how many of the true ones each stands for.

        Effects with the same A₁₁, such as people with as many visits, enter only through the cross-products of
        their rows of [A₁₂ C₁]. So a root of those takes their place.
        """
        a, (parts, q1, q2) = self.information, self.layout.shape
        keys, width = np.unique(a.inner), q2 + self.sums.shape[1]
        if self.layout.gaps is not None or a.inner.shape[1] > 1 or 2 * len(keys) * width > q1:
            return a, self.crossed, None
        (inner, outer), key = a.split(self.crossed), a.inner.reshape(parts, q1)
        products, counts = np.zeros((parts, len(keys), width, width)), np.zeros((parts, len(keys), width))
        for part, at in np.ndindex(parts, len(keys)):
            own = key[part] == keys[at]
            rows = np.hstack([a.cross[part, own], inner[part, own]])
            products[part, at], counts[part, at, 0] = rows.T @ rows, len(rows)
        roots = symmetric_power(products, 0.5, floor=0.0).reshape(parts, -1, width)
        fewer = Information(np.tile(np.repeat(keys, width), parts)[:, None, None], roots[..., :q2].copy(), a.outer)
        crossed = np.vstack([each.reshape(-1, width - q2) for each in (roots[..., q2:], outer)])
        return fewer, crossed, counts.reshape(-1, 1, 1)

    def factor(self, theta: FloatArray) -> Factor:
        return Factor(self.layout.prior(theta), self.information)


@dataclass(frozen=True)
class LinkedLinear(LinearMixed):
    """Its fits are made one at a time, each on all the units that it is given."""

    def summarise(self, sample: Sample) -> Any:
        order, response, width = sample.order, sample.response, len(self.origin) + 1
        first, cell = alike(sample, in_z_alone=True)
        weights = np.ones(len(order)) if response.weights is None else response.weights[order]
        plain, sums = np.zeros((sample.n_clusters, width, width)), np.zeros((len(first), width))
        clusters = sample.rows.cluster[order]
        for start, end in pairwise(np.r_[0 : len(order) : max(PIECE // width, 1024), len(order)]):
            which, own, cluster = order[start:end], cell[start:end], clusters[start:end]
            x = sample.x(which)
            rows = np.vstack([x.T, (response.mean[which] - response.offset[which] - x @ self.origin) / self.sd]).T
            members = sparse.csc_matrix((weights[start:end], own - own.min(), np.arange(len(own) + 1)))
            sums[own.min() : own.max() + 1] += members @ rows
            weighted = rows if response.weights is None else weights[start:end, None] * rows
            for low, high in pairwise([0, *(np.flatnonzero(np.diff(cluster)) + 1), len(which)]):
                plain[cluster[low]] += rows[low:high].T @ weighted[low:high]
        n_rows, n_cells = (np.bincount(each, minlength=len(plain)) for each in (clusters, clusters[first]))
        z = sample.random.piece(order[first])
        return Cells(self.covariance, plain, n_rows, n_cells, z, np.bincount(cell, weights), sums)

    @staticmethod
    def _factored(units: Cells, theta: FloatArray) -> tuple[Factor, FloatArray, FloatArray]:
        """The factor, C, and [X y]'V⁻¹[X y]."""
        (information, crossed, counts), prior = units.condensed, units.layout.prior(theta)
        factor = Factor(
            prior if counts is None else replace(prior, inner=partial(prior.inner, counts=counts)), information
        )
        return factor, crossed, units.total - crossed.T @ factor.times(crossed)

    def weighted_products(self, units: Any, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        found = [(total, factor.log_det) for factor, _, total in (self._factored(units, each) for each in theta)]
        return np.array([total for total, _ in found]), np.ravel([log_det for _, log_det in found])

    def _evaluate_one(self, units: Cells, theta: FloatArray, inestimable: FloatArray | None) -> Evaluation:
        factor, crossed, total = self._factored(units, theta)
        found, weight = self.profiled(total[None], factor.log_det, units.n_rows.sum(), inestimable)
        return replace(found, gradient=factor.gradient(-crossed @ weight[0], crossed)[None])

    def evaluate(
        self, units: Any, index: IntArray | None, theta: FloatArray, inestimable: FloatArray | None = None
    ) -> Evaluation:
        unseen = None if inestimable is None else inestimable[:1]
        found = [self._evaluate_one(units, each, unseen) for each in theta]
        return Evaluation(*map(np.concatenate, zip(*(vars(each).values() for each in found))))

    def refit(self, units: Any, index: IntArray, start: Start) -> Refits:
        taken = map(units.take, index)
        return Refits.joined([LinearMixed.refit(self, each, np.arange(len(each))[None], start) for each in taken])

    def contributions(self, units: Any, parameters: Parameters) -> tuple[FloatArray, FloatArray]:
        """Each cluster's rows of X'V⁻¹[X y]. Only their sums over a block are a score and an information."""
        fitted = units.layout.z @ units.factor(parameters.theta).times(units.crossed)
        ends = np.cumsum(units.n_cells)[:-1]
        pieces = zip(np.split(units.sums[:, :-1], ends), np.split(fitted, ends))
        within = (units.plain[:, :-1] - [sums.T @ own for sums, own in pieces]) / parameters.scale
        return within @ self.to_residuals(parameters), within[..., :-1]

    def totals(self, units: Any, index: IntArray, parameters: Parameters) -> tuple[FloatArray, FloatArray]:
        """The score and information of all the units in each row of `index`. Most rows share V with the last."""
        last, totals = None, []
        for own in map(units.take, index):
            if last is None or not (np.array_equal(own.z, last.z) and np.array_equal(own.weights, last.weights)):
                last, factor = own, own.factor(parameters.theta)
            crossed = last.layout.z_transposed @ own.sums
            totals.append(own.total - crossed.T @ factor.times(crossed))
        within = np.array(totals)[:, :-1] / parameters.scale
        return within @ self.to_residuals(parameters), within[..., :-1]

    def table(self, units: Cells) -> FloatArray:
        """Each cell's row of Z."""
        return units.z

    def working(self, units: Cells, parameters: Parameters) -> tuple[FloatArray, FloatArray]:
        """Each cell's weight, and its weighted sum of y − Xβ."""
        return units.weights, units.sums @ self.to_residuals(parameters)
