"""A formula's tree becomes its response, fixed terms, offsets and random terms (Wilkinson and Rogers 1973)."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache, reduce

from stepwedge.errors import StepwedgeError
from stepwedge.families.ordinal import COUNTS_BY_CATEGORY
from stepwedge.formula.expressions import Expression, compile_expression, named_as_term
from stepwedge.formula.language.categories import MAX_COLUMNS
from stepwedge.formula.language.functions import FUNCTIONS
from stepwedge.formula.language.grammar import Form, Node, read_sides
from stepwedge.formula.language.python import OBJECTS
from stepwedge.formula.survival import SURV, joint_strata, surv_parts

Term = tuple[Expression, ...]  # a product of factors; the intercept has none


@dataclass(frozen=True)
class Bar:
    """A random term as it is written, such as (1 + treatment|cluster)."""

    text: str
    terms: tuple[Term, ...]
    groups: tuple[str, ...]
    kind: str  # "|", "||", or a function such as "ar1"


@dataclass(frozen=True)
class Formula:
    """A parsed formula. With cbind(), the response has two parts; with Surv(), the event, the exit and any entry."""

    response: tuple[Expression, ...]
    terms: tuple[Term, ...]
    offsets: tuple[Expression, ...]
    bars: tuple[Bar, ...]
    written_with: str | None = None  # the function that joins the response's parts
    strata: Expression | None = None  # all its strata() as one factor, which is also among the terms

    @property
    def has_totals(self) -> bool:
        return self.written_with == "cbind"

    @property
    def is_survival(self) -> bool:
        return self.written_with == "Surv"

    def with_terms(self, *terms: Term) -> "Formula":
        return replace(self, terms=(*self.terms, *terms))

    @property
    def predictors(self) -> list[Expression]:
        """Every factor on the right side."""
        terms = [*self.terms, self.offsets, *(term for bar in self.bars for term in bar.terms)]
        return list(dict.fromkeys(factor for term in terms for factor in term))

    @property
    def outcomes(self) -> list[str]:
        return [name for part in self.response for name in part.variables]

    @property
    def covariates(self) -> list[str]:
        return [name for factor in self.predictors for name in factor.variables]

    @property
    def groups(self) -> list[str]:
        return [name for bar in self.bars for name in bar.groups]

    @property
    def only_in_calculations(self) -> set[str]:
        """The columns whose missing values need not drop a row, as in ifelse(died == 1, 0, score)."""
        factors = [*self.response, *self.predictors]
        plain = {name for factor in factors if not factor.is_calculation for name in factor.variables}
        return {*self.outcomes, *self.covariates} - plain - set(self.groups)

    @property
    def spellings(self) -> list[tuple[str, str]]:
        """Each column of the response and the fixed terms, and the name by which the formula found it."""
        factors = [*self.response, *(factor for term in self.terms for factor in term)]
        return [pair for factor in factors for pair in zip(factor.variables, factor.spellings)]


@lru_cache(maxsize=128)
def parse(text: str, columns: tuple[str, ...]) -> Formula:
    """Parse a formula whose names are among `columns`."""
    left, right = read_sides(text)
    response = _response(left, columns)
    outcomes = {name for part in response for name in part.variables}
    expansion = _Expansion(columns, [name for name in columns if name not in outcomes])
    terms, written_with = expansion.terms(right), left.function if len(response) > 1 else None
    if len(response) == 1 and response[0].column in [f.column for term in terms for f in term if f.column]:
        raise StepwedgeError(f"{response[0].name!r} is on both sides of the formula. Take it off the right.")
    formula = Formula(response, terms, tuple(dict.fromkeys(expansion.offsets)), tuple(expansion.bars), written_with)
    strata = joint_strata(formula.predictors, is_survival=left.function in SURV)
    return _with_baseline(formula, strata) if left.function in SURV else formula


def _with_baseline(formula: Formula, strata: Expression | None) -> Formula:
    """As in R, a Cox model's factors are coded as if it had an intercept, even after 0 +."""
    others = [term for term in formula.terms if len(term) > 1 or (term and not term[0].is_strata)]
    terms = ((), *([(strata,)] if strata else []), *others)
    return replace(formula, terms=terms, written_with="Surv", strata=strata)


def _is_grouped(node: Node) -> bool:
    """Round brackets group terms, where formulaic's braces hold a calculation."""
    return node.form is Form.BRACKETS and node.value == "("


