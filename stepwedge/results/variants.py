"""The same rows under a neighbouring model, for the checks and the sensitivity table."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from stepwedge.covariance.models import bars_of
from stepwedge.engines.method import resolve_method, solve
from stepwedge.errors import collected_warnings
from stepwedge.formula.encodings import Departures
from stepwedge.formula.expressions import Expression
from stepwedge.formula.syntax import Formula
from stepwedge.inference.options import resolve_inference
from stepwedge.inference.uncertainty import uncertainty_of
from stepwedge.results.call import INFERENCE_DEFAULTS

if TYPE_CHECKING:
    from stepwedge.results.fit import Fit


def vary(fit: "Fit", formula: Formula | None = None, **changes: Any) -> "Fit":
    """A refit with the native engine and, unless `changes` say otherwise, its method's default inference."""
    formula, trial = formula or fit._model.formula, fit._model.trial
    if changes.get("model"):
        formula = replace(formula, bars=())
    if "model" in changes or "method" in changes:
        changes.setdefault("variances", None)
    if changes.get("method", fit._method.name) != fit._method.name:
        changes |= {"reml": True, "moments": "pairs", "maee": False}
    call = fit._call.changed(**({**INFERENCE_DEFAULTS, "engine": "native"} | changes))
    method = resolve_method(formula, trial.roles, call.arguments)
    with collected_warnings():
        solution, name = solve(trial, formula, method)
        uncertainty = uncertainty_of(solution, resolve_inference(method, call.arguments))
    return type(fit)(call, method, name, uncertainty)


def with_random_term(fit: "Fit", which: int) -> "Fit":
    """With the nested model's term for clusters (0) or for cluster-periods (1)."""
    formula, roles = fit._model.formula, fit._model.trial.roles
    bars = formula.bars or bars_of(str(fit._method.model), roles)
    return vary(fit, replace(formula, bars=(*bars, bars_of("nested_exchangeable", roles)[which])), model=None)


def constant_effects(fit: "Fit") -> list[str]:
    """The interventions that are in the formula with no encoding, or with one that is complete at once."""
    fixed = fit._model.fixed
    return [
        name
        for name in fixed.trial.rollouts
        if fixed.using(name).any() and all(getattr(each, "full_from", None) == 1 for each in fixed.encodings(name))
    ]


def by_exposure(fit: "Fit", names: list[str]) -> Formula:
    """The formula in which these interventions' effects are free to differ at each exposure time."""
    formula = fit._model.formula
    return replace(formula, terms=(*formula.terms, *((Expression.of_encoding(Departures(column=n)),) for n in names)))
