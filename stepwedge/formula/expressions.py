"""One factor of a formula: which columns it uses, and its value on a trial's rows."""

import ast
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from stepwedge.errors import StepwedgeError, suggestion
from stepwedge.formula.encodings import ENCODINGS
from stepwedge.trial.columns import Column, Labels, as_variable, read_labels
from stepwedge.trial.table import find_column, match_column
from stepwedge.trial.trial import Rows, Trial

QUOTED = r"""`[^`]*`|'[^']*'|"[^"]*\""""
MAX_COLUMNS = 2_000
_CATEGORICAL = ("C", "factor")


@dataclass(frozen=True)
class Categories:
    """What C() returns: labels, and how to code them."""

    labels: Labels
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


def _categories(data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True) -> Categories:
    labels = data if isinstance(data, Labels) else read_labels(pd.Series(data), "C()", most=MAX_COLUMNS)
    return Categories(labels, contrasts, levels, spans_intercept)


# Only these names can be reached: never the caller's variables, so a missing column cannot be taken from them.
_NAMES = {
    **TRANSFORMS,
    **dict.fromkeys(_CATEGORICAL, _categories),
    **ENCODINGS,
    **{"sqrt": np.sqrt, "abs": np.abs, "log1p": np.log1p, "ifelse": np.where, "pmin": np.minimum, "pmax": np.maximum},
    **{"c": lambda *values: list(values), "TRUE": True, "FALSE": False, "int": int, "float": float, "range": range},
}


@dataclass(frozen=True)
class Expression:
    """Python code in which variable i is `_i`, or `_labels_i` inside C()."""

    name: str
    code: str
    variables: tuple[str, ...]
    spellings: tuple[str, ...]

    @property
    def column(self) -> str | None:
        """The column, where the expression is nothing else."""
        return self.variables[0] if self.code == "_0" else None

    @property
    def categorical_column(self) -> str | None:
        """The column, where the expression is C(column)."""
        return self.variables[0] if self.code in ("C(_labels_0)", "factor(_labels_0)") else None

    @property
    def is_encoding(self) -> bool:
        return self.code.partition("(")[0] in ENCODINGS


def quoted(name: str) -> str:
    return f"`{name}`"


def as_typed(name: str) -> str:
    """A column's name as it would be written in a formula."""
    return name if name.isidentifier() else quoted(name)


class _Variables(ast.NodeTransformer):
    """Replaces the names of columns with numbered variables."""

    def __init__(self, columns: tuple[str, ...], quoted_names: dict[str, str]) -> None:
        self.columns, self.quoted_names = columns, quoted_names
        self.found: dict[str, str] = {}

    def variable(self, name: str, prefix: str = "") -> ast.Name:
        column = find_column(name, self.columns)
        self.found.setdefault(column, name)
        return ast.Name(f"{prefix}_{list(self.found).index(column)}", ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = self.quoted_names.get(node.id, node.id)
        if node.id in _NAMES and name not in self.columns:
            return node
        return self.variable(name)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        is_module = isinstance(node.value, ast.Name) and node.value.id in ("np", "contr")
        return node if is_module else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        function, first = node.func.id, node.args[0] if node.args else None
        if function not in _NAMES:
            hint = " It stands alone, added to the other terms." if function in ("offset", "ar1") else ""
            raise StepwedgeError(f"A formula has no function {function}() here.{hint or suggestion(function, _NAMES)}")
        if function == "Q" and isinstance(first, ast.Constant):
            return self.variable(str(first.value))
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if function in _CATEGORICAL and node.args and re.fullmatch(r"_\d+", getattr(node.args[0], "id", "")):
            node.args[0] = ast.Name(f"_labels{ast.unparse(node.args[0])}", ast.Load())
        return node


def compile_expression(text: str, columns: tuple[str, ...], name: str | None = None) -> Expression:
    """Find the columns that some Python code uses. Names may be in backticks."""
    quoted_names: dict[str, str] = {}

    def unquote(match: re.Match[str]) -> str:
        if not match.group().startswith("`"):
            return match.group()
        quoted_names[alias := f"_quoted_{len(quoted_names)}"] = match.group()[1:-1]
        return alias

    bare = text.strip().isidentifier() and match_column(text.strip(), columns)  # such as a column called class
    variables = _Variables(columns, quoted_names)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(re.sub(QUOTED, unquote, quoted(text.strip()) if bare else text.strip()), mode="eval")
        code = ast.unparse(variables.visit(tree))
    except StepwedgeError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise StepwedgeError(
            f"Cannot read {text[:200]!r} in the formula. Put a column name with spaces or symbols in `backticks`."
        ) from None
    shown = name or (text.strip().strip("`") if code == "_0" else text.strip())
    return Expression(shown, code, tuple(variables.found), tuple(variables.found.values()))


def labels_of(name: str, trial: Trial, rows: Rows) -> Labels:
    """A variable as categories."""
    if name == trial.roles.period:
        calendar = trial.calendar
        plain = all(isinstance(label, int | float | str) for label in calendar.labels)
        return Labels(rows.period, calendar.labels if plain else calendar.texts)
    if name in rows.exposure:
        return Labels((rows.exposure[name] > 0).astype(np.int8), (0, 1))
    column = rows.columns[name]
    return column if isinstance(column, Labels) else read_labels(column, name, most=MAX_COLUMNS)


def values_of(name: str, trial: Trial, rows: Rows) -> Column:
    """A variable outside C(): an intervention is 0/1 and the period is linear time."""
    if name == trial.roles.period:
        if trial.calendar.doubt and not all(isinstance(label, int | float) for label in trial.calendar.labels):
            trial.calendar.require_order("linear time")
        return trial.calendar.linear[rows.period].astype(float, copy=False)
    if name in rows.exposure:
        return (rows.exposure[name] > 0).astype(float)
    return as_variable(rows.columns[name], name)


def _as_series(column: Column) -> pd.Series:
    return pd.Series(column.spread(np.array(column.levels, object), None) if isinstance(column, Labels) else column)


def evaluate(expression: Expression, trial: Trial, rows: Rows, state: dict[str, Any]) -> Any:
    """The expression's value. Transforms such as bs() keep in `state` what they learn on their first call."""
    if expression.column:
        return values_of(expression.column, trial, rows)
    if expression.categorical_column:
        return Categories(labels_of(expression.categorical_column, trial, rows))
    names = dict(_NAMES)
    for prefix, index in set(re.findall(r"\b(_labels)?_(\d+)\b", expression.code)):
        if int(index) < len(expression.variables):
            name = expression.variables[int(index)]
            names[f"{prefix}_{index}"] = (
                name
                if expression.is_encoding
                else labels_of(name, trial, rows)
                if prefix
                else _as_series(values_of(name, trial, rows))
            )
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            return stateful_eval(expression.code, names, None, state, None)
    except StepwedgeError:
        raise
    except Exception as error:  # the formula is the user's own code
        raise StepwedgeError(f"Cannot work out {expression.name} in the formula: {error}") from None