def _is_bar(node: Node) -> bool:
    """Inside a function that calculates, such as I(), a bar is a logical or."""
    name = node.function or ""
    is_own_function = name.isidentifier() and name not in (*FUNCTIONS, *OBJECTS, "offset")
    return (_is_grouped(node) or is_own_function) and node.parts[-1].joins("|", "||")


def without_bars(text: str) -> str:
    """A formula that has been parsed, less its random terms."""
    left, right = read_sides(text)
    fixed = " ".join(f"{sign} {node.text}" for sign, node in _summands(right) if not _is_bar(node))
    return f"{left.text} ~ {fixed.removeprefix('+ ') or 1}"


def _summands(node: Node, sign: str = "+") -> list[tuple[str, Node]]:
    """What is added and what is taken away, in order."""
    if node.form is Form.PREFIX and node.value in "+-":
        return _summands(node.parts[0], "+" if sign == node.value else "-")
    if _is_grouped(node) and sign == "+" and any(map(_is_bar, node.parts[0].walk())):
        return _summands(node.parts[0])
    if node.joins("+", "-"):
        return [each for own, part in zip(("+", *node.value), node.parts) for each in _summands(part, own)]
    return [(sign, node)]


def _response(node: Node, columns: tuple[str, ...]) -> tuple[Expression, ...]:
    """The left side is arithmetic, as in R."""
    parts = node.arguments if node.function == "cbind" else node.parts if node.form is Form.BRACKETS else (node,)
    parts = surv_parts(node) if node.function in SURV else parts
    if node.function == "cbind" and len(parts) != 2:
        raise StepwedgeError(f"{node.text} needs two counts: cbind(events, n - events). {COUNTS_BY_CATEGORY}")
    response = tuple(compile_expression(part, columns) for part in parts)
    if not any(part.variables for part in response):
        raise StepwedgeError(f"The outcome {node.text!r} uses no column of the data.")
    return response


