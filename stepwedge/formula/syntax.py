"""Split a formula into its response, fixed terms, offsets and random terms."""

import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import formulaic

from stepwedge.errors import StepwedgeError
from stepwedge.formula.expressions import MAX_COLUMNS, QUOTED, Expression, compile_expression, quoted
from stepwedge.trial.table import find_column, match_column

MAX_CHARACTERS, MAX_NESTING = 10_000, 50

Term = tuple[Expression, ...]  # a product of factors; the intercept has none


@dataclass(frozen=True)
class Bar:
    """A random term as it is written, such as (1 + treatment|cluster)."""

    text: str
    terms: tuple[Term, ...]
    groups: tuple[str, ...]
    kind: str  # "|", "||" or "ar1"


@dataclass(frozen=True)
class Formula:
    """A parsed formula. With cbind(), the response has two parts."""

    response: tuple[Expression, ...]
    terms: tuple[Term, ...]
    offsets: tuple[Expression, ...]
    bars: tuple[Bar, ...]
    spellings: tuple[tuple[str, str], ...]  # each column, and the name by which the formula found it

    @property
    def outcomes(self) -> list[str]:
        return [name for part in self.response for name in part.variables]

    @property
    def covariates(self) -> list[str]:
        terms = [*self.terms, self.offsets, *(term for bar in self.bars for term in bar.terms)]
        return [name for term in terms for factor in term for name in factor.variables]

    @property
    def groups(self) -> list[str]:
        return [name for bar in self.bars for name in bar.groups]


def check_limits(text: str) -> None:
    if not isinstance(text, str):
        raise StepwedgeError(
            f"The formula must be text, such as 'y ~ treatment + C(period)', not {type(text).__name__}. "
            "It comes before the data."
        )
    if len(text) > MAX_CHARACTERS:
        raise StepwedgeError(f"The formula has {len(text):,} characters, and the limit is {MAX_CHARACTERS:,}.")


@lru_cache(maxsize=128)
def parse(text: str, columns: tuple[str, ...]) -> Formula:
    """Parse a formula whose names are among `columns`."""
    check_limits(text)
    sides = _split(_as_python(text, columns), "~")
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise StepwedgeError(f"The formula {text!r} needs one ~ between the outcome and the terms: 'y ~ treatment'.")
    response = _response(sides[0].strip(), columns)
    fixed, offsets, bars = [], [], []
    for sign, summand in _summands(sides[1]):
        call, inside = _call(summand)
        is_bar = _is_bar(summand)
        if (is_bar or call == "offset") and sign == "-":
            raise StepwedgeError(f"{summand} cannot be subtracted. Add it with +, or leave it out.")
        if is_bar:
            bars += _bars(summand, call == "ar1", inside, columns)
        elif call == "offset":
            offsets.append(compile_expression(inside, columns))
        elif summand == ".":
            used = {name for part in response for name in part.variables}
            fixed.append(f"{sign} ({' + '.join(quoted(name) for name in columns if name not in used)})")
        else:
            fixed.append(f"{sign} {summand}")
    terms = _terms(" ".join(fixed).removeprefix("+ ") or "1", columns)
    factors = [*response, *(factor for term in terms for factor in term)]
    spellings = tuple(pair for factor in factors for pair in zip(factor.variables, factor.spellings))
    formula = Formula(response, terms, tuple(offsets), tuple(bars), spellings)
    if len(response) == 1 and response[0].column in [f.column for term in terms for f in term if f.column]:
        raise StepwedgeError(f"{response[0].name!r} is on both sides of the formula. Take it off the right.")
    return formula


def _is_bar(summand: str) -> bool:
    call, inside = _call(summand)
    return call in ("", "ar1") and len(_split(inside, "|")) > 1


def without_bars(text: str) -> str:
    """A formula that has been parsed, less its random terms."""
    left, right = _split(text, "~")
    fixed = " ".join(f"{sign} {summand}" for sign, summand in _summands(right) if not _is_bar(summand))
    return f"{left}~ {fixed.removeprefix('+ ') or 1}"


def _as_python(text: str, columns: tuple[str, ...]) -> str:
    """R's spellings in formulaic's: y.post in backticks, as.factor as factor, and ^ as **."""

    def respell(match: re.Match[str]) -> str:
        word = match.group()
        if word[0] in "`'\"":
            return word
        if "." in word and match_column(word, columns):
            return quoted(word)
        return " " if word.isspace() else {"^": "**", "as.factor": "factor"}.get(word, word)

    return re.sub(rf"{QUOTED}|[^\W\d][\w.]*|\^|\s", respell, text)


def _top_level(text: str) -> Iterator[int]:
    """The positions that are outside all brackets and quotes."""
    depth = 0
    for match in re.finditer(rf"{QUOTED}|\d\.?[eE][+-]\d+|.", text, re.DOTALL):
        token = match.group()
        depth += (token in "([{") - (token in ")]}")
        if depth > MAX_NESTING:
            raise StepwedgeError(f"The formula has more than {MAX_NESTING} levels of nesting, which is the limit.")
        if depth < 0 or token in "`'\"":
            raise StepwedgeError(f"The formula has an unmatched {token} in {text[:200]!r}.")
        if depth == 0 and len(token) == 1:
            yield match.start()
    if depth:
        raise StepwedgeError(f"The formula has a bracket that is never closed in {text[:200]!r}.")


