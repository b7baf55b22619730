"""The statistical methods paragraph, written from the model that was fitted."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from stepwedge import __version__
from stepwedge.analysis import Analysis
from stepwedge.covariance.grouping import Grouping
from stepwedge.diagnostics.sensitivity import Alternative
from stepwedge.engines.engine import Offers
from stepwedge.errors import StepwedgeError, counted, joined, listing
from stepwedge.formula.batches import Batches
from stepwedge.formula.dates import is_time
from stepwedge.formula.effects import Effect, effect_contrasts
from stepwedge.formula.syntax import Term
from stepwedge.missing.pooling import PooledAnalysis
from stepwedge.present import categories, events, imputation, posterior, wording
from stepwedge.present.estimand import Estimand
from stepwedge.present.tables import variance_components
from stepwedge.present.wording import Time


def _data(analysis: Analysis) -> str:
    trial, response = analysis.trial, analysis.model.response
    span = (
        f"on {counted(len(trial.periods), 'day')}"
        if trial.calendar.is_daily
        else f"over {counted(len(trial.periods), 'period')}"
    )
    what = f"{response.name} in {counted(response.people.sum(), 'observation')}"
    if response.follow_up:
        what = f"{events.outcome(analysis.model)}, with {events.followed(analysis.model)}"
    text = f"We analysed {what} from {counted(len(trial.clusters), 'cluster')} {span}."
    if response.event and not response.follow_up:
        text += f" The event was {response.name} = {response.event}."
    if trial.roles.individual and not response.follow_up:
        people = len(np.unique(Grouping(trial, columns=(trial.roles.individual,)).keys(trial.rows)))
        text += (
            f" The observations were of {people:,} people, told apart by {trial.roles.individual} within each cluster."
        )
    if trial.roles.size:
        text += f" Each row of data summarised the number of observations in {trial.roles.size}, and was so weighted."
    if left_out := len(trial.source) - len(trial.recorded) - trial.n_outside:
        text += f" We excluded {counted(left_out, 'row')} of data from transition periods."
    if trial.n_outside:
        text += f" We excluded {counted(trial.n_outside, 'row')} of data dated outside the trial's calendar."
    imputed = (
        "We treated the values of a single imputation as observed." if imputation.is_one_imputation(analysis) else ""
    )
    if isinstance(analysis, PooledAnalysis):
        imputed = imputation.completion(analysis)
    if trial.n_dropped:
        text += f" We excluded {counted(trial.n_dropped, 'row')} of data that had missing values or no observations"
        text += "." if imputed else ", and imputed nothing."
    if trial.lost:
        text += f" No row was left of {counted(len(trial.lost), 'further cluster')} ({listing(trial.lost)})."
    emptied = np.setdiff1d(trial.recorded.period[trial.recorded.period >= 0], trial.periods)
    if len(emptied) and not trial.calendar.is_daily:
        texts = listing(trial.calendar.texts[period] for period in emptied)
        text += f" No row was left of {counted(len(emptied), 'further period')} ({texts})."
    return f"{text} {imputed}".strip()


def _levels(analysis: Analysis) -> str:
    blocks = analysis.model.random.blocks
    if blocks.are_clusters:
        return ""
    text = f"The unit of randomisation was taken to be the {analysis.trial.roles.cluster}."
    return text if analysis.inference.is_model_based else f"{text} Standard errors rested on {blocks.in_words}."


def _groups(analysis: Analysis) -> str:
    """How many there were of any groups but clusters and periods, such as people whom individual= did not name."""
    trial = analysis.trial
    groupings = {term.grouping.name: term.grouping for term in analysis.model.random.terms}
    counts = [
        f"{counted(len(np.unique(each.groups(trial.rows))), 'level')} of {name}"
        for name, each in groupings.items()
        if each.columns and not each.is_person
    ]
    return f"The data had {joined(counts)}." if counts else ""


def _name(term: Term) -> str:
    return ":".join(factor.name for factor in term)


def _variables(term: Term) -> set[str]:
    return {name for factor in term for name in factor.variables}


def _fitted_terms(analysis: Analysis) -> list[Term]:
    """The formula's terms that have a coefficient, which the intercept and the strata are not counted among."""
    fixed = analysis.model.fixed

    def has_columns(term: Term) -> bool:
        names = {factor.name for factor in term}
        own = fixed.where(
            lambda coded: not coded.is_baseline and {f.expression.name for f, _ in coded.factors} == names
        )
        return bool(own.any())

    return list(filter(has_columns, analysis.model.formula.terms))


