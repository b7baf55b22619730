"""Signs that a fit should not be taken at face value."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from stepwedge import limits
from stepwedge.analysis import Analysis
from stepwedge.covariance.models import MODELS, Effects
from stepwedge.covariance.working import WORKING
from stepwedge.diagnostics.check import LEVEL, Check, p_text
from stepwedge.diagnostics.comparison import criteria
from stepwedge.diagnostics.proportional_hazards import proportional_hazards
from stepwedge.diagnostics.proportional_odds import proportional_odds
from stepwedge.diagnostics.variants import (
    by_exposure,
    constant_effects,
    converged,
    varied,
    with_effects,
    with_model,
    without_priors,
)
from stepwedge.engines.bayes.draws import Draws
from stepwedge.engines.bayes.pareto import UNRELIABLE
from stepwedge.engines.engine import Offers
from stepwedge.engines.sizes import Size
from stepwedge.errors import StepwedgeError, collected_warnings
from stepwedge.estimands.hypotheses import constancy
from stepwedge.formula.effects import effect_contrasts
from stepwedge.inference.variance.sandwich import corrected_influences, deletion_inverses
from stepwedge.trial.table import in_formula

_NEGLIGIBLE = 1e-9  # of the variance: what a cluster with no information is taken to add, so as to divide by it
_WORTH_KEEPING = 0.2  # a variance with a p-value below this stays in the model that the later checks use
_NAMED_IS_SIMPLER = 2.0  # in AIC: by less than this, a model with no name is not worth advising
_with_effects, _by_exposure = partial(with_effects, as_check=True), partial(by_exposure, as_check=True)


def _has_cluster_periods(analysis: Analysis) -> bool:
    working = analysis.solution.working
    return working.varies_by_period if working else analysis.model.random.varies_by_period


def _likelihood_ratio(smaller: Analysis, larger: Analysis) -> float:
    """On the boundary the statistic is an equal mixture of zero and χ²₁ (Self and Liang 1987)."""
    gain = max(2 * (larger.solution.log_lik - smaller.solution.log_lik), 0.0)
    return float(special.chdtrc(1, gain)) / 2


def _as_mixed(analysis: Analysis) -> Analysis:
    """The nearest analysis that has a likelihood for its variances."""
    if Offers.LIKELIHOOD not in analysis.engine.offers:
        return with_model(analysis, analysis.model_name, "mixed")
    if analysis.engine.known_variances is not None:
        return varied(analysis, engine=analysis.engine.estimating_variances())
    return converged(analysis)


def _harm(analysis: Analysis) -> str:
    if analysis.draws is not None:
        return "the credible interval is likely to be wrong"
    return (
        "the standard error is likely to be wrong"
        if analysis.inference.is_model_based
        else "the estimate may be inefficient"
    )


def _remedy(analysis: Analysis, richer: Analysis) -> str:
    if analysis.model.formula.bars or analysis.model_name in ("random_intervention", "random_coefficient"):
        return f"the random terms {' + '.join(richer.model.random.texts)}{_and_cr2(analysis)}"
    model = "block_exchangeable" if analysis.model.cohort else "nested_exchangeable"
    return _named(analysis, model) + _and_cr2(analysis)


def _named(analysis: Analysis, model: str) -> str:
    """The arguments for a model that was fitted as a mixed one. GEE may refuse it, as on a count for each cell."""
    if Offers.WORKING_CORRELATION in analysis.engine.offers:
        try:
            with_model(analysis, model)
        except StepwedgeError:
            return f"method='mixed' and model={model!r}"
    return f"model={model!r}"


def _and_cr2(analysis: Analysis) -> str:
    return " with se='cr2'" if _could_use_cr2(analysis) else ""


def _could_use_cr2(analysis: Analysis) -> bool:
    return analysis.inference.is_model_based and analysis.draws is None and analysis.model.random.blocks.allow_sandwich


def _variances(analysis: Analysis, fitted: Analysis) -> tuple[list[Check], Analysis, Analysis]:
    """Whether clusters differ, and then whether they vary by period.

    Also the model that allows for what they seem to do, and the richest that was fitted.
    """
    working, model = analysis.solution.working, analysis.model
    has_clusters = bool(working.names) if working else model.random.links_periods
    has_clusters |= bool(model.fixed.using(model.trial.roles.cluster).sum() >= len(model.trial.clusters) - 1)
    has_clusters |= bool(model.formula.strata and model.trial.roles.cluster in model.formula.strata.variables)
    has_periods, checks, reference, richer = _has_cluster_periods(analysis), [], fitted, fitted
    for name, effects, is_there, what in (
        ("cluster", Effects.CLUSTER, has_clusters, "differ from each other"),
        ("cluster_period", Effects.CLUSTER_PERIOD, has_periods, "vary from period to period"),
    ):
        if is_there:
            checks.append(Check.needless(name, f"The model already allows clusters to {what}."))
            continue
        try:
            reference = _as_mixed(reference)
            richer = _with_effects(reference, effects)
            p = _likelihood_ratio(reference, richer)
        except StepwedgeError as reason:
            checks.append(Check(name, "not_run", str(reason)))
            continue
        if effects is Effects.CLUSTER and not analysis.inference.is_model_based:
            checks.append(Check.needless(name, "The standard error already allows for clustering."))
        elif p < LEVEL:
            message = f"Clusters {what} ({p_text(p)}), which this model ignores, so {_harm(analysis)}."
            checks.append(Check(name, "flagged", message, p, _remedy(analysis, richer)))
        else:
            checks.append(Check(name, "passed", f"There is no clear sign that clusters {what} ({p_text(p)}).", p))
        if effects is Effects.CLUSTER or p < _WORTH_KEEPING or working:
            reference = richer
    return checks, reference, richer


def _fading(nested: Analysis) -> tuple[float, list[Analysis]]:
    """The p-value for decay in place of a constant correlation between periods, and the fits that have decay.

    Against proportional decay, which has no more parameters than `nested`, that p-value is only a yardstick.
    """
    fits = [_with_effects(nested, Effects.DECAY, (Effects.CLUSTER_PERIOD,))]
    with suppress(StepwedgeError):
        if nested.model_name == "block_exchangeable":
            fits.append(with_model(nested, "proportional_decay"))
    p = min(_likelihood_ratio(nested, each) for each in fits)
    with suppress(StepwedgeError):
        if p < LEVEL:
            fits.append(_with_effects(nested, Effects.DECAY, (Effects.CLUSTER, Effects.CLUSTER_PERIOD)))
    return p, fits


def _decay(analysis: Analysis, nested: Analysis) -> tuple[Check, Analysis | None]:
    """Whether a correlation that fades fits better than `nested`'s constant one; and if so, the best such fit."""
    working, random = analysis.solution.working, analysis.model.random
    fades = Effects.DECAY in random.effects or any(term.drifts and term.grouping.is_cluster for term in random.terms)
    if fades or (working and MODELS[str(analysis.model_name)].effects == (Effects.DECAY,)):
        return Check.needless("decay", "The model already lets the correlation fade."), None
    if len(analysis.trial.periods) < 3:
        return Check.needless("decay", "With two periods, a correlation that fades is no different."), None
    if random.varies_by_period and Effects.CLUSTER_PERIOD not in random.effects:
        return Check.needless("decay", "The formula gives the periods a covariance of their own."), None
    try:
        nested = _as_mixed(nested)
        if Effects.CLUSTER_PERIOD not in nested.model.random.effects:
            nested = _with_effects(nested, Effects.CLUSTER_PERIOD)
        p, fits = _fading(nested)
    except StepwedgeError as reason:
        return Check("decay", "not_run", str(reason)), None
    if p >= LEVEL:
        whose = "" if any(each.model_name == "proportional_decay" for each in fits) else " between people"
        return Check("decay", "passed", f"There is no clear sign that the correlation{whose} fades with time.", p), None
    best = min(fits, key=lambda each: criteria(each)["aic"] - (_NAMED_IS_SIMPLER if each.model_name else 0))
    message = (
        f"{'In a mixed model, a' if working else 'A'} correlation that fades with time fits better than a constant "
        f"one between periods, by {criteria(nested)['aic'] - criteria(best)['aic']:.1f} in AIC, so {_harm(analysis)}."
    )
    if best.model_name and not analysis.spec.formula.bars and (not working or best.model_name in WORKING):
        remedy = _named(analysis, best.model_name)
    else:
        remedy = f"{'a mixed model with ' if working else ''}the random terms {' + '.join(best.model.random.texts)}"
    if _could_use_cr2(analysis):
        remedy = f"se='cr2', or {remedy}"
    return Check("decay", "flagged", message, p, remedy), best


