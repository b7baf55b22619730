"""What every engine returns, and what it must be able to do again for inference."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Protocol, runtime_checkable

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray, IntArray
from stepwedge.covariance.working import Working
from stepwedge.engines.model import Model, Sample
from stepwedge.engines.optimiser import Objective

BATCH = 1 << 20  # numbers in the largest array of a batch of fits


@dataclass(frozen=True)
class Parameters:
    """One fit's or, with a further first dimension, a batch's."""

    beta: FloatArray  # (p,) fixed effects, in the model's orthogonal basis
    theta: FloatArray  # (k,) covariance parameters, or GEE's working correlations
    scale: FloatArray  # () the residual variance, GEE's scale, or else 1
    dispersion: FloatArray  # () the family's own parameter, or 0

    @classmethod
    def of(cls, beta: FloatArray, theta: FloatArray, scale: Any = 1.0, dispersion: Any = 0.0) -> "Parameters":
        return cls(beta, theta, np.full(beta.shape[:-1], scale, float), np.full(beta.shape[:-1], dispersion, float))

    def _arrays(self) -> list[FloatArray]:
        return [getattr(self, each.name) for each in fields(self)]

    def __getitem__(self, which: Any) -> "Parameters":
        return Parameters(*(array[which] for array in self._arrays()))

    def __setitem__(self, which: Any, others: "Parameters") -> None:
        for array, values in zip(self._arrays(), others._arrays()):
            array[which] = values

    def median(self) -> "Parameters":
        """Of a batch, each on its own."""
        return Parameters(*(np.median(array, axis=0) for array in self._arrays()))

    def repeated(self, count: int) -> "Parameters":
        """A batch of copies."""
        return Parameters(*(np.repeat(np.asarray(array, float)[None], count, axis=0) for array in self._arrays()))


class Units(Protocol):
    """What an engine needs of each cluster. One cluster under several allocations is several units."""

    def __len__(self) -> int: ...

    @property
    def unit_size(self) -> int:
        """How many numbers a unit holds."""

    @classmethod
    def joined(cls, parts: Sequence[Any]) -> Any: ...


@dataclass(frozen=True)
class Start:
    """Where refits begin, and the Hessian of the engine's objective there."""

    parameters: Parameters
    curvature: FloatArray | None = None


@dataclass(frozen=True)
class Refits:
    """A batch of fits. `covariances` are those of a Wald statistic: model-based, or robust for GEE."""

    parameters: Parameters
    covariances: FloatArray  # (fits, p, p)
    information: FloatArray  # (fits, p, p)
    converged: BoolArray

    @classmethod
    def joined(cls, parts: Sequence["Refits"]) -> "Refits":
        parameters = Parameters(*map(np.concatenate, zip(*(each.parameters._arrays() for each in parts))))
        others = zip(*((each.covariances, each.information, each.converged) for each in parts))
        return cls(parameters, *map(np.concatenate, others))


class Estimator(Protocol):
    """An engine's algebra for one model. It holds no rows, so it is cheap to send to a worker."""

    def summarise(self, sample: Sample) -> Any:
        """The sample's clusters as Units."""

    def refit(self, units: Any, index: IntArray, start: Start) -> Refits:
        """One fit for each row of `index`, which lists the units in it."""

    def contributions(self, units: Any, parameters: Parameters) -> tuple[FloatArray, FloatArray]:
        """Each unit's score uᵢ, (units, p), and information Aᵢ, (units, p, p), for the coefficients."""

    def effects(self, sample: Sample, units: Any, parameters: Parameters) -> tuple[FloatArray, FloatArray | None]:
        """The predicted random effects of each cluster and, if they have one, of each person in the sample's order."""


@runtime_checkable
class JointScores(Protocol):
    """What an estimator offers if its units' scores do not add up, since effects or risk sets span them."""

    def totals(self, units: Any, index: IntArray, parameters: Parameters) -> tuple[FloatArray, FloatArray]:
        """The score, (fits, p), and information, (fits, p, p), of all the units in each row of `index`."""


@dataclass(frozen=True)
class Record:
    """How the search went."""

    converged: bool
    steps: int
    statsmodels: str | None = None  # the class whose fit() gave the numbers, if one did
    why_native: str = ""  # where statsmodels has the model and yet its numbers are not the ones given
    is_bounded: bool = False  # whether GEE's working correlation had to be kept positive definite
    second_root: float | None = None  # the lowest correlation in another solution of GEE's equations


@dataclass(frozen=True)
class Profile:
    """The deviance that was minimised, for profile intervals."""

    deviance: Objective
    point: FloatArray
    curvature: FloatArray
    theta: slice  # where the covariance parameters are in the point


@dataclass(frozen=True)
class Solution:
    """A fitted model. Coefficients, scores and information are in the model's orthogonal basis."""

    model: Model
    estimator: Estimator
    units: Units
    parameters: Parameters
    start: Start
    covariance: FloatArray  # (p, p), model-based
    scores: FloatArray  # (blocks, p)
    information: FloatArray  # (blocks, p, p)
    record: Record
    log_lik: float = np.nan
    n_parameters: int = 0
    singular: bool = False
    profile: Profile | None = None
    covariance_slopes: FloatArray | None = None  # Satterthwaite: its changes with independent unit errors
    joint_covariance: FloatArray | None = None  # of beta and theta
    working: Working | None = None  # GEE's
    replicates: FloatArray | None = None  # GEE's theta without each block in turn
    why_no_icc: str = ""  # where theta and the scale serve only as weights, and are not to be reported
    criteria: dict[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def beta(self) -> FloatArray:
        return self.parameters.beta

    @property
    def theta(self) -> FloatArray:
        return self.parameters.theta

    @property
    def scale(self) -> float:
        return float(self.parameters.scale)

    @property
    def dispersion(self) -> float:
        return float(self.parameters.dispersion)

    @property
    def n_blocks(self) -> int:
        return len(self.scores)

    def start_for(self, model: Model) -> FloatArray | None:
        """Its θ as a start for another mixed model, if that has the same random terms."""
        if self.working or self.model.random.texts != model.random.texts:
            return None
        return model.random.covariance.off_boundary(self.theta)

    @property
    def bread(self) -> FloatArray:
        """M = (ΣAᵢ)⁻¹."""
        return np.linalg.inv(self.information.sum(axis=0))
