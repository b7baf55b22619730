"""Fit the marginal cumulative-link model: polr's estimates, with sandwiches by cluster."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stepwedge.covariance.terms import RandomEffects
from stepwedge.covariance.working import WORKING
from stepwedge.engines.engine import MarginalEngine
from stepwedge.engines.ordinal.independent import Independent, without_separation
from stepwedge.engines.solution import Record, Solution, Start
from stepwedge.errors import StepwedgeError
from stepwedge.families.family import Family
from stepwedge.families.ordinal import Ordinal
from stepwedge.formula.syntax import Formula
from stepwedge.trial.trial import Trial

_NO_ICC = "The marginal ordinal model estimates no correlation. For ICCs on the latent scale, use method='mixed'."


@dataclass(frozen=True)
class MarginalOrdinalEngine(MarginalEngine):
    default_model = "independence"

    @classmethod
    def takes(cls, family: Family) -> bool:
        return family.is_ordinal

    def check(self, family: Family, model: str | None, *, has_sizes: bool) -> None:
        if model != self.default_model:
            raise StepwedgeError(
                "With family='ordinal', GEE has only the independence working correlation, and its standard errors "
                "allow for clustering. Leave out model= and any random terms, or use method='mixed'."
            )
        self.wants_statsmodels("family='ordinal'")

    def to_statsmodels(self, solution: Solution) -> Any:
        raise StepwedgeError("statsmodels' OrdinalGEE solves other equations, so it does not have this model.")

    def solve(self, trial: Trial, formula: Formula, family: Family, random: RandomEffects) -> Solution:
        """QIC is Pan's (2001), with the likelihood under independence as the quasi-likelihood."""
        assert isinstance(family, Ordinal)
        model, units, fit = without_separation(self.build(trial, formula, family, random))
        estimator, parameters = Independent(family, len(model.response.categories)), fit.parameters[0]
        scores, information = estimator.contributions(units, parameters)
        cic = float(np.sum(fit.information[0] * fit.covariances[0]))
        log_lik = float(estimator.log_likelihood(units.batch(None), fit.parameters.beta)[0])
        return Solution(
            model,
            estimator,
            units,
            parameters,
            Start(parameters),
            np.linalg.inv(fit.information[0]),
            scores,
            information,
            record=Record(bool(fit.converged[0]), 0),
            working=WORKING["independence"],
            why_no_icc=_NO_ICC,
            criteria={"qic": 2 * (cic - log_lik), "cic": cic},
        )
