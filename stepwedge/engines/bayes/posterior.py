"""From a likelihood and `priors=` to a posterior, with what should be said of it."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.covariance.terms import RandomTerm
from stepwedge.engines.bayes.coefficient_priors import TIME, CoefficientPriors
from stepwedge.engines.bayes.draws import Draws, Posterior
from stepwedge.engines.bayes.likelihoods import Likelihood
from stepwedge.engines.bayes.merging import N_COMPARED, merged
from stepwedge.engines.bayes.pareto import UNRELIABLE, smoothed
from stepwedge.engines.bayes.prior import Prior
from stepwedge.engines.bayes.sampler import Sample, Sampler
from stepwedge.engines.bayes.variance_priors import ICC_KEYS, VariancePriors
from stepwedge.engines.model import Model
from stepwedge.engines.solution import Parameters, Record, Start
from stepwedge.errors import Note, StepwedgeError, joined, listing, suggestion, warn
from stepwedge.trial.trial import Rows

_TOO_FEW = 0.1  # of the effective draws that were asked for, below which the result is not to be used
_IN_CONFLICT = 1e-3  # of a prior, beyond the posterior median
_FAR, _LEVEL = 25.0, 10.0  # a move in the linear predictor's root mean square, and a fall in ℓ that is no bound
_SPARSE = 5  # binary or ordinal outcomes, or expected events, for each random effect


def _nearest(model: Model, key: Any, known: list[str]) -> str:
    """No one name is offered for a column that has several coefficients, as the others would keep their defaults."""
    if len(own := np.array(model.fixed.names)[model.fixed.using(key)].tolist()) > 1:
        return f" That column has several coefficients, so give a prior to each that needs one: {listing(own)}."
    return suggestion(f"sd({key})" if f"sd({key})" in known else key, known)


def _read(likelihood: Likelihood, priors: Mapping[Any, Any]) -> dict[str, Prior]:
    """A key is matched whatever its spaces. One that matches nothing is refused."""
    coefficients, variances = likelihood.model.coefficients.shown.names, VariancePriors.of(likelihood, {}).names
    known = [*coefficients, TIME, *variances, *ICC_KEYS]
    spellings = {"".join(name.split()): name for name in known} | {name: name for name in known}
    found: dict[str, Prior] = {}
    for key, value in priors.items():
        if isinstance(value, Prior):  # another fit's, which may have had more coefficients
            found |= {key: value} if key in known else {}
            continue
        if (name := spellings.get(key) or spellings.get("".join(str(key).split()))) is None:
            near = _nearest(likelihood.model, key, known)
            raise StepwedgeError(
                f"priors= has {key!r}, which matches nothing in this model.{near} It takes: "
                f"{listing([*variances, TIME, *coefficients], 20)}."
            )
        if name in found:
            raise StepwedgeError(f"priors= has {name!r} twice. Give one.")
        if name in coefficients and name in (TIME, *variances, *ICC_KEYS):
            raise StepwedgeError(f"In priors=, {name!r} could be the column or the model's own. Rename the column.")
        found[name] = Prior.read(name, value)
    return found


def _sample(sampler: Sampler, wanted: int) -> Sample:
    """From merged rows, where those prove to give the same likelihood."""
    variances = sampler.variances

    def parameters(u: FloatArray) -> Parameters:
        return variances.parameters(variances.from_line(u)[0])

    if quick := merged(sampler.likelihood, sampler.coefficients, parameters(variances.first_guess()[0][None])[0]):
        sample = replace(sampler, likelihood=quick).sample(wanted)
        some = sampler.generator.choice(len(sample.u), N_COMPARED, p=smoothed(sample.log_weights)[0])
        if quick.holds_at(replace(parameters(sample.u[some]), beta=sample.beta[some])):
            return sample
    return sampler.sample(wanted)


def posterior(likelihood: Likelihood, priors: Mapping[Any, Any], wanted: int, seed: int) -> Posterior:
    given, model = _read(likelihood, priors), likelihood.model
    coefficients, variances = CoefficientPriors.of(likelihood, given), VariancePriors.of(likelihood, given)
    with np.errstate(all="ignore"):
        sample = _sample(Sampler(likelihood, coefficients, variances, np.random.default_rng(seed)), wanted)
        weights, pareto_k = smoothed(sample.log_weights)
        kept = np.isfinite(sample.log_weights) & (weights > 0)
        beta, values = sample.beta[kept], variances.from_line(sample.u[kept])[0]
    names, columns = [*coefficients.names, *variances.names], np.hstack([coefficients.values(beta), values]).T
    draws = Draws(
        likelihood.padded(replace(variances.parameters(values), beta=beta)),
        weights[kept] / weights[kept].sum(),
        dict(zip(names, columns)),
        dict(zip(names, [*coefficients.priors, *variances.priors])),
        pareto_k,
    )
    of_beta, of_variances = np.split(draws.medians(columns), [beta.shape[1]])
    centre = variances.parameters(of_variances[None])[0]
    centre = draws.parameters[draws.weights.argmax()] if np.isnan(centre.theta).any() else centre
    centre = likelihood.padded(replace(centre, beta=np.linalg.solve(coefficients.contrasts, of_beta)))
    scores, information = map(model.random.blocks.total, likelihood.estimator.contributions(likelihood.units, centre))
    doubts = [*_on_the_sample(draws, wanted), *_on_the_tails(likelihood, coefficients, centre)]
    return Posterior(
        model,
        likelihood.estimator,
        likelihood.units,
        centre,
        Start(centre),
        draws.covariance(draws.parameters.beta.T),
        scores,
        information,
        Record(not any(note.invalidates for note in doubts), len(sample.u)),
        n_parameters=len(names),
        notes=tuple(map(warn, (*doubts, *_on_the_priors(draws), *_on_the_events(model), *_on_laplace(model)))),
        draws=draws,
    )


def _on_the_sample(draws: Draws, wanted: int) -> Iterator[Note]:
    way_out = "Try tighter priors, or simpler terms."
    if draws.pareto_k > UNRELIABLE or draws.effective < _TOO_FEW * wanted:
        yield Note(
            f"The draws approximate the posterior poorly: their Pareto shape is {draws.pareto_k:.2f}, where "
            f"{UNRELIABLE} is the most that can be trusted, and {draws.effective:,.0f} are effective. {way_out}",
            invalidates=True,
        )
    elif draws.effective < wanted:
        yield Note(f"Only {draws.effective:,.0f} draws are effective, and not {wanted:,}. {way_out}")


def _on_the_tails(likelihood: Likelihood, priors: CoefficientPriors, centre: Parameters) -> Iterator[Note]:
    """Where the likelihood is level far out, the posterior has its prior's tail, and no proposal here is as heavy."""
    if likelihood.model.family.is_normal:
        return
    for name, prior, direction in zip(priors.names, priors.priors, np.linalg.inv(priors.contrasts).T):
        if not prior.has_heavy_tails:
            continue
        steps = np.array([[0], [-_FAR], [_FAR]]) * likelihood.unit * direction / np.linalg.norm(direction)
        with np.errstate(all="ignore"):
            here, *far = likelihood.log_lik(replace(centre.repeated(3), beta=centre.beta[: len(direction)] + steps))
        if any(each > here - _LEVEL for each in far):
            yield Note(
                f"The draws approximate the posterior poorly: the data do not bound {name} on one side, and its prior, "
                f"{prior}, has a heavier tail than the draws can reach. Give it a normal prior.",
                invalidates=True,
            )


