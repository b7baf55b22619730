"""Whether an outcome or an offset is a logarithm, and to what base."""

import math
from collections.abc import Iterator

from stepwedge.formula.language.grammar import Form, Node

_LOG_UNITS = {"log": 1.0, "log1p": 1.0, "log2": math.log(2), "log10": math.log(10)}


def _logarithm(node: Node) -> str | None:
    """The name of the logarithm that a node calls, R's or numpy's."""
    name = node.parts[0].text.removeprefix("np.") if node.form is Form.CALL else None
    return name if name in _LOG_UNITS else None


def _constant(node: Node) -> float | None:
    """The value of a plain number, or of its logarithm."""
    if node.form is Form.BRACKETS:
        return _constant(node.parts[0])
    if _logarithm(node) and len(node.arguments) == 1 and (inner := _constant(node.arguments[0])) and inner > 0:
        return math.log(inner) / _LOG_UNITS[str(_logarithm(node))] if _logarithm(node) != "log1p" else None
    return float(node.value) if node.form is Form.CONSTANT and isinstance(node.value, int | float) else None


def _logarithms(node: Node) -> Iterator[Node]:
    """Those that give the value its scale: not one inside a comparison, or one that exp() undoes."""
    if node.joins("<", "<=", ">", ">=", "==", "!=") or node.function in ("exp", "np.exp"):
        return
    if _logarithm(node):
        yield node
    for part in node.parts:
        yield from _logarithms(part)


def has_logarithm(node: Node) -> bool:
    return any(_logarithms(node))


def has_other_base(node: Node) -> bool:
    """Whether any of its logarithms is not a natural one."""
    return any(log_unit(each) != 1 for each in _logarithms(node))


def log_unit(node: Node) -> float | None:
    """Where it is a logarithm, what one unit of it is in natural logs: 2.30 for log10(y), 0.01 for 100 * log(y)."""
    if node.form is Form.BRACKETS or (node.function == "I" and node.arguments):
        return log_unit(node.parts[-1])
    if node.form is Form.PREFIX and node.value == "-":
        return -unit if (unit := log_unit(node.parts[0])) else None
    if (name := _logarithm(node)) and len(node.arguments) == 2:
        base = _constant(node.arguments[0 if node.value[0] == "base" else 1])
        return math.log(base) if base and base > 0 and base != 1 else None
    if name:
        return _LOG_UNITS[name]
    varying = [part for part in node.parts if _constant(part) is None]
    if node.joins("+", "-"):
        units = {log_unit(part) for part in varying}
        return units.pop() if len(units) == 1 else None
    if node.joins("*", "/") and len(varying) == 1 and (unit := log_unit(varying[0])):
        for operator, part in zip(("*", *node.value), node.parts):
            if (factor := _constant(part)) == 0 or (factor is None and operator == "/"):
                return None
            unit = unit if factor is None else unit / factor if operator == "*" else unit * factor
        return unit
    return None
