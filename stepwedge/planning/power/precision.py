"""An estimator's mean and variance, from the cluster-period means, and the power that follows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from stepwedge._arrays import FloatArray, outer
from stepwedge.errors import StepwedgeError, is_number, one_of, plain, proportion
from stepwedge.families.links import IDENTITY
from stepwedge.formula.effects import effect_contrasts
from stepwedge.planning.power.conditional import residual_variance
from stepwedge.planning.power.continuous import drifting_means
from stepwedge.planning.power.time_prior import time_precision
from stepwedge.planning.power.unequal import drawn_least_squares, drawn_variance
from stepwedge.planning.scenario.hypothesis import NO_EFFECT, Hypothesis
from stepwedge.planning.scenario.scenario import Scenario
from stepwedge.planning.scenario.sizes import MAX_SIZE
from stepwedge.planning.scenario.variation import diagonal

_ROUNDING = 1e-9  # so that a correlation exactly on its bound is allowed
_SINGULAR = 1e-14  # the least eigenvalue of a correlation matrix that can be inverted


@dataclass(frozen=True)
class Test:
    """A Wald test, whose `alpha` is one-sided if its hypothesis is."""

    alpha: float
    df: str | float
    hypothesis: Hypothesis = NO_EFFECT

    @classmethod
    def of(cls, alpha: Any, df: Any, hypothesis: Hypothesis) -> "Test":
        alpha, df = plain(alpha), plain(df)
        if not is_number(df):
            one_of("df", df, ("normal", "clusters"))
        elif not df >= 1:
            raise StepwedgeError(f"df={float(df):g} must be 1 or more.")
        return cls(proportion("alpha", alpha), df, hypothesis)

    def degrees_of_freedom(self, clusters: int) -> float:
        if self.df == "clusters" and clusters < 3:
            raise StepwedgeError(
                "df='clusters' is the number of clusters less 2, so it needs at least 3. Use 'normal'."
            )
        return {"normal": np.inf, "clusters": clusters - 2.0}[self.df] if isinstance(self.df, str) else self.df

    def power(self, precision: "Precision", clusters: int) -> FloatArray:
        return self.powers(precision, clusters).mean(axis=0)

    def powers(self, precision: "Precision", clusters: int) -> FloatArray:
        """Draws of the sizes × interventions."""
        expected, variance = precision.each
        return self.power_at((expected - self.hypothesis.null) / np.sqrt(variance), clusters)

    def power_at(self, z: FloatArray, clusters: int) -> FloatArray:
        """Where the estimate is expected to be `z` standard errors above the null. A two-sided test has both tails."""
        side, df = self.hypothesis.side, self.degrees_of_freedom(clusters)
        shifts = np.multiply.outer([side] if side else [1, -1], z)
        level = self.alpha / len(shifts)
        if df > 1e8:
            return special.ndtr(shifts + special.ndtri(level)).sum(axis=0)
        tails = special.nctdtr(df, -np.clip(shifts, -1e4, 1e4), special.stdtrit(df, level))
        # The non-central t gives NaN far out in its tails.
        return np.minimum(np.where(np.isnan(tails), shifts > 0, tails).sum(axis=0), 1.0)


def covariance_of_means(scenario: Scenario) -> FloatArray:
    """On the link's scale, as GEE or the mixed model has it. An unobserved cell's variance is never used."""
    (variance, variation), mean, observed = scenario.moments, scenario.mean, scenario.sizes > 0
    if scenario.family.is_binary and not variation.conditional:
        _check_bounds(scenario)
    sizes, eye = np.where(observed, scenario.sizes, 1.0), np.eye(observed.shape[1])
    # Two periods share the people of the smaller, less those who churn.
    overlap = np.where(eye, 1.0, 1 - scenario.churn) / np.maximum(sizes[:, :, None], sizes[:, None])
    sd = np.sqrt(variance) / scenario.family.link.slope(mean) * observed
    if sd.max() > 1e5 * sd[observed].min():
        raise StepwedgeError(
            f"effect= and baseline= give means from {mean.min():.3g} to {mean.max():.3g}, which is too extreme to "
            f"calculate with. The effect is on the scale of the {scenario.family.link.name} link."
        )
    own, subclusters = variation.own, variation.subclusters
    if variation.conditional:
        own = own + eye * residual_variance(scenario, scenario.linear, variation.total)[..., None]
        sd = observed.astype(float)
    if scenario.given.recruitment is None:
        covariance = variation.shared + (subclusters.covariance(len(eye)) + own * overlap) / subclusters.count
    else:
        covariance = drifting_means(scenario, variation.shared, own, sizes)
    covariance = covariance * outer(sd, sd)
    return covariance + eye * ~observed[..., None] * covariance.max()


def _check_bounds(scenario: Scenario) -> None:
    """Two binary outcomes with different means cannot be perfectly correlated (Prentice 1988)."""
    variation, odds, observed = scenario.variation, special.logit(scenario.mean), scenario.sizes > 0
    bound = np.exp(-np.abs(odds[:, :, None] - odds[:, None]) / 2)
    correlation = (variation.shared + variation.own) * outer(observed, observed)
    if (correlation > bound + _ROUNDING).any():
        worst = cluster, early, late = np.unravel_index((correlation - bound).argmax(), bound.shape)
        raise StepwedgeError(
            f"Binary outcomes with means {scenario.mean[cluster, early]:.3g} and {scenario.mean[cluster, late]:.3g} "
            f"can have a correlation of {bound[worst]:.3g} at most, and these inputs need {correlation[worst]:.3g}. "
            "Assume lower correlations, or means that are closer together."
        )


@dataclass(frozen=True, eq=False)
class Precision:
    """For each intervention in the formula."""

    expected: FloatArray
    variance: FloatArray
    best: FloatArray  # the variance by generalised least squares
    draws: FloatArray | None = None  # with size_cv=: `expected` and `variance` in each draw, of which those are means
    individual: FloatArray | None = None  # the variance without clusters, if `individually_randomised` cannot give it
    largest: int = MAX_SIZE  # the most people per cluster-period that the estimator takes
    roughness: float = 0.0  # relative: how far the standard error may jump with a tiny change in the effect

    @classmethod
    def over(cls, expected: FloatArray, variance: FloatArray) -> "Precision":
        """From draws × interventions."""
        mean = variance.mean(axis=0)
        return cls(expected.mean(axis=0), mean, mean, np.array([expected, variance]))

    @property
    def each(self) -> FloatArray:
        """`expected` and `variance`, each draws × interventions. Known sizes are one draw."""
        return np.array([[self.expected], [self.variance]]) if self.draws is None else self.draws


Estimator = Callable[[Scenario], Precision]


def least_squares(first: Scenario) -> Estimator:
    """Generalised least squares, for scenarios with this one's layout."""
    layout, basis = first.layout, first.layout.basis()
    x, contrasts = layout.grid(layout.columns @ basis), effect_contrasts(layout.effects, first.given.exposure) @ basis
    prior = 0.0 if first.given.priors is None else time_precision(layout, basis, first.given.priors)

    def precision(scenario: Scenario) -> Precision:
        covariance = covariance_of_means(scenario)
        sd = np.sqrt(diagonal(covariance))
        if np.linalg.eigvalsh(covariance / outer(sd, sd))[:, 0].min() < _SINGULAR:
            raise StepwedgeError(
                "These correlations are impossible, or leave a cluster's means no variance of their own. "
                "Assume lower correlations, or fewer people."
            )
        weighted = scenario.copies * np.linalg.solve(covariance, x).reshape(-1, x.shape[-1])
        information = weighted.T @ x.reshape(weighted.shape)
        weights = np.linalg.solve(information if scenario.given.priors is None else information + prior, contrasts.T).T
        variance = (weights * contrasts).sum(axis=1)
        # What the formula fits exactly is taken apart from the rest, which keeps its digits when sizes are huge.
        linear = scenario.linear[layout.pattern.observed]
        fitted = np.linalg.lstsq(x[layout.pattern.observed], linear, rcond=None)[0]
        missed = layout.grid(linear - x[layout.pattern.observed] @ fitted)
        if scenario.given.size_cv is not None:
            known = 0.0 if scenario.given.priors is None else prior
            bias, variances = drawn_least_squares(scenario, covariance_of_means, x, missed, contrasts, known)
            return Precision.over(contrasts @ fitted + bias, variances)
        return Precision(contrasts @ fitted + weights @ (missed.ravel() @ weighted), variance, variance)

    return precision


