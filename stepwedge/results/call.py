"""The call that made a fit, which is enough to vary it, to reproduce it and to store it."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Set
from copy import copy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from stepwedge.errors import StepwedgeError, StepwedgeWarning
from stepwedge.inference.options import Inference

if TYPE_CHECKING:
    from stepwedge.results.fit import Fit

INFERENCE_DEFAULTS = {"se": None, "df": None, "inflate": False, "reps": None}


@dataclass(frozen=True)
class Call:
    """`arguments` has all of `sw.fit`'s keywords, and `function` is `sw.fit` itself."""

    function: Callable[..., "Fit"]
    formula: str
    data: pd.DataFrame
    arguments: Mapping[str, Any]

    @classmethod
    def of(
        cls, function: Callable[..., "Fit"], formula: str, data: pd.DataFrame, arguments: Mapping[str, Any]
    ) -> "Call":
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

    def seeded(self, choice: Inference) -> "Call":
        """With the seed that a bootstrap drew."""
        return self.changed(seed=choice.loop.seed) if choice.se == "bootstrap" else self

    def changed(self, **arguments: Any) -> "Call":
        return replace(self, arguments={**self.arguments, **arguments})

    @property
    def given(self) -> dict[str, Any]:
        """The arguments that differ from their defaults."""
        defaults = self.function.__kwdefaults__ or {}
        return {name: value for name, value in self.arguments.items() if repr(value) != repr(defaults[name])}

    def __str__(self) -> str:
        return f"sw.fit({self.formula!r}, data{''.join(f', {name}={value!r}' for name, value in self.given.items())})"

    def run(self, formula: str | None = None, **arguments: Any) -> "Fit":
        """Fit again with some changes, without repeating the warnings."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", StepwedgeWarning)
            return self.function(formula or self.formula, self.data, **{**self.arguments, **arguments})


def restore(
    version: int, function: Callable[..., "Fit"], formula: str, data: pd.DataFrame, given: dict[str, Any]
) -> "Fit":
    """Unpickle a fit. Pickles name this function, so it must keep its name and its module.

    They hold only the call, and none of the package's inner classes, so that later releases can open them.
    """
    if version != 1:
        raise StepwedgeError(f"This fit was stored in format {version} by a later stepwedge. Upgrade to open it.")
    return Call(function, formula, data, given).run()
