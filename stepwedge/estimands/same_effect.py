"""Whether the subgroups' effects are equal: each later one less the first, on the link's or a marginal scale."""

from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray
from stepwedge.errors import StepwedgeError
from stepwedge.estimands.hypotheses import independent
from stepwedge.estimands.marginal import compared, one_time, standardiser
from stepwedge.estimands.standardising import Standardiser
from stepwedge.estimands.subgroups import Subgroups
from stepwedge.formula.effects import effect_contrasts
from stepwedge.inference.estimates import Estimates, Wald
from stepwedge.trial.columns import label_text
from stepwedge.trial.table import in_formula

_ROUNDING = 1e-10  # of an effect's contrast


def _on_the_link(groups: Subgroups, exposure: Any) -> FloatArray:
    """Contrasts, by subgroup and then by each intervention that interacts with the column."""
    interacts = [effect.name in groups.interacting for effect in groups.model.effects]
    first, *later = (effect_contrasts(groups.effects(people), exposure)[interacts] for people in groups.people)
    differences = np.vstack([each - first for each in later])
    return np.where(np.abs(differences) > _ROUNDING * np.abs(first).max(), differences, 0.0)


def _marginally(found: Standardiser, groups: Subgroups, measure: str, exposure: Any) -> FloatArray:
    """In the same order, and then by point, in the form of `Standardiser.means`."""
    effects = (compared(found, measure, exposure, people) for people in groups.people)
    first, *later = (np.vstack([each[name] for name in groups.interacting]) for each in effects)
    return np.vstack([each - first for each in later])


def _groups(estimates: Estimates, by: Any) -> Subgroups:
    if by is None:
        raise StepwedgeError("test('same_effect') compares subgroups. Name their column, as in by='sex'.")
    return Subgroups.of(estimates.model, by).require_interaction()


def same_effect(estimates: Estimates, by: Any, exposure: Any, marginal: Any, at: Any) -> pd.DataFrame:
    """The F test, for all the interventions together."""

    def wald(fit: Estimates) -> Wald:
        groups = _groups(fit, by)
        contrasts = _on_the_link(groups, exposure)
        # Beyond what the column's own terms span, subgroups differ only by their mix of other covariates, and a test
        # in such a direction is one of those covariates' coefficients.
        kept, own = independent(contrasts), independent(contrasts * fit.model.fixed.using(str(groups.column)))
        if not own:
            raise StepwedgeError(f"By this formula, that effect cannot differ with {groups.column}.")
        if len(own) < (len(kept) if marginal is None else len(contrasts)):
            raise StepwedgeError(
                f"The formula has too few terms in {groups.column} to compare all its values' effects. Write it as "
                f"C({in_formula(str(groups.column))}), or test the interaction's coefficients by name."
            )
        if marginal is None:
            return fit.wald(contrasts[kept], np.zeros(len(kept)))
        found = standardiser(fit, one_time(at))
        if fit.model.family.is_ordinal:
            raise StepwedgeError(
                "An ordinal outcome has a marginal effect for each category, and so no one to compare. Leave out "
                "marginal= to compare the common effects."
            )
        means = _marginally(found, groups, marginal, exposure)
        values, in_beta, in_theta = np.hsplit(means, [1, 1 + len(found.estimates.solution.beta)])
        return found.estimates.wald_of_function(values[:, 0], in_beta, in_theta)

    return estimates.joint(wald)


def differences(
    estimates: Estimates, by: Any, exposure: Any, marginal: Any, at: Any, level: float = 0.95
) -> pd.DataFrame:
    """For a posterior, which has no test: a row for each difference, with its interval. A ratio's is of its log."""
    groups = _groups(estimates, by)
    first, *later = map(label_text, groups.labels)
    terms = [f"{name}: {label} - {first}" for label in later for name in groups.interacting]
    if marginal is None:
        return estimates.of_contrasts(terms, _on_the_link(groups, exposure), level)
    found = standardiser(estimates, one_time(at))
    means = _marginally(found, groups, marginal, exposure)
    table = found.table(np.repeat(terms, len(means) // len(terms)).tolist(), means, level)
    return table.assign(**{name: list(labels) * len(terms) for name, labels in found.labels.items()})
