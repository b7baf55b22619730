"""A fit in words, for the summary and the report."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from stepwedge.covariance.models import MODELS
from stepwedge.engines.families import Family
from stepwedge.errors import counted, listing
from stepwedge.formula import logarithms
from stepwedge.inference.resampling import sequence_numbers
from stepwedge.results.prediction import predictions
from stepwedge.results.text import number

if TYPE_CHECKING:
    from stepwedge.results.fit import Fit

_MEASURES = {
    ("binomial", "logit"): "odds ratio",
    ("binomial", "log"): "risk ratio",
    ("binomial", "identity"): "risk difference",
    ("gaussian", "identity"): "mean difference",
    ("gaussian", "log"): "ratio of means",
}


def is_ratio(fit: "Fit") -> bool:
    return fit._method.family.link != "identity"


def measure_of(family: Family) -> str:
    return _MEASURES.get((family.name, family.link), "rate difference" if family.link == "identity" else "rate ratio")


def measure(fit: "Fit") -> str:
    """Such as 'conditional odds ratio'. A ratio from a mixed model compares people within one cluster."""
    name = measure_of(fit._method.family)
    return f"{'conditional' if fit._model.random.covariance.names else 'marginal'} {name}" if is_ratio(fit) else name


def log_unit(fit: "Fit") -> float | None:
    """What one unit of an effect is in natural logs; None if the outcome has log10 or the like, and yet is not one."""
    outcome = fit._model.formula.response[0].tree
    if is_ratio(fit):
        return 1.0
    return logarithms.log_unit(outcome) or (None if logarithms.has_other_base(outcome) else 1.0)


def exponentiated_measure(fit: "Fit") -> str:
    outcome = fit._model.formula.response[0].tree
    if is_ratio(fit):
        return measure(fit)
    return "ratio of geometric means" if logarithms.log_unit(outcome) else f"{measure(fit)}, exponentiated"


def distribution(family: Family) -> str:
    return {"gaussian": "Gaussian", "poisson": "Poisson"}.get(family.name, family.name.replace("_", " "))


def working_title(model: str) -> str:
    """A named model's title as a working correlation."""
    return "exchangeable" if model == "hussey_hughes" else MODELS[model].title


def design(fit: "Fit") -> str:
    trial, sizes = fit._model.trial, fit._model.response.size
    cells = np.bincount(trial.cells, sizes)
    low, high = cells[cells > 0].min(), cells.max()
    texts, step = trial.calendar.texts, trial.calendar.step
    people = f", standing for {sizes.sum():,.0f} people" * bool(sizes.max() > 1)
    # A switch that was not seen would look like a sequence of its own.
    hidden = np.any([rollout.hidden for rollout in trial.rollouts.values()], axis=0)
    sequences = len(set(sequence_numbers(trial)[~hidden | (hidden.mean() > 0.5)]))
    return (
        f"{counted(len(trial.clusters), 'cluster')} in {counted(sequences, 'sequence')}; "
        f"{counted(len(trial.periods), 'period')}, {texts[trial.periods[0]]} to {texts[trial.periods[-1]]}"
        f"{f' in steps of {step}' * bool(step)}; {counted(len(trial.rows), 'row')}{people}, "
        f"{f'{low:,.0f} to ' * bool(low < high)}{high:,.0f} per cluster-period"
    )


def model(fit: "Fit") -> str:
    method, random = fit._method, fit._model.random
    title = MODELS[fit._name].title if fit._name else "custom"
    family = f"{distribution(method.family)} outcome, {method.family.link} link"
    if method.is_gee:
        moments = ", estimated from cluster-period means" * (method.moments == "cells") + ", with MAEE" * method.maee
        return f"GEE ({family}); {working_title(str(fit._name))} working correlation{moments}"
    if not random.texts:
        return f"regression with no random effects ({family})"
    how = "REML" if method.reml else "maximum likelihood"
    how = "weighted least squares with known variances" if method.variances else how
    kind = (
        f"linear mixed model by {how}" if method.is_linear else f"mixed model ({family}) by the Laplace approximation"
    )
    residuals = ", and each person's residuals decay likewise" * (fit._name == "proportional_decay")
    return f"{title} {kind}; random effects {' + '.join(random.texts)}{residuals}"


