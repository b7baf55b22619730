"""What every engine returns, and what it must be able to do again for inference."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray, IntArray
from stepwedge.covariance.working import Working
from stepwedge.engines.model import Model, Sample
from stepwedge.engines.optimiser import Objective

BATCH = 1 << 20  # numbers in the largest array of a batch of fits


class Units(Protocol):
    """What an engine needs of each cluster. One cluster under several sequences is several units."""

    def __len__(self) -> int: ...

    @property
    def unit_size(self) -> int:
        """How many numbers a unit holds."""

    @classmethod
    def joined(cls, parts: Sequence[Any]) -> Any: ...


@dataclass(frozen=True)
class Start:
    """An engine's parameters, coefficients first, and the curvature there."""

    state: FloatArray
    curvature: FloatArray | None = None


@dataclass(frozen=True)
class Refits:
    """A batch of fits. `covariances` are those of a Wald statistic: model-based, or robust for GEE."""

    states: FloatArray
    covariances: FloatArray
    information: FloatArray
    converged: BoolArray

    @property
    def coefficients(self) -> FloatArray:
        return self.states[:, : self.information.shape[-1]]


class Estimator(Protocol):
    """A native engine. It holds no rows, so it is cheap to send to a worker."""

    def summarise(self, sample: Sample) -> Any:
        """The sample's clusters as Units."""

    def refit(self, units: Any, index: IntArray, start: Start) -> Refits:
        """One fit for each row of `index`, which lists the units in it."""

    def contributions(self, units: Any, state: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each unit's score and information for the coefficients."""

    def effects(self, sample: Sample, units: Any, state: FloatArray) -> tuple[FloatArray, FloatArray | None]:
        """The predicted random effects of each cluster and, if they have one, of each person in the sample's order."""


@dataclass(frozen=True)
class Record:
    """How the search went."""

    engine: str
    converged: bool
    steps: int
    statsmodels_log_lik: float | None = None  # where MixedLM's own search ended


@dataclass(frozen=True)
class Profile:
    """The deviance that was minimised, for profile intervals."""

    deviance: Objective
    point: FloatArray
    curvature: FloatArray
    variances: slice  # where the covariance parameters are in the point


@dataclass(frozen=True)
class Solution:
    """A fitted model. Coefficients, scores and information are in the model's orthogonal basis."""

    model: Model
    estimator: Estimator
    units: Units
    start: Start
    covariance: FloatArray
    scores: FloatArray
    information: FloatArray
    parameters: FloatArray  # of the random effects, or of GEE's working correlation
    record: Record
    scale: float = 1.0  # the residual variance, or GEE's scale
    dispersion: float = 0.0  # a negative binomial's
    log_lik: float = np.nan
    n_parameters: int = 0
    singular: bool = False
    profile: Profile | None = None
    covariance_slopes: FloatArray | None = None  # Satterthwaite: its changes with independent unit errors
    joint_covariance: FloatArray | None = None  # of the coefficients and `parameters`
    working: Working | None = None  # GEE's
    replicates: FloatArray | None = None  # GEE's `parameters` without each cluster in turn
    criteria: dict[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def coefficients(self) -> FloatArray:
        return self.start.state[: len(self.covariance)]

    @property
    def bread(self) -> FloatArray:
        return np.linalg.inv(self.information.sum(axis=0))
