"""A tree's value on some rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from stepwedge.errors import StepwedgeError
from stepwedge.formula.encodings import ENCODINGS
from stepwedge.formula.language.functions import call
from stepwedge.formula.language.grammar import Form, Node
from stepwedge.formula.language.operators import OPERATORS, PREFIXES, subset
from stepwedge.formula.language.python import inputs_of, is_python, run_python
from stepwedge.formula.language.vectors import Basis, Vector, as_list


@dataclass
class Memory:
    """What a first evaluation learnt, by each node's text, so that any later rows get the same treatment."""

    summaries: dict[str, Any]  # whatever did not have a value for each row, such as mean(age)
    states: dict[str, Any]  # knots, levels and the like
    origin: float = 0.0  # the day from which dates count, in days since 1970


@dataclass(frozen=True)
class Evaluation:
    column: Callable[[Node], Vector]
    n_rows: int
    memory: Memory

    def value(self, node: Node) -> Any:
        """A Vector or Basis with a value for each row, or else a constant as Python has it."""
        if node.form is Form.CONSTANT:
            return node.value
        if node.form in (Form.COLUMN, Form.CATEGORIES):
            return self.column(node)
        if node.text in self.memory.summaries:
            return self.memory.summaries[node.text]
        step = self._step(node)
        try:
            value = step()
        except StepwedgeError as error:
            if node.function in ENCODINGS:
                raise
            raise StepwedgeError(f"Cannot work out {node.text[:200]}: {error}") from None
        except (ArithmeticError, LookupError, TypeError, ValueError):  # such as a list where a column belongs
            raise StepwedgeError(f"Cannot work out {node.text[:200]}: check what its arguments hold.") from None
        if isinstance(value, Vector):
            value = replace(value, name=node.text)
        if isinstance(value, Vector | Basis) and len(value) == self.n_rows:
            return value
        if isinstance(value, Vector) and node.form is not Form.SUBSCRIPT:
            value = as_list(value)[0] if len(value) == 1 else as_list(value)
        return self.memory.summaries.setdefault(node.text, value)

    def _step(self, node: Node) -> Callable[[], Any]:
        """The node's own work, with that of its parts already done."""
        if is_python(node):
            inputs = {part.text: self.value(part) for part in inputs_of(node)}
            return lambda: run_python(node, inputs, self.n_rows, self.memory.states)
        parts = node.arguments if node.form is Form.CALL else node.parts
        # An encoding takes its column's name, and finds the exposure times itself.
        by_name = node.function in ENCODINGS
        values = [part.value if by_name and part.form is Form.COLUMN else self.value(part) for part in parts]
        if node.form is Form.CALL:
            state = self.memory.states.setdefault(node.text, {})
            return lambda: call(str(node.function), node.value, values, state, self.memory.origin)
        if node.form is Form.PREFIX:
            return lambda: PREFIXES[node.value](values[0])
        if node.form is Form.CHAIN:
            return lambda: _chain(node.value, values)
        if node.form is Form.SUBSCRIPT:
            return lambda: subset(*values)
        if node.form is Form.COLLECTION:
            return lambda: _collection(node.value, values)
        return lambda: values[0]


def _chain(operators: tuple[str, ...], values: list[Any]) -> Any:
    result = values[0]
    for operator, value in zip(operators, values[1:]):
        result = OPERATORS[operator](result, value)
    return result


def _collection(kind: type, values: list[Any]) -> Any:
    if any(isinstance(value, Vector | Basis) for value in values):
        raise StepwedgeError("a list here holds constants, not columns.")
    if kind is dict and any(isinstance(key, list | dict | slice) for key in values[::2]):
        raise StepwedgeError("a dict's keys are numbers or text.")
    return slice(*values) if kind is slice else dict(zip(values[::2], values[1::2])) if kind is dict else kind(values)
