"""Signs that a fit should not be taken at face value. Each is tested at 1%, so that a sound fit is seldom flagged."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from stepwedge.errors import StepwedgeError, collected_warnings
from stepwedge.formula.estimands import effect_contrasts
from stepwedge.inference.hypotheses import constancy
from stepwedge.inference.sandwich import corrected_influences, deletion_inverses
from stepwedge.inference.wald import f_test
from stepwedge.results.text import number
from stepwedge.results.variants import by_exposure, constant_effects, vary, with_random_term
from stepwedge.trial.table import in_formula

if TYPE_CHECKING:
    from stepwedge.results.fit import Fit

LEVEL = 0.01
_WORTH_KEEPING = 0.2  # a variance with a p-value below this stays in the model that the later checks use


@dataclass(frozen=True)
class Check:
    check: str
    status: str  # "passed", "flagged" or "not_run"
    message: str
    p_value: float = np.nan
    remedy: str = ""
    is_needed: bool = True  # not where the model already allows for what it looks for

    @classmethod
    def needless(cls, check: str, reason: str) -> "Check":
        return cls(check, "not_run", reason, is_needed=False)


def checks_table(checks: list[Check], *, everything: bool) -> pd.DataFrame:
    columns = ["check", "p_value", "message", "remedy", *(["status"] if everything else [])]
    shown = [check for check in checks if everything or check.status == "flagged"]
    return pd.DataFrame([[getattr(check, name) for name in columns] for check in shown], columns=columns)


def advice(checks: list[Check]) -> list[str]:
    return [f"{check.message} Try {check.remedy}." for check in checks if check.status == "flagged"]


def not_run(checks: list[Check]) -> list[str]:
    """The checks that were needed and could not be made, each with its reason."""
    return [f"{check.check}: {check.message}" for check in checks if check.status == "not_run" and check.is_needed]


def _p(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


def _has_cluster_periods(fit: "Fit") -> bool:
    working = fit._solution.working
    return working.varies_by_period if working else fit._model.random.varies_by_period


def _converged(fit: "Fit") -> "Fit":
    if not fit._solution.record.converged:
        raise StepwedgeError("The model that it needs did not converge.")
    return fit


def _likelihood_ratio(smaller: "Fit", larger: "Fit") -> float:
    """On the boundary the statistic is an equal mixture of zero and χ²₁ (Self and Liang 1987)."""
    gain = max(2 * (_converged(larger)._solution.log_lik - _converged(smaller)._solution.log_lik), 0.0)
    return float(special.chdtrc(1, gain)) / 2


def _as_mixed(fit: "Fit") -> "Fit":
    if fit._method.is_gee:
        return vary(fit, method="mixed", model=fit._name)
    return vary(fit, variances=None) if fit._method.variances else fit


def _harm(fit: "Fit") -> str:
    is_model_based = fit._inference.se in ("model", "kr")
    return "the standard error is likely to be wrong" if is_model_based else "the estimate may be inefficient"


def _remedy(fit: "Fit", richer: "Fit") -> str:
    if fit._model.formula.bars or fit._name in ("random_intervention", "random_coefficient"):
        return f"the random terms {' + '.join(richer._model.random.texts)}"
    return f"model={'block_exchangeable' if fit._model.cohort else 'nested_exchangeable'!r}"


def _variances(fit: "Fit") -> tuple[list[Check], "Fit"]:
    """Whether clusters differ, and then whether they vary by period; and the model that allows for what they do."""
    working, model = fit._solution.working, fit._model
    has_clusters = bool(working.names) if working else model.random.links_periods
    has_clusters |= bool(model.fixed.using(model.trial.roles.cluster).sum() >= len(model.trial.clusters) - 1)
    has_periods, checks, reference = _has_cluster_periods(fit), [], fit
    is_sandwiched = fit._inference.se not in ("model", "kr")
    for name, which, is_there, what in (
        ("cluster", 0, has_clusters, "differ from each other"),
        ("cluster_period", 1, has_periods, "vary from period to period"),
    ):
        if is_there:
            checks.append(Check.needless(name, f"The model already allows clusters to {what}."))
            continue
        try:
            reference = _as_mixed(reference)
            richer = with_random_term(reference, which)
            p = _likelihood_ratio(reference, richer)
        except StepwedgeError as reason:
            checks.append(Check(name, "not_run", str(reason)))
            continue
        if name == "cluster" and is_sandwiched:
            checks.append(Check.needless(name, "The standard error already allows for clustering."))
        elif p < LEVEL:
            message = f"Clusters {what} ({_p(p)}), which this model ignores, so {_harm(fit)}."
            checks.append(Check(name, "flagged", message, p, _remedy(fit, richer)))
        else:
            checks.append(Check(name, "passed", f"There is no clear sign that clusters {what} ({_p(p)}).", p))
        if name == "cluster" or p < _WORTH_KEEPING or fit._method.is_gee:
            reference = richer
    return checks, reference


def _exposure(fit: "Fit") -> Iterator[Check]:
    """Every constant effect is set free at once where it can be, or one that changes would be blamed on another."""
    names, together = constant_effects(fit), None
    se = "md" if fit._method.is_gee and not _has_cluster_periods(fit) else "model"
    if len(names) > 1:
        with suppress(StepwedgeError):
            together = _converged(vary(fit, by_exposure(fit, names), se=se))
    for name in fit._model.trial.rollouts:
        if not fit._model.fixed.using(name).any():
            yield Check("exposure", "not_run", f"The formula has no term in {name}.")
        elif name not in names:
            yield Check.needless("exposure", f"The formula already lets the effect of {name} change with time.")
        else:
            yield _constancy(fit, name, together, se)


def _constancy(fit: "Fit", name: str, varying: "Fit | None", se: str) -> Check:
    try:
        varying = varying or _converged(vary(fit, by_exposure(fit, [name]), se=se))
        contrasts = constancy(next(effect for effect in varying._effects if effect.name == name))
        with collected_warnings():
            p = float(f_test(varying._uncertainty, contrasts, np.zeros(len(contrasts))).p_value[0])
    except StepwedgeError as reason:
        return Check("exposure", "not_run", f"The effect of {name} could not be fitted by exposure time. {reason}")
    if p >= LEVEL:
        return Check("exposure", "passed", f"There is no clear sign that the effect of {name} changes ({_p(p)}).", p)
    message = (
        f"The effect of {name} seems to change with exposure time ({_p(p)}). "
        "A constant effect can then lie outside the range of the true ones."
    )
    return Check("exposure", "flagged", message, p, f"time_on_treatment({in_formula(name)}) in the formula")


def _few_clusters(fit: "Fit") -> list[Check]:
    clusters, choice, method = len(fit._solution.scores), fit._inference, fit._method
    trusting = method.is_gee and choice.se == "model" and not _has_cluster_periods(fit)
    by_likelihood = method.is_linear and not method.reml and choice.se == "model"
    shortfalls = [
        (choice.se == "robust" and not choice.inflate, 50, "the uncorrected robust standard error is", "se='md'"),
        (
            choice.df == "normal" and not method.variances,
            30,
            "intervals from the normal distribution are",
            "df='clusters'",
        ),
        (trusting, 30, "the model-based standard error of so simple a working correlation can be", "se='md'"),
    ]
    found = [
        (f"{what} too small", f"with_inference({remedy})")
        for is_so, most, what, remedy in shortfalls
        if is_so and clusters < most
    ]
    if by_likelihood and clusters < 30:
        found.append(("maximum likelihood makes the variances and standard errors too small", "reml=True"))
    flagged = [
        Check("few_clusters", "flagged", f"With {clusters} clusters, {what}.", remedy=way) for what, way in found
    ]
    return flagged or [
        Check("few_clusters", "passed", f"No option that needs more than {clusters} clusters is in use.")
    ]


def _influence(fit: "Fit") -> Iterator[Check]:
    """A cluster that moves the estimate by a standard error, and beyond chance, or holds half the information."""
    solution, trial = fit._solution, fit._model.trial
    try:
        rows = effect_contrasts(_converged(fit)._effects) @ fit._model.basis
    except StepwedgeError as reason:
        yield Check("influence", "not_run", str(reason))
        return
    influences, inverses = corrected_influences(solution), deletion_inverses(solution)
    for effect, row in zip(fit._effects, rows):
        shifts, variance = influences @ row, row @ solution.bread @ row
        added = np.maximum(inverses @ row @ row - variance, 1e-9 * variance)
        p = np.minimum(len(shifts) * 2 * special.ndtr(-np.abs(shifts) / np.sqrt(added)), 1)
        driving = ((p < LEVEL) & (shifts**2 > variance)) | ((added > variance) & (len(shifts) > 6))
        if not driving.any():
            yield Check(
                "influence", "passed", f"No one cluster stands out as driving the effect of {effect.name}.", p.min()
            )
            continue
        worst = int(np.argmax(np.abs(shifts) * driving))
        message = (
            f"Cluster {trial.clusters[worst]} drives the effect of {effect.name}: without it the estimate moves by "
            f"about {number(abs(shifts[worst]) / np.sqrt(variance))} standard errors, and its variance is "
            f"{number(1 + added[worst] / variance)} times as large."
        )
        yield Check("influence", "flagged", message, p[worst], "with_inference(se='jackknife')")


def run_checks(fit: "Fit") -> list[Check]:
    """The later checks rely on model-based errors, so they use the richer model where the data ask for it."""
    variances, reference = _variances(fit)
    return [*variances, *_few_clusters(fit), *_exposure(reference), *_influence(reference)]
