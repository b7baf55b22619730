"""REML and ML for linear mixed models, from each block's cross-products.

The model is y ~ N(Xβ, σ²V), with V = R + ZGZ' in each block. With β and σ² profiled out (Bates et al. 2015),

    deviance = log|V| + df log σ̂² + r'V⁻¹r / σ̂² + log|X'V⁻¹X|        σ̂² = r'V⁻¹r / df

where r = y − Xβ̂, and df is N − p. For ML the last term goes, and df is N. By Woodbury's identity,

    |V| = |R| |I + Z'R⁻¹ZG|        Z'V⁻¹ = (I + Z'R⁻¹ZG)⁻¹ Z'R⁻¹        V⁻¹ = R⁻¹ − R⁻¹ZGZ'V⁻¹

so only [Z X y]'R⁻¹[Z X y] is needed, and never G⁻¹: any variance may be zero.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from stepwedge._arrays import FloatArray, IntArray, log_dets, outer, solved, times, transposed
from stepwedge.covariance.covariance import Covariance, Split
from stepwedge.covariance.persons import PersonIntercept
from stepwedge.covariance.structures import differentiate
from stepwedge.engines.lmm.intercepts import Intercepts
from stepwedge.engines.lmm.products import Products, cross_products, weighted_rows
from stepwedge.engines.model import Sample
from stepwedge.engines.optimiser import Objective, in_batches, minimise_from_each
from stepwedge.engines.solution import BATCH, Parameters, Refits, Start

_NO_INFORMATION = 1e-10  # of the largest eigenvalue of X'X: what rounding leaves of a direction that no row has
_REFIT_TOLERANCE = 1e-11  # in deviance; a permutation test compares statistics to eight digits


@dataclass(frozen=True)
class Evaluation:
    """The profiled model at a batch of θ, for the centred and scaled outcome."""

    deviance: FloatArray  # (fits,), less its constants
    gradient: FloatArray  # (fits, k)
    beta: FloatArray  # (fits, p)
    inverse: FloatArray  # (X'V⁻¹X)⁻¹
    information: FloatArray  # X'V⁻¹X
    scale: FloatArray  # σ̂²
    df: FloatArray


def _without_cells(plain: FloatArray, split: Split, variances: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """With the cells' effects taken into R: each unit's Z'R⁻¹[Z X y], the total [X y]'R⁻¹[X y], and log|R|.

    A cell of size n, whose columns have the sums s, takes ss'τ² / (1 + nτ²) from the products.
    """
    q, count = len(split.others), len(variances)
    kept = np.delete(np.arange(plain.shape[-1]), split.cells)
    sums, products = plain[:, split.cells][..., kept], plain[:, kept[:, None], kept]
    inflation = 1 + np.diagonal(plain, axis1=1, axis2=2)[:, None, split.cells] * variances[:, None]
    shrunk = variances[:, None] / inflation  # (units, draws, cells)
    in_z = shrunk @ outer(sums[..., :q], sums).reshape(*sums.shape[:2], -1)
    in_z = products[:, :q] - in_z.reshape(len(plain), count, q, len(kept)).swapaxes(0, 1)
    taken = sum(each @ outer(own, own).reshape(len(own), -1) for each, own in zip(shrunk, sums[..., q:]))
    total = products[:, q:, q:].sum(axis=0)
    return in_z, total - np.reshape(taken, (count, *total.shape)), np.log(inflation).sum(axis=0).sum(axis=1)


@dataclass(frozen=True)
class LinearMixed:
    """It works on (y − X origin) / sd, so that the outcome's units and origin do not matter."""

    covariance: Covariance
    reml: bool
    origin: FloatArray
    sd: float
    known: tuple[FloatArray, float] | None = None  # θ and σ², where they are not to be estimated

    @cached_property
    def intercepts(self) -> Intercepts | None:
        return Intercepts.of(self.covariance)

    def summarise(self, sample: Sample) -> Products:
        return cross_products(sample, self.covariance.person, self.origin, self.sd)

    def _decorrelated(self, units: Products, index: IntArray | None, theta: FloatArray) -> tuple[FloatArray, ...]:
        """[Z X y]'R⁻¹[Z X y] and log|R|; in a cohort, also their derivatives in the person's value."""
        pick = (None,) if index is None else index
        if (person := self.covariance.person) is None:
            return units.plain[pick], np.zeros(1)
        value = self.covariance.values(theta)[:, [self.covariance.person_index]]
        weights, slopes = differentiate(partial(person.weights, keys=units.keys), value)
        sums, counts = units.sums[pick], units.counts[pick].sum(axis=1)
        both = np.stack([weights[:, 0], slopes[:, 0, 0]], axis=1)[:, None] @ sums.reshape(*sums.shape[:3], -1)
        both = both.reshape(*both.shape[:3], *sums.shape[-2:])
        log_det, its_slope = (counts * weights[:, 1]).sum(axis=1), (counts * slopes[:, 0, 1]).sum(axis=1)
        return units.plain[pick] + both[:, :, 0], log_det, both[:, :, 1], its_slope

    def evaluate(
        self, units: Products, index: IntArray | None, theta: FloatArray, inestimable: FloatArray | None = None
    ) -> Evaluation:
        """With no index, every θ is evaluated on all the units.

        `inestimable`, (fits, p, p), projects on the directions of β that a fit's units say nothing of.
        """
        n_rows = units.n_rows[index].sum(axis=1)
        if own := self.intercepts:
            a, tau2 = theta[:, own.order[0]] ** 2, theta[:, own.order[-1]] ** 2
            total, log_det, in_variances = own.weighted(units.plain, index, a, tau2)
            found, weight = self.profiled(total, log_det, n_rows, inestimable)
            return replace(found, gradient=2 * theta * in_variances(weight))
        q = self.covariance.n_effects
        products, log_det, *in_person = self._decorrelated(units, index, theta)
        g, chain = self.covariance.linearised(theta)
        inflation = products[..., :q, :q] @ g[:, None] + np.eye(q)
        in_z = np.linalg.inv(inflation) @ products[..., :q, :]  # Z'V⁻¹[Z X y]
        zz, zx = in_z[..., :q], in_z[..., q:]
        effects = g[:, None] @ zx
        width = products.shape[-1] - q
        stacked = products[..., :q, q:].reshape(len(products), -1, width)
        # [X y]'V⁻¹[X y]
        total = products[..., q:, q:].sum(axis=1) - transposed(stacked) @ effects.reshape(len(effects), -1, width)
        log_det = log_det + np.linalg.slogdet(inflation)[1].sum(axis=1)
        found, weight = self.profiled(total, log_det, n_rows, inestimable)
        # The deviance changes by Z'V⁻¹Z − zx weight zx' in G.
        weighted = (zx.reshape(len(zx), -1, width) @ weight).reshape(zx.shape)
        gradient = chain((zz - weighted @ transposed(zx)).sum(axis=1))
        if self.covariance.person:
            change, log_det_change = in_person
            remainder = np.concatenate([-effects, np.broadcast_to(np.eye(width), (*zx.shape[:2], width, width))], 2)
            in_products = remainder @ weight[:, None] @ transposed(remainder)
            in_products[..., :q, :q] += g[:, None] - g[:, None] @ zz @ g[:, None]
            in_value = (in_products * change).sum(axis=(1, 2, 3)) + log_det_change
            slopes = differentiate(self.covariance.values, theta)[1][..., self.covariance.person_index]
            gradient += in_value[:, None] * slopes
        return replace(found, gradient=gradient)

    def on_grid(self, units: Products, sds: FloatArray) -> FloatArray:
        """The deviance of `intercepts`, less a constant, at each pair of these for the cluster and for its cells."""
        assert self.intercepts
        variances, found = sds**2, []
        tau2 = variances if self.intercepts.order[1:] else variances[:1]
        for part in np.array_split(tau2, min(len(tau2) * units.plain.size // BATCH + 1, len(tau2))):
            total, log_det, _ = self.intercepts.weighted(units.plain, None, variances[:, None], part)
            of_x = log_dets(total[..., :-1, :-1])
            df = units.n_rows.sum() - (len(self.origin) if self.reml else 0)
            # r'V⁻¹r is the ratio of the determinants with and without y.
            found.append(log_det + df * (log_dets(total) - of_x) + (of_x if self.reml else 0))
        return np.hstack(found)

    def weighted_products(self, units: Products, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """[X y]'V⁻¹[X y] and log|V|, for a batch of θ."""
        split, found = self.covariance.split, []
        held = units.plain[:, : 2 + len(split.others)] if split else units.plain
        for part in np.array_split(theta, len(theta) * held.size // BATCH + 1):
            if split:
                g = split.covariance.matrix(part[:, split.order])[:, None]
                in_z, total, log_det = _without_cells(units.plain, split, part[:, split.order[-1]] ** 2)
            else:
                q, g = self.covariance.n_effects, self.covariance.matrix(part)[:, None]
                products, log_det, *_ = self._decorrelated(units, None, part)
                in_z, total = products[..., :q, :], products[..., q:, q:].sum(axis=1)
            zz, crossed = np.split(in_z, [g.shape[-1]], axis=-1)
            inflation, width = g @ zz + np.eye(g.shape[-1]), total.shape[-1]
            effects = solved(inflation, g) @ crossed
            taken = transposed(crossed.reshape(len(crossed), -1, width)) @ effects.reshape(len(effects), -1, width)
            found.append((total - taken, log_det + log_dets(inflation).sum(axis=1)))
        total, log_det = map(np.concatenate, zip(*found))
        return total, log_det

    def profiled(
        self, total: FloatArray, log_det: FloatArray, n_rows: FloatArray, inestimable: FloatArray | None
    ) -> tuple[Evaluation, FloatArray]:
        """From [X y]'V⁻¹[X y] and log|V|: all but the gradient, and the deviance's derivative in that total."""
        information = total[:, :-1, :-1]
        regular = information if inestimable is None else information + inestimable
        inverse = np.linalg.inv(regular)
        beta = times(inverse, total[:, :-1, -1])
        squares = total[:, -1, -1] - (beta * total[:, :-1, -1]).sum(axis=1)
        rank = beta.shape[1] - (0 if inestimable is None else np.trace(inestimable, axis1=1, axis2=2).round())
        df = n_rows - (rank if self.reml else 0) + np.zeros(len(total))
        scale = squares / df if self.known is None else np.full(len(squares), self.known[1] / self.sd**2)
        deviance = log_det + df * np.log(scale) + squares / scale
        residual = np.concatenate([-beta, np.ones((len(total), 1))], axis=1)
        weight = outer(residual, residual) / scale[:, None, None]
        if self.reml:
            deviance += np.linalg.slogdet(regular)[1]
            weight[:, :-1, :-1] += inverse
        return Evaluation(deviance, beta[:, :0], beta, inverse, information, scale, df), weight

    def objective(
        self, units: Products, index: IntArray | None = None, inestimable: FloatArray | None = None
    ) -> Objective:
        def deviance(theta: FloatArray, which: IntArray) -> tuple[FloatArray, FloatArray]:
            chosen, unseen = (None if each is None else each[which] for each in (index, inestimable))
            try:
                found = self.evaluate(units, chosen, theta, unseen)
            except np.linalg.LinAlgError:  # at an absurd point, which must not take the batch with it
                if len(theta) > 1:
                    return in_batches(deviance, 1)(theta, which)
                return np.full(1, np.inf), np.zeros_like(theta)
            return found.deviance, found.gradient

        blocks = len(units) if index is None else index.shape[1]
        return in_batches(deviance, max(BATCH // (blocks * units.plain[0].size), 1))

    def in_own_units(self, beta: FloatArray, theta: FloatArray, scale: FloatArray) -> Parameters:
        return Parameters.of(self.origin + self.sd * beta, theta, scale * self.sd**2)

    def refit(self, units: Products, index: IntArray, start: Start) -> Refits:
        q = self.covariance.n_effects
        values, vectors = np.linalg.eigh(units.plain[:, q:-1, q:-1][index].sum(axis=1))
        unseen = vectors * (values < _NO_INFORMATION * values[:, -1:])[:, None]
        inestimable = unseen @ transposed(unseen) if unseen.any() else None
        theta, converged = np.tile(start.parameters.theta, (len(index), 1)), np.ones(len(index), bool)
        if self.known is None:
            moved = self.covariance.off_boundary(theta[0])
            curvature = start.curvature if (moved == theta[0]).all() else None
            starts = np.vstack([moved, self.covariance.other_autocorrelations(moved)])
            objective = self.objective(units, index, inestimable)
            minima = minimise_from_each(objective, len(index), starts, curvature, _REFIT_TOLERANCE)
            theta, converged = minima.points, minima.converged
        with np.errstate(all="ignore"):
            found = self.evaluate(units, index, theta, inestimable)
            parameters = self.in_own_units(found.beta, theta, found.scale)
            scale = parameters.scale[:, None, None]
            return Refits(parameters, scale * found.inverse, found.information / scale, converged)

    def to_residuals(self, parameters: Parameters) -> FloatArray:
        """The vector that turns [X y], with y centred and scaled, into residuals in the outcome's units."""
        return np.r_[self.origin - parameters.beta, self.sd]

    def _conditioned(self, units: Products, parameters: Parameters) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each unit's GZ'V⁻¹[X y] and [X y]'V⁻¹[X y], and `to_residuals`."""
        q, theta = self.covariance.n_effects, parameters.theta[None]
        products, g = self._decorrelated(units, None, theta)[0][0], self.covariance.matrix(theta)
        effects = g @ np.linalg.solve(products[:, :q, :q] @ g + np.eye(q), products[:, :q, q:])
        within = products[:, q:, :q] @ effects
        np.subtract(products[:, q:, q:], within, out=within)  # in place, as it is clusters × p × p
        return effects, within, self.to_residuals(parameters)

    def contributions(self, units: Products, parameters: Parameters) -> tuple[FloatArray, FloatArray]:
        """uᵢ = Xᵢ'Vᵢ⁻¹rᵢ / σ² and Aᵢ = Xᵢ'Vᵢ⁻¹Xᵢ / σ²."""
        _, within, residual = self._conditioned(units, parameters)
        within /= parameters.scale
        return within[:, :-1] @ residual, within[:, :-1, :-1]

    def effects(self, sample: Sample, units: Products, parameters: Parameters) -> tuple[FloatArray, FloatArray | None]:
        """b̂ = GZ'V⁻¹r. A person's is their remaining residuals' sum times τ² / (1 + visits × τ²), with τ² over σ²."""
        effects, _, residual = self._conditioned(units, parameters)
        effects = effects @ residual
        if not isinstance(self.covariance.person, PersonIntercept) or sample.person is None:
            return effects, None
        pieces = weighted_rows(sample, self.origin, self.sd)
        left = np.concatenate([rows @ np.r_[-effects[block], residual] for block, _, rows in pieces])
        person = np.unique(sample.person[sample.order], return_inverse=True)[1]
        ratio = self.covariance.values(parameters.theta)[self.covariance.person_index]
        return effects, ratio * np.bincount(person, left) / (1 + ratio * np.bincount(person))
