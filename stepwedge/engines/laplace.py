"""Generalised linear mixed models by the Laplace approximation, maximised over all parameters as glmmTMB does."""

from dataclasses import dataclass

import numpy as np

from stepwedge._arrays import FloatArray, IntArray, outer, times, transposed
from stepwedge.covariance.covariance import Covariance
from stepwedge.covariance.identification import check_variances
from stepwedge.engines.families import Family, rising
from stepwedge.engines.glm import out_of_range
from stepwedge.engines.model import Model, Sample
from stepwedge.engines.modes import Modes, find_modes
from stepwedge.engines.optimiser import (
    Objective,
    hessians,
    in_batches,
    inverse_curvature,
    minimise,
    minimise_from_each,
    settle,
)
from stepwedge.engines.panel import Panel
from stepwedge.engines.separation import prepared
from stepwedge.engines.solution import BATCH, Profile, Record, Refits, Solution, Start

_LEAST_DISPERSION = 1e-10


@dataclass(frozen=True)
class Laplace:
    """Its state is the coefficients, the covariance parameters and, for a negative binomial, √dispersion."""

    covariance: Covariance
    family: Family
    rank: int
    level: float  # a linear predictor at which every row's likelihood is finite

    @property
    def variances(self) -> slice:
        return slice(self.rank, self.rank + len(self.covariance.names))

    @property
    def _dispersed(self) -> bool:
        return self.family.name == "negative_binomial"

    def summarise(self, sample: Sample) -> Panel:
        return Panel.of(sample, merge=not self._dispersed, binary=self.family.name == "binomial")

    def _dispersion(self, states: FloatArray) -> FloatArray | None:
        return states[:, -1, None, None] ** 2 + _LEAST_DISPERSION if self._dispersed else None

    def modes(self, rows: Panel, visits: int, states: FloatArray, guess: FloatArray | None = None) -> Modes:
        parameters, person = states[:, self.variances], None
        if self.covariance.person:
            person = parameters[:, self.covariance.person_index, None, None] ** 2
        fixed = times(rows.x, states[:, None, : self.rank]) + rows.offset
        prior = self.covariance.matrix(parameters)[:, None], person, visits
        if guess is None:
            guess = np.where(self.family.allows(self.family.mean(fixed)), fixed, self.level)
        return find_modes(rows, self.family, fixed, prior, self._dispersion(states), guess)

    def _evaluate(self, rows: Panel, states: FloatArray, modes: Modes) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The deviance, its gradient, and each cluster's score for the coefficients."""
        posterior, score, parameters = modes.posterior, modes.score, states[:, self.variances]
        value = (modes.penalised + posterior.log_det() / 2).sum(axis=1)
        # The determinant depends on the linear predictor, both directly and through the modes' response to it.
        leverage = posterior.diagonal()
        direct = -modes.third * leverage / 2
        response = posterior.times(direct)
        net = direct - posterior.weight * response
        scores = times(transposed(rows.x), score - net)
        effects, precision = posterior.effects(score), posterior.precision
        in_matrix = outer(posterior.effects(net) - effects / 2, effects)
        in_matrix += (precision - precision @ posterior.covariance @ precision) / 2
        in_parameters = self.covariance.linearised(parameters)[1](in_matrix.sum(axis=1))
        if posterior.person_variance is not None:
            own, total = posterior.by_person(score), posterior.by_person(posterior.weight)
            shared = posterior.by_person(posterior.weight[..., None] * posterior.net_z)
            left = total * (1 - total * posterior.shrunk) - ((shared @ posterior.covariance) * shared).sum(axis=-1)
            in_variance = (own * (posterior.by_person(net) - own / 2) + left / 2).sum(axis=(1, 2))
            in_parameters[:, self.covariance.person_index] = (
                2 * parameters[:, self.covariance.person_index] * in_variance
            )
        gradient = [-scores.sum(axis=1), in_parameters]
        if (dispersion := self._dispersion(states)) is not None:
            own, first, second = self.family.in_dispersion(self.family.mean(modes.linear), rows.y, dispersion)
            more, its_slope = rising(rows.y, dispersion)
            value -= (rows.size * more).sum(axis=(1, 2))
            slope = (rows.size * (response * first - own - its_slope - leverage * second / 2)).sum(axis=(1, 2))
            gradient.append(2 * states[:, -1:] * slope[:, None])
        return np.where(modes.found.all(axis=1), 2 * value, np.inf), 2 * np.hstack(gradient), scores

    def objective(self, units: Panel, index: IntArray | None = None) -> Objective:
        """Each problem's last modes are its next guess. With no index, all points share one problem."""
        guesses: dict[int, FloatArray] = {}

        def deviance(states: FloatArray, which: IntArray) -> tuple[FloatArray, FloatArray]:
            keys = (which * (index is not None)).tolist()
            rows = units.batch(None if index is None else index[which])
            guess = np.array([guesses[key] for key in keys]) if guesses.keys() >= set(keys) else None
            try:
                modes = self.modes(rows, units.y.shape[2], states, guess)
            except np.linalg.LinAlgError:  # at an absurd point, which must not take the batch with it
                return in_batches(deviance, 1)(states, which) if len(states) > 1 else (np.full(1, np.inf), 0 * states)
            value, gradient, _ = self._evaluate(rows, states, modes)
            guesses.update((keys[at], modes.linear[at]) for at in np.flatnonzero(np.isfinite(value)))
            return value, gradient

        clusters = len(units) if index is None else index.shape[1]
        return in_batches(deviance, max(BATCH // (clusters * units.unit_size), 1))

    @staticmethod
    def _information(rows: Panel, modes: Modes) -> FloatArray:
        """X'V⁻¹X of the working linear model."""
        weighted = modes.posterior.weight[..., None] * rows.x
        return transposed(weighted) @ (rows.x - modes.posterior.apply(weighted))

    def with_other_rates(self, state: FloatArray) -> FloatArray:
        others = self.covariance.other_rates(state[self.variances])
        states = np.tile(state, (1 + len(others), 1))
        states[1:, self.variances] = others
        return states

    def refit(self, units: Panel, index: IntArray, start: Start) -> Refits:
        state, objective = start.state.copy(), self.objective(units, index)
        state[self.variances] = self.covariance.off_boundary(state[self.variances])
        state[self.variances.stop :] = np.maximum(np.abs(state[self.variances.stop :]), 0.05)
        curvature = start.curvature if (state == start.state).all() else None
        minima = minimise_from_each(objective, len(index), self.with_other_rates(state), curvature, 1e-10)
        points, which = minima.points, np.arange(len(index))
        root = inverse_curvature(hessians(objective, points, which, objective(points, which)[1], 1e-5), points)
        with np.errstate(all="ignore"):
            rows = units.batch(index)
            information = self._information(rows, self.modes(rows, units.y.shape[2], points)).sum(axis=1)
        return Refits(points, root[:, : self.rank] @ transposed(root[:, : self.rank]), information, minima.converged)

    def contributions(self, units: Panel, state: FloatArray) -> tuple[FloatArray, FloatArray]:
        with np.errstate(all="ignore"):
            rows = units.batch(None)
            modes = self.modes(rows, units.y.shape[2], state[None])
            return self._evaluate(rows, state[None], modes)[2][0], self._information(rows, modes)[0]

    def effects(self, sample: Sample, units: Panel, state: FloatArray) -> tuple[FloatArray, FloatArray | None]:
        with np.errstate(all="ignore"):
            modes = self.modes(units.batch(None), units.y.shape[2], state[None])
        posterior, variance = modes.posterior, modes.posterior.person_variance
        people = None if variance is None else (variance * posterior.by_person(modes.score))[0, units.size.any(axis=2)]
        return times(posterior.matrix, posterior.effects(modes.score))[0], people

    def boundary(self, state: FloatArray) -> FloatArray:
        own = self.covariance.boundary(state[self.variances])
        return np.r_[np.full(self.rank, np.nan), own, [0.0] * self._dispersed]


def _estimator(model: Model) -> Laplace:
    level = float(model.family.linear(model.response.overall))
    return Laplace(model.random.covariance, model.family, model.basis.shape[1], level)


def _check_identified(model: Model, units: Panel) -> None:
    rows = units.batch(None)
    columns = np.concatenate([rows.z[0], rows.x[0]], axis=-1)
    # A single yes or no says nothing about its own variance, so it is as if it had a residual.
    people = int(rows.size.sum()) if model.family.name == "binomial" else None
    products = transposed(columns) @ (rows.size[0, ..., None] * columns)
    check_variances(model.random.covariance, products, people, len(model.trial.periods))


def solve_laplace(model: Model) -> Solution:
    model, estimator, units, coefficients = prepared(model, _estimator)
    _check_identified(model, units)
    family, covariance, objective = model.family, estimator.covariance, estimator.objective(units)
    # The spread that would double the odds or the rate, in this link's units.
    mean = model.response.overall
    unit = float(family.variance(mean) / family.slope(mean))
    own = [0.5] * (family.name == "negative_binomial")
    scan = np.array([np.r_[coefficients, covariance.start(unit * spread), own] for spread in (0.02, 0.1, 0.4, 1.5)])
    starts = scan[[objective(scan, np.zeros(len(scan), int))[0].argmin()]]
    if covariance.is_rate.any():
        starts = estimator.with_other_rates(minimise(objective, starts, tolerance=1e-3).points[0])
        starts = minimise(objective, starts, tolerance=1e-4).best().points
    best, curvature = settle(objective, minimise(objective, starts, tolerance=1e-12), estimator.boundary)
    state, parameters = best.points[0], best.points[0, estimator.variances]
    if not best.converged[0] and (family.link == "identity" or family == Family("binomial", "log")):
        raise out_of_range(family)
    root = inverse_curvature(curvature, state)[: estimator.variances.stop]
    response, joint = model.response, root @ root.T
    return Solution(
        model,
        estimator,
        units,
        Start(state, curvature),
        joint[: estimator.rank, : estimator.rank],
        *estimator.contributions(units, state),
        parameters=parameters,
        record=Record("native", bool(best.converged[0]), best.steps),
        dispersion=state[-1] ** 2 if own else 0.0,
        log_lik=-best.values[0] / 2 + family.constant(response.mean, response.size),
        n_parameters=len(model.fixed.names) + len(state) - estimator.rank,
        singular=bool((parameters == covariance.boundary(parameters)).any()),
        profile=Profile(objective, state, curvature, estimator.variances),
        joint_covariance=joint,
    )
