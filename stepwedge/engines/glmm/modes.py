"""The conditional modes of the random effects, and their posterior covariance, for a batch of blocks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray, IntArray, log_dets, outer, solved, times, transposed
from stepwedge.covariance.covariance import Covariance
from stepwedge.engines.panel import Panel
from stepwedge.families.family import Family
from stepwedge.families.links import Derivatives

_MOST_STEPS, _MOST_HALVINGS = 60, 12
LAST_STEP = 1e-9  # in η; Newton's method converges quadratically, so the step after would be rounding
ROUGH_STEP = 3e-5  # the same, for a likelihood that only weights a draw: it is then right to about 1e-4
_ROUNDING = 1e-9  # by how much the penalised likelihood may seem to worsen on a sound step


class Posterior(Protocol):
    """The covariance Σ of the rows' random parts, given weights. Arrays are fits × clusters × rows."""

    @property
    def weight(self) -> FloatArray: ...

    def total(self, values: FloatArray) -> FloatArray:
        """The sums over each set of rows that has modes of its own, (fits, sets)."""

    def apply(self, columns: FloatArray) -> FloatArray:
        """Σ @ columns."""

    def times(self, vector: FloatArray) -> FloatArray: ...

    def diagonal(self) -> FloatArray: ...

    def log_det(self) -> FloatArray:
        """log|I + GZ'WZ|, (fits, sets)."""

    def in_theta(self, score: FloatArray, random: FloatArray, direct: FloatArray, net: FloatArray) -> FloatArray:
        """The gradient of −log L in θ, (fits, k), from the rows' arrays of `Laplace._evaluate`."""


@dataclass(frozen=True)
class ByCluster:
    """The posterior where each cluster is independent. People are eliminated before the cluster's effects.

    Without person effects, Σ = Z(I + GZ'WZ)⁻¹GZ'. Nothing needs G⁻¹, so any variance may be zero.
    """

    z: FloatArray
    visits: int
    structure: Covariance
    theta: FloatArray
    g: FloatArray
    weight: FloatArray

    @cached_property
    def person_variance(self) -> FloatArray | None:
        return self.theta[:, self.structure.person_index, None, None] ** 2 if self.structure.person else None

    def total(self, values: FloatArray) -> FloatArray:
        return values.sum(axis=2)

    def by_person(self, values: FloatArray) -> FloatArray:
        return values.reshape(*values.shape[:2], -1, self.visits, *values.shape[3:]).sum(axis=3)

    def to_rows(self, values: FloatArray) -> FloatArray:
        return np.repeat(values, self.visits, axis=2)

    @cached_property
    def shrunk(self) -> FloatArray:
        """Each person's posterior variance, given the block's effects."""
        assert self.person_variance is not None
        return self.person_variance / (1 + self.person_variance * self.by_person(self.weight))

    @cached_property
    def net_z(self) -> FloatArray:
        """Z, less what each person's own effect takes up."""
        if self.person_variance is None:
            return self.z
        return self.z - self.to_rows(self.shrunk[..., None] * self.by_person(self.weight[..., None] * self.z))

    @cached_property
    def precision(self) -> FloatArray:
        return transposed(self.z) @ (self.weight[..., None] * self.net_z)

    @cached_property
    def inflation(self) -> FloatArray:
        return self.g @ self.precision + np.eye(self.z.shape[-1])

    @cached_property
    def covariance(self) -> FloatArray:
        """Of the block's effects."""
        return solved(self.inflation, self.g)

    def apply(self, columns: FloatArray) -> FloatArray:
        """Σ @ columns."""
        shared = self.net_z @ (self.covariance @ (transposed(self.net_z) @ columns))
        if self.person_variance is None:
            return shared
        return shared + self.to_rows(self.shrunk[..., None] * self.by_person(columns))

    def times(self, vector: FloatArray) -> FloatArray:
        return self.apply(vector[..., None])[..., 0]

    def diagonal(self) -> FloatArray:
        shared = np.einsum("...j,...j->...", self.net_z @ self.covariance, self.net_z)
        return shared if self.person_variance is None else shared + self.to_rows(self.shrunk)

    def log_det(self) -> FloatArray:
        log_det = log_dets(self.inflation)
        if self.person_variance is not None:
            log_det = log_det + np.log1p(self.person_variance * self.by_person(self.weight)).sum(axis=2)
        return log_det

    def effects(self, score: FloatArray) -> FloatArray:
        """Z'score. At the mode, G times this is the block's effects."""
        return times(transposed(self.z), score)

    def in_theta(self, score: FloatArray, random: FloatArray, direct: FloatArray, net: FloatArray) -> FloatArray:
        effects, precision = self.effects(score), self.precision
        in_g = outer(self.effects(net) - effects / 2, effects)
        in_g += (precision - precision @ self.covariance @ precision) / 2
        in_theta = self.structure.linearised(self.theta)[1](in_g.sum(axis=1))
        if self.person_variance is not None:
            own, total = self.by_person(score), self.by_person(self.weight)
            shared = self.by_person(self.weight[..., None] * self.net_z)
            left = total * (1 - total * self.shrunk) - ((shared @ self.covariance) * shared).sum(axis=-1)
            in_variance = (own * (self.by_person(net) - own / 2) + left / 2).sum(axis=(1, 2))
            person = self.structure.person_index
            in_theta[:, person] = 2 * self.theta[:, person] * in_variance
        return in_theta