def _covariates(analysis: Analysis) -> str:
    """Every term that the sentences on time and on the effect leave out, as it was written."""
    fixed, roles = analysis.model.fixed, analysis.trial.roles
    described = [{roles.period, *fixed.time_dates}, *({name} for name in roles.treatments)]
    if not fixed.time_dates and (batches := Batches.of(fixed)):
        described.append({roles.period, batches.name})
    terms = [term for term in _fitted_terms(analysis) if not any(_variables(term) <= each for each in described)]
    terms = [term for term in terms if _name(term) not in wording.stand_ins_for_time(analysis)]
    names = [f"the interaction {_name(term)}" if len(term) > 1 else _name(term) for term in terms]
    return f"The model also included {joined(names)}." if names else ""


def _adjustment(analysis: Analysis) -> str:
    model = analysis.model
    with_time = [term for term in model.formula.terms if is_time(term, model.trial)]
    alone = [term for term in with_time if _variables(term) <= {model.trial.roles.period, *model.fixed.time_dates}]
    timed = list(map(_name, with_time if model.formula.strata else alone or with_time))
    timed, kind = timed or wording.stand_ins_for_time(analysis), wording.time(analysis)
    if kind is Time.CATEGORICAL and model.fixed.time_dates:
        kind = Time.CURVE
    sentences = [
        {
            Time.CATEGORICAL: "Calendar time was adjusted for with a fixed effect for each period.",
            Time.STRATA: "Calendar time was adjusted for with a baseline hazard for each period.",
            Time.SOME_STRATA: f"Calendar time was adjusted for through {joined(timed)}.",
            Time.LINEAR: "Calendar time was adjusted for as a linear trend.",
            Time.CURVE: f"Calendar time was adjusted for through {joined(timed)}.",
            Time.NONE: "Calendar time was not adjusted for, so any secular trend is confounded with the intervention.",
        }[kind]
    ]
    if not model.fixed.time_dates and (by_batch := wording.time_by_batch(analysis)):
        sentences = [f"Calendar time was adjusted for with {by_batch}."]
    if kind is Time.NONE and model.random.has_time_effects:
        sentences = ["Periods had only random effects, so a secular trend is partly confounded with the intervention."]
    if stratified := events.strata(model):
        sentences.append(stratified)
    if covariates := _covariates(analysis):
        sentences.append(covariates)
    if model.formula.offsets:
        sentences.append(f"The offset was {' + '.join(offset.name for offset in model.formula.offsets)}.")
    return " ".join(sentences)


def _shape(estimand: Estimand, effect: Effect) -> str:
    """What one intervention's effect may vary with, and which summary of it is reported."""
    varies = list(effect.others)
    if effect.by_exposure or effect.by_calendar:
        terms = _fitted_terms(estimand.analysis)
        written = dict.fromkeys(each.name for term in terms for each in term if effect.name in each.variables)
        kinds = [kind for kind, is_so in (("exposure", effect.by_exposure), ("calendar", effect.by_calendar)) if is_so]
        varies.append(f"{joined(kinds)} time, as {' + '.join(written)}")
    if not varies:
        return f"The effect of {effect.name} was taken to be constant over time."
    opening = f"The effect of {effect.name} was allowed to vary with {joined(varies)}, and was"
    if effect.by_exposure or effect.by_calendar:
        return f"{opening} estimated as {estimand.meaning(effect)}."
    return f"{opening}{'' if effect.averaged_over else ' estimated'}{effect.qualification.removeprefix(',')}."


def _effect(estimand: Estimand, level: float) -> str:
    analysis, model = estimand.analysis, estimand.analysis.model
    if not any(model.fixed.using(name).any() for name in model.trial.rollouts):
        return "The model had no term for the intervention."
    try:
        effect_contrasts(model.effects, estimand.given.get("exposure"))
    except StepwedgeError:
        return "The model gave no single effect for each intervention, so only its coefficients can be reported."
    sentences = [_shape(estimand, effect) for effect in model.effects]
    if analysis.draws is None:
        sentences.append(
            f"We report the {estimand.measure} with a {100 * level:g}% confidence interval and {estimand.test}, "
            f"using {analysis.estimates.describe(len(model.trial.clusters))}."
        )
    else:
        sentences.append(
            f"We report the posterior median of the {estimand.measure}, with an equal-tailed {100 * level:g}% credible "
            f"interval and {estimand.test}."
        )
    if not analysis.family.is_normal or "marginal" in estimand.given:
        times = model.response.follow_up
        is_late = times is not None and times.entry is not None and times.entry.any()
        over = "the rows that were at risk from time 0" if is_late else "the analysed rows"
        over += " and the random effects" if model.random.covariance.names else ""
        how = "with delta-method intervals" if analysis.draws is None else "in each draw"
        family = analysis.family
        means = "risks" if family.is_binary or family.is_survival else "probabilities" if family.is_ordinal else "means"
        what = "Marginal effects" if "marginal" in estimand.given else f"Where adjusted {means} are compared, they"
        sentences.append(f"{what} were standardised over {over}, {how}.")
    return " ".join(sentences)


