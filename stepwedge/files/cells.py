"""Turn columns of cells into numbers, dates or text, with their missing values."""

import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import Array, BoolArray, FloatArray, IntArray
from stepwedge.errors import StepwedgeError, counted, listing, warn
from stepwedge.files.missing import Missing, declared_numbers, is_declared
from stepwedge.files.options import Options
from stepwedge.trial.time.dates import date_readings

# "None" is in none of these: it is as often a dose or a treatment.
MISSING = {"", ".", "NA", "N/A", "n/a", "N/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", "NaT", "#NULL!"}
# In lower case. These are missing among numbers or dates, but may be labels among words.
NO_NUMBER = {"na", "n.a.", "n/a", "nan", "null", "-", "--", "–", "—", "?", "..", "missing", "unknown"}
NO_NUMBER |= {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}
_ERRORS = {"#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#SPILL!", "#CALC!"}
# Ids that no number can spell: 007, or more digits than a number keeps.
_PADDED, _TOO_LONG = re.compile(r"\x000\d"), re.compile(r"\x00-?\d{16,}(?![\d.e])")
# No numbering scheme has -1.5 or 1e-3, so beside those 1.5 and 1.50 are one measurement.
_MEASURED = re.compile(r"-\d*\.\d*[1-9]|e[-+]")
_MONTH_YEAR = re.compile(r"(0?[1-9]|1[0-2])\.(19|20)\d\d")
_YEAR_MONTH = re.compile(r"(19|20)\d\d\.(0?[1-9]|1[0-2])")


@dataclass(frozen=True)
class Column:
    """A column's distinct cells, and each row's index into them: -1 where it is missing."""

    name: str
    codes: IntArray
    cells: Array

    @classmethod
    def of(cls, name: str, codes: IntArray, cells: Array) -> "Column":
        codes, used = pd.factorize(codes)
        return cls(name, codes, cells[used])

    def equals(self, other: "Column") -> bool:
        return np.array_equal(self.codes, other.codes) and np.array_equal(self.cells, other.cells)

    def among(self, values: Collection[Any]) -> BoolArray:
        return np.fromiter(map(values.__contains__, self.cells), bool, len(self.cells))

    def without(self, lost: BoolArray) -> "Column":
        places = np.append(np.where(lost, -1, np.cumsum(~lost) - 1), -1)
        return replace(self, codes=places[self.codes], cells=self.cells[~lost])

    def by_row(self, values: Any) -> pd.Series:
        """A value for each row from one for each distinct cell."""
        return pd.Series(values).reindex(self.codes).reset_index(drop=True)


