"""The same trial under a neighbouring model, for the checks and the sensitivity table."""

from typing import TYPE_CHECKING, Any

from stepwedge.formula.expressions import as_typed
from stepwedge.formula.syntax import without_bars
from stepwedge.results.call import INFERENCE_DEFAULTS

if TYPE_CHECKING:
    from stepwedge.results.fit import Fit


def vary(fit: "Fit", formula: str | None = None, **changes: Any) -> "Fit":
    """A refit with the native engine and, unless `changes` say otherwise, its method's default inference."""
    formula = formula or fit._call.formula
    if changes.get("model"):
        formula = without_bars(formula)
    if "model" in changes or "method" in changes:
        changes.setdefault("variances", None)
    if changes.get("method", fit._method.name) != fit._method.name:
        changes |= {"reml": True, "moments": "pairs", "maee": False}
    defaults = {**INFERENCE_DEFAULTS, "engine": "native", "cluster": fit._model.trial.roles.cluster}
    return fit._call.run(formula, **(defaults | changes))


def richer_terms(fit: "Fit") -> str:
    """The fit's random terms, and one for cluster-periods."""
    roles = fit._model.trial.roles
    return " + ".join([*fit._model.random.texts, f"(1|{as_typed(roles.cluster)}:{as_typed(roles.period)})"])


def with_cluster_periods(fit: "Fit") -> "Fit":
    return vary(fit, f"{without_bars(fit._call.formula)} + {richer_terms(fit)}", model=None)


def constant_effects(fit: "Fit") -> dict[str, str]:
    """The interventions that have a term of their own and no encoding, and that term as it was typed."""
    fixed, found = fit._model.fixed, {}
    for term in fit._model.formula.terms:
        name = (term[0].column or term[0].categorical_column) if len(term) == 1 else None
        if name in fixed.trial.rollouts and not fixed.encodings(name):
            found[name] = as_typed(term[0].name) if term[0].column else term[0].name
    return found


def by_exposure(fit: "Fit", names: list[str]) -> str:
    """The formula with these constant effects replaced by one for each exposure time."""
    terms = constant_effects(fit)
    return fit._call.formula + "".join(f" - {terms[name]} + time_on_treatment({as_typed(name)})" for name in names)
