"""Signs that a fit should not be taken at face value. Each is tested at 1%, so that a sound fit is seldom flagged."""

from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from stepwedge.errors import StepwedgeError
from stepwedge.formula.estimands import effect_contrasts
from stepwedge.formula.expressions import as_typed
from stepwedge.inference.sandwich import corrected_influences, deletion_inverses
from stepwedge.results.text import number
from stepwedge.results.variants import by_exposure, constant_effects, richer_terms, vary, with_cluster_periods

if TYPE_CHECKING:
    from stepwedge.results.fit import Fit

LEVEL = 0.01


class Check(NamedTuple):
    check: str
    p_value: float
    message: str
    remedy: str


def _p(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


def _has_cluster_periods(fit: "Fit") -> bool:
    if working := fit._solution.working:
        return bool({"between_period", "decay"} & set(working.names))
    return any(name.startswith("cluster_period") for name in fit._model.random.covariance.names)


def _richer(fit: "Fit") -> tuple["Fit", float]:
    """The model with a cluster-period variance, and the likelihood-ratio p-value of that variance."""
    if fit._method.is_gee or fit._method.variances:
        fit = vary(fit, method="mixed", model=fit._name) if fit._name else vary(fit, variances=None)
    richer = with_cluster_periods(fit)
    gain = max(2 * (richer._solution.log_lik - fit._solution.log_lik), 0.0)
    # On the boundary the statistic is an equal mixture of zero and χ²₁ (Self and Liang 1987).
    return richer, float(special.chdtrc(1, gain)) / 2 if richer._solution.record.converged else 1.0


def _cluster_periods(fit: "Fit", p: float) -> Iterator[Check]:
    if p < LEVEL:
        model_based = fit._inference.se in ("model", "kr")
        harm = "the standard error is likely to be too small" if model_based else "the estimate may be inefficient"
        remedy = f"model={'block_exchangeable' if fit._model.cohort else 'nested_exchangeable'!r}"
        if fit._model.formula.bars or fit._name in ("random_intervention", "random_coefficient"):
            remedy = f"the random terms {richer_terms(fit)}"
        message = f"Clusters vary from period to period ({_p(p)}), which this model ignores, so {harm}."
        yield Check("cluster_period", p, message, remedy)


def _exposure(fit: "Fit") -> Iterator[Check]:
    for name in constant_effects(fit):
        with suppress(StepwedgeError):  # exposure cannot be counted, or there is only one exposure time
            varying = vary(fit, by_exposure(fit, [name]), se="model")
            if (p := varying.test("constant_effect").p_value[0]) < LEVEL and varying._solution.record.converged:
                message = (
                    f"The effect of {name} seems to change with exposure time ({_p(p)}). "
                    "A constant effect can then lie outside the range of the true ones."
                )
                yield Check("exposure", p, message, f"time_on_treatment({as_typed(name)}) in the formula")


def _few_clusters(fit: "Fit") -> Iterator[Check]:
    clusters, choice, method = len(fit._solution.scores), fit._inference, fit._method
    trusting = method.is_gee and choice.se == "model" and not _has_cluster_periods(fit)
    for found, most, what, remedy in (
        (choice.se == "robust" and not choice.inflate, 50, "the uncorrected robust standard error is", "se='md'"),
        (
            choice.df == "normal" and not method.variances,
            30,
            "intervals from the normal distribution are",
            "df='clusters'",
        ),
        (trusting, 30, "the model-based standard error of so simple a working correlation can be", "se='md'"),
    ):
        if found and clusters < most:
            yield Check(
                "few_clusters", np.nan, f"With {clusters} clusters, {what} too small.", f"with_inference({remedy})"
            )
    if method.is_linear and not method.reml and choice.se == "model" and clusters < 30:
        message = f"With {clusters} clusters, maximum likelihood makes the variances and standard errors too small."
        yield Check("few_clusters", np.nan, message, "reml=True")


def _influence(fit: "Fit") -> Iterator[Check]:
    """A cluster that moves the estimate by a standard error, and beyond chance, or holds half the information."""
    solution, trial = fit._solution, fit._model.trial
    influences, inverses = corrected_influences(solution), deletion_inverses(solution)
    for effect, row in zip(fit._effects, effect_contrasts(fit._effects) @ fit._model.basis):
        shifts, variance = influences @ row, row @ solution.bread @ row
        added = np.maximum(inverses @ row @ row - variance, 1e-9 * variance)
        p = np.minimum(len(shifts) * 2 * special.ndtr(-np.abs(shifts) / np.sqrt(added)), 1)
        driving = ((p < LEVEL) & (shifts**2 > variance)) | ((added > variance) & (len(shifts) > 6))
        if driving.any():
            worst = int(np.argmax(np.abs(shifts) * driving))
            message = (
                f"Cluster {trial.clusters[worst]} drives the effect of {effect.name}: without it the estimate moves by "
                f"about {number(abs(shifts[worst]) / np.sqrt(variance))} standard errors, and its variance is "
                f"{number(1 + added[worst] / variance)} times as large."
            )
            yield Check("influence", p[worst], message, "with_inference(se='jackknife')")


def run_checks(fit: "Fit") -> pd.DataFrame:
    """The later checks rely on model-based errors, so they use the richer model where the data ask for it."""
    found, reference = list(_few_clusters(fit)), fit
    if not _has_cluster_periods(fit):
        with suppress(StepwedgeError):  # the data cannot identify a cluster-period variance
            richer, p = _richer(fit)
            found, reference = [*_cluster_periods(fit, p), *found], richer if p < 0.2 or fit._method.is_gee else fit
    with suppress(StepwedgeError):  # the formula has no treatment term
        found += [*_exposure(reference), *_influence(reference)]
    return pd.DataFrame(found, columns=list(Check._fields))
