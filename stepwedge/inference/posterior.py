"""A posterior answers from its draws: the median, the standard deviation and an equal-tailed interval."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray
from stepwedge.engines.bayes.draws import Draws, Posterior
from stepwedge.engines.solution import Solution
from stepwedge.errors import StepwedgeError, proportion
from stepwedge.inference.estimates import Estimates
from stepwedge.inference.options import Inference
from stepwedge.inference.variance.methods import Variance


@dataclass(frozen=True)
class PosteriorEstimates(Estimates):
    solution: Posterior

    @classmethod
    def of(cls, solution: Solution, choice: Inference) -> "PosteriorEstimates":
        assert isinstance(solution, Posterior)
        return cls(solution, choice, Variance(solution.covariance, lambda _: (1.0, np.nan)))

    @property
    def draws(self) -> Draws:
        return self.solution.draws

    def under(self, choice: Inference) -> Estimates:
        raise StepwedgeError("A posterior has no other kind of standard error. Fit again with method='mixed'.")

    def test(self, contrasts: FloatArray, values: FloatArray) -> pd.DataFrame:
        raise StepwedgeError("A posterior has no p-values. See `probability` in effect(), or use draws().")

    def describe(self, n_clusters: int | None = None) -> str:
        return "posterior medians and standard deviations, with equal-tailed credible intervals"

    def of_draws(self, terms: Sequence[str], values: FloatArray, level: float) -> pd.DataFrame:
        """From each term's value in each draw, (terms, draws)."""
        draws, tail = self.draws, (1 - proportion("level", level)) / 2
        median, low, high = draws.quantiles(values, np.array([0.5, tail, 1 - tail])).T
        columns = {"term": list(terms), "estimate": median, "std_error": draws.sds(values)}
        columns |= dict.fromkeys(("statistic", "df", "p_value"), np.nan) | {"conf_low": low, "conf_high": high}
        return pd.DataFrame(columns | {"probability": (values > 0) @ draws.weights})

    def of_contrasts(
        self, terms: Sequence[str], contrasts: FloatArray, level: float, *, strict: bool = False
    ) -> pd.DataFrame:
        return self.of_draws(terms, self.model.on_beta(contrasts) @ self.draws.parameters.beta.T, level)
