"""All that is used of formulaic beyond its public names. tests/formula/test_formulaic_internals.py holds each part."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import formulaic
import pandas as pd


@dataclass(frozen=True)
class Transformed:
    """A function's result without formulaic's wrapper, and what that wrapper said of it."""

    value: Any
    column_names: tuple[Hashable, ...] | None = None
    spans_intercept: bool = False
    is_categorical: bool = False


def unwrapped(value: Any) -> Transformed:
    if not isinstance(value, formulaic.FactorValues):
        return Transformed(value)
    about = value.__formulaic_metadata__
    return Transformed(value.__wrapped__, about.column_names, about.spans_intercept, about.kind.value == "categorical")


def is_stateful(function: Any) -> bool:
    """Whether it is a transform that learns from its first data, as center() learns a mean."""
    return getattr(function, "__is_stateful_transform__", False)


def remembering(transform: Callable[..., Any], memory: dict[str, Any]) -> Callable[..., Any]:
    """The stateful transform, keeping what it learns in `memory` and using that on later data."""
    return lambda *arguments, **keywords: transform(*arguments, **keywords | {"_state": memory})


@lru_cache(maxsize=128)
def reduced_factors(terms: tuple[tuple[int, ...], ...], spans: tuple[bool, ...]) -> list[list[tuple[int, bool]]]:
    """Which factors to reduce so that no term repeats another, as formulaic decides it for stand-in columns.

    `terms` has the numbers of each term's factors, and `spans` says which factors span the intercept.
    """
    if not any(spans):
        return [[(index, False) for index in term] for term in terms]
    stand_ins = pd.DataFrame({f"f{index}": ["a"] if spanning else [1.0] for index, spanning in enumerate(spans)})
    formula = formulaic.Formula([":".join(f"f{index}" for index in term) or "1" for term in terms], _ordering="none")
    structure = formulaic.model_matrix(formula, stand_ins, output="numpy", context={}).model_spec.structure
    return [
        [(int(each.factor.expr[1:]), each.reduced) for each in scoped.factors]
        for term in structure
        for scoped in term.scoped_terms
    ]