def _on_the_priors(draws: Draws) -> Iterator[str]:
    medians = draws.medians(np.array(list(draws.values.values())))
    names = [
        name
        for (name, prior), median in zip(draws.priors.items(), medians)
        if not _IN_CONFLICT < prior.family.cdf(median, *prior.arguments) < 1 - _IN_CONFLICT
    ]
    if names:
        yield (
            f"The data conflict with the prior for {listing(names)}: the posterior median is in its outermost "
            f"{_IN_CONFLICT:.1%}. Check the prior's scale and units."
        )


def _on_the_events(model: Model) -> Iterator[str]:
    """With none under a condition, the likelihood has no maximum."""
    family, y = model.family, model.response.mean
    if not (family.is_binary or family.is_count or family.is_survival or family.is_ordinal):
        return
    ends = {0: "no events", 1: "only events"} if family.is_binary else {0: "no events"}
    ends = {0: "only the lowest category", y.max(): "only the highest category"} if family.is_ordinal else ends
    for name, exposure in model.trial.rows.exposure.items():
        for condition, rows in {"control": exposure == 0, name: exposure > 0}.items():
            for end, words in ends.items():
                if (y[rows] == end).all() and model.fixed.using(name).any():
                    yield (
                        f"Under {condition} the data have {words}, so they bound the effect of {name} on one side "
                        "alone. Its estimate and the other end of its interval are set by the prior."
                    )


def _n_effects(term: RandomTerm, rows: Rows) -> int:
    return len(np.unique(term.grouping.groups(rows))) * term.structure.size


def _on_laplace(model: Model) -> Iterator[str]:
    """The approximation is good only where each random effect's own posterior is near normal."""
    family, random, response, rows = model.family, model.random, model.response, model.trial.rows
    if family.is_normal or family.dispersion_is_scale:
        return
    events = float(response.people @ response.mean)
    amount, what = (response.people.sum(), "outcomes") if family.is_binary or family.is_ordinal else (events, "events")
    sparse = [term.structure.names[0] for term in random.every_term if amount < _SPARSE * _n_effects(term, rows)]
    if sparse:
        yield (
            f"There are fewer than {_SPARSE} {what} for each effect of {joined(sparse)}. The Laplace approximation is "
            "then weak: it tends to make that variance too small, and the draws' diagnostics cannot show it."
        )