def _exposure(analysis: Analysis) -> Iterator[Check]:
    """Every constant effect is set free at once where it can be, or one that changes would be blamed on another."""
    names, together = constant_effects(analysis), None
    se = "md" if analysis.solution.working and not _has_cluster_periods(analysis) else "model"
    if len(names) > 1:
        with suppress(StepwedgeError):
            together = _by_exposure(analysis, names, se)
    for name in analysis.trial.rollouts:
        if not analysis.model.fixed.using(name).any():
            yield Check("exposure", "not_run", f"The formula has no term in {name}.")
        elif name not in names:
            yield Check.needless("exposure", f"The formula already lets the effect of {name} change with time.")
        else:
            yield _constancy(analysis, name, together, se)


def _constancy(analysis: Analysis, name: str, varying: Analysis | None, se: str) -> Check:
    try:
        varying = varying or _by_exposure(analysis, [name], se)
        contrasts = constancy(next(effect for effect in varying.model.effects if effect.name == name))
        with collected_warnings():
            p = float(varying.estimates.test(contrasts, np.zeros(len(contrasts))).p_value[0])
    except StepwedgeError as reason:
        return Check("exposure", "not_run", f"The effect of {name} could not be fitted by exposure time. {reason}")
    if p >= LEVEL:
        return Check(
            "exposure", "passed", f"There is no clear sign that the effect of {name} changes ({p_text(p)}).", p
        )
    message = (
        f"The effect of {name} seems to change with exposure time ({p_text(p)}). "
        "A constant effect can then lie outside the range of the true ones."
    )
    return Check("exposure", "flagged", message, p, f"time_on_treatment({in_formula(name)}) in the formula")


