"""Factors that have learnt their levels and knots from a trial, and so can be applied to any rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, CustomContrasts

from stepwedge._arrays import Array, FloatArray, IntArray, renumbered
from stepwedge.errors import StepwedgeError, counted, listing
from stepwedge.formula.encodings import CalendarTime, Encoding, Seen
from stepwedge.formula.expressions import MAX_COLUMNS, Categories, Expression, evaluate, labels_of
from stepwedge.trial.columns import Labels, label_text, read_labels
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
class _Evaluated:
    """A factor that is the user's own code. Transforms such as bs() keep what they have learnt in `state`."""

    expression: Expression
    state: dict[str, Any]
    _rowwise: list[bool] = field(default_factory=list, init=False, repr=False)  # found when first needed

    def _evaluate(self, trial: Trial, rows: Rows) -> Array:
        raise NotImplementedError

    def on(self, trial: Trial, rows: Rows) -> Array:
        """Code that looks at a whole column, as period - period.mean() does, would be wrong on changed rows."""
        expression, own = self.expression, trial.rows
        laid_out = {trial.roles.period, *trial.roles.treatments}.intersection(expression.variables)
        unchanged = rows is own or (rows.columns is own.columns and not laid_out)
        if not (unchanged or expression.column or expression.categorical_column or self._is_rowwise(trial)):
            raise StepwedgeError(
                f"{expression.name} depends on a whole column, so it cannot be worked out for other rows, periods or "
                "conditions. Use center() or scale(), or write the constant as a number."
            )
        return self._evaluate(trial, rows)

    def _is_rowwise(self, trial: Trial) -> bool:
        if not self._rowwise:
            whole = self._evaluate(trial, trial.rows)
            ends = [int(whole.argmin() % len(trial.rows)), int(whole.argmax() % len(trial.rows))]
            try:
                alone = np.concatenate([self._evaluate(trial, trial.rows[[end]]) for end in ends], axis=-1)
                self._rowwise.append(np.allclose(alone, whole[..., ends]))
            except StepwedgeError:
                self._rowwise.append(False)
        return self._rowwise[0]


@dataclass(frozen=True)
class Numeric(_Evaluated):
    fields: tuple[str, ...]
    table: FloatArray = field(repr=False)  # its value on the trial's own rows
    spans_intercept: bool = False

    def names(self, reduced: bool) -> list[str]:
        return [self.expression.name + each for each in self.fields[reduced:]]

    def values(self, trial: Trial, rows: Rows, reduced: bool) -> Values:
        return Values(self.on(trial, rows)[reduced:])

    def _evaluate(self, trial: Trial, rows: Rows) -> FloatArray:
        if rows is trial.rows:
            return self.table
        return as_numbers(evaluate(self.expression, trial, rows, self.state), self.expression.name, rows)[1]


