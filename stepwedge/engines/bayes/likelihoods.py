"""Each mixed model's likelihood as a function of all its parameters, with nothing maximised.

Rows that are separated stay in, since a proper prior keeps their coefficients finite.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from stepwedge._arrays import FloatArray, times
from stepwedge.engines.cox import mixed as frailty
from stepwedge.engines.engine import Engine
from stepwedge.engines.glmm import engine as glmm
from stepwedge.engines.lmm import engine as lmm
from stepwedge.engines.model import Model
from stepwedge.engines.ordinal.thresholds import with_thresholds
from stepwedge.engines.solution import Parameters
from stepwedge.families.links import LOG


@dataclass(frozen=True)
class Quadratic:
    """For each of a batch of variances, ℓ(at + δ) ≈ value + score'δ − δ' information δ / 2."""

    at: FloatArray  # (draws, p)
    value: FloatArray  # (draws,)
    score: FloatArray  # (draws, p)
    information: FloatArray  # (draws, p, p)

    @classmethod
    def joined(cls, parts: Iterable["Quadratic"]) -> "Quadratic":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts))))

    def __getitem__(self, which: Any) -> "Quadratic":
        return Quadratic(*(array[which] for array in vars(self).values()))

    def __call__(self, beta: FloatArray) -> FloatArray:
        delta = beta - self.at
        return self.value + ((self.score - times(self.information, delta) / 2) * delta).sum(axis=1)


@dataclass(frozen=True)
class Likelihood:
    """Its β is that of `start`, without any hidden coefficients that the likelihood does not depend on."""

    model: Model
    estimator: Any
    units: Any
    start: FloatArray  # β with no effects, at the outcome's overall level
    unit: float  # the outcome's standard deviation or, on a link's scale, one unit of log odds or log rate

    engine: ClassVar[Engine]  # that maximises it

    @classmethod
    def of(cls, model: Model) -> "Likelihood":
        raise NotImplementedError

    def log_lik(self, parameters: Parameters) -> FloatArray:
        """Of a batch, less a constant. It is −∞ where the parameters give a mean that the family cannot have."""
        return self.estimator.log_lik(self.units, parameters)

    def padded(self, parameters: Parameters) -> Parameters:
        """With the model's whole β."""
        missing = self.model.basis.shape[1] - len(self.start)
        beta = np.pad(parameters.beta, [(0, 0)] * (parameters.beta.ndim - 1) + [(0, missing)])
        return Parameters(beta, parameters.theta, parameters.scale, parameters.dispersion)

    def slopes(self, parameters: Parameters) -> tuple[FloatArray, FloatArray]:
        """The score and the information of β, at one set of parameters."""
        p = len(self.start)
        scores, information = self.estimator.contributions(self.units, self.padded(parameters))
        return scores.sum(axis=0)[:p], information.sum(axis=0)[:p, :p]


def _level(model: Model, value: float) -> FloatArray:
    """The β that gives every row this linear predictor, or comes nearest."""
    return value * model.built.total(np.full(model.built.n_rows, 1 / model.built.n_rows)) @ model.basis


class Normal(Likelihood):
    """Given the variances it is exactly quadratic in β."""

    engine = lmm.LinearEngine()

    @classmethod
    def of(cls, model: Model) -> Likelihood:
        estimator, units = lmm.identified(model)
        y, people = model.response.mean - model.response.offset, model.response.people
        mean = np.average(y, weights=people)
        return cls(model, estimator, units, _level(model, mean), float(np.sqrt(np.mean(people * (y - mean) ** 2))))

    def quadratic(self, variances: Parameters) -> Quadratic:
        """−2ℓ = log|V| + N log σ² + r'V⁻¹r / σ², about the estimator's origin."""
        estimator, scale = self.estimator, variances.scale
        total, log_det = estimator.weighted_products(self.units, variances.theta)
        value = -(log_det + self.units.n_rows.sum() * np.log(scale) + total[:, -1, -1] * estimator.sd**2 / scale) / 2
        at, score = np.broadcast_to(estimator.origin, variances.beta.shape), total[:, :-1, -1] * estimator.sd
        return Quadratic(at, value, score / scale[:, None], total[:, :-1, :-1] / scale[:, None, None])


class Generalised(Likelihood):
    engine = glmm.LaplaceEngine()

    @classmethod
    def of(cls, model: Model) -> Likelihood:
        response, link = model.response, model.family.link
        offset = float(np.average(response.offset, weights=response.people))
        if link == LOG:
            offset = float(np.log(np.average(np.exp(response.offset), weights=response.people)))
        if model.family.is_ordinal:
            model, counts = with_thresholds(model), np.bincount(response.mean.astype(int), response.people)
            cuts = link.linear(np.cumsum(counts)[:-1] / counts.sum())
            start = _level(model, -cuts[0] - offset)
            start[len(start) - len(cuts) + 1 :] = cuts[1:] - cuts[0]
        else:
            start = _level(model, float(link.linear(response.overall)) - offset)
        return cls(model, *glmm.identified(model), start, glmm.link_unit(model))


class Partial(Likelihood):
    """Cox's, which has no baseline hazards in it."""

    engine = frailty.FrailtyEngine()

    @classmethod
    def of(cls, model: Model) -> Likelihood:
        model, estimator, units = frailty.identified(model)
        return cls(model, estimator, units, np.zeros(units.x.shape[1]), 1.0)


LIKELIHOODS: list[type[Likelihood]] = [Normal, Generalised, Partial]