class Posteriors(Protocol):
    """The posteriors on some rows, given a batch of θ and then the rows' weights."""

    @property
    def size(self) -> int:
        """The numbers in the largest array that one θ needs."""

    def take(self, index: IntArray) -> "Posteriors":
        """From one fit of all the units, a fit for each row of `index`."""

    def __call__(self, theta: FloatArray) -> Callable[[FloatArray], Posterior]: ...


@dataclass(frozen=True)
class OwnRows:
    """Posteriors in which each row has its own Z."""

    z: FloatArray
    visits: int
    covariance: Covariance

    @property
    def size(self) -> int:
        *clusters, rows, effects = self.z.shape
        return int(np.prod(clusters)) * max(rows, effects) * max(effects, 1)

    def take(self, index: IntArray) -> "OwnRows":
        return replace(self, z=self.z[0][index])

    def __call__(self, theta: FloatArray) -> Callable[[FloatArray], ByCluster]:
        return partial(ByCluster, self.z, self.visits, self.covariance, theta, self.covariance.matrix(theta)[:, None])


@dataclass(frozen=True)
class Modes:
    linear: FloatArray  # the linear predictor, with the random effects at their modes
    random: FloatArray  # their part of it
    penalised: FloatArray  # minus each block's penalised log-likelihood
    score: FloatArray
    third: FloatArray  # the likelihood's third derivative
    posterior: Posterior
    found: BoolArray


def find_modes(
    rows: Panel,
    family: Family,
    fixed: FloatArray,
    posterior_at: Callable[[FloatArray], Posterior],
    dispersion: FloatArray | None,
    guess: FloatArray,
    last_step: float,
) -> Modes:
    """From a linear predictor at which the likelihood is finite."""
    real = rows.is_row
    harmless = family.link.linear(np.array(0.5))

    def likelihood(linear: FloatArray) -> Derivatives:
        value, first, second, third = family.log_likelihood(np.where(real, linear, harmless), rows.y, dispersion)
        return rows.trials * value, rows.trials * first, -rows.trials * second, rows.trials * third

    modes = newton(likelihood, real, fixed, posterior_at, guess, last_step)
    return replace(modes, linear=np.where(real, modes.linear, harmless))


def newton(
    likelihood: Callable[[FloatArray], Derivatives],
    real: BoolArray,
    fixed: FloatArray,
    posterior_at: Callable[[FloatArray], Posterior],
    guess: FloatArray,
    last_step: float,
) -> Modes:
    """Newton's method with step halving. `likelihood` gives the weight W in place of its second derivative.

    Each step sets the random part Zb to Σ(score + W Zb). The random part is kept with its dual,
    random = Cov(random) @ dual, so that the penalty is dual'random / 2 (Rasmussen and Williams 2006, section 3.4).
    """
    _, score, weight, third = likelihood(guess)
    random, dual, penalised = guess - fixed, np.zeros(fixed.shape), np.full(fixed.shape[:2], np.inf)
    for iteration in range(_MOST_STEPS):
        # A block that has broken down must not stop the others' matrices from being inverted.
        sound = np.isfinite(weight.sum(axis=2, keepdims=True))
        posterior = posterior_at(np.where(sound, weight, 0.0))
        working = score + weight * random
        target = posterior.times(working)
        found = (np.abs(target - random) * real).max(axis=2) < last_step * (1 + np.abs(fixed).max(axis=2))
        if iteration and (found | ~np.isfinite(penalised)).all():
            break
        target_dual = working - weight * target
        if not iteration:
            random = np.zeros(fixed.shape)
        for _ in range(_MOST_HALVINGS):
            value, score, weight, third = likelihood(fixed + target)
            reached = posterior.total(target * target_dual / 2 - value)
            worse = ~(reached <= penalised + _ROUNDING * (1 + np.abs(reached) / 1000))[..., None]
            if not (worse[..., 0] & (np.isfinite(penalised) | (iteration == 0))).any():
                break
            target, target_dual = (np.where(worse, (a + b) / 2, a) for a, b in ((target, random), (target_dual, dual)))
        else:
            reached = np.where(worse[..., 0], np.inf, reached)
        random, dual, penalised = target, target_dual, reached
    return Modes(fixed + random, random, penalised, score, third, posterior, found & np.isfinite(penalised))
