"""Text becomes a tree, by R's order of operations (see ?Syntax in R).

Python's spellings are read too where R has no meaning for them: `**`, `//`, `%`, `~`, lists, dicts and methods.
"""

import ast
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from stepwedge.errors import StepwedgeError

MAX_CHARACTERS, MAX_NESTING = 10_000, 50
QUOTED = r"""`[^`]*`|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""

_TOKEN = re.compile(
    rf"(?P<quoted>{QUOTED})"
    r"|(?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?L?)"
    r"|(?P<name>(?:[\w.]+::)?(?:[^\W\d]|\.)[\w.]*)"
    r"|(?P<symbol>%[A-Za-z/*>]*%|\*\*|//|[<>=!]=|\|\||&&|\S)"
)
# From the loosest binding to the tightest. Any other %op% binds as %in% does.
_LEVELS = ["| ||", "& &&", "!", "< <= > >= == !=", "+ -", "* / // %", "%in%", ":", "sign", "^ **"]
_BINDING = {symbol: level for level, symbols in enumerate(_LEVELS, 1) for symbol in symbols.split()}
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_HINTS = {
    "=": "To compare, write ==.",
    "$": "Write the column's name alone.",
    "and": "Write & for and.",
    "or": "Write | for or.",
    "in": "Write %in%.",
    "if": "Write ifelse(test, yes, no).",
}


class Form(Enum):
    """What a node is, and what its `value` and `parts` then hold."""

    CONSTANT = auto()  # a number or text
    NAME = auto()  # a name as it was typed
    QUOTED_NAME = auto()  # a name in backticks
    COLUMN = auto()  # a name that has been found in the data
    CATEGORIES = auto()  # the same, as the first argument of C()
    OBJECT = auto()  # a name that has been found among Python's, such as np
    PREFIX = auto()  # an operator, and its operand
    CHAIN = auto()  # operators that bind alike, and the operands around them
    BRACKETS = auto()  # ( or {, and what is inside
    CALL = auto()  # each argument's keyword or None; the function, then the arguments
    ATTRIBUTE = auto()  # its name, and its owner
    SUBSCRIPT = auto()  # the owner and the index
    COLLECTION = auto()  # list, tuple, dict or slice, and the items; a dict's keys and values alternate


@dataclass(frozen=True)
class Node:
    form: Form
    value: Any = None
    parts: tuple["Node", ...] = ()
    text: str = field(default="", compare=False)

    def walk(self) -> Iterator["Node"]:
        """Itself and every node below, from left to right."""
        yield self
        for part in self.parts:
            yield from part.walk()

    @property
    def function(self) -> str | None:
        """The name that it calls, if it is a call by name."""
        return self.parts[0].value if self.form is Form.CALL and self.parts[0].form is Form.NAME else None

    @property
    def arguments(self) -> tuple["Node", ...]:
        return self.parts[1:]

    def joins(self, *operators: str) -> bool:
        """Whether it is a chain of these operators only."""
        return self.form is Form.CHAIN and set(self.value) <= set(operators)


def check_limits(text: str) -> None:
    if not isinstance(text, str):
        raise StepwedgeError(
            "The formula must be text, such as 'y ~ treatment + C(period)', and it comes before the data."
        )
    if len(text) > MAX_CHARACTERS:
        raise StepwedgeError(f"The formula has {len(text):,} characters, and the limit is {MAX_CHARACTERS:,}.")


def read_sides(text: str) -> tuple[Node, Node]:
    """The outcome and the terms."""
    check_limits(text)
    parser = _Parser(text)
    needs_tilde = StepwedgeError(
        f"The formula {text!r} needs one ~ between the outcome and the terms: 'y ~ treatment'."
    )
    if "~" not in [token[0] for token in parser.tokens[1:-1]] or parser.next == "~":
        raise needs_tilde
    left = parser.expression()
    parser.expect("~")
    right = parser.expression()
    if parser.next == "~":
        raise needs_tilde
    parser.expect("")
    return left, right


def read_expression(text: str) -> Node:
    parser = _Parser(text)
    node = parser.expression()
    parser.expect("")
    return node


def _binding(symbol: str) -> int:
    """How tightly a token binds two operands, or 0 if it is no such operator."""
    if len(symbol) > 1 and symbol[0] == symbol[-1] == "%":
        return _BINDING["%in%"]
    return 0 if symbol in ("!", "sign") else _BINDING.get(symbol, 0)


class _Parser:
    """Precedence climbing. A run of operators that bind alike is one node, so that a long sum is not a deep tree."""

    def __init__(self, text: str) -> None:
        self.text, self.tokens = text, list(_TOKEN.finditer(text))
        self.at, self.open = 0, list[str]()  # the brackets and prefixes that the next token is inside

    @property
    def next(self) -> str:
        return self.tokens[self.at][0] if self.at < len(self.tokens) else ""

    def take(self, *wanted: str) -> str | None:
        """The next token, if it is one of these."""
        if (token := self.next) not in wanted:
            return None
        self.at += 1
        return token

    def expect(self, wanted: str) -> None:
        if self.take(wanted) is None:
            raise self.refusal()

    def node(self, first: int, form: Form, value: Any = None, *parts: Node) -> Node:
        """With the text from token `first` to the last one taken."""
        text = self.text[self.tokens[first].start() : self.tokens[self.at - 1].end()]
        return Node(form, value, parts, re.sub(r"\s*\n\s*", " ", text))

    def refusal(self) -> StepwedgeError:
        token, shown = self.next, repr(self.text.strip()[:200])
        if not token and set(self.open) & set(_CLOSING):
            return StepwedgeError(f"The formula has a bracket that is never closed in {shown}.")
        if not token:
            return StepwedgeError(
                f"The formula ends in {self.tokens[-1][0] if self.tokens else '~'}. Add what is missing."
            )
        if token in "`'\"" or (token in ")]}" and token not in map(_CLOSING.get, self.open)):
            return StepwedgeError(f"The formula has an unmatched {token} in {shown}.")
        start = self.tokens[self.at].start()
        hint = _HINTS.get(token, "Put a column name with spaces or symbols in `backticks`.")
        return StepwedgeError(f"Cannot read the formula at {self.text[start : start + 30]!r}, in {shown}. {hint}")

    def enter(self, symbol: str) -> None:
        self.open.append(symbol)
        if len(self.open) > MAX_NESTING:
            raise StepwedgeError(f"The formula has more than {MAX_NESTING} levels of nesting, which is the limit.")

    def binding(self) -> int:
        """Directly inside [ or {, a colon is a slice's or a dict's."""
        brackets = [symbol for symbol in self.open if symbol in _CLOSING]
        return 0 if self.next == ":" and brackets[-1:] in (["["], ["{"]) else _binding(self.next)

    def expression(self, above: int = 0) -> Node:
        """As much as binds more tightly than `above`."""
        first, left = self.at, self.operand()
        while (level := self.binding()) > above:
            operators, operands = [], [left]
            while self.binding() == level:
                operators.append("^" if self.next == "**" else self.next)
                self.at += 1
                operands.append(self.nested("^", level - 1) if operators[-1] == "^" else self.expression(level))
            left = self.node(first, Form.CHAIN, tuple(operators), *operands)
        return left

    def nested(self, symbol: str, above: int) -> Node:
        self.enter(symbol)
        node = self.expression(above)
        self.open.pop()
        return node

    def operand(self) -> Node:
        first = self.at
        if symbol := self.take("!", "-", "+", "~"):
            return self.node(
                first, Form.PREFIX, symbol, self.nested(symbol, _BINDING["!" if symbol == "!" else "sign"])
            )
        node = self.atom()
        while True:
            if self.take("("):
                keywords, arguments = self.arguments()
                node = self.node(first, Form.CALL, keywords, node, *arguments)
            elif self.take("["):
                node = self.node(first, Form.SUBSCRIPT, None, node, self.items(self.at - 1, "[", tuple))
            elif re.fullmatch(r"(\.[^\W\d]\w*)+", path := self.next):
                self.at += 1
                node = with_attributes(node, path[1:].split("."))
            else:
                return node

    def atom(self) -> Node:
        first, token = self.at, self.next
        kind = self.tokens[first].lastgroup if token else None
        if bracket := self.take("(", "[", "{"):
            inner = self.items(first, bracket, {"(": tuple, "[": list, "{": dict}[bracket])
            is_collection = inner.form is Form.COLLECTION and inner.text == self.node(first, Form.BRACKETS).text
            return inner if is_collection else self.node(first, Form.BRACKETS, bracket, inner)
        if kind not in ("name", "number", "quoted"):
            raise self.refusal()
        if kind == "name" or token[0] == "`":
            self.at += 1
            return self.node(first, Form.NAME if kind == "name" else Form.QUOTED_NAME, token.strip("`"))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                digits = token.removesuffix("L")
                value = (
                    ast.literal_eval(token) if kind == "quoted" else int(digits) if digits.isdigit() else float(digits)
                )
        except (SyntaxError, ValueError):
            raise self.refusal() from None
        self.at += 1
        return self.node(first, Form.CONSTANT, value)

    def arguments(self) -> tuple[tuple[str | None, ...], list[Node]]:
        self.enter("(")
        keywords: list[str | None] = []
        arguments = []
        while not self.take(")"):
            is_keyword = [token[0] for token in self.tokens[self.at + 1 : self.at + 2]] == ["="]
            keywords.append(self.next.strip("`'\"") if is_keyword else None)
            self.at += 2 if is_keyword else 0
            arguments.append(self.expression())
            if self.next != ")":
                self.expect(",")
        self.open.pop()
        return tuple(keywords), arguments

    def items(self, first: int, bracket: str, collection: type) -> Node:
        """What is inside a bracket that has just been opened: one expression, or else a collection."""
        self.enter(bracket)
        items, several = list[Node](), collection is list
        while not self.take(_CLOSING[bracket]):
            items.append(self.slice() if bracket == "[" and collection is tuple else self.expression())
            if collection is dict and (len(items) > 1 or self.next != "}"):
                self.expect(":")
                items.append(self.expression())
            if self.next != _CLOSING[bracket]:
                self.expect(",")
                several = True
        self.open.pop()
        return items[0] if len(items) == 1 and not several else self.node(first, Form.COLLECTION, collection, *items)

    def slice(self) -> Node:
        first, ends = self.at, list[Node]()
        while not ends or self.take(":"):
            is_absent = self.next in (":", ",") or (bool(ends) and self.next == "]")
            ends.append(Node(Form.CONSTANT) if is_absent else self.expression())
        return ends[0] if len(ends) == 1 else self.node(first, Form.COLLECTION, slice, *ends[:3])


def with_attributes(owner: Node, names: list[str]) -> Node:
    for name in names:
        owner = Node(Form.ATTRIBUTE, name, (owner,), f"{owner.text}.{name}")
    return owner