def _split(text: str, separators: str) -> list[str]:
    cuts = [-1, *(at for at in _top_level(text) if text[at] in separators), len(text)]
    return [text[start + 1 : end] for start, end in pairwise(cuts)]


def _summands(text: str) -> list[tuple[str, str]]:
    signs = ["+", *(text[at] for at in _top_level(text) if text[at] in "+-")]
    parts = [part.strip() for part in _split(text, "+-")]
    if not parts[-1]:
        raise StepwedgeError(f"The formula ends in {signs[-1]}. Add the missing term.")
    summands, negative = [], False
    for sign, part in zip(signs, parts):
        negative ^= sign == "-"
        if part:
            summands.append(("-" if negative else "+", part))
            negative = False
    return summands


def _call(text: str) -> tuple[str | None, str]:
    """('f', 'x') for 'f(x)' and ('', 'x') for '(x)'; (None, '') for anything else."""
    match = re.fullmatch(r"(\w*)\s*\((.*)\)", text, re.DOTALL)
    if match and not any(match.start(2) <= at < match.end(2) for at in _top_level(text)):
        return match[1], match[2]
    return None, ""


def _response(text: str, columns: tuple[str, ...]) -> tuple[Expression, ...]:
    """The left side is arithmetic, as in R; formulaic would read k/n and k - n as formula operators."""
    call, inside = _call(text)
    parts = _split(inside, ",") if call == "cbind" else [text[1:-1] if re.fullmatch(r"\{.*\}", text) else text]
    if call == "cbind" and len(parts) != 2:
        raise StepwedgeError(f"{text} needs two counts: cbind(events, n - events).")
    response = tuple(compile_expression(part.strip(), columns) for part in parts)
    if not any(part.variables for part in response):
        raise StepwedgeError(f"The outcome {text!r} uses no column of the data.")
    return response


def _bars(text: str, decays: bool, inside: str, columns: tuple[str, ...]) -> list[Bar]:
    left, *middle, right = _split(inside, "|")
    if middle not in ([], [""]) or not left.strip() or (decays and middle):
        raise StepwedgeError(f"Cannot read the random term {text}. Write it as (1|cluster) or ar1(period|cluster).")
    terms = _terms(left, columns)
    kind = "ar1" if decays else "||" if middle else "|"
    bars: list[Bar] = []
    groups: tuple[str, ...] = ()
    for level in _split(right, "/"):
        names = [name.strip() for name in _split(level, ":")]
        if not all(re.fullmatch(r"[\w.]+|`.+`", name) for name in names):
            raise StepwedgeError(f"The grouping in {text} must be column names joined by : or /.")
        groups += tuple(find_column(name.strip("`"), columns) for name in names)
        bars.append(Bar(text, terms, groups, kind))
    return bars


def _terms(text: str, columns: tuple[str, ...]) -> tuple[Term, ...]:
    if len(_split(text, "|")) > 1:
        raise StepwedgeError(f"Put each random term in brackets of its own, as in + (1|cluster): {text.strip()!r}.")
    if _most_terms(text) > MAX_COLUMNS:
        raise StepwedgeError(f"The formula expands to more than {MAX_COLUMNS:,} model columns, which is the limit.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parsed = formulaic.Formula(text)
        factors = [[(f.expr, f.eval_method.value) for f in term.factors] for term in parsed]
    except Exception as error:  # formulaic lets many kinds through
        reason = str(error).partition("\n")[0]
        raise StepwedgeError(f"Cannot read the terms {text.strip()[:200]!r}: {reason}") from None
    return tuple(
        tuple(
            compile_expression(quoted(code) if method == "lookup" else code, columns, name=code)
            for code, method in term
            if (code, method) != ("1", "literal")
        )
        for term in factors
    )


def _most_terms(text: str) -> int:
    """A bound on the terms that the text expands to, so that a huge product is refused before it is expanded."""
    total = 0
    for _, summand in _summands(text):
        crossed = 1
        for operand in _split(re.sub(r"\*\*", "^", summand), "*"):
            crossed *= 1 + math.prod(_most_in_power(part) for part in _split(operand, ":/"))
        total += crossed - 1
    return total


def _most_in_power(text: str) -> int:
    base, *powers = (part.strip() for part in _split(text, "^"))
    call, inside = _call(base)
    count = _most_terms(inside) if call == "" and inside.strip() else 1
    if powers and count == 1:
        raise StepwedgeError(
            f"In a formula, {base}^{powers[0]} means {base}. For a power, write I({base}**{powers[0]})."
        )
    # formulaic forms every ordered product before it merges them, so the products bound the work.
    order = math.prod(int(power[:3]) if power.isdecimal() else 1 for power in (p.strip("() ") for p in powers))
    return min(max(count ** min(order, 99) // 20, sum(math.comb(count, k + 1) for k in range(min(order, 99)))), 10**9)
