"""The partial likelihood (Cox 1975), and each block's score and information.

With rₖ = exp(ηₖ), the baseline hazard's step at event e is dΛₑ = 1 / Σₖwₑₖrₖ. Then dRₑₖ = wₑₖrₖdΛₑ is what row k is
expected to have of that event, and x̄ₑ = ΣₖxₖdRₑₖ.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stepwedge._arrays import FloatArray, IntArray, symmetric_power
from stepwedge.engines.cox.risk_sets import RiskSets, scaled, totals

MOST_STEPS, MOST_HALVINGS = 60, 30
ROUNDING = 1e-12  # of the log-likelihood
_LAST_GAIN = 1e-10  # in deviance, for a step that is still taken
# Information for each row, on a column of unit variance. Where the likelihood rises without end, the search leaves
# less than the last gain; a real covariate has about the share of rows that have events.
NO_INFORMATION = 1e-8
_NO_STEP = 1e-14  # the same, where it is only rounding


@dataclass(frozen=True)
class Partial:
    """The partial likelihood at one linear predictor. Arrays over events are in the order of `risk.events`."""

    risk: RiskSets
    linear: FloatArray  # (rows,) η, with any offset and frailty

    @cached_property
    def relative(self) -> FloatArray:
        """rₖ."""
        return np.exp(self.linear)

    @cached_property
    def steps(self) -> FloatArray:
        """dΛₑ: the increments of the cumulative hazard of a row with η = 0."""
        return 1 / self.risk.over_rows(self.relative)

    @cached_property
    def log_lik(self) -> float:
        """Minus infinity where it has overflowed."""
        value = float(self.linear[self.risk.events].sum() + np.log(self.steps).sum())
        return value if np.isfinite(value) else -np.inf

    @cached_property
    def expected(self) -> FloatArray:
        """Each row's ΣₑdRₑₖ."""
        return self.relative * self.risk.over_time(self.steps)

    @cached_property
    def residuals(self) -> FloatArray:
        """Martingale residuals, which are the score in η."""
        residuals = -self.expected
        residuals[self.risk.events] += 1
        return residuals

    def means(self, x: FloatArray) -> FloatArray:
        """x̄ₑ, (events, p)."""
        return scaled(self.risk.over_rows(scaled(x, self.relative)), self.steps)

    def information(self, x: FloatArray) -> FloatArray:
        """ΣₑΣₖ(xₖ − x̄ₑ)(xₖ − x̄ₑ)'dRₑₖ, (p, p)."""
        means = self.means(x)
        return x.T @ scaled(x, self.expected) - means.T @ means

    def integral(self, values: FloatArray) -> FloatArray:
        """ΣₑvₑdRₑₖ for each row, from a value or a row of values for each event."""
        return scaled(self.risk.over_time(scaled(values, self.steps)), self.relative)

    def centred(self, x: FloatArray) -> FloatArray:
        """Σₑ(xₖ − x̄ₑ)dRₑₖ for each row, which is also x times the information in η."""
        return scaled(x, self.expected) - self.integral(self.means(x))

    def score_residuals(self, x: FloatArray, weights: FloatArray | None = None) -> FloatArray:
        """∫g(t)(xₖ − x̄(t))dMₖ for each row, (rows, p). `weights` is g at each event, and must be equal within ties."""
        risk, means = self.risk, self.means(x)
        g = np.ones(len(means)) if weights is None else weights
        scores = self.integral(scaled(means, g)) - scaled(x, self.integral(g))
        at_event = scaled(risk.among_ties(means), 1 / np.bincount(risk.slot)[risk.slot])
        scores[risk.events] += scaled(x[risk.events] - at_event, g)
        return scores

    def by_block(
        self, x: FloatArray, block: IntArray, shape: tuple[int, int], weights: FloatArray | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """Each block's uᵢ = Σₖ∫g zₖ dMₖ, (blocks, p + strata), and Aᵢ = Σₖ∫g zₖzₖ' dRₖ.

        zₖ is xₖ − x̄(t) and then an indicator of each stratum, as the baseline hazards use up leverage too. `shape` is
        the numbers of blocks and strata. `weights` is g(t), as for `score_residuals`: so for the further columns
        g(t)zₖ, the score is that with g, the information beside zₖ that with g, and their own that with g².
        """
        risk, means, (count, strata), p = self.risk, self.means(x), shape, x.shape[1]
        g = np.ones(len(means)) if weights is None else weights
        blocks, cells = totals(block, count), totals(block * strata + risk.stratum, count * strata)
        expected, expected_means = self.integral(g), self.integral(scaled(means, g))
        centred, residuals = scaled(x, expected) - expected_means, -expected
        residuals[risk.events] += g
        information, indicator = np.zeros((count, p + strata, p + strata)), np.arange(p, p + strata)
        for j in range(p):
            products = scaled(centred[:, j:], x[:, j]) - scaled(x[:, j:], expected_means[:, j])
            products += self.integral(scaled(means[:, j:], g * means[:, j]))
            information[:, j, j:p] = information[:, j:p, j] = blocks @ products
        information[:, p:, :p] = (cells @ centred).reshape(count, strata, p)
        information[:, :p, p:] = information[:, p:, :p].swapaxes(1, 2)
        information[:, indicator, indicator] = (cells @ expected).reshape(shape)
        return np.hstack([blocks @ self.score_residuals(x, g), (cells @ residuals).reshape(shape)]), information


def inverse(information: FloatArray, n_rows: int) -> FloatArray:
    """A pseudo-inverse, since a refit may have no information in some direction."""
    return symmetric_power(information, -1, floor=_NO_STEP * n_rows)


@dataclass(frozen=True)
class Maximum:
    beta: FloatArray
    partial: Partial
    converged: bool
    steps: int


@np.errstate(all="ignore")
def maximise(risk: RiskSets, x: FloatArray, offset: FloatArray, beta: FloatArray) -> Maximum:
    """By Newton's method with step halving."""
    here = Partial(risk, x @ beta + offset)
    for steps in range(MOST_STEPS if np.isfinite(here.log_lik) else 0):
        score = here.residuals @ x
        step = inverse(here.information(x), len(x)) @ score
        gain = step @ score
        for _ in range(MOST_HALVINGS):
            there = Partial(risk, x @ (beta + step) + offset)
            if there.log_lik >= here.log_lik - ROUNDING * abs(here.log_lik):
                beta, here = beta + step, there
                break
            step /= 2
        if gain < _LAST_GAIN:
            return Maximum(beta, here, True, steps + 1)
    return Maximum(beta, here, False, MOST_STEPS)
