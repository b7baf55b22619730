"""The same rows under a neighbouring model."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from typing import Any

from stepwedge.analysis import Analysis, Spec, run
from stepwedge.covariance.grouping import find_grouping
from stepwedge.covariance.identification import check_people
from stepwedge.covariance.models import MODELS, Effects, bar_of, bars_of
from stepwedge.covariance.terms import RandomEffects
from stepwedge.engines.choice import engine_for
from stepwedge.errors import StepwedgeError, collected_warnings
from stepwedge.formula.encodings import Departures
from stepwedge.formula.expressions import Expression
from stepwedge.formula.syntax import Bar
from stepwedge.inference.options import Inference

_BY_PERIOD = frozenset({Effects.CLUSTER_PERIOD, Effects.DECAY})


def varied(analysis: Analysis, se: str | None = None, *, as_check: bool = False, **changes: Any) -> Analysis:
    """With some fields of its Spec replaced: natively, without warnings, and by default with the engine's own error."""
    engine = changes.pop("engine", analysis.engine).natively()
    changes.setdefault("inference", Inference.of(engine, {"se": se}))
    with collected_warnings():
        found = run(replace(analysis.spec, engine=engine, **changes), analysis.solution if as_check else None)
    return converged(found)


def converged(analysis: Analysis) -> Analysis:
    if not analysis.solution.record.converged:
        is_drawn = analysis.draws is not None
        raise StepwedgeError("The draws approximate the posterior poorly." if is_drawn else "The fit did not converge.")
    return analysis


def is_cohort(analysis: Analysis) -> bool:
    """Whether people could have effects of their own."""
    if analysis.trial.roles.individual and not analysis.family.is_survival:
        with suppress(StepwedgeError):
            check_people(analysis.trial, one_row_a_period=False)
            return True
    return False


def without_priors(analysis: Analysis) -> Analysis:
    """A posterior's model, fitted by likelihood."""
    return varied(analysis, engine=engine_for("mixed", analysis.family))


def with_model(analysis: Analysis, model: str | None, method: str | None = None) -> Analysis:
    spec = spec_with_model(analysis, model, method)
    return varied(analysis, formula=spec.formula, model=spec.model, engine=spec.engine)


def spec_with_model(analysis: Analysis, model: str | None, method: str | None = None) -> Spec:
    """Under a named model in place of its random terms, and perhaps by another method.

    Terms that span clusters stay, where the model can be written beside them.
    """
    if model and model != analysis.model_name and _BY_PERIOD.intersection(MODELS[model].effects):
        analysis.trial.require_grouped_dates()
    engine = analysis.engine.estimating_variances() if method is None else engine_for(method, analysis.family)
    bars = tuple(bar for bar in analysis.spec.formula.bars if find_grouping(bar, analysis.trial).spans_clusters)
    if bars and model and method is None and not MODELS[model].people_decay:
        bars, model = (*bars, *bars_of(model, analysis.trial.roles)), None
    formula = replace(analysis.spec.formula, bars=() if model else bars)
    return replace(analysis.spec, formula=formula, model=model, engine=engine)


def with_effects(
    analysis: Analysis, effects: Effects, in_place_of: Collection[Effects] = (), *, as_check: bool = False
) -> Analysis:
    """With one more random term, and without any of some others."""
    spec, trial = analysis.spec, analysis.trial
    if effects in _BY_PERIOD:
        trial.require_grouped_dates()
    bars = bars_of(spec.model, trial.roles) if spec.model else spec.formula.bars

    def is_kept(bar: Bar) -> bool:
        return not in_place_of or RandomEffects.of(trial, None, (bar,)).effects.isdisjoint(in_place_of)

    bars = (*filter(is_kept, bars), bar_of(effects, trial.roles))
    return varied(analysis, formula=replace(spec.formula, bars=bars), model=None, as_check=as_check)


def constant_effects(analysis: Analysis) -> list[str]:
    """The interventions that are in the formula with no encoding, or with one that is complete at once."""
    fixed = analysis.model.fixed
    return [
        name
        for name in analysis.trial.rollouts
        if fixed.using(name).any() and all(getattr(each, "full_from", None) == 1 for each in fixed.encodings(name))
    ]


def by_exposure(analysis: Analysis, names: list[str], se: str | None = None, *, as_check: bool = False) -> Analysis:
    """With these interventions' effects free to differ at each exposure time."""
    analysis.trial.require_grouped_dates()
    terms = ((Expression.of_encoding(Departures(column=name)),) for name in names)
    return varied(analysis, se, formula=analysis.spec.formula.with_terms(*terms), as_check=as_check)
