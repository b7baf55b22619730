"""The effect under the usual alternative analyses."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from stepwedge.analysis import Analysis
from stepwedge.covariance.models import MODELS, Effects
from stepwedge.covariance.terms import RandomEffects
from stepwedge.diagnostics.variants import (
    by_exposure,
    constant_effects,
    converged,
    is_cohort,
    spec_with_model,
    with_effects,
    with_model,
    without_priors,
)
from stepwedge.engines.bayes.draws import Draws
from stepwedge.engines.choice import engine_for
from stepwedge.engines.engine import Offers
from stepwedge.errors import StepwedgeError, collected_warnings, listing
from stepwedge.estimands.effects import effect, finished
from stepwedge.estimands.measures import is_conditional, measure
from stepwedge.inference.options import STANDARD_ERRORS, Loop
from stepwedge.inference.randomisation.permutation import permute
from stepwedge.inference.randomisation.scheme import Scheme
from stepwedge.inference.wald import t_table

_MOST_FOR_REFITS = 30  # clusters; with more, a refit for each allocation would take minutes


@dataclass(frozen=True)
class Alternative:
    """One analysis in the table, and what came of it."""

    title: str
    used: str  # as in "Sensitivity analyses used ..."; empty for the fit itself and for another correlation structure
    table: pd.DataFrame  # a row for each intervention, with a `note`
    is_conditional: bool | None = None  # where its measure is not the fit's
    is_own: bool = False

    @property
    def answered(self) -> bool:
        return bool(self.table.estimate.notna().any())


def _structures(analysis: Analysis) -> list[str]:
    cohort, is_mixed = is_cohort(analysis), Offers.RANDOM_EFFECTS in analysis.engine.offers
    structures = ["basic_cohort", "block_exchangeable", "proportional_decay"] if cohort else []
    structures = structures or ["hussey_hughes", "nested_exchangeable", "exponential_decay"]
    last = "independence" if not is_mixed else "cohort_random_intervention" if cohort else "random_intervention"
    return [*structures, last]


def _signature(random: RandomEffects) -> tuple[object, ...]:
    return {term.signature for term in random.terms}, type(random.person)


def _is_the_fit(analysis: Analysis, name: str) -> bool:
    """Terms that span clusters stay beside a named model, so it can be the fit's own without having its name."""
    with suppress(StepwedgeError), collected_warnings():
        if not analysis.model.random.blocks.are_clusters and analysis.engine.known_variances is None:
            return _signature(spec_with_model(analysis, name).random()) == _signature(analysis.model.random)
    return name == analysis.model_name


def _effect_varies(random: RandomEffects) -> bool:
    """Whether clusters have intervention effects of their own."""
    treatments = random.trial.roles.treatments
    return any(term.grouping.is_cluster and term.matrix.using(*treatments).any() for term in random.terms)


def _with_random_intervention(analysis: Analysis) -> Analysis:
    """Beside the fit's own random terms."""
    random = analysis.model.random
    if not random.texts or analysis.model_name == "hussey_hughes" or analysis.engine.known_variances is not None:
        return with_model(analysis, "random_intervention")
    if Effects.CLUSTER in random.effects:
        return with_effects(analysis, Effects.INTERVENTIONS, (Effects.CLUSTER,))
    return with_effects(analysis, Effects.OWN_INTERVENTIONS)


def _of_a_posterior(analysis: Analysis, draws: Draws, loop: Loop) -> Iterator[tuple[str, str, Callable[[], Analysis]]]:
    from stepwedge.diagnostics.other_priors import OtherPriors  # scipy.stats is slow to import

    others = OtherPriors.of(analysis, draws, loop)
    yield "as fitted", "", partial(converged, analysis)
    yield from others.all()
    for name in _structures(analysis):
        if not _is_the_fit(analysis, name):
            yield MODELS[name].title, "", partial(others.with_model, name)
    title = "mixed model" if analysis.model.random.texts else "regression"
    yield f"{title}, no priors", "the same model by likelihood, without priors", partial(without_priors, analysis)