def _distinct(terms: Iterable[Term]) -> list[Term]:
    """a:b and b:a are one term. A huge product is refused before it is all formed."""
    found: dict[frozenset[Expression], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
        if len(found) > MAX_COLUMNS:
            raise StepwedgeError(f"The formula expands to more than {MAX_COLUMNS:,} model columns, which is the limit.")
    return list(found.values())


def _products(left: list[Term], right: list[Term]) -> list[Term]:
    return _distinct(one + other for one in left for other in right)


def _joined(operator: str, left: list[Term], right: list[Term]) -> list[Term]:
    if operator == ":":
        return _products(left, right)
    if operator == "*":
        return _distinct([*left, *right, *_products(left, right)])
    if operator == "/":
        return _distinct([*left, *_products([sum(left, ())], right)])
    return _products([sum(right, ())], left)  # a %in% b


@dataclass
class _Expansion:
    """Expands the formula's operators, and sets offsets and random terms aside as it meets them."""

    columns: tuple[str, ...]
    others: list[str]  # the columns that a dot stands for
    offsets: list[Expression] = field(default_factory=list)
    bars: list[Bar] = field(default_factory=list)
    intercept: bool = True

    def terms(self, node: Node) -> tuple[Term, ...]:
        """Main effects first, then two-way interactions, and so on."""
        found = [term for term in self.sum(node, is_outermost=True) if term]
        return tuple(sorted([(), *found] if self.intercept else found, key=len))

    def sum(self, node: Node, *, is_outermost: bool = False) -> list[Term]:
        terms: list[Term] = []
        for sign, part in _summands(node):
            if part.form is Form.CONSTANT and part.value in (0, 1):
                self.intercept = (sign == "+") == (part.value == 1)
            elif _is_bar(part) or part.function == "offset":
                self.set_aside(part, is_added=is_outermost and sign == "+")
            elif sign == "+":
                is_nested_sum = is_outermost and _is_grouped(part) and part.parts[0].joins("+", "-")
                added = self.sum(part.parts[0], is_outermost=True) if is_nested_sum else self.product(part)
                terms = _distinct([*terms, *added])
            else:
                removed = set(map(frozenset, self.removed(part)))
                terms = [term for term in terms if frozenset(term) not in removed]
        return terms

    def removed(self, node: Node) -> list[Term]:
        """What a bracket takes away. Taking away an intercept that it names takes away the formula's."""
        inner = _Expansion(self.columns, self.others)
        terms = inner.product(node)
        if any(each.form is Form.CONSTANT and each.value in (0, 1) for _, each in _summands(_unwrapped(node))):
            self.intercept = not inner.intercept
        return terms

    def set_aside(self, node: Node, *, is_added: bool) -> None:
        if not is_added:
            raise StepwedgeError(f"{node.text} cannot be subtracted or crossed. Add it with +, or leave it out.")
        if _is_bar(node):
            self.bars += _bars(node, self.columns)
        elif len(node.arguments) == 1:
            self.offsets.append(compile_expression(node.arguments[0], self.columns))
        else:
            raise StepwedgeError(f"{node.text} takes one value for each row, as in offset(log(days)).")

    def product(self, node: Node) -> list[Term]:
        if node.joins("|", "||"):
            raise StepwedgeError(f"Put each random term in brackets of its own, as in + (1|cluster): {node.text!r}.")
        if _is_bar(node) or node.function == "offset":
            self.set_aside(node, is_added=False)
        if _is_grouped(node):
            inner = node.parts[0]
            return self.sum(inner) if not _is_test(inner) else [(self.factor(inner),)]
        if node.joins("^"):
            return self.power(node)
        if node.joins(":", "*", "/", "%in%"):
            terms = self.product(node.parts[0])
            for operator, part in zip(node.value, node.parts[1:]):
                terms = _joined(operator, terms, self.product(part))
            return terms
        if node.form is Form.NAME and node.value == ".":
            return [(Expression.of_column(name),) for name in self.others]
        if _is_test(node) or node.form is Form.PREFIX or (node.form is Form.CHAIN and len(set(node.value)) > 1):
            raise StepwedgeError(
                f"Cannot read {node.text[:200]!r} as terms. Put a calculation inside I(): I(age > 50)."
            )
        if node.form is Form.CONSTANT:
            return [()] if node.value == 1 else [(self.factor(node),)]
        return [(self.factor(node),)]

    def power(self, node: Node) -> list[Term]:
        base, exponent = self.product(node.parts[0]), _unwrapped(node.parts[1])
        if len(base) == 1:
            text, power = node.parts[0].text, exponent.text
            raise StepwedgeError(f"In a formula, {text}^{power} means {text}. For a power, write I({text}**{power}).")
        if exponent.form is not Form.CONSTANT or type(exponent.value) is not int or exponent.value < 1:
            raise StepwedgeError(f"The power in {node.text[:200]} must be a whole number, as in (a + b + c)^2.")
        return reduce(_products, [base] * max(min(exponent.value, len(base)), 1))

    def factor(self, node: Node) -> Expression:
        return named_as_term(compile_expression(node, self.columns), node, self.columns)


def _unwrapped(node: Node) -> Node:
    return _unwrapped(node.parts[0]) if node.form is Form.BRACKETS else node


def _is_test(node: Node) -> bool:
    """Such as age > 50, which in brackets is a term."""
    return node.joins("<", "<=", ">", ">=", "==", "!=", "&", "&&") or (node.form is Form.PREFIX and node.value == "!")


def _bars(node: Node, columns: tuple[str, ...]) -> list[Bar]:
    inside, function = node.parts[-1], node.function
    if len(inside.parts) != 2 or (function and (inside.value != ("|",) or len(node.arguments) != 1)):
        raise StepwedgeError(
            f"Cannot read the random term {node.text}. Write it as (1|cluster) or ar1(period|cluster)."
        )
    expansion = _Expansion(columns, [])
    terms = expansion.terms(inside.parts[0])
    if expansion.bars or expansion.offsets:
        raise StepwedgeError(f"The random term {node.text} cannot hold an offset or another random term.")
    kind = function or inside.value[0]
    return [Bar(node.text, terms, groups, kind) for groups in _groupings(inside.parts[1], node.text, columns)]


def _groupings(node: Node, text: str, columns: tuple[str, ...]) -> list[tuple[str, ...]]:
    """a/b is a and a:b. factor() changes nothing here, and interaction(a, b) is a:b."""
    node = _unwrapped(node)
    if node.form in (Form.NAME, Form.QUOTED_NAME) and (column := compile_expression(node, columns).column):
        return [(column,)]
    if node.function in ("factor", "as.factor", "C") and len(node.arguments) == 1:
        return _groupings(node.arguments[0], text, columns)
    if node.function == "interaction":
        parts = [part for keyword, part in zip(node.value, node.arguments) if keyword is None]
    else:
        parts = list(node.parts) if node.joins(":", "/") else []
    levels = [_groupings(part, text, columns) for part in parts]
    if node.joins("/"):
        return reduce(lambda outer, inner: outer + [outer[-1] + groups for groups in inner], levels)
    if not levels or any(len(each) > 1 for each in levels):
        raise StepwedgeError(f"The grouping in {text} must be column names joined by : or /.")
    return [tuple(name for each in levels for name in each[0])]
