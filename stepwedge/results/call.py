"""The call that made a fit, which is enough to reproduce it and to store it."""

from collections.abc import Callable, Iterable, Mapping, Set
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from stepwedge import limits
from stepwedge.errors import StepwedgeError, collected_warnings
from stepwedge.results.stored_priors import named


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
            if name == "priors" and isinstance(value, Mapping):
                return dict(value)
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
    def stored(self) -> dict[str, Any]:
        """`given`, with priors as names and numbers where they have any."""
        if priors := self.given.get("priors"):
            return self.given | {"priors": {str(key): named(key, each) or each for key, each in priors.items()}}
        return self.given

    @property
    def imports(self) -> str:
        """What its code needs."""
        return "import stepwedge as sw" + ("\nfrom scipy import stats" if self.given.get("priors") else "")

    @property
    def keywords(self) -> str:
        """The given arguments as code, each after a comma. A prior of the user's own making is `priors[key]`."""
        texts = {name: repr(value) for name, value in self.given.items()}
        if priors := self.given.get("priors"):
            items = (f"{str(key)!r}: {named(key, each) or f'priors[{str(key)!r}]'}" for key, each in priors.items())
            texts["priors"] = f"{{{', '.join(items)}}}"
        return "".join(f", {name}={text}" for name, text in texts.items())

    @property
    def size(self) -> str:
        return f"{self.data.shape[0]:,} rows and {self.data.shape[1]} columns"

    def on(self, data: str) -> str:
        """As code, on a table of this name."""
        return f"sw.fit({self.formula!r}, {data}{self.keywords})"

    def __str__(self) -> str:
        return self.on("data")


def restore(version: int, function: Callable[..., Any], formula: str, data: pd.DataFrame, given: dict[str, Any]) -> Any:
    """Unpickle a fit. Pickles name this function, so it must keep its name and its module.

    They hold only the call, and none of the package's inner classes, so that later releases can open them.
    """
    if version != 1:
        raise StepwedgeError(f"This fit was stored in format {version} by a later stepwedge. Upgrade to open it.")
    with collected_warnings(), limits.lifted():
        return function(formula, data, **given)
