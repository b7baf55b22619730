"""One factor of a formula: its tree with every name resolved, the columns that it uses, and what it is called."""

import ast
import difflib
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace

from stepwedge.errors import StepwedgeError, suggestion
from stepwedge.formula.encodings import ENCODINGS, Encoding
from stepwedge.formula.language.functions import CONSTANTS, FUNCTIONS, LEARNING, PACKAGES
from stepwedge.formula.language.grammar import QUOTED, Form, Node, read_expression, with_attributes
from stepwedge.formula.language.operators import OPERATORS
from stepwedge.formula.language.python import OBJECTS
from stepwedge.trial.table import find_column, in_formula, match_column

_ALONE = "It stands alone, added to the other terms."
_INSTEAD = {
    **dict.fromkeys(("offset", "ar1"), _ALONE),
    **dict.fromkeys(("if_else", "case_when"), "Use ifelse()."),
    **dict.fromkeys(("rcs", "s", "pspline"), "Use ns() or bs()."),
    **dict.fromkeys(("paste", "paste0"), "Use interaction()."),
    "cbind": "It is the whole of the outcome, as in cbind(events, n - events) ~ ...",
    "Surv": "It is the whole of the outcome, as in Surv(time, event) ~ ...",
    "cluster": "For errors that allow for clustering, pass method='gee', and name the column in cluster=.",
    "frailty": "Write (1|cluster) for a log-normal frailty.",
    "logit": "Use qlogis().",
    "ln": "Use log().",
}
_MISSPELT = 0.75  # names less alike than this, as rowSums and Sum are, are other functions
_PROPERTIES = ("str", "values", "size", "iloc")  # of a pandas column


@dataclass(frozen=True)
class Expression:
    name: str
    tree: Node = field(compare=False)
    variables: tuple[str, ...]  # columns, as the data names them
    spellings: tuple[str, ...]  # the same, as the formula does

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        return cls(name, Node(Form.COLUMN, name, text=in_formula(name)), (name,), (name,))

    @classmethod
    def of_categories(cls, name: str) -> "Expression":
        return replace(compile_expression(read_expression(f"C({quoted(name)})"), (name,)), name=name)

    @classmethod
    def of_encoding(cls, encoding: Encoding) -> "Expression":
        text = f"time_on_treatment({in_formula(encoding.column)})"
        return cls(text, Node(Form.CONSTANT, encoding, text=text), (encoding.column,), (encoding.column,))

    @property
    def column(self) -> str | None:
        """The column, where the expression is nothing else."""
        return self.tree.value if self.tree.form is Form.COLUMN else None

    @property
    def categorical_column(self) -> str | None:
        """The column, where the expression is C(column) or factor(column)."""
        tree = self.tree
        is_plain = tree.function in ("C", "factor", "as.factor") and tree.value == (None,)
        return tree.parts[1].value if is_plain and tree.parts[1].form in (Form.COLUMN, Form.CATEGORIES) else None

    @property
    def is_strata(self) -> bool:
        return self.tree.function == "strata"

    @property
    def is_calculation(self) -> bool:
        return not (self.column or self.categorical_column or self.tree.function in ENCODINGS)

    @property
    def learns(self) -> bool:
        """Whether it has one of R's functions that look at a whole column, such as median() or cut()."""
        return any(node.function in LEARNING for node in self.tree.walk())


def quoted(name: str) -> str:
    return f"`{name}`"


def compile_expression(node: Node, columns: tuple[str, ...]) -> Expression:
    """Find what each name in a tree stands for."""
    names = _Names(columns, {})
    # On its own, a name is a column even if it is also a constant's or a function's.
    is_bare = node.form is Form.NAME and match_column(node.value, columns) is not None
    tree = names.column(node, node.value) if is_bare else names.resolved(node)
    name = node.value if node.form in (Form.NAME, Form.QUOTED_NAME) and tree.form is Form.COLUMN else node.text
    return Expression(name, tree, tuple(names.found), tuple(names.found.values()))


