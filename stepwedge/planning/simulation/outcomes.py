"""How a simulated outcome arises from correlated normal variables."""

from dataclasses import dataclass, replace

import numpy as np

from stepwedge._arrays import FloatArray, IntArray, symmetric_power
from stepwedge.errors import StepwedgeError, warn
from stepwedge.families.family import Family
from stepwedge.families.links import LOG
from stepwedge.families.ordinal import Ordinal
from stepwedge.planning.scenario.baseline import read_thresholds
from stepwedge.planning.scenario.drift import Drift
from stepwedge.planning.scenario.rates import is_poisson, log_normal
from stepwedge.planning.scenario.scenario import Scenario
from stepwedge.planning.scenario.variation import diagonal
from stepwedge.planning.simulation.categories import Categories
from stepwedge.planning.simulation.copula import Margins
from stepwedge.planning.simulation.event_times import follow_up, log_exponentials

_ZERO = 1e-9  # a normal correlation that is zero to the precision that it is solved for
_ROUGH = 0.02  # a relative error in a variance, and so 1% in a standard error
MAX_MEAN = 1e10  # of a count, far below where a drawn mean is cut off


@dataclass(frozen=True, eq=False)
class Outcome:
    """From a normal variable for each row to the outcome."""

    family: Family
    centre: FloatArray
    margins: Margins | None
    dispersion: float  # a negative binomial's k, or a Poisson's or gamma's φ; 0 for none
    excess: FloatArray | float = 0.0  # by cell: times n, the relative error in the variance of a contrast of means

    def check(self, sizes: FloatArray) -> None:
        if (self.excess * sizes).max() > _ROUGH:
            warn(
                "With these means and sizes, the correlations are met only roughly: a cluster's periods differ more "
                "than sw.power assumes, so simulated trials have less power. To simulate a mixed model exactly, give "
                "variances= as a dict, on the link's scale, in place of the correlations."
            )

    def draw(self, cell: IntArray, normal: FloatArray, rng: np.random.Generator) -> FloatArray:
        family = self.family
        if self.margins:
            return self.margins.outcomes(cell, normal)
        if family.is_normal:
            return self.centre.ravel()[cell] + normal
        mean = self._mean(cell, normal)
        if is_poisson(family) and self.dispersion > 1:
            # A Poisson count whose mean is gamma with shape a has variance μ + μ²/a.
            mean = rng.gamma(mean / (self.dispersion - 1), self.dispersion - 1)
        return family.draw(mean, self.dispersion, rng)

    def _mean(self, cell: IntArray, normal: FloatArray) -> FloatArray:
        """Under the identity or log link, a random effect can carry a mean out of its range."""
        link, linear = self.family.link, self.centre.ravel()[cell] + normal
        if self.family.dispersion_is_scale:  # an amount, which may be in any unit
            return link.mean(linear)
        return np.clip(link.mean(np.minimum(linear, 35) if link == LOG else linear), 0, 1e15)

    def residuals(self, cell: IntArray, normal: FloatArray, own: FloatArray, values: FloatArray) -> FloatArray:
        """With variance 1: `own`, the person's part of the normal variable, unless a family drew about a mean."""
        if self.margins or self.family.is_normal:
            return own
        mean = np.minimum(self._mean(cell, normal), self.family.mean_range[1])
        factor = max(self.dispersion, 1) if is_poisson(self.family) else 1
        variance = factor * self.family.variance(mean, self.dispersion)
        return (values - mean) / np.sqrt(np.where(variance > 0, variance, np.inf))


@dataclass(frozen=True, eq=False)
class EventTimes(Outcome):
    """`centre` is the log hazard, and the normal variable a log frailty. It draws times and events, (2, rows)."""

    kendall: tuple[float, float] = (0.0, 0.0)

    def draw(self, cell: IntArray, normal: FloatArray, rng: np.random.Generator) -> FloatArray:
        log_hazard = self.centre.ravel()[cell] + normal
        return follow_up(log_exponentials(self.kendall, self.centre.shape, cell, rng) - log_hazard, rng)


def outcome_model(scenario: Scenario, drift: Drift | None) -> tuple[FloatArray, FloatArray, Outcome | Categories]:
    """Square roots of the normal variables' shared and own covariances, and the way from them to the outcome."""
    variation = scenario.variation
    if isinstance(family := scenario.family, Ordinal):
        thresholds = read_thresholds(scenario.given.baseline, family, scenario.sizes.shape[1])
        return *_roots(scenario, drift), Categories(family, scenario.linear, thresholds)
    if scenario.family.is_survival:
        shared, own, of = _by_random_effects(scenario, drift)
        return shared, own, EventTimes(of.family, scenario.linear, None, 0.0, kendall=scenario.kendall or (0.0, 0.0))
    if scenario.family.is_normal or variation.conditional:
        return _by_random_effects(scenario, drift)
    if scenario.family.dispersion_is_scale:
        return _by_multiples(scenario)
    if variation.cv is not None and not variation.is_cohort:
        return _by_rates(scenario, variation.cv)
    return _by_thresholds(scenario)


