"""The factors of a term: numbers, categories and effect encodings, each able to give its columns for any rows."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, CustomContrasts

from stepwedge._arrays import FloatArray, IntArray, renumbered
from stepwedge.errors import StepwedgeError, listing
from stepwedge.formula.calculation import Calculation, as_numbers
from stepwedge.formula.dates import is_date
from stepwedge.formula.encodings import CalendarTime, Encoding, Seen
from stepwedge.formula.expressions import Expression, compile_expression, quoted
from stepwedge.formula.language.categories import MAX_COLUMNS, as_factor
from stepwedge.formula.language.grammar import read_expression
from stepwedge.formula.language.vectors import Basis, Coded, Kind, Vector
from stepwedge.formula.variables import condition_labels, is_labelled, is_logical, require_two_labels
from stepwedge.trial.columns import label_text
from stepwedge.trial.table import fold
from stepwedge.trial.trial import Rows, Trial


@dataclass(frozen=True)
class Values:
    """A factor on some rows. `table` has a row for each model column; `codes`, if any, index its columns."""

    table: FloatArray
    codes: IntArray | None = None

    def at(self, which: slice | IntArray) -> FloatArray:
        return self.table[:, which] if self.codes is None else self.table.take(self.codes[which], axis=1)


@dataclass(frozen=True)
class Numeric:
    expression: Expression
    calculation: Calculation = field(repr=False)
    fields: tuple[str, ...]
    spans_intercept: bool = False

    def names(self, reduced: bool) -> list[str]:
        return [self.expression.name + each for each in self.fields[reduced:]]

    def values(self, rows: Rows, reduced: bool) -> Values:
        return Values(as_numbers(self.calculation.on(rows), self.expression.name, rows)[reduced:])


@dataclass(frozen=True)
class Indicator:
    """A logical, or an intervention with labels. To R it is a factor; less its first level, it is one column of 0/1."""

    expression: Expression
    calculation: Calculation = field(repr=False)
    levels: tuple[Any, Any]
    spans_intercept: bool = True

    def names(self, reduced: bool) -> list[str]:
        name = self.expression.name
        return [name] if reduced else [f"{name}[{label_text(level)}]" for level in self.levels]

    def values(self, rows: Rows, reduced: bool) -> Values:
        ones = as_numbers(self.calculation.on(rows), self.expression.name, rows)
        return Values(ones if reduced else np.vstack([1 - ones, ones]))


@dataclass(frozen=True)
class Categorical:
    expression: Expression
    calculation: Calculation = field(repr=False)
    levels: tuple[Any, ...]
    contrasts: Any = None
    spans_intercept: bool = True

    def _coding(self, reduced: bool) -> tuple[list[str], FloatArray]:
        name, count = self.expression.name, len(self.levels)
        if self.contrasts is None:
            marker = "T." if reduced else ""
            return [f"{name}[{marker}{label_text(level)}]" for level in self.levels][reduced:], np.eye(count)[reduced:]
        try:
            contrasts = self.contrasts() if isinstance(self.contrasts, type) else self.contrasts
            contrasts = contrasts if isinstance(contrasts, Contrasts) else CustomContrasts(contrasts)
            dummies = pd.DataFrame(np.eye(count), columns=list(self.levels))
            coded = contrasts.apply(dummies, levels=list(self.levels), reduced_rank=reduced, output="pandas")
            table, form = np.array(coded, float).T, contrasts.get_factor_format(list(self.levels), reduced)
            fields = contrasts.get_coding_column_names(list(self.levels), reduced) if len(table) else ()
        except Exception:  # the contrasts are the user's own
            raise StepwedgeError(
                f"The contrasts in {name} do not fit its levels, which are: {listing(map(repr, self.levels))}. "
                "A reference must be one of those, and a matrix needs a row for each."
            ) from None
        return [form.format(name=name, field=each) for each in fields], table

    def names(self, reduced: bool) -> list[str]:
        return self._coding(reduced)[0]

    def codes(self, rows: Rows) -> IntArray:
        """Each row's level, or -1 for one that the trial's own rows do not have."""
        labels = self.calculation.on(rows).categorised().labels
        if labels.levels == self.levels:
            return labels.codes
        known = {fold(label_text(level)): code for code, level in enumerate(self.levels)}
        known |= {label_text(level): code for code, level in enumerate(self.levels)}
        texts = map(label_text, labels.levels)
        return labels.by_row(np.array([known.get(text, known.get(fold(text), -1)) for text in texts], np.int32), -1)

    def values(self, rows: Rows, reduced: bool) -> Values:
        codes = self.codes(rows)
        if codes.min(initial=0) < 0:
            raise StepwedgeError(
                f"{self.expression.name} has a missing or unknown level in row {rows.position[codes.argmin()] + 1}. "
                f"Its levels are: {listing(self.levels)}."
            )
        return Values(self._coding(reduced)[1], codes)


@dataclass(frozen=True)
class Encoded:
    expression: Expression
    encoding: Encoding
    spans_intercept: bool = False

    def names(self, reduced: bool) -> list[str]:
        return [self.encoding.column + suffix for suffix in self.encoding.suffixes()]

    def values(self, rows: Rows, reduced: bool) -> Values:
        exposure, count = rows.exposure[self.encoding.column], len(self.encoding.seen.period_texts)
        codes, pairs = renumbered(exposure * np.int64(count) + rows.period, (int(exposure.max()) + 1) * count)
        return Values(self.encoding.columns(pairs // count, pairs % count).T, codes)


Factor = Numeric | Indicator | Categorical | Encoded


def _is_text_period(expression: Expression, trial: Trial) -> bool:
    period = trial.roles.period
    is_declared = isinstance(trial.source[period].dtype, pd.CategoricalDtype)
    return expression.column == period and (is_declared or trial.calendar.is_text)


def learn_factor(expression: Expression, trial: Trial, *, random: bool = False) -> Factor:
    """Evaluate an expression on the trial's rows, and keep what is needed to apply it to others."""
    name = expression.column or expression.categorical_column
    if expression.categorical_column:
        require_two_labels(str(name), trial)
    if name in trial.roles.treatments and not (random and expression.categorical_column):
        plain = expression if expression.column else Expression.of_column(name)
        if not random and (expression.categorical_column or is_labelled(name, trial)):
            return Indicator(plain, Calculation.of(plain, trial), condition_labels(name, trial))
        return Numeric(plain, Calculation.of(plain, trial), ("",))
    if random and name and expression.column and name != trial.roles.period and is_date(expression, trial):
        in_days = compile_expression(read_expression(f"{quoted(name)} + 0"), (name,))
        return Numeric(expression, Calculation.of(in_days, trial), ("",))
    as_periods = _is_text_period(expression, trial) and not random
    calculation = Calculation.of(Expression.of_categories(trial.roles.period) if as_periods else expression, trial)
    value = calculation.value
    if isinstance(value, Encoding):
        return Encoded(expression, _learn_encoding(value, expression, trial))
    if isinstance(value, Vector) and not value.is_numeric:
        return _learn_categories(expression, calculation)
    as_numbers(value, expression.name, trial.rows)
    if isinstance(value, Basis):
        return Numeric(expression, calculation, value.fields, value.spans_intercept)
    is_indicator = is_logical(name, trial) if name else isinstance(value, Vector) and value.kind is Kind.LOGICAL
    if is_indicator and not random:
        return Indicator(expression, calculation, (False, True))
    return Numeric(expression, calculation, ("",))