def within_cluster(first: Scenario) -> Estimator:
    """The mean over clusters of treated less control means (Hussey and Hughes 2007), scaled up for a known delay."""
    if first.given.priors is not None:
        raise StepwedgeError("estimator='within_cluster' has no time effects, so it would ignore priors=.")
    layout, efficient = first.layout, least_squares(first)
    column = layout.fixed.using(*layout.pattern.names)
    if len(layout.pattern.names) > 1 or column.sum() > 1 or first.family.link != IDENTITY:
        raise StepwedgeError(
            "estimator='within_cluster' is for one intervention with a constant or delayed() effect, and "
            "link='identity'. Leave estimator= out."
        )
    treated, control = (
        layout.pattern.observed & (layout.pattern.treated[0] == condition) for condition in (True, False)
    )
    both = (treated.any(axis=1) & control.any(axis=1))[:, None]
    if both.sum() < 2:
        raise StepwedgeError(
            "estimator='within_cluster' needs at least two clusters with both conditions. Leave estimator= out."
        )
    after, before = (both * cells / np.maximum(cells.sum(axis=1, keepdims=True), 1) for cells in (treated, control))
    share = ((after - before) * layout.grid(layout.columns[:, column][:, 0])).sum()
    if not share:
        raise StepwedgeError("By the formula, no cluster with both conditions has had any of the effect yet.")
    weights = (after - before) / share * effect_contrasts(layout.effects, first.given.exposure)[:, column]

    def precision(scenario: Scenario) -> Precision:
        expected, best = np.array([(weights * scenario.linear).sum()]), efficient(scenario).best
        if scenario.given.size_cv is not None:
            variances = drawn_variance(scenario, covariance_of_means, weights)
            return replace(Precision.over(np.full_like(variances, expected[0]), variances), best=best)
        variance = (outer(weights, weights) * covariance_of_means(scenario)).sum() / scenario.copies
        return Precision(expected, np.array([variance]), best)

    return precision


def individually_randomised(scenario: Scenario, effects: FloatArray) -> FloatArray:
    """Each effect's variance in a trial of two equal arms, with as many measurements, all independent.

    Counts with cv= have no variation between clusters there: its share would depend on the unit of time.
    """
    pattern, family = scenario.layout.pattern, scenario.family
    control = pattern.observed & ~pattern.treated.any(axis=0)
    total = scenario.variation.total[control if control.any() else pattern.observed].mean()
    linear = family.link.linear(scenario.baseline.mean()) + np.array([0 * effects, effects])
    people, means = scenario.sizes.sum() * scenario.variation.subclusters.count, family.link.mean(linear)
    if scenario.variation.conditional:
        return 2 * (total + residual_variance(scenario, linear, total)).sum(axis=0) / people
    means = np.where(family.allows(means), means, np.nan)
    return 2 * total * (scenario.variance(means) / family.link.slope(means) ** 2).sum(axis=0) / people