def _neighbours(analysis: Analysis) -> Iterator[tuple[str, str, Callable[[], Analysis]]]:
    """Each one's title, what it used, and how to make it."""
    structures, is_mixed = _structures(analysis), Offers.RANDOM_EFFECTS in analysis.engine.offers
    yield "as fitted", "", partial(converged, analysis)
    for name in structures:
        if analysis.engine.is_independent or _is_the_fit(analysis, name):
            continue
        if name != "random_intervention":
            yield MODELS[name].title, "", partial(with_model, analysis, name)
        elif not _effect_varies(analysis.model.random):
            yield MODELS[name].title, "", partial(_with_random_intervention, analysis)
    if constant := constant_effects(analysis):
        yield "time on treatment", "a separate effect for each exposure time", partial(by_exposure, analysis, constant)
    # The richer structure, unless each cell is a single outcome and so cannot identify it.
    has_cells = analysis.model.n_observations > len(analysis.trial.clusters) * len(analysis.trial.periods)
    other = structures[int(has_cells and not analysis.trial.calendar.is_daily)]
    if is_mixed:
        other = "independence" if engine_for("gee", analysis.family).is_independent else other
        by_gee = partial(with_model, analysis, other, "gee")
        yield f"GEE, {MODELS[other].working_title}", "generalised estimating equations", by_gee
    else:
        yield f"mixed model, {MODELS[other].title}", "a mixed model", partial(with_model, analysis, other, "mixed")
        if not has_cells and analysis.family.is_count and not analysis.trial.calendar.is_daily:
            # A total count, unlike a mean, does identify it.
            richer = partial(with_model, analysis, structures[1], "mixed")
            yield f"mixed model, {MODELS[structures[1]].title}", "a mixed model with cluster-period effects", richer
    se = "kc" if analysis.inference.se == "md" else "md"
    robust = partial(analysis.with_inference, se=se)
    yield f"robust standard error ({se})", f"{STANDARD_ERRORS[se]} standard errors", robust


def _on_the_priors(draws: Draws, other: Analysis) -> list[str]:
    from stepwedge.diagnostics.other_priors import changed_priors

    if other.draws is None:
        return [f"By {other.engine.fitted_by()}: a confidence interval and a standard error, and not a posterior's."]
    return [] if other.draws is draws else [changed_priors(draws, other.draws), *other.solution.notes]


def _on_the_estimand(analysis: Analysis, other: Analysis) -> Iterator[str]:
    for own, new in zip(analysis.model.effects, other.model.effects):
        if new.describe() != own.describe():
            yield f"For {new.name}, this is {new.describe()}."


def _on_the_terms(analysis: Analysis, other: Analysis) -> Iterator[str]:
    """What a title does not say of the random terms."""
    own, new = analysis.model.random, other.model.random
    if _signature(own) == _signature(new):
        return
    groups, kept = {term.grouping.name for term in new.terms}, {term.signature for term in new.terms}
    further = [term for term in own.terms if term.grouping.columns or term.grouping.spans_clusters]
    if lost := [term.grouping.name for term in further if term.grouping.name not in groups]:
        yield f"Without the effects of {listing(lost)}."
    has_slopes = any(
        term.signature not in kept and term.structure.size > 1 and not term.varies_by_period for term in own.terms
    )
    is_plain = analysis.model_name == "hussey_hughes" and other.model_name == "random_intervention"
    if own.texts and (has_slopes or (_effect_varies(new) and not is_plain)):
        terms = "No random terms," if other.solution.working else f"The random terms are {' + '.join(new.texts)},"
        yield f"{terms} in place of {' + '.join(own.texts)}."


def _on_the_errors(analysis: Analysis, other: Analysis) -> Iterator[str]:
    """A refit has its method's usual standard errors, whichever the fit has."""
    if other.solution is analysis.solution or analysis.draws is not None:
        return
    own, new = analysis.inference, other.inference
    if new.se != own.se:
        yield f"With {STANDARD_ERRORS[new.se]} standard errors."
    elif (new.df, new.inflate) != (own.df, own.inflate):
        yield f"With df={new.df!r}{' and no inflation' if own.inflate else ''}."
    if analysis.engine.known_variances is not None and other.engine.known_variances is None:
        yield "The variances are estimated, not fixed."
    if other.solution.singular and not other.solution.working:
        yield "A variance or a correlation is at the edge of its range."


