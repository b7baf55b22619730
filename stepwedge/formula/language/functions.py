"""The functions that a formula may call, and R's way of matching arguments to them."""

import inspect
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from stepwedge.errors import StepwedgeError, listing
from stepwedge.formula.encodings import ENCODINGS
from stepwedge.formula.language.bases import BASES
from stepwedge.formula.language.categories import CATEGORIES
from stepwedge.formula.language.elementwise import ELEMENTWISE, choose
from stepwedge.formula.language.summaries import SUMMARIES

# np.where is ifelse, so that a missing value in the branch that is not taken drops no row.
FUNCTIONS: dict[str, Callable[..., Any]] = (
    ELEMENTWISE | SUMMARIES | CATEGORIES | BASES | ENCODINGS | {"np.where": choose}
)
LEARNING = {*SUMMARIES, *CATEGORIES, *BASES}  # their value in one row depends on the other rows
PACKAGES = ("base", "stats", "splines", "survival")
CONSTANTS: dict[str, Any] = {
    **dict.fromkeys(("TRUE", "T", "True"), True),
    **dict.fromkeys(("FALSE", "F", "False"), False),
    **dict.fromkeys(("NA", "NA_real_", "NA_integer_", "NA_character_", "None"), None),
    "NULL": (),
    "Inf": float("inf"),
    "pi": 3.141592653589793,
}
_signature = cache(inspect.signature)


def _in_r(parameter: str) -> str:
    return parameter.rstrip("_").replace("_", ".")


def call(
    name: str, keywords: Sequence[str | None], values: Sequence[Any], memory: dict[str, Any], origin: float
) -> Any:
    """As in R, named arguments are placed first, by their whole name or its start, and the rest fill what is left."""
    parameters = _signature(FUNCTIONS[name]).parameters
    supplied = {key: value for key, value in {"memory": memory, "origin": origin}.items() if key in parameters}
    named = [key for key, each in parameters.items() if each.kind is not each.VAR_POSITIONAL and key not in supplied]
    takes = f"{name}() takes {listing(map(_in_r, named), 12) or 'values alone'} here."
    given: dict[str, Any] = {}
    unnamed = [value for keyword, value in zip(keywords, values) if keyword is None or name == "c"]
    for keyword, value in zip(keywords, values):
        if keyword is None or name == "c":
            continue
        matches = [key for key in named if _in_r(key) == _in_r(keyword)]
        matches = matches or [key for key in named if _in_r(key).startswith(keyword)]
        if len(matches) != 1 or matches[0] in given:
            hint = " To compare, write ==." if name in ("I", "ifelse") else ""
            raise StepwedgeError(f"it cannot take {keyword}=. {takes}{hint}")
        is_null = isinstance(value, tuple) and not value
        if not is_null or matches[0] == "exclude":  # NULL stands for a default, but exclude=NULL excludes nothing
            given[matches[0]] = value
    positional: list[Any] = []
    for key, each in parameters.items():
        if each.kind is each.VAR_POSITIONAL:
            positional, unnamed = positional + unnamed, []
        elif each.kind is each.POSITIONAL_OR_KEYWORD:
            positional.append(given.pop(key) if key in given else unnamed.pop(0) if unnamed else each.default)
            if positional[-1] is each.empty:
                raise StepwedgeError(f"it lacks its argument {_in_r(key)}. {takes}")
    if unnamed:
        raise StepwedgeError(f"it has too many arguments. {takes}")
    return FUNCTIONS[name](*positional, **given, **supplied)
