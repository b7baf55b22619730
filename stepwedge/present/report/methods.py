"""The statistical methods paragraph, written from the model that was fitted."""

from collections.abc import Sequence

from stepwedge import __version__
from stepwedge.analysis import Analysis
from stepwedge.diagnostics.sensitivity import Alternative
from stepwedge.engines.engine import Offers
from stepwedge.errors import counted, joined
from stepwedge.estimands.measures import is_ratio, measure
from stepwedge.formula.dates import is_time
from stepwedge.missing.pooling import PooledAnalysis
from stepwedge.present import categories, events, imputation, posterior, wording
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
    return f"{text} {imputed}".strip()


def _levels(analysis: Analysis) -> str:
    blocks = analysis.model.random.blocks
    if blocks.are_clusters:
        return ""
    text = f"The unit of randomisation was taken to be the {analysis.trial.roles.cluster}."
    return text if analysis.inference.is_model_based else f"{text} Standard errors rested on {blocks.in_words}."


def _adjustment(analysis: Analysis) -> str:
    model, roles = analysis.model, analysis.trial.roles
    variables = dict.fromkeys(name for term in model.fixed.terms for name in sorted(term.variables))
    covariates = [name for name in variables if name not in (roles.period, *roles.treatments, *model.fixed.time_dates)]
    timed = [":".join(f.name for f in term) for term in model.formula.terms if is_time(term, model.trial)]
    kind = wording.time(analysis)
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
    if covariates := [name for name in covariates if model.fixed.using(name).any()]:
        sentences.append(f"The model also included {joined(covariates)}.")
    if model.formula.offsets:
        sentences.append(f"The offset was {' + '.join(offset.name for offset in model.formula.offsets)}.")
    return " ".join(sentences)


def _effect(analysis: Analysis, level: float) -> str:
    model = analysis.model
    if not any(model.fixed.using(name).any() for name in model.trial.rollouts):
        return "The model had no term for the intervention."
    sentences = []
    for effect in analysis.model.effects:
        terms = [each.name for term in model.formula.terms for each in term if effect.name in each.variables]
        if effect.by_exposure or effect.by_calendar:
            how = f"varied with {'exposure' if effect.by_exposure else 'calendar'} time, as {terms[0]}"
            sentences.append(f"The effect of {effect.name} {how}, and was estimated as {effect.describe()}.")
        else:
            sentences.append(f"The effect of {effect.name} was taken to be constant{effect.qualification}.")
    if analysis.draws is None:
        sentences.append(
            f"We report the {measure(model)} with a {100 * level:g}% confidence interval and a two-sided p-value, "
            f"using {analysis.estimates.describe(len(model.trial.clusters))}."
        )
    else:
        sentences.append(
            f"We report the posterior median of the {measure(model)}, with an equal-tailed {100 * level:g}% credible "
            f"interval and the posterior probability that it is above {is_ratio(model):d}."
        )
    if not analysis.family.is_normal:
        times = model.response.follow_up
        is_late = times is not None and times.entry is not None and times.entry.any()
        over = "the rows that were at risk from time 0" if is_late else "the analysed rows"
        over += " and the random effects" if model.random.covariance.names else ""
        how = "with delta-method intervals" if analysis.draws is None else "in each draw"
        sentences.append(f"Marginal effects were standardised over {over}, {how}.")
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
    return f"Intervals for the intracluster correlations{scale} came from {how}."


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


def methods_paragraph(analysis: Analysis, level: float, alternatives: Sequence[Alternative] = ()) -> str:
    sentences = [
        _data(analysis),
        categories.direction(analysis.model),
        f"{'For each completed table, we' if analysis.members[1:] else 'We'} used {wording.model(analysis)}.",
        _levels(analysis),
        "" if analysis.converged else f"{wording.failure(analysis)}.",
        _adjustment(analysis),
        _posterior(analysis),
        _effect(analysis, level),
        _correlations(analysis),
        _sensitivity(alternatives),
        f"Analyses used the Python package stepwedge {__version__}.",
    ]
    return " ".join(filter(None, sentences))
