"""Turn columns of cells into numbers, dates or text, with their missing values."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import Array, BoolArray, IntArray
from stepwedge.errors import StepwedgeError, counted, listing, warn
from stepwedge.files.missing import Missing, declared_numbers, is_declared
from stepwedge.files.numerals import Numerals, are_months, number_readings
from stepwedge.files.options import Options
from stepwedge.files.stamps import moment_readings

# "None" is in none of these: it is as often a dose or a treatment.
MISSING = {"", ".", "NA", "N/A", "n/a", "N/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", "NaT", "#NULL!"}
# In lower case. These are missing among numbers or dates, but may be labels among words.
NO_NUMBER = {"na", "n.a.", "n/a", "nan", "null", "-", "--", "–", "—", "?", "..", "missing", "unknown"}
NO_NUMBER |= {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}
_ERRORS = {"#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#SPILL!", "#CALC!"}
_DASHES = {"-", "--", "–", "—"}
_VAGUE = {spelling for word in NO_NUMBER for spelling in (word, word.upper(), word.title())}


@dataclass(frozen=True)
class Column:
    """A column's distinct cells, and each row's index into them: -1 where it is missing."""

    name: str
    codes: IntArray
    cells: Array

    @classmethod
    def of(cls, name: str, codes: IntArray, cells: Array) -> "Column":
        """The cells that these codes of a grid use, in the order in which they first come."""
        below = int((codes - 1).astype(np.uint32, copy=False).min())  # under the least code but 0, which wraps around
        if not 0 < (span := int(codes.max()) - below) <= 2 * len(codes):
            codes, used = pd.factorize(codes)
            return cls(name, codes.astype(np.int32), cells[used])
        # The codes lie close together, so a table does the work of hashing.
        own = np.maximum(codes - below, 0, dtype=np.intp)
        firsts = np.full(span + 1, len(codes), np.int32)
        np.minimum.at(firsts, own, np.arange(len(codes), dtype=np.int32))
        used = np.argsort(firsts, kind="stable")[: np.count_nonzero(firsts < len(codes))]
        firsts[used] = np.arange(len(used))
        return cls(name, firsts.take(own), cells.take(np.where(used, used + below, 0)))

    def equals(self, other: "Column") -> bool:
        return np.array_equal(self.codes, other.codes) and np.array_equal(self.cells, other.cells)

    def among(self, values: Collection[Any]) -> BoolArray:
        return np.fromiter(map(values.__contains__, self.cells), bool, len(self.cells))

    def without(self, lost: BoolArray) -> "Column":
        if not lost.any():
            return self
        places = np.append(np.where(lost, -1, np.cumsum(~lost) - 1), -1).astype(np.int32)
        return replace(self, codes=places[self.codes], cells=self.cells[~lost])

    def by_row(self, values: Any) -> pd.Series:
        """A value for each row from one for each distinct cell."""
        distinct = pd.Series(values)
        array = distinct.to_numpy() if isinstance(distinct.dtype, np.dtype) else distinct.array
        rows = pd.api.extensions.take(array, self.codes, allow_fill=True)
        return pd.Series(rows, dtype=rows.dtype, copy=False)


def _convention(readings: list[Mapping[Any, Any]]) -> Any:
    """The decimal mark or date order of the columns that allow only one, if they agree."""
    shown = {next(iter(reading)) for reading in readings if len(reading) == 1}
    return shown.pop() if len(shown) == 1 else None


def _begin_months(moments: Array) -> bool:
    years = {moment.year for moment in moments}
    return len(set(moments)) > len(years) > 1 and all(moment.day == 1 for moment in moments)


def _date_order(columns: list[Column], readings: list[dict[bool, Array]]) -> bool | None:
    """Whether the day is first: as the dates show, or else so that 01/11/2020, 01/12/2020 and 01/01/2021 are months.

    Within one year, 01/02, 01/03 and 01/04 could as well be three days running.
    """
    if any(len(reading) == 1 for reading in readings):
        return _convention(list(readings))
    monthly = {
        order: (column, moments)
        for column, reading in zip(columns, readings)
        for order, moments in reading.items()
        if not np.array_equal(moments, reading[not order]) and _begin_months(moments)
    }
    if len(monthly) != 1:
        return None
    order, (column, moments) = monthly.popitem()
    cell, moment = next((cell, moment) for cell, moment in zip(column.cells, moments) if moment.month > 1)
    warn(
        f"The dates in {column.name!r} were taken for the first days of months, so {cell!r} is {moment.date()}. "
        f"If they are not, pass day_first={not order}."
    )
    return order


def _chosen_reading(column: Column, readings: Mapping[Any, Array], convention: Any, ask: Callable[[Any], str]) -> Any:
    """The decimal mark or date order to read the column with."""
    first, last = (list(readings.values())[end] for end in (0, -1))
    if first is last or np.array_equal(first, last):
        return next(iter(readings))
    if convention is None:
        cell = next(cell for cell, one, other in zip(column.cells, first, last) if one != other)
        raise StepwedgeError(f"Column {column.name!r} has {ask(cell)}")
    return convention


def _flag_mark(column: Column, readings: Mapping[str, Numerals], mark: str, separator: str | None) -> None:
    """Warn where a column allows both marks, and the file's layout or the column's own values favour the other."""
    other = "," if mark == "." else "."
    taken, instead = readings[mark].numbers, readings[other].numbers
    if not (differ := taken != instead).any():
        return
    first = differ.argmax()
    if abs(taken[first]) > abs(instead[first]):  # thousands, on the word of a column that may be ids such as 1.10
        is_doubtful = (separator, mark) not in ((",", "."), (";", ","))
    else:  # 993 beside 1.114
        is_doubtful = abs(taken[~differ]).max(initial=0) > 10 * abs(taken[differ]).max()
    if is_doubtful:
        warn(
            f"In column {column.name!r}, {column.cells[first]!r} was read as {taken[first]:.15g}. If it is "
            f"{instead[first]:.15g}, pass decimal={other!r}."
        )


def _as_numbers(column: Column, figure: Column, found: Numerals, missing: Missing, taken: list[float]) -> pd.Series:
    """Numbers, or their spelling with a decimal point where only the column's role can say which is meant.

    `figure` is the column without its words for no number, and `taken` the declared codes that it has already lost.
    """
    lost = is_declared(found.numbers, missing.of(column.name))
    missing.flag_ordinary(column.name, [*taken, *found.numbers[lost]], found.numbers[~lost])
    found = found.without(lost)
    if found.are_ids():
        return _as_text(column.without(column.among(set(figure.cells[lost]))))
    _flag_dashes(column, figure)
    figure = figure.without(lost)
    return figure.by_row(found.spelt.tolist() if found.need_spelling() else found.values())


def _as_text(column: Column) -> pd.Series:
    texts = column.cells.tolist()
    if pd.api.types.infer_dtype(column.cells) != "string":
        texts = list(map(str, texts))
    if all(text.lower() in ("true", "false") for text in texts):
        flags = column.by_row(pd.array([text.lower() == "true" for text in texts], "boolean"))
        return flags if flags.hasnans else flags.astype(bool)
    return column.by_row(texts)


def _flag_dashes(column: Column, figure: Column) -> None:
    if len(figure.cells) < len(column.cells) and (doubtful := sorted(_DASHES.intersection(column.cells))):
        warn(f"Column {column.name!r} has {doubtful[0]!r}, read as missing. If it means zero, write 0.")


def _as_dates(column: Column, moments: Array) -> Array:
    if moments.dtype.kind == "M":  # all were in ISO's form
        return moments
    cells = column.cells
    if short := next(((cell, when) for cell, when in zip(cells, moments) if f"{when.year}" not in cell), None):
        warn(f"Column {column.name!r} has two-digit years: {short[0]!r} was read as {short[1].date()}.")
    stored = [when for cell, when in zip(cells, moments) if cell[4:5] == "-" and cell[:4].isdecimal()]
    if 0 < len(stored) < len(cells) and all(when.day <= 12 for when in stored):
        warn(
            f"Column {column.name!r} mixes ways of writing dates. A spreadsheet may have exchanged the day and "
            f"the month in those such as {stored[0].date()}: check them."
        )
    return pd.DatetimeIndex(moments).as_unit("us").to_numpy()


def _present(column: Column, missing: Collection[str]) -> tuple[Column, Column]:
    """The column without the cells that are missing whatever it holds, and also without its words for no number."""
    absent = {*MISSING, *missing, *declared_numbers(missing)}
    special = column.among(absent | _ERRORS | _VAGUE)

    def among(values: Collection[Any]) -> BoolArray:
        found = special.copy()
        found[special] = [cell in values for cell in column.cells[special]]
        return found

    lost = among(absent)
    errors = among(_ERRORS) & ~lost
    if errors.any():
        count = counted(errors[column.codes].sum(), "cell")
        warn(f"Column {column.name!r} has {listing(column.cells[errors])} in {count}, read as missing.")
    others = column.cells[~lost] if "NA" in column.cells[lost] and "NA" not in missing else ()
    if len(others) > 2 and all(re.fullmatch("[A-Z]{2}", str(cell)) for cell in others):
        warn(f"Column {column.name!r} has two-letter codes, so 'NA' was kept as one. If not, pass missing=['NA'].")
        lost &= column.cells != "NA"
    present = column.without(lost | errors)
    return present, present.without(among(_VAGUE)[~(lost | errors)])


def _taken(column: Column, missing: Collection[str]) -> list[float]:
    """The declared numbers that the column has just as they were declared."""
    if not missing:
        return []
    return declared_numbers(map(str, column.cells[column.among({*missing, *declared_numbers(missing)})]))


def flag_total(frame: pd.DataFrame) -> None:
    """Warn of a last row that has no label and holds the sums of the columns."""
    if len(frame) > 3 and frame.iloc[-1].isna().any():
        numbers = frame.select_dtypes("number")
        above = numbers.iloc[:-1]
        if (np.isclose(above.sum(), numbers.iloc[-1]) & ((above > 0).sum() > 2) & (above.min() >= 0)).any():
            warn("Its last row holds the sum of the rows above. If it is a total, remove it or pass skip_rows=[...].")


def typed(columns: list[Column], options: Options, separator: str | None = None) -> pd.DataFrame:
    """A frame in which each column is numbers, dates or booleans if all its cells are, and otherwise text."""
    taken = {column.name: _taken(column, options.missing.of(column.name)) for column in columns}
    pairs = [_present(column, options.missing.of(column.name)) for column in columns]
    columns, figures = [column for column, _ in pairs], [figure for _, figure in pairs]
    numbers = [number_readings(column.cells) for column in figures]
    dates = [{} if found else moment_readings(column.cells) for column, found in zip(figures, numbers)]
    mark = options.decimal or _convention(
        [found for found, each in zip(numbers, figures) if not are_months(each.cells)]
    )
    order = _date_order(figures, dates) if options.day_first is None else options.day_first

    frame = {}
    for column, figure, as_numbers, as_dates in zip(columns, figures, numbers, dates):
        name = column.name
        if not len(column.cells):
            frame[name] = column.by_row(np.zeros(0))
        elif len(figure.cells) and as_numbers and (options.decimal or next(iter(as_numbers))) in as_numbers:
            # Where nothing in the file says otherwise, 1.234 has a decimal point; semicolons do say so.
            pointed = separator != ";" and "," not in "".join(map(str, figure.cells if len(as_numbers) > 1 else ()))
            spellings = {each: found.spelt for each, found in as_numbers.items()}
            own_mark = _chosen_reading(figure, spellings, mark or ("." if pointed else None), _ask_mark)
            if not options.decimal and len(as_numbers) > 1:
                _flag_mark(figure, as_numbers, mark or ".", separator)
            frame[name] = _as_numbers(column, figure, as_numbers[own_mark], options.missing, taken[name])
        elif as_dates:
            if options.day_first is not None and order not in as_dates:
                raise StepwedgeError(
                    f"Column {name!r} has dates that cannot be read with day_first={order}. Leave that out."
                )
            _flag_dashes(column, figure)
            moments = _as_dates(figure, as_dates[_chosen_reading(figure, as_dates, order, _ask_order)])
            lost = is_declared(moments, options.missing.of(name))
            frame[name] = figure.without(lost).by_row(moments[~lost])
        else:
            frame[name] = _as_text(column)
    result = pd.DataFrame(frame, copy=False)
    flag_total(result)
    return result


def _ask_mark(cell: str) -> str:
    return f"{cell!r}, which may have a decimal mark or a thousands separator. Pass decimal='.' or decimal=','."


def _ask_order(cell: str) -> str:
    return f"{cell!r}, which may have the day or the month first. Pass day_first=True or day_first=False."
