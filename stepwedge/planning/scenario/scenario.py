"""One checked set of assumptions about a design: all that power and simulation need."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.errors import StepwedgeError, shown, warn
from stepwedge.families import family_of
from stepwedge.families.family import Family
from stepwedge.planning.design.design import Design
from stepwedge.planning.design.patterns import Pattern
from stepwedge.planning.scenario.assumptions import Assumptions, between
from stepwedge.planning.scenario.baseline import by_period, read_baseline
from stepwedge.planning.scenario.borrowing import borrow
from stepwedge.planning.scenario.conduct import Conduct
from stepwedge.planning.scenario.layout import Layout
from stepwedge.planning.scenario.rates import is_poisson, split_variance
from stepwedge.planning.scenario.sizes import read_sizes
from stepwedge.planning.scenario.stated import effect_on_link
from stepwedge.planning.scenario.survival import is_survival, read_frailties, read_kendall, survival_formula
from stepwedge.planning.scenario.truth import Truth, read_truths
from stepwedge.planning.scenario.variation import Variation, read_variation, variance_function
from stepwedge.results.fit import Fit
from stepwedge.trial.table import in_formula


@dataclass(frozen=True, eq=False)
class Scenario:
    layout: Layout
    given: Assumptions
    family: Family
    baseline: FloatArray  # by period
    truths: dict[str, Truth]
    variation: Variation
    churn: float
    sizes: FloatArray  # clusters × periods
    kendall: tuple[float, float] | None = None  # of times to an event, within a period and between periods
    copies: float = 1.0  # of every cluster, while a number of clusters is being sought

    @classmethod
    def of(cls, layout: Layout, given: Assumptions, sizes: FloatArray) -> "Scenario":
        family = family_of(given.family, given.link, layout.formula.written_with)
        _check_dispersion(given, family)
        baseline = read_baseline(given.baseline, family, sizes.shape[1])
        kendall = read_kendall(given, family)
        if family.is_survival:
            variation = read_frailties(layout, given, family, kendall)
        else:
            variation = read_variation(layout, given, family, float(baseline.mean()))
        if given.churn is not None and not variation.is_cohort:
            raise StepwedgeError(
                "churn= would be ignored, as this model has different people in every period. Leave it out, or "
                "describe a cohort: by iac= beside icc=, or by variances= that has a variance for 'individual'."
            )
        if variation.conditional and is_poisson(family) and given.dispersion is not None:
            raise StepwedgeError("A Poisson mixed model would ignore dispersion=. Use family='negative_binomial'.")
        if variation.cv is None and len(odd := sizes[(sizes > 0) & (sizes < 1)]):
            raise StepwedgeError(f"n= has {odd[0]:g}. A size is at least 1 person, or 0 for an unobserved cell.")
        churn = 0.0 if given.churn is None else between("churn", given.churn, 0, 1)
        effect = effect_on_link(given, family, baseline[layout.pattern.observed_periods])
        truths = read_truths(layout, effect, given.exposure, given.stated_by)
        return cls(layout, given, family, baseline, truths, variation, churn, sizes, kendall)

    @cached_property
    def linear(self) -> FloatArray:
        """Clusters × periods: the fixed part, on the link's scale."""
        effects = np.sum([truth.cells for truth in self.truths.values()], axis=0)
        return self.family.link.linear(self.baseline) + self.layout.grid(effects)

    @cached_property
    def mean(self) -> FloatArray:
        with np.errstate(over="ignore"):
            mean = self.family.link.mean(self.linear)
        if len(odd := mean[~self.family.allows(mean) | (np.abs(mean) > 1e100)]):
            raise StepwedgeError(
                f"{self.given.stated_by}= and baseline= give a mean of {odd[0]:.3g}, which a {self.family.name} "
                f"outcome cannot have. The effect is on the scale of the {self.family.link.name} link."
            )
        return mean

    @cached_property
    def moments(self) -> tuple[FloatArray, Variation]:
        """v, clusters × periods, and matrices R such that outcomes in periods j and k have covariance Rⱼₖ√(vⱼvₖ)."""
        if self.variation.cv is None:
            return self.variance(self.mean), self.variation
        between, within = split_variance(self.family, self.given.dispersion, self.variation.cv, self.mean)
        return between + within, self.variation.split(between, within)

    def variance(self, mean: FloatArray) -> FloatArray:
        """The family's variance at this mean, which is 1 for a Gaussian outcome."""
        return np.ones_like(mean) if self.family.is_normal else variance_function(self.family, self.given, mean)

    def require_window(self) -> None:
        if self.given.exposure is not None and not any(effect.by_exposure for effect in self.layout.effects):
            raise StepwedgeError(
                "exposure= would be ignored, as the formula's effect does not depend on exposure time. "
                f"Use time_on_treatment({in_formula(self.layout.effects[0].name)}) in the formula."
            )


def pattern_of(design: Any) -> Pattern:
    if not isinstance(design, Design):
        raise StepwedgeError(
            f"The first argument is a Design, such as sw.Design.stepped([6, 6, 6, 6]), not {shown(design)}."
        )
    return design._pattern


def scenarios(pattern: Pattern, formula: Any, given: Assumptions, conduct: Conduct | None = None) -> Iterator[Scenario]:
    """One for each combination of the arguments that are lists."""
    sizes = read_sizes(given.n, pattern)
    formula = survival_formula(pattern, formula, given) if is_survival(formula, given) else formula
    layout = Layout.of(pattern.observed_in(sizes > 0), formula, conduct.columns if conduct else ())
    layout = conduct.planned(layout) if conduct else layout
    if (
        formula is not None
        and pattern.columns
        and layout.pattern.observed.shape[1] > 1
        and not layout.has_time_by_batch
    ):
        warn("By this formula the batches share their time effects. To give each its own, use C(batch):C(period).")
    if not given.is_ordinal:
        given = replace(given, baseline=by_period(given.baseline, layout.pattern))
    given = borrow(given.variances._analysis, given, layout) if isinstance(given.variances, Fit) else given
    return (Scenario.of(layout, each, sizes) for each in given.each())


def _check_dispersion(given: Assumptions, family: Family) -> None:
    if family.dispersion_is_scale:
        if given.dispersion is None:
            raise StepwedgeError(
                f"Pass dispersion=...: a {family.title} outcome's squared coefficient of variation, (SD / mean)²."
            )
        between("dispersion", given.dispersion, 1e-8, 100)
    elif family.has_dispersion:
        if given.dispersion is None:
            raise StepwedgeError("Pass dispersion=...: a negative binomial's variance is mean + dispersion × mean².")
        between("dispersion", given.dispersion, 0, 1e6)
    elif given.dispersion is not None:
        if not family.is_count:
            raise StepwedgeError(
                f"dispersion= is for counts and gamma outcomes, and family={family.name!r} would ignore it."
            )
        between("dispersion", given.dispersion, 1, 1e6)
