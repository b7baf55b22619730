"""A posterior's neighbours: the same rows under other priors, or under another model with the same priors."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import stats

from stepwedge.analysis import Analysis
from stepwedge.diagnostics.variants import spec_with_model, varied
from stepwedge.engines.bayes.draws import Draws
from stepwedge.engines.bayes.engine import FEWEST_DRAWS, BayesEngine
from stepwedge.engines.bayes.likelihoods import Likelihood
from stepwedge.engines.bayes.prior import Prior, two_figures
from stepwedge.engines.bayes.variance_priors import ICC_KEYS, RESIDUAL, WITHIN, VariancePriors
from stepwedge.engines.model import Model
from stepwedge.errors import StepwedgeError, joined
from stepwedge.formula.effects import effect_contrasts
from stepwedge.inference.options import Loop

# The effect's prior SD, in the likelihood's units. A sceptic gives 95% to within half an SD, or a factor of 2.
_SCEPTICAL_DIFFERENCE, _SCEPTICAL_RATIO, _VAGUE = 0.25, 0.35, 100.0
_WIDER = 10.0  # times a standard deviation's default scale
_ROUNDING = 1e-8  # of an effect's length, a coefficient's part in it that is nothing


def effect_weights(model: Model) -> dict[str, dict[str, float]]:
    """Each intervention's effect, as a weighted sum of the coefficients that it involves."""
    rows, names = model.shown_rows, model.coefficients.shown.names
    lengths, effects = np.linalg.norm(rows, axis=1), model.on_beta(effect_contrasts(model.effects))
    parts = np.linalg.lstsq(rows.T / lengths, effects.T, rcond=None)[0].T
    return {
        effect.name: {names[at]: part[at] / lengths[at] for at in np.flatnonzero(np.abs(part) > _ROUNDING * length)}
        for effect, part, length in zip(model.effects, parts, np.linalg.norm(effects, axis=1))
    }


def _stated(priors: Mapping[str, Prior]) -> str:
    names_of: dict[str, list[str]] = {}
    for key, prior in priors.items():
        names_of.setdefault(str(prior), []).append(key)
    return "; ".join(f"{words} on {joined(names)}" for words, names in names_of.items())


def changed_priors(draws: Draws, other: Draws) -> str:
    """How the other's priors differ, in words."""
    old, new = ({prior.key: prior for prior in each.priors.values()} for each in (draws, other))
    changed = {key: prior for key, prior in new.items() if str(prior) != str(old.get(key))}
    sentences = [f"With {_stated(changed)}."] if changed else []
    if gone := [key for key in old if key not in new]:
        sentences.append(f"The {'priors' if gone[1:] else 'prior'} on {joined(gone)} left out.")
    return " ".join([*sentences, "Other priors as fitted." if sentences else "Priors as fitted."])


@dataclass(frozen=True)
class OtherPriors:
    analysis: Analysis
    engine: BayesEngine  # with the refits' own number of draws and seed
    likelihood: Likelihood
    given: dict[str, Prior]

    @classmethod
    def of(cls, analysis: Analysis, draws: Draws, loop: Loop) -> "OtherPriors":
        spec = analysis.spec
        engine = spec.engine.drawing({"reps": max(loop.reps, FEWEST_DRAWS), "seed": loop.seed})
        assert isinstance(engine, BayesEngine)
        given = {prior.key: prior for prior in draws.priors.values() if not prior.is_default}
        return cls(analysis, engine, engine.likelihood(spec.trial, spec.formula, spec.family, spec.random()), given)

    def all(self) -> Iterator[tuple[str, str, Callable[[], Analysis]]]:
        """Each one's title, what it used, and how to make it."""
        sceptical = _SCEPTICAL_DIFFERENCE if self.analysis.family.is_normal else _SCEPTICAL_RATIO
        yield "sceptical prior", "a sceptical prior on the effect", partial(self._on_the_effect, sceptical)
        yield "vague prior", "a vague prior on the effect", partial(self._on_the_effect, _VAGUE)
        if self.analysis.model.random.covariance.names:
            yield "vague priors on variances", "vague priors on the random effects' variances", self._on_the_variances
        if self.given:
            yield "default priors", "the default priors", partial(self._under, {})

    def with_model(self, name: str) -> Analysis:
        """A prior is left out where this model has no such parameter; but one on the ICC must carry over."""
        spec = spec_with_model(self.analysis, name)
        other = self.engine.likelihood(spec.trial, spec.formula, spec.family, spec.random())
        own = {*VariancePriors.of(self.likelihood, {}).names, *ICC_KEYS}
        kept = {key: prior for key, prior in self.given.items() if key not in own}
        fitted = {prior.key: prior for prior in VariancePriors.of(self.likelihood, self.given).priors}
        for key, prior in fitted.items():
            with suppress(StepwedgeError):
                if (key in self.given or key in ICC_KEYS) and key in VariancePriors.of(other, {key: prior}).names:
                    kept[key] = prior
        if WITHIN in fitted and WITHIN not in kept:
            raise StepwedgeError(f"The prior on {WITHIN} does not carry over to this model.")
        return self._under(kept, formula=spec.formula, model=spec.model)

    def _under(self, priors: Mapping[str, Prior], **changes: object) -> Analysis:
        engine = replace(self.engine, priors={key: prior.family(*prior.arguments) for key, prior in priors.items()})
        return varied(self.analysis, None, as_check=False, engine=engine, **changes)

    def _on_the_effect(self, sd: float) -> Analysis:
        """An effect that is a sum of several coefficients takes an equal share of its variance from each."""
        priors = {
            name: Prior(name, stats.norm, scale=two_figures(sd * self.likelihood.unit / abs(weight) / len(each) ** 0.5))
            for each in effect_weights(self.analysis.model).values()
            for name, weight in each.items()
        }
        return self._under(self.given | priors)

    def _on_the_variances(self) -> Analysis:
        wider = {
            prior.key: replace(prior, scale=two_figures(_WIDER * prior.scale))
            for prior in VariancePriors.of(self.likelihood, {}).priors
            if prior.is_a(stats.halfnorm) and prior.key != RESIDUAL
        }
        return self._under({key: prior for key, prior in self.given.items() if key not in ICC_KEYS} | wider)
