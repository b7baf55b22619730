"""Fit the marginal Cox model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stepwedge.covariance.terms import RandomEffects
from stepwedge.covariance.working import WORKING
from stepwedge.engines.cox.episodes import Episodes, Strata
from stepwedge.engines.cox.marginal import Marginal
from stepwedge.engines.cox.partial import Maximum
from stepwedge.engines.cox.preparation import prepared
from stepwedge.engines.engine import Engine, MarginalEngine
from stepwedge.engines.model import Model
from stepwedge.engines.sizes import admit_cox
from stepwedge.engines.solution import Parameters, Record, Solution, Start
from stepwedge.errors import StepwedgeError
from stepwedge.families.cox import Cox
from stepwedge.families.family import Family
from stepwedge.formula.syntax import Formula
from stepwedge.trial.trial import Trial

_NO_ICC = "The marginal Cox model estimates no correlation. For Kendall's tau, use method='mixed'."


@dataclass(frozen=True)
class CoxEngine(Engine):
    """What the marginal and the frailty engine share."""

    @classmethod
    def takes(cls, family: Family) -> bool:
        return family.is_survival

    def check(self, family: Family, model: str | None, *, has_sizes: bool) -> None:
        if has_sizes:
            raise StepwedgeError("A Cox model needs each person's own times. Leave size= out, and give each a row.")
        self.wants_statsmodels("a Cox model")

    def admit(self, model: Model) -> None:
        admit_cox(model)

    def to_statsmodels(self, solution: Solution) -> Any:
        raise StepwedgeError("statsmodels' MixedLM and GEE cannot fit a Cox model. Use tidy() and cov_params().")


@dataclass(frozen=True)
class MarginalCoxEngine(CoxEngine, MarginalEngine):
    default_model = "independence"

    def kind_of_model(self, family: Family) -> str:
        return f"a marginal Cox proportional hazards model ({family.description})"

    def solve(self, trial: Trial, formula: Formula, family: Family, random: RandomEffects) -> Solution:
        assert isinstance(family, Cox)
        if random.texts:
            raise StepwedgeError(
                "The marginal Cox model has only the independence working correlation, and its standard errors allow "
                "for clustering. Leave out model= and any random terms, or use method='mixed' for frailties."
            )
        model, strata, units, maximum = prepared(self.build(trial, formula, family, random), family.ties)
        solution, own = independent(model, strata, units, maximum, is_robust=True), slice(len(maximum.beta))
        # QIC has the partial likelihood for the quasi-likelihood, and so no penalty for the baseline hazards.
        cic = float(np.sum(solution.scores[:, own] @ solution.covariance[own, own] * solution.scores[:, own]))
        criteria = {"qic": 2 * (cic - maximum.partial.log_lik), "cic": cic}
        return replace(
            solution,
            working=WORKING["independence"],
            replicates=np.zeros((len(units), 0)),
            criteria=criteria,
            why_no_icc=_NO_ICC,
        )


def independent(model: Model, strata: Strata, units: Episodes, maximum: Maximum, *, is_robust: bool) -> Solution:
    """The solution with no frailties, from what `prepared` gives."""
    assert isinstance(model.family, Cox)
    estimator = Marginal(strata, model.family.ties, is_robust)
    parameters = Parameters.of(estimator.padded(maximum.beta), np.zeros(0))
    scores, information = maximum.partial.by_block(units.centred(units.x), units.unit, (len(units), len(strata)))
    bread, record = np.linalg.inv(information.sum(axis=0)), Record(maximum.converged, maximum.steps)
    return Solution(model, estimator, units, parameters, Start(parameters), bread, scores, information, record)
