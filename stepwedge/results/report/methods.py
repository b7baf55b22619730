"""The statistical methods paragraph, written from the model that was fitted."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from stepwedge import __version__
from stepwedge.covariance.models import MODELS
from stepwedge.errors import counted
from stepwedge.results import wording
from stepwedge.trial.reading import as_list

if TYPE_CHECKING:
    from stepwedge.results.fit import Fit

_RANDOM = {
    "cluster": "a random intercept for each cluster",
    "cluster_period": "a random intercept for each cluster-period",
    "individual": "a random intercept for each person",
    "decay": "cluster-period random effects whose correlation decays exponentially with time",
    "slope": "a correlated random intercept and time slope for each cluster",
    "interventions": "a correlated random intercept and intervention effect for each cluster",
    "own_interventions": "a random intervention effect for each cluster",
}
_TIME = {
    "one effect for each period": "Calendar time was adjusted for with a fixed effect for each period.",
    "a straight line": "Calendar time was adjusted for as a linear trend.",
    "not adjusted for": "Calendar time was not adjusted for, so any secular trend is confounded with the intervention.",
}
_ANALYSES = {
    "time on treatment": "a separate effect for each exposure time",
    "GEE": "generalised estimating equations",
    "mixed model": "a mixed model",
    "robust standard error (md)": "Mancl-DeRouen standard errors",
    "robust standard error (kc)": "Kauermann-Carroll standard errors",
    "permutation": "a permutation test that reassigned sequences among clusters",
}


def _joined(items: Iterable[str]) -> str:
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


def _data(fit: "Fit") -> str:
    trial, response = fit._model.trial, fit._model.response
    text = (
        f"We analysed {response.name} in {counted(response.size.sum(), 'observation')} from "
        f"{counted(len(trial.clusters), 'cluster')} over {counted(len(trial.periods), 'period')}."
    )
    if trial.roles.size:
        text += f" Each row of data summarised the number of observations in {trial.roles.size}, and was so weighted."
    if left_out := int(trial.in_transition.sum()):
        text += f" We excluded {counted(left_out, 'row')} of data from transition periods."
    if trial.n_dropped:
        text += f" We excluded {counted(trial.n_dropped, 'row')} of data that had missing values or no observations,"
        text += " and imputed nothing."
    return text


def _model(fit: "Fit") -> str:
    method, texts = fit._method, fit._model.random.texts
    family = f"{wording.distribution(method.family)} distribution, {method.family.link} link"
    title = MODELS[fit._name].title if fit._name else ""
    if method.is_gee:
        structure = wording.working_title(str(fit._name))
        text = f"We used generalised estimating equations ({family}) with the {structure} working correlation"
        text += ", estimated from cluster-period means" * (method.moments == "cells")
        return text + ", corrected by matrix-adjusted estimating equations" * method.maee + "."
    if not texts:
        return f"We used a regression model with no random effects ({family})."
    if fit._name:
        random = _joined(_RANDOM[term] for term in MODELS[fit._name].terms)
        random += ", and the same decay in each person's residuals" * (fit._name == "proportional_decay")
        random += f" (the {title} model)"
    else:
        random = f"the random effects {' + '.join(texts)}, in lme4's notation"
    if not method.is_linear:
        how = "maximum likelihood with the Laplace approximation"
        return f"We used a generalised linear mixed model ({family}) with {random}, fitted by {how}."
    how = "restricted maximum likelihood" if method.reml else "maximum likelihood"
    how = "weighted least squares with the variances taken as known" if method.variances else how
    return f"We used a linear mixed model with {random}, fitted by {how}."


def _adjustment(fit: "Fit") -> str:
    model, roles = fit._model, fit._model.trial.roles
    variables = dict.fromkeys(name for block in model.fixed.blocks for name in sorted(block.variables))
    covariates = [name for name in variables if name not in (roles.period, *roles.treatments)]
    covariates = [name for name in covariates if model.fixed.using(name).any()]
    terms = [":".join(factor.name for factor in term) for term in model.formula.terms]
    timed = [text for text, term in zip(terms, model.formula.terms) if any(roles.period in f.variables for f in term)]
    text = (
        _TIME.get(wording.time(fit)) or f"Calendar time was adjusted for through {_joined(timed or ['the formula'])}."
    )
    text += f" The model also included {_joined(covariates)}." if covariates else ""
    offsets = [offset.name for offset in model.formula.offsets]
    return text + (f" The offset was {' + '.join(offsets)}." if offsets else "")


def _effect(fit: "Fit", level: float) -> str:
    model = fit._model
    if not any(model.fixed.using(name).any() for name in model.trial.rollouts):
        return "The model had no term for the intervention."
    sentences = []
    for effect in fit._effects:
        terms = [each.name for term in model.formula.terms for each in term if effect.name in each.variables]
        varies = effect.by_exposure or effect.by_calendar
        how = (
            f"varied with {'exposure' if effect.by_exposure else 'calendar'} time, as {terms[0]}, and "
            if varies
            else ""
        )
        estimand = f"estimated as {effect.describe()}".replace("estimated as a constant effect", "taken to be constant")
        sentences.append(f"The effect of {effect.name} {how}was {estimand}.")
    sentences.append(
        f"We report the {wording.measure(fit)} with a {100 * level:g}% confidence interval and a two-sided p-value, "
        f"using {fit._inference.describe().replace('clusters - 2', str(len(model.trial.clusters) - 2))}."
    )
    if fit._method.family.name != "gaussian":
        over = " and the random effects" * bool(model.random.covariance.names)
        sentences.append(
            f"Marginal effects were standardised over the analysed rows{over}, with delta-method intervals."
        )
    return " ".join(sentences)


def _correlations(fit: "Fit") -> str:
    if fit._name == "independence" or fit._method.variances:
        return ""
    how = "a cluster jackknife" if fit._method.is_gee else "the profile likelihood"
    return f"Intervals for the intracluster correlations came from {how}."


def _sensitivity(analyses: Sequence[str], strata: Any) -> str:
    within = f" within strata of {_joined(map(str, as_list(strata)))}" if as_list(strata) else ""
    analyses = [name.partition(",")[0] for name in analyses]
    structures = [name for name in analyses if name not in _ANALYSES]
    used = [f"other correlation structures ({', '.join(structures)})"] if structures else []
    used += [_ANALYSES[name] + within * (name == "permutation") for name in analyses if name in _ANALYSES]
    return f"Sensitivity analyses used {_joined(used)}." if used else ""


def methods_paragraph(fit: "Fit", level: float, analyses: Sequence[str] = (), strata: Any = None) -> str:
    """`analyses` names the sensitivity analyses that gave an answer."""
    sentences = [
        _data(fit),
        _model(fit),
        "The fit did not converge." * (not fit._solution.record.converged),
        _adjustment(fit),
        _effect(fit, level),
        _correlations(fit),
        _sensitivity(analyses, strata),
        f"Analyses used the Python package stepwedge {__version__}.",
    ]
    return " ".join(filter(None, sentences))
