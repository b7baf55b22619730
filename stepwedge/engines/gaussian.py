"""REML and ML for linear mixed models, from each cluster's cross-products.

With V = σ²(R + ZGZ'), the coefficients and σ² are profiled out, and the gradient is analytic.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from stepwedge._arrays import FloatArray, IntArray, outer, times, transposed
from stepwedge.covariance.covariance import Covariance
from stepwedge.covariance.persons import PersonIntercept
from stepwedge.covariance.structures import differentiate
from stepwedge.engines.model import Sample
from stepwedge.engines.optimiser import Objective, in_batches, minimise_from_each
from stepwedge.engines.products import Products, cross_products, weighted_rows
from stepwedge.engines.solution import BATCH, Refits, Start


@dataclass(frozen=True)
class Evaluation:
    """The profiled model at a batch of parameters, for the centred and scaled outcome."""

    deviance: FloatArray  # less its constants
    gradient: FloatArray
    coefficients: FloatArray
    inverse: FloatArray  # of X'V⁻¹X
    information: FloatArray  # X'V⁻¹X
    scale: FloatArray
    freedom: FloatArray


@dataclass(frozen=True)
class Gaussian:
    """Its state is the coefficients, the covariance parameters and the residual variance."""

    covariance: Covariance
    reml: bool
    origin: FloatArray
    spread: float
    known: tuple[FloatArray, float] | None = None

    def summarise(self, sample: Sample) -> Products:
        return cross_products(sample, self.covariance.person, self.origin, self.spread)

    def _decorrelated(self, units: Products, index: IntArray | None, parameters: FloatArray) -> tuple[FloatArray, ...]:
        """[Z X y]'R⁻¹[Z X y] and log |R|, and their derivatives in the person's value."""
        pick = (None,) if index is None else index
        if (person := self.covariance.person) is None:
            return units.plain[pick], np.zeros(1)
        value = self.covariance.values(parameters)[:, [self.covariance.person_index]]
        weights, slopes = differentiate(partial(person.weights, keys=units.keys), value)
        sums, counts = units.sums[pick], units.counts[pick].sum(axis=1)
        both = np.stack([weights[:, 0], slopes[:, 0, 0]], axis=1)[:, None] @ sums.reshape(*sums.shape[:3], -1)
        both = both.reshape(*both.shape[:3], *sums.shape[-2:])
        log_det, its_slope = (counts * weights[:, 1]).sum(axis=1), (counts * slopes[:, 0, 1]).sum(axis=1)
        return units.plain[pick] + both[:, :, 0], log_det, both[:, :, 1], its_slope

    def evaluate(
        self, units: Products, index: IntArray | None, parameters: FloatArray, blind: FloatArray | None = None
    ) -> Evaluation:
        """With no index, every point is evaluated on all the units. `blind` projects on what a refit cannot see."""
        q = self.covariance.n_effects
        products, log_det, *in_person = self._decorrelated(units, index, parameters)
        matrix, chain = self.covariance.linearised(parameters)
        inflation = products[..., :q, :q] @ matrix[:, None] + np.eye(q)
        solved = np.linalg.inv(inflation) @ products[..., :q, :]  # Z'V⁻¹[Z X y]
        zz, zx = solved[..., :q], solved[..., q:]
        effects = matrix[:, None] @ zx
        width = products.shape[-1] - q
        stacked = products[..., :q, q:].reshape(len(products), -1, width)
        total = products[..., q:, q:].sum(axis=1) - transposed(stacked) @ effects.reshape(len(effects), -1, width)
        information = total[:, :-1, :-1]
        regular = information if blind is None else information + blind
        inverse = np.linalg.inv(regular)
        coefficients = times(inverse, total[:, :-1, -1])
        squares = total[:, -1, -1] - (coefficients * total[:, :-1, -1]).sum(axis=1)
        rank = width - 1 - (0 if blind is None else np.trace(blind, axis1=1, axis2=2).round())
        freedom = (units.n_rows.sum() if index is None else units.n_rows[index].sum(axis=1)) - self.reml * rank
        scale = squares / freedom if self.known is None else np.full(len(squares), self.known[1] / self.spread**2)
        deviance = log_det + np.linalg.slogdet(inflation)[1].sum(axis=1) + freedom * np.log(scale) + squares / scale

        # The deviance changes by trace(weight @ the change in `total`).
        residual = np.concatenate([-coefficients, np.ones((len(total), 1))], axis=1)
        weight = outer(residual, residual) / scale[:, None, None]
        if self.reml:
            deviance += np.linalg.slogdet(regular)[1]
            weight[:, :-1, :-1] += inverse
        weighted = (zx.reshape(len(zx), -1, width) @ weight).reshape(zx.shape)
        gradient = chain((zz - weighted @ transposed(zx)).sum(axis=1))
        if self.covariance.person:
            change, log_det_change = in_person
            remainder = np.concatenate([-effects, np.broadcast_to(np.eye(width), (*zx.shape[:2], width, width))], 2)
            in_products = remainder @ weight[:, None] @ transposed(remainder)
            in_products[..., :q, :q] += matrix[:, None] - matrix[:, None] @ zz @ matrix[:, None]
            in_value = (in_products * change).sum(axis=(1, 2, 3)) + log_det_change
            gradient += (
                in_value[:, None]
                * differentiate(self.covariance.values, parameters)[1][..., self.covariance.person_index]
            )
        return Evaluation(deviance, gradient, coefficients, inverse, information, scale, freedom + 0 * scale)

    def objective(self, units: Products, index: IntArray | None = None, blind: FloatArray | None = None) -> Objective:
        def deviance(points: FloatArray, which: IntArray) -> tuple[FloatArray, FloatArray]:
            chosen, unseen = (None if each is None else each[which] for each in (index, blind))
            try:
                found = self.evaluate(units, chosen, points, unseen)
            except np.linalg.LinAlgError:  # at an absurd point, which must not take the batch with it
                if len(points) > 1:
                    return in_batches(deviance, 1)(points, which)
                return np.full(1, np.inf), 0 * points
            return found.deviance, found.gradient

        clusters = len(units) if index is None else index.shape[1]
        return in_batches(deviance, max(BATCH // (clusters * units.plain[0].size), 1))

    def states(self, found: Evaluation, parameters: FloatArray) -> FloatArray:
        return np.column_stack(
            [self.origin + self.spread * found.coefficients, parameters, found.scale * self.spread**2]
        )

    def refit(self, units: Products, index: IntArray, start: Start) -> Refits:
        q, rank = self.covariance.n_effects, len(self.origin)
        values, vectors = np.linalg.eigh(units.plain[:, q:-1, q:-1][index].sum(axis=1))
        unseen = vectors * (values < 1e-10 * values[:, -1:])[:, None]
        blind = unseen @ transposed(unseen) if unseen.any() else None
        points, converged = np.tile(start.state[rank:-1], (len(index), 1)), np.ones(len(index), bool)
        if self.known is None:
            moved = self.covariance.off_boundary(points[0])
            curvature = start.curvature if (moved == points[0]).all() else None
            starts = np.vstack([moved, self.covariance.other_rates(moved)])
            minima = minimise_from_each(self.objective(units, index, blind), len(index), starts, curvature, 1e-11)
            points, converged = minima.points, minima.converged
        with np.errstate(all="ignore"):
            found = self.evaluate(units, index, points, blind)
            scale = (found.scale * self.spread**2)[:, None, None]
            return Refits(self.states(found, points), scale * found.inverse, found.information / scale, converged)

    def _conditioned(self, units: Products, state: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each unit's GZ'V⁻¹[X y] and [X y]'V⁻¹[X y], and the vector that turns [X y] into residuals."""
        q, rank = self.covariance.n_effects, len(self.origin)
        parameters = state[None, rank:-1]
        products, matrix = self._decorrelated(units, None, parameters)[0][0], self.covariance.matrix(parameters)
        effects = matrix @ np.linalg.solve(products[:, :q, :q] @ matrix + np.eye(q), products[:, :q, q:])
        within = products[:, q:, q:] - products[:, q:, :q] @ effects
        return effects, within, np.r_[self.origin - state[:rank], self.spread]

    def contributions(self, units: Products, state: FloatArray) -> tuple[FloatArray, FloatArray]:
        _, within, residual = self._conditioned(units, state)
        return within[:, :-1] @ residual / state[-1], within[:, :-1, :-1] / state[-1]

    def effects(self, sample: Sample, units: Products, state: FloatArray) -> tuple[FloatArray, FloatArray | None]:
        effects, _, residual = self._conditioned(units, state)
        effects = effects @ residual
        if not isinstance(self.covariance.person, PersonIntercept) or sample.person is None:
            return effects, None
        pieces = weighted_rows(sample, self.origin, self.spread)
        left = np.concatenate([rows @ np.r_[-effects[cluster], residual] for cluster, _, rows in pieces])
        person = np.unique(sample.person[sample.order], return_inverse=True)[1]
        ratio = state[len(self.origin) + self.covariance.person_index] ** 2
        return effects, ratio * np.bincount(person, left) / (1 + ratio * np.bincount(person))