def _effect(analysis: Analysis, make: Callable[[], Analysis], level: float) -> tuple[pd.DataFrame, bool | None]:
    other, notes = converged(make()), []
    if analysis.draws is not None:
        notes += [note for note in _on_the_priors(analysis.draws, other) if note not in analysis.solution.notes]
    differs = measure(other.model) != measure(analysis.model)
    if differs:
        notes.append(f"A {measure(other.model)}.")
    table = effect(other.estimates, level)
    if other is not analysis:
        notes += [*_on_the_estimand(analysis, other), *_on_the_terms(analysis, other), *_on_the_errors(analysis, other)]
    return table.assign(note=" ".join(notes)), is_conditional(other.model) if differs else None


def _permutation(analysis: Analysis, level: float, scheme: Scheme, loop: Loop) -> tuple[pd.DataFrame, None]:
    """The score statistic needs only one fit for all the allocations."""
    is_quick = Offers.QUICK_REFITS in analysis.engine.offers and len(analysis.trial.clusters) <= _MOST_FOR_REFITS
    statistic = "wald" if is_quick and not analysis.model.random.is_linked else "score"
    found = permute(
        analysis.solution, statistic=statistic, loop=loop, scheme=scheme, null=0.0, conf_int=True, level=level
    )
    note = f"The {statistic} statistic over {found.allocations.describe(loop.seed)}."
    if len(analysis.trial.rollouts) > 1:
        note += " The null is that no intervention has an effect, and an interval holds the others at none."
    return found.table().assign(note=note), None


def check_options(analysis: Analysis, scheme: Scheme, loop: Loop) -> None:
    """A posterior's `reps` and `seed` are for its refits' draws, and it has no use for the rest."""
    given = {"strata": scheme.strata, "allocations": scheme.accepted, "n_jobs": loop.n_jobs}
    if analysis.draws is not None and (unused := [name for name, value in given.items() if value is not None]):
        raise StepwedgeError(f"{unused[0]}= is for the permutation test, which a posterior has not. Leave it out.")


def alternatives(analysis: Analysis, level: float, scheme: Scheme, loop: Loop) -> list[Alternative]:
    check_options(analysis, scheme, loop)
    if scheme.accepted is not None:
        with collected_warnings():
            scheme.check(analysis.trial)
    terms = [each.name for each in analysis.model.effects]
    nothing = np.full(len(terms), np.nan)
    empty = t_table(terms, nothing, nothing, nothing, level)
    attempts: list[tuple[str, str, Callable[[], tuple[pd.DataFrame, bool | None]]]]
    with collected_warnings():
        others = list(
            _neighbours(analysis) if analysis.draws is None else _of_a_posterior(analysis, analysis.draws, loop)
        )
    attempts = [(title, used, partial(_effect, analysis, make, level)) for title, used, make in others]
    if analysis.draws is None:
        attempts.append(("permutation", scheme.in_words, partial(_permutation, analysis, level, scheme, loop)))
    else:
        empty["probability"] = nothing
    found: list[Alternative] = []
    for title, used, attempt in attempts:
        with collected_warnings() as said:
            try:
                table, conditional = attempt()
            except StepwedgeError as error:
                table, conditional = empty.assign(note=str(error)), None
        table = table.assign(analysis=title, note=" ".join([table.note[0], *said]).strip())
        table = table.reindex(columns=["analysis", *empty.columns, "note"])
        found.append(Alternative(title, used, table, conditional, is_own=not found))
    return found


def sensitivity_table(analysis: Analysis, found: list[Alternative], exponentiate: bool) -> pd.DataFrame:
    return finished(analysis.estimates, pd.concat([each.table for each in found], ignore_index=True), exponentiate)
