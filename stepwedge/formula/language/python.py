"""What is not R: numpy's functions, pandas' methods, and the transforms and contrasts of formulaic and patsy."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from stepwedge._arrays import BoolArray
from stepwedge.errors import StepwedgeError
from stepwedge.formula.language.formulaic_internals import is_stateful, remembering, unwrapped
from stepwedge.formula.language.grammar import Form, Node
from stepwedge.formula.language.vectors import Basis, Kind, Vector, as_list, as_vector

# Only these names can be reached: never the caller's variables, so a missing column cannot be taken from them.
_FORMULAIC = ("np", "contr", "center", "standardize", "cr", "cs", "cc", "lag", "hashed")
_PATSY = ("Treatment", "Poly", "Sum", "Helmert", "Diff")
OBJECTS = {name: TRANSFORMS[name] for name in (*_FORMULAIC, *_PATSY)} | {"int": int, "float": float, "str": str}
# These are written for missing values, and so are shown them. Anything else is run on the complete rows.
_SEE_MISSING = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite", "fillna", "nan_to_num", "fmin", "fmax"}
_SEE_MISSING |= {"combine_first", "ffill", "bfill"}
_LINKS = (Form.OBJECT, Form.ATTRIBUTE, Form.CALL, Form.SUBSCRIPT)


def is_python(node: Node) -> bool:
    """Whether it is a Python object, an attribute, or a call or subscript of one."""
    if node.form in (Form.CALL, Form.SUBSCRIPT):
        return is_python(node.parts[0])
    return node.form in _LINKS


def _links(node: Node) -> Iterator[Node]:
    """The steps of x.str.strip().lower(), from the last to the first."""
    yield node
    if node.parts and is_python(node.parts[0]):
        yield from _links(node.parts[0])


def inputs_of(node: Node) -> list[Node]:
    """What a run of Python steps takes from outside: the column that it starts from, and the steps' arguments."""
    links = list(_links(node))
    parts = [part for link in links for part in link.parts if not any(part is other for other in links)]
    return [item for part in parts for item in _items(part)]


def _is_list(node: Node) -> bool:
    return node.form is Form.COLLECTION and node.value in (list, tuple)


def _items(node: Node) -> list[Node]:
    """A list may hold columns, as in np.select([a, b], [1, 2])."""
    return [item for part in node.parts for item in _items(part)] if _is_list(node) else [node]


def run_python(node: Node, inputs: Mapping[str, Any], n_rows: int, memory: dict[str, Any]) -> Any:
    """The steps' value, from that of each of `inputs_of(node)` by its text."""
    missing = np.zeros(n_rows, bool)
    sees_missing = any(link.value in _SEE_MISSING for link in _links(node) if link.form is Form.ATTRIBUTE)
    per_row = [value for value in inputs.values() if isinstance(value, Vector | Basis) and len(value) == n_rows]
    for value in per_row:
        missing |= value.missing

    def run(step: Node, kept: Any) -> Any:
        if step.text in inputs and step is not node:
            return _as_python(inputs[step.text], kept, n_rows)
        if _is_list(step):
            return step.value(run(part, kept) for part in step.parts)
        if step.form is Form.OBJECT:
            return OBJECTS[step.value]
        owner, *arguments = (run(part, kept) for part in step.parts)
        if step.form is Form.ATTRIBUTE:
            return getattr(owner, step.value)
        if step.form is Form.SUBSCRIPT:
            return owner[arguments[0]]
        if isinstance(owner, np.ufunc) and not owner.__name__.startswith(("logical", "bitwise", "invert")):
            arguments = [each.astype(float) if isinstance(each, pd.Series) else each for each in arguments]
        keywords = {name: value for name, value in zip(step.value, arguments) if name}
        if is_stateful(owner):
            owner = remembering(owner, memory.setdefault(step.text, {}))
        return owner(*(value for name, value in zip(step.value, arguments) if not name), **keywords)

    try:
        value = run(node, slice(None) if sees_missing or not missing.any() else ~missing)
        if not per_row or not hasattr(value, "__len__"):
            return value.item() if isinstance(value, np.generic) else value
        if not sees_missing:
            return result_of(value, missing)
        found = result_of(value, np.zeros(n_rows, bool))
        if isinstance(found, Vector) and found.is_numeric and len(found) == n_rows:
            return replace(found, missing=missing & np.isnan(found.values))
        return found
    except StepwedgeError:
        raise
    except Exception:  # the code is the user's own
        # Dates are offered as text, for date.str[:7], and then as numbers, for center(date).
        if dates := {key: each.in_days for key, each in inputs.items() if getattr(each, "days", None) is not None}:
            memory.pop(node.text, None)
            return run_python(node, {**inputs, **dates}, n_rows, memory)
        raise StepwedgeError(
            "check its spelling, its arguments, and that they are numbers where it needs them."
        ) from None


def _as_python(value: Any, kept: Any, n_rows: int) -> Any:
    if isinstance(value, Basis):
        return value.table.T[kept]
    if not isinstance(value, Vector):
        return value
    value = value[kept] if len(value) == n_rows else value
    if value.kind is Kind.LOGICAL and not value.missing.any():
        return pd.Series(value.values == 1)
    return pd.Series(value.values if value.is_numeric else np.array(as_list(value), object))


def result_of(value: Any, missing: BoolArray) -> Any:
    """What Python gave for the rows that are not missing, as a value for every row. A summary is left as it is."""
    about, present = unwrapped(value), ~missing
    value = about.value
    if isinstance(value, np.ndarray) and value.ndim == 2:
        value = dict(zip(about.column_names or range(value.shape[1]), value.T))
    if isinstance(value, Mapping | pd.DataFrame):
        table = np.full((len(value.keys()), len(missing)), np.nan)
        table[:, present] = [value[key] for key in value]
        return Basis(tuple(f"[{key}]" for key in value), table, missing, about.spans_intercept)
    if np.ndim(value) != 1 or len(value) != present.sum():
        return value.tolist() if isinstance(value, np.ndarray | pd.Series) else value
    vector = as_vector(value)
    if about.is_categorical:
        vector = vector.categorised()
    values = np.full(len(missing), np.nan if vector.is_numeric else -1, vector.values.dtype)
    values[present] = vector.values
    return replace(vector, values=values, missing=missing if vector.is_numeric else values < 0)
