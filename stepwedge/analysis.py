"""A `Spec` says what is to be fitted, `run` fits it, and the `Analysis` is all that is then known."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from stepwedge.covariance.models import implied_bars, resolve_model
from stepwedge.covariance.terms import RandomEffects
from stepwedge.engines.bayes.draws import Draws, Posterior
from stepwedge.engines.choice import engine_for
from stepwedge.engines.engine import Engine, Offers
from stepwedge.engines.model import Model
from stepwedge.engines.solution import Solution
from stepwedge.errors import Note, StepwedgeError, warn
from stepwedge.families import family_of
from stepwedge.families.family import Family
from stepwedge.formula.syntax import Formula
from stepwedge.inference.estimates import Estimates
from stepwedge.inference.options import Inference
from stepwedge.inference.posterior import PosteriorEstimates
from stepwedge.inference.variance.methods import admit_inference
from stepwedge.trial.trial import Trial

NOT_CONVERGED = Note("The fit did not converge, so do not rely on its numbers. Try a simpler model.", invalidates=True)


@dataclass(frozen=True)
class Spec:
    """A neighbouring analysis is this with a field replaced, so it is always on the same rows."""

    trial: Trial
    formula: Formula
    family: Family
    model: str | None  # a named model, or None where the formula has random terms of its own
    engine: Engine
    inference: Inference

    def __post_init__(self) -> None:
        """A pairing that makes no sense is refused, never swapped."""
        has_sizes = self.trial.roles.size is not None
        if has_sizes and self.formula.has_totals:
            raise StepwedgeError("cbind() already gives each row's size. Leave size= out.")
        if has_sizes and self.family.has_dispersion and not self.family.dispersion_is_scale:
            raise StepwedgeError(
                f"size= cannot be used with a {self.family.title}. Model the total count, with offset(log(size))."
            )
        self.engine.check(self.family, self.model, has_sizes=has_sizes)

    @classmethod
    def of(cls, trial: Trial, formula: Formula, given: Mapping[str, Any]) -> "Spec":
        """From `fit`'s arguments."""
        family = family_of(given["family"], given["link"], formula.written_with)
        family = family if given.get("ties") is None else family.with_ties(given["ties"])
        engine, model = engine_for(given["method"], family, given), resolve_model(given["model"], formula)
        if model is None and not formula.bars and engine.known_variances is not None:
            formula = replace(formula, bars=implied_bars(engine.known_variances, trial.roles))
        elif model is None and not formula.bars:
            model = engine.default_model
        return cls(trial, formula, family, model, engine, Inference.of(engine, given))

    def random(self) -> RandomEffects:
        return RandomEffects.of(self.trial, self.model, self.formula.bars)


@dataclass(frozen=True)
class Analysis:
    spec: Spec
    estimates: Estimates
    model_name: str | None  # the named model that the random terms amount to, if any
    notes: tuple[str, ...] = ()

    @property
    def members(self) -> tuple["Analysis", ...]:
        """The single fits that it rests on: itself, unless it is a pool."""
        return (self,)

    @property
    def converged(self) -> bool:
        return all(each.solution.record.converged for each in self.members)

    @property
    def solution(self) -> Solution:
        return self.estimates.solution

    @property
    def draws(self) -> Draws | None:
        """None unless it is a posterior."""
        return self.solution.draws if isinstance(self.solution, Posterior) else None

    @property
    def model(self) -> Model:
        return self.solution.model

    @property
    def trial(self) -> Trial:
        return self.spec.trial

    @property
    def family(self) -> Family:
        return self.spec.family

    @property
    def engine(self) -> Engine:
        return self.spec.engine

    @property
    def inference(self) -> Inference:
        return self.estimates.choice

    def with_inference(self, **changes: Any) -> "Analysis":
        """With no refit."""
        inference = self.spec.inference.changed(self.engine, **changes)
        spec = replace(self.spec, inference=inference)
        return replace(self, spec=spec, estimates=self.estimates.under(inference))


def run(spec: Spec, near: Solution | None = None) -> Analysis:
    """`near` is as for `Engine.solve_near`."""
    random = spec.random()
    admit_inference(spec.trial, spec.formula, random, spec.inference)
    given = spec.trial, spec.formula, spec.family, random
    solution = spec.engine.solve(*given) if near is None else spec.engine.solve_near(*given, near)
    if Offers.POSTERIOR in spec.engine.offers:  # it has no optimiser, and its own notes say if the draws are poor
        return Analysis(spec, PosteriorEstimates.of(solution, spec.inference), random.name)
    notes = () if solution.record.converged else (warn(NOT_CONVERGED),)
    return Analysis(spec, Estimates.of(solution, spec.inference), random.name, notes)
