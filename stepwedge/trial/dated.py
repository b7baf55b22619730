"""A column of dates, whether they are stored as dates or written as text."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray
from stepwedge.errors import StepwedgeError
from stepwedge.trial.columns import Column, Labels, read_column
from stepwedge.trial.time.dates import as_days, date_readings, day_first_date, month_first_date

_TRIED = 50  # levels, which show whether a column of text is meant as dates


@dataclass(frozen=True, kw_only=True)
class Dated(Labels):
    """Labels that are dates. They can still serve as categories, even where there is a `doubt`."""

    days: FloatArray  # of each level, since 1970 on the local clock
    texts: tuple[str, ...]
    is_text: bool
    day_first: bool | None = None  # where text shows it
    doubt: str | None = None  # why they cannot be read

    def used(self) -> Labels:
        return Labels(self.codes, self.levels, self.declared).used()

    def days_by_row(self) -> FloatArray:
        if self.doubt:
            raise StepwedgeError(self.doubt)
        return self.by_row(self.days, np.nan)


def is_date_text(text: str) -> bool:
    return bool(date_readings(np.array([text], object)))


def why_unread(texts: tuple[str, ...], name: str) -> str:
    if odd := next((text for text in texts if not is_date_text(text)), None):
        return f"Column {name!r} has {odd!r}, which cannot be read as a date. Correct it, or make it missing."
    one, other = (next(text for text in texts if not read(text)) for read in (month_first_date, day_first_date))
    return f"Column {name!r} has the day first in {one!r}, and the month first in {other!r}. Write them in one way."


def as_dated(column: Column, name: str, day_first: bool | None = None) -> Column:
    """The column as `Dated` if it holds dates, and otherwise as it is. `day_first` settles text that is ambiguous."""
    if not isinstance(column, Labels) or not (levels := column.levels):
        return column
    texts, stored = levels, all(isinstance(level, date | np.datetime64) for level in levels)
    if stored:
        texts = tuple(str(level).removesuffix(" 00:00:00") for level in levels)
    else:
        tried = levels[:: len(levels) // _TRIED + 1]
        if not isinstance(levels[0], str) or 2 * sum(map(is_date_text, tried)) < len(tried):
            return column
    days = as_days(levels) if stored else np.full(len(levels), np.nan)
    dated = Dated(column.codes, levels, column.declared, days=days, texts=texts, is_text=not stored)
    if stored:
        return dated
    readings = {order: as_days(moments) for order, moments in date_readings(np.array(texts, object)).items()}
    if not readings:
        return replace(dated, doubt=why_unread(texts, name))
    if len(readings) == 1:
        day_first = next(iter(readings))
    elif day_first is None and (differ := readings[True] != readings[False]).any():
        doubt = (
            f"Column {name!r} has {texts[differ.argmax()]!r}, which may have the day or the month first. Read the file "
            "with day_first=True or day_first=False, or convert the column with pandas.to_datetime."
        )
        return replace(dated, doubt=doubt)
    return replace(dated, days=readings[bool(day_first)], day_first=day_first)


def read_variable(series: pd.Series, name: str) -> Column:
    """Numbers, dates or labels."""
    return as_dated(read_column(series, name), name)
