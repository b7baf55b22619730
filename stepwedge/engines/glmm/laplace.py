"""The Laplace approximation to a mixed model's likelihood, maximised over all parameters as glmmTMB does.

With η = Xβ + Zb, b̂ the conditional modes, and W the negative second derivatives of ℓ in η there, each block has

    −log L ≈ −ℓ(η̂) + b̂'G⁻¹b̂ / 2 + log|I + GZ'WZ| / 2

The first two terms are stationary in b̂. The third depends on η̂ through W, which brings in ℓ's third derivative and the
modes' response to each parameter (Rasmussen and Williams 2006, section 5.5.1).
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray, IntArray, times, transposed
from stepwedge.covariance.covariance import Covariance
from stepwedge.engines.glmm.by_cell import SharedRows
from stepwedge.engines.glmm.cells import Cells
from stepwedge.engines.glmm.condensing import Condensed
from stepwedge.engines.glmm.modes import LAST_STEP, ROUGH_STEP, Modes, OwnRows, Posteriors, find_modes
from stepwedge.engines.model import Sample
from stepwedge.engines.optimiser import (
    FORWARD_STEP,
    Hessians,
    Objective,
    hessians,
    in_batches,
    inverse_curvature,
    minimise_from_each,
    step_sizes,
)
from stepwedge.engines.ordinal.thresholds import Cuts, thresholds_of
from stepwedge.engines.panel import Panel
from stepwedge.engines.solution import BATCH, Parameters, Refits, Start
from stepwedge.families.family import Family
from stepwedge.families.ordinal import Ordinal

_LEAST_DISPERSION = 1e-10  # the likelihood divides by it
LEAST_START = 0.05**2  # of a refit's dispersion: at zero its gradient vanishes, and the search would never leave
_REFIT_TOLERANCE = 1e-10  # in deviance, which is about as well as the modes are found
_COLUMNS_A_POINT = 16  # so many columns of X take about as long to read as one point's other work
_IN_CACHE = 1 << 16  # numbers in each array of a batch

Search = Callable[[Parameters], Modes]


@dataclass(frozen=True)
class Slopes:
    """Of log L: in each row's fixed part, and each cluster's in any coefficients that have no column in X."""

    in_linear: FloatArray
    in_extra: FloatArray | float

    def scores(self, rows: Panel) -> FloatArray:
        """(fits, clusters, p)."""
        return times(transposed(rows.x), self.in_linear) + self.in_extra

    def total(self, rows: Panel) -> FloatArray:
        """(fits, p). Where the fits share their rows, it is one matrix product."""
        if len(rows.x) > 1 or np.ndim(self.in_extra):
            return self.scores(rows).sum(axis=1)
        return self.in_linear.reshape(len(self.in_linear), -1) @ rows.x.reshape(rows.y.size, -1)


def _fixed_part(rows: Panel, beta: FloatArray) -> FloatArray:
    """Xβ plus the offset, fits × clusters × rows."""
    if len(rows.x) > 1:
        return times(rows.x, beta[:, None]) + rows.offset
    return (beta @ rows.x.reshape(rows.y.size, -1).T).reshape(len(beta), *rows.y.shape[1:]) + rows.offset


@dataclass(frozen=True)
class Laplace:
    covariance: Covariance
    family: Family
    rank: int
    level: float  # a linear predictor at which every row's likelihood is finite
    n_categories: int  # of an ordinal outcome, whose thresholds end β; otherwise 0
    nodes: int = field(default=0, kw_only=True)  # for each set of rows that is `Condensed`, or 0 to keep the rows

    @property
    def theta_place(self) -> slice:
        return slice(self.rank, self.rank + len(self.covariance.names))

    def point(self, parameters: Parameters) -> FloatArray:
        """As the optimiser sees them: β, θ and, if the family has one, the dispersion's square root."""
        own = [np.sqrt(parameters.dispersion)[..., None]] if self.family.has_dispersion else []
        return np.concatenate([parameters.beta, parameters.theta, *own], axis=-1)

    def parameters(self, point: FloatArray) -> Parameters:
        dispersion = point[..., self.theta_place.stop] ** 2 if self.family.has_dispersion else 0.0
        return Parameters.of(point[..., : self.rank], point[..., self.theta_place], dispersion=dispersion)

    def boundary(self, point: FloatArray) -> FloatArray:
        theta = self.covariance.boundary(self.parameters(point).theta)
        return self.point(Parameters.of(np.full(self.rank, np.nan), theta))

    def summarise(self, sample: Sample) -> Panel:
        if self.nodes and (condensed := Condensed.of(sample, self.family, self.nodes)):
            return condensed.panel
        is_scale = self.family.dispersion_is_scale
        return Panel.of(sample, self.family, merge=is_scale or not self.family.has_dispersion, by_deviance=is_scale)

    def _dispersion(self, parameters: Parameters) -> FloatArray | None:
        return parameters.dispersion[:, None, None] + _LEAST_DISPERSION if self.family.has_dispersion else None

    def posteriors(self, z: FloatArray, is_row: BoolArray, visits: int) -> Posteriors:
        return SharedRows.of(z, is_row, self.covariance) or OwnRows(z, visits, self.covariance)

    def modes(self, rows: Panel, visits: int, parameters: Parameters, guess: FloatArray | None = None) -> Modes:
        """For a batch of parameters."""
        return self._search(rows, self.posteriors(rows.z, rows.is_row, visits), parameters, guess, LAST_STEP)

    def _search(
        self, rows: Panel, posteriors: Posteriors, parameters: Parameters, guess: FloatArray | None, last_step: float
    ) -> Modes:
        fixed = _fixed_part(rows, parameters.beta)
        if guess is None:
            guess = np.where(self.family.allows(self.family.link.mean(fixed)), fixed, self.level)
            guess = self.family.first_guess(guess, rows.y)
        own = self._own(rows, parameters)
        return find_modes(rows, self.family, fixed, posteriors(parameters.theta), own, guess, last_step)

    def _own(self, rows: Panel, parameters: Parameters) -> FloatArray | None:
        """The family's own parameters, as its likelihood takes them."""
        return self._cuts(rows, parameters.beta).values if self.n_categories else self._dispersion(parameters)

    def _cuts(self, rows: Panel, beta: FloatArray) -> Cuts:
        return Cuts.of(rows, beta, self.n_categories)

    def _value(self, rows: Panel, parameters: Parameters, modes: Modes) -> FloatArray:
        """−log L, (fits,), or infinity where the modes were not found."""
        value = (modes.penalised + modes.posterior.log_det() / 2).sum(axis=1)
        if (dispersion := self._dispersion(parameters)) is not None:
            value -= (rows.trials * self.family.dispersion_term(rows.y, dispersion)[0]).sum(axis=(1, 2))
            if self.family.dispersion_is_scale:  # what merging took from the deviance
                value += rows.squares.sum(axis=(1, 2)) / (2 * dispersion.ravel())
        return np.where(modes.found.all(axis=1), value, np.inf)

    def _evaluate(self, rows: Panel, points: FloatArray, modes: Modes) -> tuple[FloatArray, FloatArray, Slopes]:
        """The deviance (fits,), its gradient in the points, and the slopes of log L that the scores come from."""
        parameters, posterior, score = self.parameters(points), modes.posterior, modes.score
        # Half the log determinant changes with η by `direct`; the modes' own response takes back all but `net`.
        leverage = posterior.diagonal()
        direct = -modes.third * leverage / 2
        response = posterior.times(direct)
        net = direct - posterior.weight * response
        in_theta = posterior.in_theta(score, modes.random, direct, net)
        slopes = Slopes(score - net, 0.0)
        if isinstance(self.family, Ordinal):
            cuts = self._cuts(rows, parameters.beta)
            own, first, second = self.family.in_cuts(modes.linear, cuts.values)
            slopes = Slopes(score - net, cuts.total(rows.trials * (own - response * first + leverage * second / 2)))
        gradient = [-slopes.total(rows), in_theta]
        if (dispersion := self._dispersion(parameters)) is not None:
            own, first, second = self.family.in_dispersion(self.family.link.mean(modes.linear), rows.y, dispersion)
            its_slope = self.family.dispersion_term(rows.y, dispersion)[1]
            slope = (rows.trials * (response * first - own - its_slope - leverage * second / 2)).sum(axis=(1, 2))
            if self.family.dispersion_is_scale:
                slope -= rows.squares.sum(axis=(1, 2)) / (2 * dispersion.ravel() ** 2)
            gradient.append(2 * points[:, self.theta_place.stop :] * slope[:, None])
        return 2 * self._value(rows, parameters, modes), 2 * np.hstack(gradient), slopes

    def objective(self, units: Panel, index: IntArray | None = None) -> Objective:
        """Each problem's last modes are its next guess. With no index, every problem has all the units."""
        guesses, every = dict[int, FloatArray](), units.batch(None)
        posteriors = self.posteriors(every.z, every.is_row, units.visits)

        def deviance(points: FloatArray, which: IntArray) -> tuple[FloatArray, FloatArray]:
            keys = which.tolist()
            rows, own = (
                (every, posteriors) if index is None else (units.batch(index[which]), posteriors.take(index[which]))
            )
            known = [guesses.get(key, guesses.get(0) if index is None else None) for key in keys]
            guess = None if any(each is None for each in known) else np.array(known)
            try:
                modes = self._search(rows, own, self.parameters(points), guess, LAST_STEP)
            except np.linalg.LinAlgError:  # at an absurd point, which must not take the batch with it
                if len(points) > 1:
                    return in_batches(deviance, 1)(points, which)
                return np.full(1, np.inf), np.zeros_like(points)
            value, gradient, _ = self._evaluate(rows, points, modes)
            guesses.update((keys[at], modes.linear[at]) for at in np.flatnonzero(np.isfinite(value)))
            return value, gradient

        if index is not None:
            return in_batches(deviance, self.batch_size(units, index))
        # With many columns, reading X costs more than leaving the cache, so more points share each reading.
        sharing = min(self.rank // _COLUMNS_A_POINT, BATCH // posteriors.size)
        return in_batches(deviance, max(_IN_CACHE // posteriors.size, sharing, 1))

    @np.errstate(all="ignore")
    def log_lik(self, units: Panel, parameters: Parameters) -> FloatArray:
        """At each of a batch of parameters, less a constant. It is −∞ where there are no modes.

        They are sought from those at the batch's centre and, wherever that fails, afresh.
        """
        rows, found = units.batch(None), np.full(len(parameters.beta), -np.inf)

        def at(search: Search, which: IntArray) -> FloatArray:
            try:
                return -self._value(rows, given := parameters[which], search(given))
            except np.linalg.LinAlgError:  # at an absurd point, which must not take the batch with it
                return np.hstack([at(search, each) for each in which[:, None]] if len(which) > 1 else [-np.inf])

        left = np.flatnonzero(self._is_possible(rows, parameters))
        searches = [(self._rough(units, None), self.batch_size(units, None))]
        if len(left) > 1:
            with suppress(np.linalg.LinAlgError):
                if (centre := searches[0][0](parameters[left].median().repeated(1))).found.all():
                    searches.insert(0, self._near(units, centre))
        for search, size in searches:
            for which in (left[start : start + size] for start in range(0, len(left), size)):
                found[which] = at(search, which)
            left = left[~np.isfinite(found[left])]
        found[left] = -np.inf
        return found

    def _rough(self, units: Panel, guess: FloatArray | None) -> Search:
        rows = units.batch(None)
        posteriors = self.posteriors(rows.z, rows.is_row, units.visits)
        return partial(self._search, rows, posteriors, guess=guess, last_step=ROUGH_STEP)

    def _near(self, units: Panel, centre: Modes) -> tuple[Search, int]:
        """A search that starts from these modes, and how many parameters to give it at once."""
        if self.covariance.person or 2 * len((cells := Cells.of(units.batch(None))).sizes) > units.is_row.sum():
            return self._rough(units, centre.linear), self.batch_size(units, None)
        search = cells.search(self.family, self._own, self.posteriors(z := cells.z, cells.is_cell[None], 1), centre)
        return search, max(BATCH // max(units.y.size, 4 * z.size), 1)

    def _is_possible(self, rows: Panel, parameters: Parameters) -> BoolArray:
        """What can be told without a search. A random effect can bring a mean back into range."""
        if self.n_categories:
            return np.diff(thresholds_of(parameters.beta, self.n_categories)).min(axis=1, initial=np.inf) > 0
        if self.covariance.names or not self.family.can_leave_range():
            return np.ones(len(parameters.beta), bool)
        x, offset = rows.x[rows.is_row], rows.offset[rows.is_row]
        return np.array([self.family.allows(self.family.link.mean(x @ b + offset)).all() for b in parameters.beta])

    def batch_size(self, units: Panel, index: IntArray | None) -> int:
        """How many points to evaluate at once."""
        return max(BATCH // ((len(units) if index is None else index.shape[1]) * units.unit_size), 1)

    def _information(self, rows: Panel, modes: Modes, beta: FloatArray) -> FloatArray:
        """X'V⁻¹X of the working linear model, where V = W⁻¹ + ZGZ'.

        That is X'WX − (WX)'Σ(WX). With thresholds, second derivatives of ℓ in all of β take the places of X'WX and WX.
        """
        if isinstance(self.family, Ordinal):
            cuts = self._cuts(rows, beta)
            given, weighted = cuts.information(rows, self.family.in_cuts(modes.linear, cuts.values))
            return given - transposed(weighted) @ modes.posterior.apply(weighted)
        weighted = modes.posterior.weight[..., None] * rows.x
        taken = modes.posterior.apply(weighted)
        return transposed(weighted) @ np.subtract(rows.x, taken, out=taken)  # in place, as it is as large as X

    def quick_hessians(self, units: Panel, objective: Objective) -> Hessians:
        """Good enough to search with: twice the information for β, and differences for the other parameters."""
        rank = self.rank

        def at(points: FloatArray, which: IntArray, gradients: FloatArray) -> FloatArray:
            (count, size), steps = points.shape, step_sizes(points)[:, rank:, None]
            curvature = np.zeros((count, size, size))
            for point, own in zip(points, curvature):
                own[:rank, :rank] = 2 * self.contributions(units, self.parameters(point))[1].sum(axis=0)
            if size > rank:
                moved = (points[:, None] + steps * np.eye(size)[rank:]).reshape(-1, size)
                values, slopes = objective(moved, np.repeat(which, size - rank))
                slopes = np.where(np.isfinite(values)[:, None], slopes, np.nan).reshape(count, -1, size)
                curvature[:, rank:] = (slopes - gradients[:, None]) / steps
                curvature[:, :rank, rank:] = transposed(curvature[:, rank:, :rank])
            return (curvature + transposed(curvature)) / 2

        return at

    def random_part(self, units: Panel, parameters: Parameters) -> FloatArray:
        """Zb̂ in each row."""
        with np.errstate(all="ignore"):
            return self.modes(rows := units.batch(None), units.visits, parameters.repeated(1)).random[rows.is_row]

    def with_other_autocorrelations(self, point: FloatArray) -> FloatArray:
        others = self.covariance.other_autocorrelations(point[self.theta_place])
        points = np.tile(point, (1 + len(others), 1))
        points[1:, self.theta_place] = others
        return points

    def refit(self, units: Panel, index: IntArray, start: Start) -> Refits:
        given, objective = start.parameters, self.objective(units, index)
        theta, dispersion = self.covariance.off_boundary(given.theta), np.maximum(given.dispersion, LEAST_START)
        point = self.point(replace(given, theta=theta, dispersion=dispersion))
        curvature = start.curvature if (point == self.point(given)).all() else None
        starts = self.with_other_autocorrelations(point)
        minima = minimise_from_each(objective, len(index), starts, curvature, _REFIT_TOLERANCE)
        points, which = minima.points, np.arange(len(index))
        curvatures = hessians(objective, points, which, objective(points, which)[1], FORWARD_STEP)
        root, parameters = inverse_curvature(curvatures, points)[:, : self.rank], self.parameters(points)
        with np.errstate(all="ignore"):
            rows = units.batch(index)
            information = self._information(rows, self.modes(rows, units.visits, parameters), parameters.beta).sum(
                axis=1
            )
        return Refits(parameters, root @ transposed(root), information, minima.converged)

    def contributions(self, units: Panel, parameters: Parameters) -> tuple[FloatArray, FloatArray]:
        with np.errstate(all="ignore"):
            rows, batch = units.batch(None), parameters.repeated(1)
            modes = self.modes(rows, units.visits, batch)
            scores = self._evaluate(rows, self.point(batch), modes)[2].scores(rows)
            return scores[0], self._information(rows, modes, batch.beta)[0]

    def effects(self, sample: Sample, units: Panel, parameters: Parameters) -> tuple[FloatArray, FloatArray | None]:
        with np.errstate(all="ignore"):
            modes = self.modes(rows := units.batch(None), units.visits, parameters.repeated(1))
        posterior = OwnRows(rows.z, units.visits, self.covariance)(parameters.theta[None])(modes.posterior.weight)
        variance = posterior.person_variance
        is_person = units.is_row.any(axis=2)
        people = None if variance is None else (variance * posterior.by_person(modes.score))[0, is_person]
        return times(posterior.g, posterior.effects(modes.score))[0], people
