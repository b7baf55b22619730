"""The call that made a fit, which is enough to reproduce it and to store it."""

from collections.abc import Callable, Iterable, Mapping, Set
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from stepwedge.errors import StepwedgeError, collected_warnings


@dataclass(frozen=True)
class Call:
    """`arguments` has all of `sw.fit`'s keywords, and `function` is `sw.fit` itself."""

    function: Callable[..., Any]
    formula: str
    data: pd.DataFrame
    arguments: Mapping[str, Any]

    @classmethod
    def of(cls, function: Callable[..., Any], formula: str, data: pd.DataFrame, arguments: Mapping[str, Any]) -> "Call":
        """With copies of any containers, which later changes by the caller cannot reach."""

        def copied(name: str, value: Any) -> Any:
            if (
                name in ("calendar", "transition")
                and isinstance(value, Iterable)
                and not isinstance(value, str | Set | Mapping)
            ):
                return list(value)
            return copy(value) if isinstance(value, list | dict) else value

        return cls(function, formula, data, {name: copied(name, value) for name, value in arguments.items()})

    def changed(self, **arguments: Any) -> "Call":
        return replace(self, arguments={**self.arguments, **arguments})

    @property
    def given(self) -> dict[str, Any]:
        """The arguments that differ from their defaults."""
        defaults = self.function.__kwdefaults__ or {}
        return {name: value for name, value in self.arguments.items() if repr(value) != repr(defaults[name])}

    @property
    def keywords(self) -> str:
        """The given arguments as code, each after a comma."""
        return "".join(f", {name}={value!r}" for name, value in self.given.items())

    def __str__(self) -> str:
        return f"sw.fit({self.formula!r}, data{self.keywords})"


def restore(version: int, function: Callable[..., Any], formula: str, data: pd.DataFrame, given: dict[str, Any]) -> Any:
    """Unpickle a fit. Pickles name this function, so it must keep its name and its module.

    They hold only the call, and none of the package's inner classes, so that later releases can open them.
    """
    if version != 1:
        raise StepwedgeError(f"This fit was stored in format {version} by a later stepwedge. Upgrade to open it.")
    with collected_warnings():
        return function(formula, data, **given)
