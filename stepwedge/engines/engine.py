"""What an engine is: the options that it takes, what it offers, and how it describes itself."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Flag, auto
from typing import Any, ClassVar

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.covariance.terms import RandomEffects
from stepwedge.engines.model import Model, build_model
from stepwedge.engines.sizes import Size, admit_panel
from stepwedge.engines.solution import Solution
from stepwedge.errors import StepwedgeError
from stepwedge.families.family import Family
from stepwedge.formula.syntax import Formula
from stepwedge.trial.trial import Trial

_AGREEMENT = 1e-3  # in standard errors: far above either optimiser's tolerance, and far below anything printed


class Offers(Flag):
    """Callers ask for these, and never which engine they have."""

    LIKELIHOOD = auto()  # AIC, likelihood ratios and profile intervals
    RANDOM_EFFECTS = auto()  # variance components and predicted effects; a ratio is then conditional
    WORKING_CORRELATION = auto()  # correlations by moments, which may be wrong without harm
    LINEAR_THEORY = auto()  # V = σ²(R + ZGZ') exactly: a residual variance, Satterthwaite and Kenward-Roger
    POSTERIOR = auto()  # draws, in place of standard errors and tests
    QUICK_REFITS = auto()  # whose cost does not grow with the rows


@dataclass(frozen=True)
class Engine:
    """A subclass has a field for each of `sw.fit`'s options that it takes."""

    library: str = "auto"  # engine=: "auto", "statsmodels" or "native"

    method: ClassVar[str]  # for method=
    offers: ClassVar[Offers]
    default_se: ClassVar[str] = "model"
    default_model: ClassVar[str] = "hussey_hughes"

    @classmethod
    def takes(cls, family: Family) -> bool:
        raise NotImplementedError

    @property
    def criterion(self) -> str:
        """What was optimised. Fits can be compared only under one criterion."""
        raise NotImplementedError

    @property
    def is_restricted(self) -> bool:
        """Whether its likelihood is that of the residuals, which depends on the fixed effects' columns."""
        return False

    @property
    def is_independent(self) -> bool:
        """Whether independence is the only model that it has."""
        return self.default_model == "independence"

    @property
    def known_variances(self) -> Mapping[str, Any] | None:
        return None

    @property
    def draws(self) -> tuple[int, int] | None:
        """For a posterior, the effective number of draws that is wanted, and their seed."""
        return None

    def by_maximum_likelihood(self) -> "Engine":
        return self

    def estimating_variances(self) -> "Engine":
        return self

    def drawing(self, given: Mapping[str, Any]) -> "Engine":
        """With `fit`'s `reps` and `seed`, if it is the engine that draws and not the standard error."""
        return self

    def natively(self) -> "Engine":
        return replace(self, library="native")

    def check(self, family: Family, model: str | None, *, has_sizes: bool) -> None:
        """Refuse what can be refused before the data are looked at."""

    def admit(self, model: Model) -> None:
        """Refuse a model that is too large for it."""
        admit_panel(model, Size.of(model))

    def build(self, trial: Trial, formula: Formula, family: Family, random: RandomEffects) -> Model:
        """The model that it would fit, if it can."""
        return build_model(trial, formula, family, random, cohort=random.person is not None, admit=self.admit)

    def solve(self, trial: Trial, formula: Formula, family: Family, random: RandomEffects) -> Solution:
        raise NotImplementedError

    def solve_near(
        self, trial: Trial, formula: Formula, family: Family, random: RandomEffects, near: Solution
    ) -> Solution:
        """For a check, which has a neighbouring fit to start from.

        If the fixed effects are the neighbour's, the check uses the likelihood and the scores, and `covariance` may be
        rough. Otherwise it needs that to about five figures.
        """
        return self.solve(trial, formula, family, random)

    def to_statsmodels(self, solution: Solution) -> Any:
        raise StepwedgeError(f"statsmodels has no mixed model for family={solution.model.family.name!r}.")

    def kind_of_model(self, family: Family) -> str:
        """As in "We used a linear mixed model"."""
        raise NotImplementedError

    def fitted_by(self) -> str:
        """As in "fitted by restricted maximum likelihood"; or, for moments, how the correlation was estimated."""
        raise NotImplementedError

    def wants_statsmodels(self, obstacle: str | None) -> bool:
        """`obstacle` is what statsmodels cannot fit here, if anything."""
        if self.library == "statsmodels" and obstacle:
            raise StepwedgeError(f"engine='statsmodels' cannot fit {obstacle}. Use engine='native' or 'auto'.")
        return self.library != "native" and not obstacle


@dataclass(frozen=True)
class MarginalEngine(Engine):
    """What the engines of method="gee" share."""

    method = "gee"
    offers = Offers.WORKING_CORRELATION
    default_se = "kc"

    @property
    def criterion(self) -> str:
        return "GEE"

    def kind_of_model(self, family: Family) -> str:
        return f"generalised estimating equations ({family.description})"

    def fitted_by(self) -> str:
        return ""


def agrees(solution: Solution, beta: FloatArray) -> bool:
    """Whether other coefficients are the solution's, in every direction."""
    gap = beta - solution.beta
    return bool(gap @ solution.information.sum(axis=0) @ gap < _AGREEMENT**2) and bool(np.isfinite(beta).all())


def kept_native(solution: Solution, reason: str) -> Solution:
    return replace(solution, record=replace(solution.record, why_native=reason))
