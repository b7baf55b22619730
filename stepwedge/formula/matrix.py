"""A model matrix that can be built for any rows, a piece at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray, IntArray
from stepwedge.errors import StepwedgeError
from stepwedge.formula.dates import is_time, time_date
from stepwedge.formula.encodings import Encoding
from stepwedge.formula.factors import Categorical, Encoded, Factor, Indicator, Values, learn_factor
from stepwedge.formula.language.categories import MAX_COLUMNS
from stepwedge.formula.language.formulaic_internals import reduced_factors
from stepwedge.formula.syntax import Term
from stepwedge.trial.trial import Rows, Trial

PIECE = 1 << 18  # numbers in one piece of a matrix: few enough to stay in the processor's cache


@dataclass(frozen=True)
class CodedTerm:
    """Adjacent columns that are a product of factors, each coded in full or reduced by one level."""

    factors: tuple[tuple[Factor, bool], ...]

    @cached_property
    def variables(self) -> frozenset[str]:
        return frozenset(name for factor, _ in self.factors for name in factor.expression.variables)

    @property
    def is_baseline(self) -> bool:
        """Whether it is the intercept or the strata, which a Cox model's baseline hazards stand for."""
        return len(self.factors) <= 1 and all(factor.expression.is_strata for factor, _ in self.factors)

    @cached_property
    def names(self) -> list[str]:
        parts = [factor.names(reduced) for factor, reduced in reversed(self.factors)]
        if math.prod(map(len, parts)) > MAX_COLUMNS:
            raise _too_many(math.prod(map(len, parts)))
        return [":".join(reversed(names)) or "Intercept" for names in product(*parts)]


def _too_many(count: int) -> StepwedgeError:
    return StepwedgeError(f"The formula makes {count:,} model columns or more, and the limit is {MAX_COLUMNS:,}.")


@dataclass(frozen=True)
class Built:
    """A matrix whose factors have been evaluated on some rows, but not yet multiplied out."""

    terms: list[list[Values]]
    kept: BoolArray
    n_rows: int

    def piece(self, which: slice | IntArray = slice(None)) -> FloatArray:
        count = len(range(self.n_rows)[which]) if isinstance(which, slice) else len(which)
        columns = [np.empty((0, count))]
        for term in self.terms:
            factors = [values.at(which) for values in term] or [np.ones((1, count))]
            columns.append(reduce(lambda left, right: (right[:, None] * left).reshape(-1, count), factors))
        stacked = np.concatenate(columns)
        return (stacked if self.kept.all() else stacked[self.kept]).T

    def pieces(self) -> Iterator[tuple[slice, FloatArray]]:
        step = max(PIECE // max(len(self.kept), 1), 1024)
        for start in range(0, self.n_rows, step):
            yield slice(start, start + step), self.piece(slice(start, start + step))

    def times(self, coefficients: FloatArray) -> FloatArray:
        return np.concatenate([piece @ coefficients for _, piece in self.pieces()])

    def total(self, weights: FloatArray) -> FloatArray:
        """The weighted sum of the rows."""
        return np.sum([weights[which] @ piece for which, piece in self.pieces()], axis=0)


@dataclass(frozen=True)
class Matrix:
    """The columns of some terms. Those not `kept` were aliased."""

    trial: Trial
    terms: tuple[CodedTerm, ...]
    kept: BoolArray

    @classmethod
    def of(cls, terms: tuple[Term, ...], trial: Trial, *, random: bool = False) -> "Matrix":
        expressions = list(dict.fromkeys(expression for term in terms for expression in term))
        factors = [learn_factor(expression, trial, random=random) for expression in expressions]
        numbered = tuple(tuple(expressions.index(expression) for expression in term) for term in terms)
        coded = _coded_terms(numbered, factors, [f.spans_intercept and not isinstance(f, Indicator) for f in factors])
        if any(isinstance(factor, Indicator) for factor in factors):
            # An indicator keeps its one column of 0/1, unless that is a smaller model than R's: arm:sex, with no sex.
            as_in_r = _coded_terms(numbered, factors, [factor.spans_intercept for factor in factors])
            coded = as_in_r if _width(as_in_r) > _width(coded) else coded
        if (count := _width(coded)) > MAX_COLUMNS:
            raise _too_many(count)
        return cls(trial, coded, np.ones(count, bool))

    @cached_property
    def names(self) -> list[str]:
        return [name for name, kept in zip((n for term in self.terms for n in term.names), self.kept) if kept]

    @property
    def factors(self) -> list[Factor]:
        return [factor for term in self.terms for factor, _ in term.factors]

    def encodings(self, name: str) -> list[Encoding]:
        found = [factor.encoding for factor in self.factors if isinstance(factor, Encoded)]
        return list(dict.fromkeys(encoding for encoding in found if encoding.column == name))

    def where(self, test: Callable[[CodedTerm], object]) -> BoolArray:
        """Which columns belong to terms that pass the test."""
        passes = np.array([bool(test(term)) for term in self.terms], bool)
        return np.repeat(passes, [len(term.names) for term in self.terms])[self.kept]

    def using(self, *variables: str) -> BoolArray:
        """Which columns depend on any of these variables."""
        return self.where(lambda term: term.variables.intersection(variables))

    def is_time(self, term: CodedTerm) -> bool:
        """Whether a term changes with calendar time: through the period, or through a date."""
        return is_time((factor.expression for factor, _ in term.factors), self.trial)

    @cached_property
    def time_dates(self) -> list[str]:
        """The columns of dates, other than the period, through which it follows calendar time."""
        found = dict.fromkeys(time_date(factor.expression, self.trial) for factor in self.factors)
        return [name for name in found if name and name != self.trial.roles.period]

    def part(self, test: Callable[[CodedTerm], object]) -> "Matrix":
        """The columns of the terms that pass the test."""
        passes = replace(self, kept=np.ones_like(self.kept)).where(test)
        return Matrix(self.trial, tuple(filter(test, self.terms)), self.kept[passes])

    def only(self, variable: str) -> "Matrix":
        """The columns that depend on a variable."""
        return self.part(lambda term: variable in term.variables)

    def without(self, dropped: BoolArray) -> "Matrix":
        kept = self.kept.copy()
        kept[self.kept] = ~dropped
        return replace(self, kept=kept)

    def knows(self, rows: Rows) -> BoolArray:
        """Which rows have only levels and exposure times that the matrix has columns for."""
        known = [f.codes(rows) >= 0 for f in self.factors if isinstance(f, Categorical)]
        for name, exposure in rows.exposure.items():
            known += [(exposure == 0) | encoding.covers(exposure, rows.period) for encoding in self.encodings(name)]
        return np.logical_and.reduce([np.ones(len(rows), bool), *known])

    def build(self, rows: Rows) -> Built:
        coded = [[factor.values(rows, reduced) for factor, reduced in b.factors] for b in self.terms]
        return Built(coded, self.kept, len(rows))


def _width(coded: tuple[CodedTerm, ...]) -> int:
    return sum(len(term.names) for term in coded)


def _coded_terms(terms: tuple[tuple[int, ...], ...], factors: list[Factor], spans: list[bool]) -> tuple[CodedTerm, ...]:
    """`spans` says which factors are to be taken as spanning the intercept. An indicator that is not is reduced."""
    always = [factor.spans_intercept and not taken for factor, taken in zip(factors, spans)]
    coding = reduced_factors(terms, tuple(spans))
    return tuple(
        CodedTerm(tuple((factors[index], reduced or always[index]) for index, reduced in each)) for each in coding
    )