def _number_pattern(mark: str, groups: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{groups} '’]\d{{3}})+|[1-9]\d?(?:[{groups}]\d\d)+[{groups}]\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?|inf|infinity)", re.ASCII)


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_PYTHON_SPELLING = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


def _numbers(cells: Array) -> dict[str, list[str]]:
    """The cells spelt as Python's numbers, under each decimal mark with which all of them are numbers."""
    is_text = np.fromiter(map(type, cells), object, len(cells)) == np.array(str, object)
    joined = unicodedata.normalize("NFKC", "\0".join(cells[is_text])).replace("−", "-").lower()
    texts = joined.split("\0") if is_text.any() else []
    readings = {}
    for mark, pattern in _NUMBERS.items():
        if all(map(pattern.fullmatch, texts)):
            spelt = cells.copy()
            spelt[is_text] = joined.translate(_PYTHON_SPELLING[mark]).split("\0")[: len(texts)]
            readings[mark] = list(map(str, spelt))
    return readings


def _convention(readings: list[Mapping[Any, Any]]) -> Any:
    """The decimal mark or date order of the columns that allow only one, if they agree."""
    shown = {next(iter(reading)) for reading in readings if len(reading) == 1}
    return shown.pop() if len(shown) == 1 else None


def _begin_months(moments: list[Any]) -> bool:
    years = {moment.year for moment in moments}
    return len(set(moments)) > len(years) > 1 and all(moment.day == 1 for moment in moments)


def _date_order(columns: list[Column], readings: list[dict[bool, list[Any]]]) -> bool | None:
    """Whether the day is first: as the dates show, or else so that 01/11/2020, 01/12/2020 and 01/01/2021 are months.

    Within one year, 01/02, 01/03 and 01/04 could as well be three days running.
    """
    if any(len(reading) == 1 for reading in readings):
        return _convention(list(readings))
    monthly = {
        order: (column, moments)
        for column, reading in zip(columns, readings)
        for order, moments in reading.items()
        if moments != reading[not order] and _begin_months(moments)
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


def _chosen_reading(
    column: Column, readings: Mapping[Any, list[Any]], convention: Any, ask: Callable[[Any], str]
) -> list[Any]:
    first, last = (list(readings.values())[end] for end in (0, -1))
    if first == last:
        return first
    if convention is None:
        cell = next(cell for cell, one, other in zip(column.cells, first, last) if one != other)
        raise StepwedgeError(f"Column {column.name!r} has {ask(cell)}")
    return readings[convention]


def _flag_mark(column: Column, readings: Mapping[str, list[str]], mark: str, separator: str | None) -> None:
    """Warn where a column allows both marks, and the file's layout or the column's own values favour the other."""
    other = "," if mark == "." else "."
    taken, instead = (np.array(readings[each], object).astype(float) for each in (mark, other))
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


def _is_whole(spelt: list[str]) -> bool:
    return not re.search("[.en]", "".join(spelt))


def _are_ids(spelt: list[str]) -> bool:
    joined = "\0" + "\0".join(spelt)
    return bool((_is_whole(spelt) and _PADDED.search(joined)) or _TOO_LONG.search(joined))


def _are_months(cells: Collection[Any]) -> bool:
    return all(type(cell) is str and _MONTH_YEAR.fullmatch(cell) for cell in cells)


def _needs_spelling(spelt: list[str], numbers: FloatArray) -> bool:
    """Whether the numbers lose what an id or a period would need: 1.1 beside 1.10, or the 0 of 11.2020 or 2020.10."""
    if _are_months(spelt) or all(map(_YEAR_MONTH.fullmatch, spelt)):
        return any(text.endswith("0") for text in spelt)
    count = len(np.unique(numbers))
    if count == len(numbers) or _MEASURED.search("\0".join(spelt)):
        return False
    return count < len({re.sub(r"\.0*$", "", text) for text in spelt})


def _as_numbers(column: Column, figure: Column, spelt: list[str], missing: Missing, taken: list[float]) -> pd.Series:
    """Numbers, or their spelling with a decimal point where only the column's role can say which is meant.

    `figure` is the column without its words for no number, and `taken` the declared codes that it has already lost.
    """
    numbers = np.array(spelt, object).astype(float)
    lost = is_declared(numbers, missing.of(column.name))
    missing.flag_ordinary(column.name, [*taken, *numbers[lost]], numbers[~lost])
    spelt, numbers = list(compress(spelt, ~lost)), numbers[~lost]
    if _are_ids(spelt):
        return _as_text(column.without(column.among(set(figure.cells[lost]))))
    _flag_dashes(column)
    figure = figure.without(lost)
    if _needs_spelling(spelt, numbers):
        return figure.by_row(spelt)
    whole = np.isfinite(numbers).all() and not (numbers % 1).any() and abs(numbers).max(initial=0) < 1e15
    return figure.by_row(numbers.astype(np.int64) if whole or _is_whole(spelt) else numbers)


def _as_text(column: Column) -> pd.Series:
    texts = list(map(str, column.cells))
    if all(text.lower() in ("true", "false") for text in texts):
        flags = column.by_row(pd.array([text.lower() == "true" for text in texts], "boolean"))
        return flags if flags.hasnans else flags.astype(bool)
    return column.by_row(texts)


def _flag_dashes(column: Column) -> None:
    if doubtful := sorted(set(column.cells) & {"-", "--", "–", "—"}):
        warn(f"Column {column.name!r} has {doubtful[0]!r}, read as missing. If it means zero, write 0.")


def _as_dates(column: Column, moments: list[Any]) -> Array:
    cells = list(zip(column.cells, moments))
    if short := next(((cell, when) for cell, when in cells if f"{when.year}" not in cell), None):
        warn(f"Column {column.name!r} has two-digit years: {short[0]!r} was read as {short[1].date()}.")
    stored = [when for cell, when in cells if re.match(r"\d{4}-", cell)]
    if 0 < len(stored) < len(cells) and all(when.day <= 12 for when in stored):
        warn(
            f"Column {column.name!r} mixes ways of writing dates. A spreadsheet may have exchanged the day and "
            f"the month in those such as {stored[0].date()}: check them."
        )
    return np.array(moments, "datetime64[us]")


def _present(column: Column, missing: Collection[str]) -> Column:
    """The column without the cells that are missing whatever it holds."""
    lost = column.among({*MISSING, *missing, *declared_numbers(missing)})
    errors = column.among(_ERRORS) & ~lost
    if errors.any():
        count = counted(errors[column.codes].sum(), "cell")
        warn(f"Column {column.name!r} has {listing(column.cells[errors])} in {count}, read as missing.")
    others = column.cells[~lost]
    initials = len(others) > 2 and all(re.fullmatch("[A-Z]{2}", str(cell)) for cell in others)
    if initials and "NA" in column.cells[lost] and "NA" not in missing:
        warn(f"Column {column.name!r} has two-letter codes, so 'NA' was kept as one. If not, pass missing=['NA'].")
        lost &= column.cells != "NA"
    return column.without(lost | errors)


def _taken(column: Column, missing: Collection[str]) -> list[float]:
    """The declared numbers that the column has just as they were declared."""
    if not missing:
        return []
    return declared_numbers(map(str, column.cells[column.among({*missing, *declared_numbers(missing)})]))


def _flag_total(frame: pd.DataFrame) -> None:
    """Warn of a last row that has no label and holds the sums of the columns."""
    numbers = frame.select_dtypes("number")
    if len(frame) > 3 and frame.iloc[-1].isna().any():
        above = numbers.iloc[:-1]
        if (np.isclose(above.sum(), numbers.iloc[-1]) & ((above > 0).sum() > 2) & (above.min() >= 0)).any():
            warn("Its last row holds the sum of the rows above. If it is a total, remove it or pass skip_rows=[...].")


def typed(columns: list[Column], options: Options, separator: str | None = None) -> pd.DataFrame:
    """A frame in which each column is numbers, dates or booleans if all its cells are, and otherwise text."""
    taken = {column.name: _taken(column, options.missing.of(column.name)) for column in columns}
    columns = [_present(column, options.missing.of(column.name)) for column in columns]
    vague = {spelling for word in NO_NUMBER for spelling in (word, word.upper(), word.title())}
    figures = [column.without(column.among(vague)) for column in columns]
    numbers = [_numbers(column.cells) for column in figures]
    dates = [{} if found else date_readings(column.cells) for column, found in zip(figures, numbers)]
    mark = options.decimal or _convention(
        [found for found, each in zip(numbers, figures) if not _are_months(each.cells)]
    )
    order = _date_order(figures, dates) if options.day_first is None else options.day_first

    frame = {}
    for column, figure, as_numbers, as_dates in zip(columns, figures, numbers, dates):
        name = column.name
        if not len(column.cells):
            frame[name] = column.by_row(np.zeros(0))
        elif len(figure.cells) and as_numbers and (options.decimal or next(iter(as_numbers))) in as_numbers:
            # Where nothing in the file says otherwise, 1.234 has a decimal point; semicolons do say so.
            pointed = separator != ";" and not any("," in cell for cell in figure.cells if type(cell) is str)
            spelt = _chosen_reading(figure, as_numbers, mark or ("." if pointed else None), _ask_mark)
            if not options.decimal and len(as_numbers) > 1:
                _flag_mark(figure, as_numbers, mark or ".", separator)
            frame[name] = _as_numbers(column, figure, spelt, options.missing, taken[name])
        elif as_dates:
            if options.day_first is not None and order not in as_dates:
                raise StepwedgeError(
                    f"Column {name!r} has dates that cannot be read with day_first={order}. Leave that out."
                )
            _flag_dashes(column)
            moments = _as_dates(figure, _chosen_reading(figure, as_dates, order, _ask_order))
            lost = is_declared(moments, options.missing.of(name))
            frame[name] = figure.without(lost).by_row(moments[~lost])
        else:
            frame[name] = _as_text(column)
    result = pd.DataFrame(frame)
    _flag_total(result)
    return result


def _ask_mark(cell: str) -> str:
    return f"{cell!r}, which may have a decimal mark or a thousands separator. Pass decimal='.' or decimal=','."


def _ask_order(cell: str) -> str:
    return f"{cell!r}, which may have the day or the month first. Pass day_first=True or day_first=False."