def _correlations(analysis: Analysis) -> str:
    if not len(analysis.solution.theta) or analysis.solution.why_no_icc or analysis.engine.known_variances is not None:
        return ""
    how = "the profile likelihood" if Offers.LIKELIHOOD in analysis.engine.offers else "a cluster jackknife"
    how = how if analysis.draws is None else "the posterior draws"
    if isinstance(analysis, PooledAnalysis):
        how += " in each fit, and were pooled on Fisher's z scale or, for an autocorrelation, on its own"
    scale = "" if analysis.family.has_mean else ", which are on the latent scale,"
    scale = ", as Kendall's tau and on the latent scale," if analysis.family.is_survival else scale
    return " ".join(
        [f"Intervals for the intracluster correlations{scale} came from {how}.", *wording.on_slopes(analysis)]
    )


def _difficulties(fit: Analysis) -> Iterator[str]:
    """Of one fit, as clauses."""
    record = fit.solution.record
    if fit.solution.singular and Offers.RANDOM_EFFECTS in fit.engine.offers:
        table = variance_components(fit)
        zero = list(table.term[table.std_dev == 0].replace("cluster_period", "cluster-period"))
        yield from (f"the {name} variance was estimated at zero" for name in zero)
        if not zero:
            yield "a correlation or a rate of decay was estimated at the edge of its range"
    if record.is_bounded:
        yield "the estimated working correlation was not positive definite, and was bounded"
    if record.second_root is not None:
        yield "the estimating equations had a second solution, with a negative correlation, which we did not use"


def _outcome_of_fitting(analysis: Analysis) -> str:
    counts, m = Counter(clause for fit in analysis.members for clause in _difficulties(fit)), len(analysis.members)
    return " ".join(
        f"In {count} of the {m} fits, {clause}." if m > 1 else f"{clause[0].upper()}{clause[1:]}."
        for clause, count in counts.items()
    )


def _posterior(analysis: Analysis) -> str:
    if (draws := analysis.draws) is None:
        return ""
    stated = "; ".join(f"for {names}, {words}" for names, words in posterior.priors(analysis, draws))
    sentences = [
        f"The priors were: {stated}.",
        posterior.on_the_priors(analysis, draws),
        posterior.on_the_likelihood(analysis),
        f"We took {posterior.on_the_draws(analysis)}",
    ]
    return " ".join(filter(None, sentences))


def _sensitivity(alternatives: Sequence[Alternative]) -> str:
    answered = [each for each in alternatives if each.answered and not each.is_own]
    structures = [each.title for each in answered if not each.used]
    used = [f"other correlation structures ({', '.join(structures)})"] if structures else []
    used += [each.used for each in answered if each.used]
    return f"Sensitivity analyses used {joined(used)}." if used else ""


def methods_paragraph(
    analysis: Analysis,
    level: float,
    alternatives: Sequence[Alternative] = (),
    estimand: Estimand | None = None,
    where: str = "",
) -> str:
    """`where` is the condition that chose the data's rows from a file, in words."""
    sentences = [
        f"We used only the rows in which {where}." if where else "",
        _data(analysis),
        categories.direction(analysis.model),
        f"{'For each completed table, we' if analysis.members[1:] else 'We'} used {wording.model(analysis)}.",
        _groups(analysis),
        _levels(analysis),
        "" if analysis.converged else f"{wording.failure(analysis)}.",
        _adjustment(analysis),
        _posterior(analysis),
        _effect(estimand or Estimand(analysis), level),
        _outcome_of_fitting(analysis),
        _correlations(analysis),
        _sensitivity(alternatives),
        f"Analyses used the Python package stepwedge {__version__}.",
    ]
    return " ".join(filter(None, sentences))
