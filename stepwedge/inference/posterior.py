"""A posterior answers from its draws: the median, the standard deviation and an equal-tailed interval."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray
from stepwedge.engines.bayes.draws import Draws, Posterior
from stepwedge.engines.solution import Parameters, Solution
from stepwedge.errors import StepwedgeError, proportion
from stepwedge.inference.estimates import Estimates, Question, Wald
from stepwedge.inference.icc.drawn import drawn_iccs, median_correlations
from stepwedge.inference.icc.table import by_periods, checked_scale
from stepwedge.inference.null import Null
from stepwedge.inference.options import Inference
from stepwedge.inference.variance.methods import Variance


@dataclass(frozen=True)
class PosteriorEstimates(Estimates):
    solution: Posterior
    null: Null = field(default_factory=Null)  # that `probability` is the chance of exceeding
    _iccs: dict[str, dict[str, FloatArray]] = field(default_factory=dict, init=False)

    has_tests = False

    @classmethod
    def of(cls, solution: Solution, choice: Inference) -> "PosteriorEstimates":
        assert isinstance(solution, Posterior)
        return cls(solution, choice, Variance(solution.covariance, lambda _: (1.0, np.nan)))

    @property
    def draws(self) -> Draws:
        return self.solution.draws

    def under(self, choice: Inference) -> Estimates:
        raise StepwedgeError(
            "A posterior has no other kind of standard error. Fit again: with method='mixed' for one, or with another "
            "reps= or seed= for other draws."
        )

    def against(self, null: Null, table_of: Question) -> pd.DataFrame:
        if null.side is not None:
            raise StepwedgeError(
                "alternative= is for a p-value, which a posterior has not. Leave it out: `probability` is that of "
                "exceeding null=, and the rest is that of being below it."
            )
        return table_of(replace(self, null=null))

    def joint(self, question: Callable[[Estimates], Wald]) -> pd.DataFrame:
        raise StepwedgeError("A posterior has no p-values. See `probability` in effect(), or use draws().")

    def drawn_iccs(self, scale: str) -> dict[str, FloatArray]:
        """Kept once found, as the observed scale takes a quadrature in every draw."""
        if (scale := checked_scale(self.solution, scale)) not in self._iccs:
            self._iccs[scale] = drawn_iccs(self.solution, scale)
        return self._iccs[scale]

    def iccs(self, scale: str, level: float) -> pd.DataFrame:
        found = self.drawn_iccs(scale)
        values = np.reshape(list(found.values()), (len(found), len(self.draws)))
        return pd.DataFrame({"term": pd.Series(list(found), dtype=str)} | self._located(values, level))

    def correlation(self, scale: str) -> pd.DataFrame:
        return by_periods(self.model.trial, median_correlations(self.solution, scale))

    def of_variances(self, function: Callable[[Parameters], FloatArray], level: float) -> dict[str, FloatArray]:
        return self._located(function(self.draws.parameters), level)

    def describe(self, n_clusters: int | None = None) -> str:
        return "posterior medians and standard deviations, with equal-tailed credible intervals"

    def _located(self, values: FloatArray, level: float) -> dict[str, FloatArray]:
        tail = (1 - proportion("level", level)) / 2
        found = self.draws.quantiles(values, np.array([0.5, tail, 1 - tail]))
        return dict(zip(("estimate", "conf_low", "conf_high"), found.T))

    def of_draws(self, terms: Sequence[str], values: FloatArray, level: float) -> pd.DataFrame:
        """From each term's value in each draw, (terms, draws)."""
        draws, (median, low, high) = self.draws, self._located(values, level).values()
        columns = {"term": list(terms), "estimate": median, "std_error": draws.sds(values)}
        columns |= dict.fromkeys(("statistic", "df", "p_value"), np.nan) | {"conf_low": low, "conf_high": high}
        return pd.DataFrame(
            columns | {"probability": np.minimum((values > self.null.of_terms(terms)[:, None]) @ draws.weights, 1)}
        )

    def of_contrasts(
        self, terms: Sequence[str], contrasts: FloatArray, level: float, *, strict: bool = False
    ) -> pd.DataFrame:
        return self.of_draws(terms, self.model.on_beta(contrasts) @ self.draws.parameters.beta.T, level)
