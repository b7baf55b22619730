"""Surv() and strata() in a formula, as R's survival package reads them."""

from dataclasses import replace

from stepwedge.errors import StepwedgeError
from stepwedge.formula.expressions import Expression
from stepwedge.formula.language.grammar import Node

SURV = ("Surv", "survival::Surv")
_ARGUMENTS = ("time", "time2", "event", "type")
_USAGE = "Write Surv(time, event), or Surv(entry, exit, event) for late entry and split follow-up."


def surv_parts(node: Node) -> tuple[Node, ...]:
    """The event, the exit and any entry, in that order, so that the outcome comes first as in any other formula."""
    given: dict[str, Node] = {}
    for keyword, argument in zip(node.value, node.arguments):
        if keyword is not None and (keyword not in _ARGUMENTS or keyword in given):
            raise StepwedgeError(f"{node.text} cannot take {keyword}=. {_USAGE}")
        given |= {} if keyword is None else {keyword: argument}
    unnamed = [argument for keyword, argument in zip(node.value, node.arguments) if keyword is None]
    given |= zip([name for name in _ARGUMENTS if name not in given], unnamed)
    parts = tuple(given[name] for name in ("event", "time2", "time") if name in given)
    if len(given) < len(node.arguments) or "time" not in given or len(parts) < 2:
        raise StepwedgeError(f"Cannot read {node.text}. {_USAGE} If nobody is censored, the event is time >= 0.")
    if "type" in given and given["type"].value != ("right" if len(parts) == 2 else "counting"):
        raise StepwedgeError(f"{node.text} cannot be fitted: a Cox model takes right-censored times. {_USAGE}")
    return parts


def joint_strata(factors: list[Expression], *, is_survival: bool) -> Expression | None:
    """One factor for all of a formula's strata(): as in R, each combination of their values is a stratum."""
    for factor in factors:
        if any(node.function == "strata" for part in factor.tree.parts for node in part.walk()):
            raise StepwedgeError(f"strata() cannot be part of a calculation, as in {factor.name}. Add it as a term.")
    found = [factor for factor in factors if factor.is_strata]
    if found and not is_survival:
        raise StepwedgeError(
            f"{found[0].name} gives baseline hazards to a Cox model, whose outcome is Surv(time, event). For any other "
            "outcome, write factor() in place of strata()."
        )
    if len(found) < 2:
        return found[0] if found else None
    arguments = tuple(dict.fromkeys(argument for factor in found for argument in factor.tree.arguments))
    text = f"strata({', '.join(argument.text for argument in arguments)})"
    tree = replace(found[0].tree, value=(None,) * len(arguments), parts=(found[0].tree.parts[0], *arguments), text=text)
    spellings = {name: spelt for factor in found for name, spelt in zip(factor.variables, factor.spellings)}
    return Expression(text, tree, tuple(spellings), tuple(spellings.values()))