def _learn_categories(expression: Expression, calculation: Calculation) -> Categorical:
    value = calculation.value
    if value.kind is Kind.TIME and not {calculation.trial.roles.period}.issuperset(expression.variables):
        raise StepwedgeError(
            f"{expression.name} holds times that are not whole dates. Make numbers from them, or use factor()."
        )
    levels = as_factor(value).labels.used().levels
    if len(levels) > MAX_COLUMNS:
        raise StepwedgeError(
            f"{expression.name} has {len(levels):,} levels, and the limit is {MAX_COLUMNS:,} model columns."
        )
    if isinstance(value, Coded):
        return Categorical(expression, calculation, levels, value.contrasts, value.spans_intercept)
    return Categorical(expression, calculation, levels)


def observed_exposures(trial: Trial, name: str) -> tuple[int, ...]:
    times = np.flatnonzero(np.bincount(trial.rows.exposure[name]))
    return tuple(times[times > 0].tolist())


def _learn_encoding(encoding: Encoding, expression: Expression, trial: Trial) -> Encoding:
    name = encoding.column
    if not isinstance(name, str) or name not in trial.rollouts or expression.variables != (name,):
        raise StepwedgeError(
            f"{expression.name} takes an intervention's column first: {listing(trial.rollouts)}. "
            "Name any other in treatment=."
        )
    if not isinstance(encoding, CalendarTime):
        trial.rollouts[name].require_exposure(expression.name)
    periods = np.flatnonzero(np.bincount(trial.rows.period[trial.rows.exposure[name] > 0]))
    return encoding.given(Seen(observed_exposures(trial, name), tuple(periods.tolist()), trial.calendar.texts))