def _root(matrices: FloatArray) -> FloatArray:
    return symmetric_power(matrices, 0.5, floor=0.0)


def _roots(scenario: Scenario, drift: Drift | None) -> tuple[FloatArray, FloatArray]:
    variation = scenario.variation
    shared = variation.shared - drift.between_periods(scenario.sizes > 0) if drift else variation.shared
    return _root(shared), _root(variation.own)


def _by_random_effects(scenario: Scenario, drift: Drift | None) -> tuple[FloatArray, FloatArray, Outcome]:
    variation, mean = scenario.variation, scenario.mean
    centre = scenario.linear if variation.conditional else mean
    outcome = Outcome(scenario.family, centre, None, scenario.given.dispersion or 0.0)
    return *_roots(scenario, drift), outcome


def _by_rates(scenario: Scenario, cv: float) -> tuple[FloatArray, FloatArray, Outcome]:
    """Counts about log-normal rates, whose logs are centred at log μ − σ²/2 so that their mean is μ."""
    shared = scenario.variation.shared
    covariance = log_normal(cv, shared / shared.max())  # each observed cell has one variance, and the others none
    if (largest := scenario.mean.max()) > MAX_MEAN:
        raise StepwedgeError(
            f"Counts with a mean of {largest:.3g} are over the limit of {MAX_MEAN:g}. Simulate them as Gaussian."
        )
    centre = np.log(scenario.mean) - diagonal(covariance) / 2
    outcome = Outcome(replace(scenario.family, link=LOG), centre, None, scenario.given.dispersion or 0.0)
    return _root(covariance), np.zeros_like(covariance), outcome


def _by_multiples(scenario: Scenario) -> tuple[FloatArray, FloatArray, Outcome]:
    """Gamma outcomes about μu, where u is log-normal with mean 1 and variance v.

    Their squared coefficient of variation is φ = v + (1 + v)φ₀ and their ICC is v/φ, which settles v and their own φ₀.
    """
    total, shared = float(scenario.given.dispersion), scenario.variation.shared
    iccs = diagonal(shared)[scenario.sizes > 0]
    if scenario.variation.is_cohort or np.ptp(iccs) > _ZERO:
        raise StepwedgeError(
            f"With family={scenario.family.name!r}, a cohort or an ICC that varies cannot be simulated from "
            "correlations or a fit. Pass variances= as a dict, on the log scale."
        )
    covariance, between = log_normal(np.sqrt(total), shared), total * iccs[0]
    centre = np.log(scenario.mean) - diagonal(covariance) / 2
    outcome = Outcome(scenario.family, centre, None, (total - between) / (1 + between))
    return _root(covariance), np.zeros_like(covariance), outcome


def _by_thresholds(scenario: Scenario) -> tuple[FloatArray, FloatArray, Outcome]:
    if not (scenario.family.is_binary or scenario.family.is_count):
        raise StepwedgeError(f"family={scenario.family.name!r} cannot be simulated from correlations. Pass variances=.")
    (variance, variation), mean, observed = scenario.moments, scenario.mean, scenario.sizes > 0
    margins = Margins.of(mean, variance, binary=scenario.family.is_binary)
    eye, pairs = np.eye(mean.shape[1]), observed[:, :, None] & observed[:, None]
    between = margins.latent(variation.shared * pairs)
    person = margins.latent((variation.shared + variation.own) * pairs * (1 - eye)) + eye
    shared, own = _root(between), _root(person - between)
    total = diagonal(shared @ shared + own @ own)
    if total.max() > 1 + _ROUGH:
        warn("These correlations are near the limit for outcomes with these means, and are met only roughly.")
    sd = np.sqrt(total)[..., None]
    # The root drops a negative eigenvalue −λ, which adds λ to the variance of a contrast of the normal variables, and
    # about λ × (observed over normal correlation) to that of the cell means. Their own people give them own/n.
    dropped = np.maximum(-np.linalg.eigvalsh(between)[:, :1], 0)
    excess = dropped * diagonal(variation.shared) / np.maximum(diagonal(between), _ZERO) / diagonal(variation.own)
    return shared / sd, own / sd, Outcome(scenario.family, mean, margins, 0.0, excess)