def named_as_term(expression: Expression, node: Node, columns: tuple[str, ...]) -> Expression:
    """Named as formulaic would name it, where it is also Python: I(age^2) and I(age**2) are both I(age ** 2)."""
    if node.form in (Form.NAME, Form.QUOTED_NAME):
        return expression
    hidden: dict[str, str] = {}

    def as_python(match: re.Match[str]) -> str:
        word = match[0]
        if word[0] == "`" or ("." in word and word[0] not in "'\"" and match_column(word, columns)):
            return hidden.setdefault(quoted(word.strip("`")), f"_hidden_{len(hidden)}_")
        return {"^": "**", "as.factor": "factor"}.get(word, word)

    text = node.parts[0].text if node.form is Form.BRACKETS and node.value == "{" else node.text
    code = re.sub(rf"{QUOTED}|[^\W\d][\w.]*|\^", as_python, text)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tidy = ast.unparse(ast.parse(code, mode="eval"))
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return replace(expression, name=text)
    # Python drops the brackets that it does not need, and R may need them.
    if re.search(r"%\S*%", text) or (re.search("[&|]", text) and tidy.count("(") < code.count("(")):
        return replace(expression, name=text)
    for name, alias in hidden.items():
        tidy = tidy.replace(alias, name)
    return replace(expression, name=tidy)


@dataclass(frozen=True)
class _Names:
    columns: tuple[str, ...]
    found: dict[str, str]

    def column(self, node: Node, name: str) -> Node:
        column = find_column(name, self.columns)
        self.found.setdefault(column, name)
        return Node(Form.COLUMN, column, text=node.text)

    def resolved(self, node: Node) -> Node:
        if node.form is Form.QUOTED_NAME:
            return self.column(node, node.value)
        if node.form is Form.NAME:
            return self.name(node)
        if node.function:
            return self.call(node)
        if node.form is Form.CHAIN and (unknown := [each for each in node.value if each not in OPERATORS]):
            hint = f"Write {unknown[0][0]}, which works row by row." if unknown[0] in ("&&", "||") else ""
            raise StepwedgeError(
                f"A formula has no operator {unknown[0]} here, as in {node.text[:200]}. {hint}".strip()
            )
        if node.form is Form.CALL and node.parts[0].form is not Form.ATTRIBUTE:
            raise StepwedgeError(
                f"Cannot read {node.text[:200]!r} in the formula. Is an operator missing before a bracket?"
            )
        return replace(node, parts=tuple(map(self.resolved, node.parts)))

    def name(self, node: Node) -> Node:
        """A dot is part of a name, as in R, except in np.pi, contr.sum or site.str."""
        name = node.value
        if name in self.columns:
            return self.column(node, name)
        if name in CONSTANTS:
            return Node(Form.CONSTANT, CONSTANTS[name], text=name)
        first, *rest = name.split(".")
        if first in OBJECTS and (not rest or first in ("np", "contr")):
            return with_attributes(Node(Form.OBJECT, first, text=first), rest)
        head, _, last = name.rpartition(".")
        if last in _PROPERTIES and not match_column(name, self.columns):
            return with_attributes(self.name(Node(Form.NAME, head, text=head)), [last])
        return self.column(node, name)

    def call(self, node: Node) -> Node:
        package, _, name = str(node.function).rpartition("::")
        function, first = Node(Form.NAME, name, text=name), node.arguments[0] if node.arguments else None
        if name == "Q" and first and first.form is Form.CONSTANT:
            return self.column(node, str(first.value))
        if name not in FUNCTIONS or (package and package not in PACKAGES):
            function = self.python_function(str(node.function))
        arguments = [self.resolved(argument) for argument in node.arguments]
        if name == "C" and arguments and arguments[0].form is Form.COLUMN:
            arguments[0] = replace(arguments[0], form=Form.CATEGORIES)
        return replace(node, parts=(function, *arguments))

    def python_function(self, name: str) -> Node:
        """Such as center, np.log or age.clip."""
        if name in OBJECTS:
            return Node(Form.OBJECT, name, text=name)
        head, _, method = name.rpartition(".")
        with suppress(StepwedgeError):
            if head and "::" not in name:
                return with_attributes(self.name(Node(Form.NAME, head, text=head)), [method])
        alike = difflib.get_close_matches(name, [*FUNCTIONS, *OBJECTS], cutoff=_MISSPELT)
        hint = _INSTEAD.get(name) or suggestion(name, alike) or "Make that column in the data."
        raise StepwedgeError(f"A formula has no function {name}() here. {hint.strip()}")