def time(fit: "Fit") -> str:
    fixed, roles = fit._model.fixed, fit._model.trial.roles
    count = int(fixed.where(lambda block: block.variables == {roles.period}).sum())
    if count >= len(fit._model.trial.periods) - 1:
        return "one effect for each period"
    if not fixed.using(roles.period).any():
        return "not adjusted for"
    return "a straight line" if roles.period in fixed.names and count == 1 else "a curve, as in the formula"


def assumptions(fit: "Fit") -> list[str]:
    if fit._method.is_gee:
        return (
            []
            if fit._inference.se != "model"
            else ["The model-based standard error needs the working correlation to be right."]
        )
    if fit._name == "block_exchangeable" and not fit._method.is_linear:
        return [MODELS[fit._name].assumption.replace("try model=", "try method='gee' with model=")]
    return [MODELS[fit._name].assumption] if fit._name else []


def notes(fit: "Fit") -> list[str]:
    """What was done to the data, and what is unusual about the trial or the fit."""
    solution, trial, response = fit._solution, fit._model.trial, fit._model.response
    found = [*fit._warnings, *trial.notes, *fit._model.notes, *solution.notes, *fit._uncertainty.notes]
    if response.event:
        found.append(f"The event is {response.name} = {response.event}.")
    if fit._method.family.name == "gaussian" and np.isin(response.mean, (0, 1)).all():
        found.append(
            "A binary outcome was fitted as linear, so effects are risk differences. For odds ratios, pass "
            "family='binomial'."
        )
    if fit._method.family.name in ("poisson", "negative_binomial"):
        if size := trial.roles.size:
            found.append(
                f"Each row was read as the mean count of {size!r} people. For totals, use offset(log({size}))."
            )
        elif fit._model.formula.offsets:
            found.append(
                "The ICCs are between rows, at their own offsets. If rows are totals, they are not people's ICCs."
            )
    if solution.singular and not fit._method.is_gee:
        table = fit.variance_components()
        zero = table.term[(table.estimate == 0) & table.std_dev.notna()]
        found.append(
            f"The variance of {listing(zero)} is estimated at zero. That is common with few clusters; see icc() for "
            "how large it could be."
            if len(zero)
            else "A correlation or a rate of decay is at the edge of its range, so a simpler model fits as well."
        )
    has_people = any(term.grouping.is_person for term in fit._model.random.terms)
    if trial.roles.individual and not fit._model.cohort and not has_people:
        found.append("This model ignores individual=. For a cohort, try model='block_exchangeable'.")
    for name, rollout in trial.rollouts.items():
        found += rollout.oddities()
        first = (rollout.start == 0) & np.isnan(rollout.declared)
        if first.any() and fit._model.fixed.encodings(name):
            found.append(f"Exposure starts at 1 in {rollout.named(first)}, treated from the first period; see start=.")
    return list(dict.fromkeys([*found, *_overdispersion(fit)]))


def pearson_dispersion(fit: "Fit") -> tuple[float, float]:
    """Pearson's statistic over its degrees of freedom, about the fitted counts, and those degrees of freedom."""
    response, fitted = fit._model.response, predictions(fit._solution, None, random=True, scale="response")
    squares = response.size * (response.mean - fitted) ** 2 / np.where(fitted > 0, fitted, 1.0)
    freedom = max(len(fitted) - len(fit._solution.coefficients), 1)
    return float(squares.sum() / freedom), freedom


def _overdispersion(fit: "Fit") -> list[str]:
    if fit._method.family.name != "poisson" or fit._method.is_gee:
        return []
    ratio, freedom = pearson_dispersion(fit)
    if ratio < 1.1 or special.chdtrc(freedom, ratio * freedom) > 0.001:
        return []
    return [
        f"The counts are overdispersed: their variance is {number(ratio)} times the Poisson's. "
        "Try family='negative_binomial'."
    ]