def few_clusters(analysis: Analysis) -> list[Check]:
    choice, engine, blocks = analysis.inference, analysis.engine, analysis.model.random.blocks
    clusters, noun = (len(analysis.trial.clusters), "cluster") if choice.is_model_based else (len(blocks), blocks.noun)
    trusting = (
        Offers.WORKING_CORRELATION in engine.offers and choice.se == "model" and not _has_cluster_periods(analysis)
    )
    by_likelihood = Offers.LINEAR_THEORY in engine.offers and not engine.is_restricted and choice.se == "model"
    is_uncorrected = choice.se == "robust" and not choice.inflate
    shortfalls = [
        (is_uncorrected, 50, "the uncorrected robust standard error is too small", "se='cr2'"),
        (
            choice.df == "normal" and not engine.known_variances,
            30,
            "intervals from the normal distribution are too narrow",
            "df='clusters'",
        ),
        (
            trusting,
            30,
            "the model-based standard error of so simple a working correlation can be too small",
            "se='cr2'",
        ),
    ]
    found = [
        (what, f"with_inference({remedy})") for is_so, most, what, remedy in shortfalls if is_so and clusters < most
    ]
    if by_likelihood and clusters < 30:
        found.append(("maximum likelihood makes the variances and standard errors too small", "reml=True"))
    flagged = [Check("few_clusters", "flagged", f"With {clusters} {noun}s, {what}.", remedy=way) for what, way in found]
    return flagged or [Check("few_clusters", "passed", f"No option that needs more than {clusters} {noun}s is in use.")]


def _model_in_words(analysis: Analysis) -> str:
    return "this working correlation" if analysis.solution.working else analysis.model.random.title