@dataclass(frozen=True)
class Categorical(_Evaluated):
    levels: tuple[Any, ...]
    contrasts: Any
    spans_intercept: bool = True

    def _coding(self, reduced: bool) -> tuple[list[str], FloatArray]:
        name, count = self.expression.name, len(self.levels)
        if self.contrasts is None:
            names = [f"{name}[{'T.' * reduced}{label_text(level)}]" for level in self.levels]
            return names[reduced:], np.eye(count)[reduced:]
        try:
            contrasts = self.contrasts() if isinstance(self.contrasts, type) else self.contrasts
            contrasts = contrasts if isinstance(contrasts, Contrasts) else CustomContrasts(contrasts)
            dummies = pd.DataFrame(np.eye(count), columns=list(self.levels))
            coded = contrasts.apply(dummies, levels=list(self.levels), reduced_rank=reduced, output="pandas")
        except Exception as error:  # the contrasts are the user's own
            raise StepwedgeError(f"Cannot code {name}, whose levels are {listing(self.levels)}: {error}") from None
        about = coded.__formulaic_metadata__
        return [about.format.format(name=name, field=each) for each in about.column_names], np.array(coded, float).T

    def names(self, reduced: bool) -> list[str]:
        return self._coding(reduced)[0]

    def _evaluate(self, trial: Trial, rows: Rows) -> IntArray:
        """Each row's level, or -1 for one that the trial's own rows do not have."""
        labels = _categories(self.expression, trial, rows, self.state).labels
        if labels.levels == self.levels:
            return labels.codes
        known = {fold(label_text(level)): code for code, level in enumerate(self.levels)}
        return labels.spread(np.array([known.get(fold(label_text(x)), -1) for x in labels.levels], np.int32), -1)

    def values(self, trial: Trial, rows: Rows, reduced: bool) -> Values:
        codes = self.on(trial, rows)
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

    def values(self, trial: Trial, rows: Rows, reduced: bool) -> Values:
        exposure, count = rows.exposure[self.encoding.column], len(trial.calendar.labels)
        codes, pairs = renumbered(exposure * np.int64(count) + rows.period, (int(exposure.max()) + 1) * count)
        return Values(self.encoding.columns(pairs // count, pairs % count).T, codes)


Factor = Numeric | Categorical | Encoded


def as_numbers(value: Any, name: str, rows: Rows) -> tuple[tuple[str, ...], FloatArray]:
    """A suffix and a row of finite numbers for each column of an expression's value."""
    about = getattr(value, "__formulaic_metadata__", None)
    value = getattr(value, "__wrapped__", value)
    try:
        if isinstance(value, Mapping | pd.DataFrame):
            fields, table = [f"[{key}]" for key in value], np.array([value[key] for key in value], float)
        elif (array := np.asarray(value, float)).ndim == 2:
            fields = [f"[{key}]" for key in getattr(about, "column_names", None) or range(array.shape[1])]
            table = array.T
        else:
            fields, table = [""], np.broadcast_to(array, (1, len(rows)))
        table = table.reshape(len(fields), len(rows))
    except (TypeError, ValueError, OverflowError):
        raise StepwedgeError(f"{name} must give one number for each row.") from None
    if not (finite := np.isfinite(table).all(axis=0)).all():
        kind = "infinite" if np.isinf(table).any() else "undefined"
        raise StepwedgeError(
            f"{name} is {kind} in {counted((~finite).sum(), 'row')}, the first being row "
            f"{rows.position[finite.argmin()] + 1}. Correct the values, or set them to missing."
        )
    return tuple(fields), table


def _is_text_period(expression: Expression, trial: Trial) -> bool:
    period = trial.roles.period
    declared = expression.column == period and isinstance(trial.source[period].dtype, pd.CategoricalDtype)
    return declared or (expression.column == period and trial.calendar.is_text)


def _as_categories(value: Any, name: str) -> Categories | None:
    if isinstance(value, Categories | Labels):
        return value if isinstance(value, Categories) else Categories(value)
    kind = getattr(getattr(value, "__formulaic_metadata__", None), "kind", None)
    value = getattr(value, "__wrapped__", value)
    is_text = isinstance(value, pd.Series | pd.Categorical | np.ndarray) and value.dtype.kind in "OUT"
    if (is_text or getattr(kind, "value", "") == "categorical") and np.ndim(value) == 1:
        return Categories(read_labels(pd.Series(value), name))
    return None


def _categories(expression: Expression, trial: Trial, rows: Rows, state: dict[str, Any]) -> Categories:
    if expression.column:
        return Categories(labels_of(expression.column, trial, rows))
    found = _as_categories(evaluate(expression, trial, rows, state), expression.name)
    if found is None or len(found.labels) != len(rows):
        raise StepwedgeError(f"{expression.name} must give one label for each row.")
    return found


def learn_factor(expression: Expression, trial: Trial, *, random: bool = False) -> Factor:
    """Evaluate an expression on the trial's rows, and keep what is needed to apply it to others."""
    rows, state = trial.rows, dict[str, Any]()
    if expression.categorical_column in trial.roles.treatments and not random:
        expression = Expression(expression.variables[0], "_0", expression.variables, expression.spellings)
    if _is_text_period(expression, trial) and not random:
        value = labels_of(trial.roles.period, trial, rows)
    else:
        value = evaluate(expression, trial, rows, state)
    if isinstance(value, Encoding):
        return Encoded(expression, _learn_encoding(value, expression, trial))
    if categories := _as_categories(value, expression.name):
        levels = categories.labels.used().levels
        if len(levels) > MAX_COLUMNS:
            raise StepwedgeError(
                f"{expression.name} has {len(levels):,} levels, and the limit is {MAX_COLUMNS:,} model columns."
            )
        if categories.levels is not None:
            levels = tuple(level for level in np.array(categories.levels, object).ravel() if level in levels)
        return Categorical(expression, state, levels, categories.contrasts, bool(categories.spans_intercept))
    fields, table = as_numbers(value, expression.name, rows)
    spans = getattr(getattr(value, "__formulaic_metadata__", None), "spans_intercept", False)
    return Numeric(expression, state, fields, table, spans)


def observed_exposures(trial: Trial, name: str) -> tuple[int, ...]:
    times = np.flatnonzero(np.bincount(trial.rows.exposure[name]))
    return tuple(times[times > 0].tolist())


def _learn_encoding(encoding: Encoding, expression: Expression, trial: Trial) -> Encoding:
    name = encoding.column
    if not isinstance(name, str) or name not in trial.rollouts:
        raise StepwedgeError(
            f"{expression.name} takes an intervention's column first: {listing(trial.rollouts)}. "
            "Name any other in treatment=."
        )
    if not isinstance(encoding, CalendarTime):
        trial.rollouts[name].require_exposure(expression.name)
    periods = np.flatnonzero(np.bincount(trial.rows.period[trial.rows.exposure[name] > 0]))
    return encoding.given(Seen(observed_exposures(trial, name), tuple(periods.tolist()), trial.calendar.texts))
