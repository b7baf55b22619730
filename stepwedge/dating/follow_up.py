"""Each row's time at risk, and whether it ended in an event."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import BoolArray, FloatArray
from stepwedge.dating.moments import DAY, as_datetimes, moment_text
from stepwedge.dating.splitting import Pieces
from stepwedge.errors import StepwedgeError, counted, listing, warn
from stepwedge.trial.columns import quoted_label, read_labels
from stepwedge.trial.conditions import read_event

_LONGEST = 20_000  # days: 55 years. A larger number is a spreadsheet's date, or one such as 20220301


def is_duration(series: pd.Series) -> bool:
    return series.dtype.kind in "iufm"


def _rows(which: BoolArray) -> str:
    return f"{counted(which.sum(), 'row')}, the first being row {which.argmax() + 1}"


def _durations(series: pd.Series) -> FloatArray:
    days = (series / pd.Timedelta(days=1) if series.dtype.kind == "m" else series).to_numpy(float, na_value=np.nan)
    if (huge := np.abs(days) > _LONGEST).any():
        raise StepwedgeError(
            f"Column {series.name!r} has {days[huge][0]:.15g}, which is too large for a number of days. If it is a "
            "date, write it as one, such as 2022-03-01."
        )
    return np.round(days * DAY)


def _events(series: pd.Series, name: str) -> FloatArray:
    labels = read_labels(series, name).used()
    try:
        return read_event(labels, name)[0]
    except StepwedgeError:
        raise StepwedgeError(
            f"event= takes a column of 0/1 or yes/no, and {name!r} has {listing(map(quoted_label, labels.levels))}. "
            "Make one that says whether follow-up ended in the event."
        ) from None


@dataclass(frozen=True)
class FollowUp:
    """`date`, `until` and `event` are the columns' names."""

    date: str
    until: str
    event: str | None
    entry: FloatArray
    exit_: FloatArray
    events: FloatArray | None

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        date: str,
        until: str,
        event: str | None,
        moments: Mapping[str, FloatArray],
        least: float,
    ) -> "FollowUp":
        """Follow-up that ends when it begins is given the length `least`."""
        entry = moments[date]
        exit_ = moments[until] if until in moments else entry + _durations(frame[until])
        if np.isnan(exit_).all():
            raise StepwedgeError(f"Column {until!r} has no value in any row with a date. Check until=.")
        if not (exit_ % DAY > 0).any():  # an exit with no time of day is not before an entry on that day
            exit_ = np.where(exit_ == entry // DAY * DAY, entry, exit_)
        if (backwards := exit_ < entry).any():
            at = backwards.argmax()
            raise StepwedgeError(
                f"By {until!r}, the exit is before the entry in {date!r} in {_rows(backwards)}: "
                f"{moment_text(exit_[at])}, against {moment_text(entry[at])}. Correct the one or the other."
            )
        if (unended := np.isnan(exit_) & ~np.isnan(entry)).any():
            warn(
                f"Column {until!r} has no value in {_rows(unended)}. These have no days at risk, so a fit drops them. "
                "For someone who was still being followed, give the last date on which they were."
            )
        if not least and (instant := exit_ == entry).any():
            warn(
                f"Follow-up ends when it begins in {_rows(instant)}. A fit drops a row with no time at risk, and "
                "refuses one that has an event. To count half a day for each, pass same_day=0.5."
            )
        events = None if event is None else _events(frame[event], event)
        return cls(date, until, event, entry, np.where(exit_ == entry, entry + least, exit_), events)

    def columns(self, pieces: Pieces) -> dict[str, Any]:
        entry = self.entry[pieces.row]
        return {
            "source_row": pieces.row + 1,
            "entry_day": (pieces.begins - entry) / DAY,
            "exit_day": (pieces.ends - entry) / DAY,
            "days_at_risk": (pieces.ends - pieces.begins) / DAY,
        }

    def table(self, frame: pd.DataFrame, pieces: Pieces) -> pd.DataFrame:
        """A row for each piece, with its own dates and event. An event that is missing is so in every piece."""
        table = frame.iloc[pieces.row].reset_index(drop=True)
        table[self.date] = as_datetimes(pieces.begins)
        is_length = is_duration(frame[self.until])
        table[self.until] = (pieces.ends - pieces.begins) / DAY if is_length else as_datetimes(pieces.ends)
        if self.events is not None:
            events = self.events[pieces.row] * pieces.is_last
            table[self.event] = events if np.isnan(events).any() else events.astype(np.int64)
        return table
