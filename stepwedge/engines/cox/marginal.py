"""The marginal Cox model: the partial likelihood of independent rows, with a sandwich (Lee, Wei and Amato 1992)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from stepwedge._arrays import FloatArray, IntArray, numbered
from stepwedge.engines.cox.episodes import Episodes, Strata
from stepwedge.engines.cox.partial import Partial, inverse, maximise
from stepwedge.engines.cox.risk_sets import scaled, totals
from stepwedge.engines.model import Sample
from stepwedge.engines.solution import BATCH, Parameters, Refits, Start

# From several fits' columns, side by side, and (fits, p), to each fit's score and information.
OnColumns = Callable[[FloatArray, tuple[int, int]], tuple[FloatArray, FloatArray]]

_DIGITS = 8  # to which two linear predictors agree, if they differ only by rounding


@dataclass(frozen=True)
class Marginal:
    """β ends with a zero for each baseline hazard. Only `contributions` has a score or information for those."""

    strata: Strata
    ties: str
    is_robust: bool  # whether a refit's covariance is the sandwich

    def summarise(self, sample: Sample) -> Episodes:
        return Episodes.of(sample, self.strata)

    def padded(self, array: FloatArray, axes: int = 1) -> FloatArray:
        """With zeros for the baseline hazards, along its last axes."""
        return np.pad(array, [(0, 0)] * (array.ndim - axes) + [(0, len(self.strata))] * axes)

    def linear(self, units: Episodes, parameters: Parameters) -> FloatArray:
        """The fixed part of each row's η."""
        return units.x @ parameters.beta[: units.x.shape[1]] + units.offset

    def fitted(self, units: Episodes, parameters: Parameters) -> Partial:
        """The fitted model on these rows, with any frailties. Its η is `units.centred(linear)` plus those."""
        return Partial(units.risk_sets(self.ties), units.centred(self.linear(units, parameters)))

    def log_lik(self, units: Episodes, parameters: Parameters) -> FloatArray:
        """At each of a batch of parameters."""
        risk, x, offset = units.risk_sets(self.ties), units.centred(units.x), units.centred(units.offset)
        return np.array([Partial(risk, x @ beta[: x.shape[1]] + offset).log_lik for beta in parameters.beta])

    def as_refit(
        self, beta: FloatArray, theta: FloatArray, covariance: FloatArray, information: FloatArray, converged: bool
    ) -> Refits:
        parameters = Parameters.of(self.padded(beta)[None], theta[None])
        return Refits(
            parameters, self.padded(covariance[None], 2), self.padded(information[None], 2), np.array([converged])
        )

    def refit(self, units: Episodes, index: IntArray, start: Start) -> Refits:
        with np.errstate(all="ignore"):
            return Refits.joined([self.refit_one(units, row[row >= 0], start) for row in index])

    def resampled(self, units: Episodes, index: IntArray) -> Episodes:
        """These units, as a trial of their own."""
        return units.take(index)

    def refit_one(self, units: Episodes, index: IntArray, start: Start) -> Refits:
        own = self.resampled(units, index)
        x, beta = own.centred(own.x), start.parameters.beta[: own.x.shape[1]]
        found = maximise(own.risk_sets(self.ties), x, own.centred(own.offset), beta)
        information = np.nan_to_num(found.partial.information(x), posinf=0, neginf=0)
        covariance = inverse(information, len(x))
        if self.is_robust:
            influences = totals(own.unit, len(own)) @ found.partial.score_residuals(x) @ covariance
            covariance = influences.T @ influences
        return self.as_refit(found.beta, np.zeros(0), covariance, information, found.converged)

    def contributions(self, units: Episodes, parameters: Parameters) -> tuple[FloatArray, FloatArray]:
        """Each unit's share, given all the others."""
        shape = len(units), len(self.strata)
        return self.fitted(units, parameters).by_block(units.centred(units.x), units.unit, shape)

    def effects(self, sample: Sample, units: Episodes, parameters: Parameters) -> tuple[FloatArray, None]:
        return np.zeros((len(units), 0)), None

    def totals(self, units: Episodes, index: IntArray, parameters: Parameters) -> tuple[FloatArray, FloatArray]:
        """The score and information of all the units in each row of `index`.

        Under a null hypothesis most rows of it differ only in X, and so share their risk sets and hazards.
        """
        p = units.x.shape[1]
        scores, information = np.zeros((len(index), p)), np.zeros((len(index), p, p))
        for alike in self._alike(units, index, parameters):
            own = units.take(index[alike[0]])
            on_columns = self.on_columns(own, parameters)
            for some in np.array_split(alike, min(len(alike) * own.x.size // BATCH + 1, len(alike))):
                rows = units.rows_of(index[some].ravel()).reshape(len(some), len(own.x)).T
                x = own.centred(units.x.take(rows, axis=0).reshape(len(own.x), -1))
                scores[some], information[some] = on_columns(x, (len(some), p))
        return self.padded(scores), self.padded(information, 2)

    def on_columns(self, units: Episodes, parameters: Parameters) -> OnColumns:
        return partial(score_and_information, self.fitted(units, parameters))

    def _alike(self, units: Episodes, index: IntArray, parameters: Parameters) -> list[IntArray]:
        """The sets of rows of `index` whose units differ in nothing but X."""
        linear = np.round(self.linear(units, parameters), _DIGITS) + 0.0
        table = np.column_stack([units.entry, units.exit, units.event, units.stratum, linear, units.z])
        kinds = numbered(np.array([each.tobytes() for each in np.split(table, units.starts[1:-1])], object))
        kind = np.unique(kinds[index], axis=0, return_inverse=True)[1].ravel()
        return np.split(np.argsort(kind, kind="stable"), np.cumsum(np.bincount(kind))[:-1])


def products(left: FloatArray, right: FloatArray, shape: tuple[int, int]) -> FloatArray:
    """L'R, (fits, p, p), for each of several fits whose columns stand side by side. `shape` is (fits, p)."""
    left, right = (each.reshape(len(each), *shape).swapaxes(0, 1) for each in (left, right))
    return left.swapaxes(1, 2) @ right


def score_and_information(fitted: Partial, x: FloatArray, shape: tuple[int, int]) -> tuple[FloatArray, FloatArray]:
    means = fitted.means(x)
    information = products(x, scaled(x, fitted.expected), shape) - products(means, means, shape)
    return (fitted.residuals @ x).reshape(shape), information