def _influence(analysis: Analysis, remedy: str) -> Iterator[Check]:
    """A block that moves the estimate by a standard error, and beyond chance, or holds half the information."""
    solution, blocks = analysis.solution, analysis.model.random.blocks
    if not blocks.allow_sandwich:
        yield Check(
            "influence", "not_run", f"The model has {blocks.in_words}. influence() refits without each cluster."
        )
        return
    try:
        limits.CORRECTIONS.require(Size.of(analysis.model).products)
        rows = effect_contrasts(converged(analysis).model.effects) @ analysis.model.basis
    except StepwedgeError as reason:
        yield Check("influence", "not_run", str(reason))
        return
    influences, inverses = corrected_influences(solution), deletion_inverses(solution)
    for effect, row in zip(analysis.model.effects, rows):
        shifts, variance = influences @ row, row @ solution.bread @ row
        added = np.maximum(inverses @ row @ row - variance, _NEGLIGIBLE * variance)
        p = np.minimum(len(shifts) * 2 * special.ndtr(-np.abs(shifts) / np.sqrt(added)), 1)
        driving = ((p < LEVEL) & (shifts**2 > variance)) | ((added > variance) & (len(shifts) > 6))
        if not driving.any():
            yield Check(
                "influence",
                "passed",
                f"No one {blocks.level or blocks.noun} stands out as driving the effect of {effect.name}.",
                p.min(),
            )
            continue
        worst = int(np.argmax(np.abs(shifts) * driving))
        block = blocks.named(worst)
        message = (
            f"{block[0].upper()}{block[1:]} drives the effect of {effect.name}. By a one-step approximation under "
            f"{_model_in_words(analysis)}, without it the estimate moves by "
            f"{abs(shifts[worst]) / np.sqrt(variance):#.3g} model-based standard errors, and its variance is "
            f"{1 + added[worst] / variance:#.3g} times as large."
        )
        yield Check("influence", "flagged", message, p[worst], remedy)


def _of_the_model(analysis: Analysis, fitted: Analysis) -> list[Check]:
    """The later checks rely on model-based errors, so they use the richer model where the data ask for it.

    `fitted` is the analysis itself or, for a posterior, its model by likelihood.
    """
    variances, reference, richest = _variances(analysis, fitted)
    decay, fading = _decay(analysis, richest)
    reference = fading or reference
    if analysis.draws is None:
        few, if_driven = few_clusters(analysis), "influence(), and with_inference(se='jackknife')"
    else:
        few, if_driven = [], "the same fit without those rows, to compare"
    checks = [*variances, decay, *few, *_exposure(reference), *_influence(reference, if_driven)]
    return [*checks, *proportional_odds(fitted), *proportional_hazards(fitted)]


def _sampler(analysis: Analysis, draws: Draws) -> Check:
    wanted = analysis.inference.loop.reps
    facts = (
        f"The weights leave {draws.effective:,.0f} effective draws, where {wanted:,} were asked for. Their Pareto "
        f"shape is {draws.pareto_k:.2f}, and above {UNRELIABLE} is unreliable."
    )
    if analysis.converged and draws.effective >= wanted:
        return Check("sampler", "passed", facts)
    return Check("sampler", "flagged", facts, remedy="tighter priors, or simpler random terms")


def _of_a_posterior(analysis: Analysis, draws: Draws) -> list[Check]:
    try:
        checks = _of_the_model(analysis, without_priors(analysis))
    except StepwedgeError as reason:
        checks = [Check("model", "not_run", str(reason))]
    has_given = not all(prior.is_default for prior in draws.priors.values())

    def said_so(check: Check) -> Check:
        changes_model = check.status == "flagged" and check.check != "influence"
        return replace(
            check,
            message=f"In a fit by likelihood, without the priors: {check.message}",
            remedy=f"{check.remedy}, with priors to suit" if has_given and changes_model else check.remedy,
        )

    return [_sampler(analysis, draws), *(said_so(check) if check.is_needed else check for check in checks)]


def run_checks(analysis: Analysis) -> list[Check]:
    with limits.as_extra():
        draws = analysis.draws
        return _of_the_model(analysis, analysis) if draws is None else _of_a_posterior(analysis, draws)
