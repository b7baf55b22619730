"""A design's clusters and periods by name, and how the labels of a table are matched to them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import BoolArray, IntArray
from stepwedge.errors import StepwedgeError, counted, listing, warn
from stepwedge.trial.columns import label_text
from stepwedge.trial.table import fold
from stepwedge.trial.time.calendar import Calendar, read_calendar
from stepwedge.trial.time.dates import as_moment
from stepwedge.trial.time.scales import MAX_PERIODS
from stepwedge.trial.wide import TIME_WORDS

ABSENT = -1


@dataclass(frozen=True)
class Axis:
    """A design's clusters, periods or sequences. Pickles hold it, so it has only plain values.

    Attributes
    ----------
    labels
        Those of the table that the design came from, if any, with None for a period that the table lacks.
    named
        Whether they are names. Otherwise they are row numbers or have repeats, and the names are 1, 2, 3, ...
    title
        The column that they came from.
    unsorted
        Whether the package put them in an order that pandas would not, such as site2 before site10.
    step
        The length of a dated period, in words.
    """

    noun: str
    labels: tuple[Any, ...] = ()
    named: bool = False
    title: Any = None
    unsorted: bool = False
    step: str = ""

    @classmethod
    def of(cls, noun: str, index: pd.Index) -> "Axis":
        index = flat(index)
        named = index.is_unique and not index.to_flat_index().hasnans and not is_default(index)
        return cls(noun, tuple(index.tolist()), named, index.name)

    def names(self, count: int) -> tuple[Any, ...]:
        return self.labels if self.named else tuple(range(1, count + 1))

    def numbers(self, count: int) -> IntArray:
        """1, 2, 3, ..., unless one of those is another's name, when all keep their own."""
        names, places = self.names(count), np.arange(count) + 1
        if all(isinstance(name, int | float) for name in names) and np.isin(names, places).any():
            return np.array(names)
        return places

    def listing(self, which: Any) -> str:
        names = self.names(len(which))
        return listing(text(names[place]) for place in np.flatnonzero(which) if names[place] is not None)

    def is_titled(self, name: Any) -> bool:
        if self.noun == "period" and re.fullmatch(TIME_WORDS, fold(str(name))) and fold(str(name)) != "step":
            return True
        return name is not None and fold(str(name)) in (self.noun, fold(str(self.title or self.noun)))


def flat(index: pd.Index) -> pd.Index:
    """Of several levels, such as hospital and ward, the innermost that tells all the rows apart."""
    levels = (index.get_level_values(level) for level in reversed(range(index.nlevels)))
    return next((level for level in levels if level.is_unique), index)


def is_default(index: pd.Index) -> bool:
    """Whether it is 0, 1, 2, ..., which pandas gives to values that have no labels."""
    return index.dtype.kind in "iu" and index.tolist() == list(range(len(index)))


def is_row_numbers(index: pd.Index) -> bool:
    """Whether it may be what filtering or sorting a table left of a default index."""
    return index.dtype.kind in "iu" and index.name is None


def text(label: Any) -> str:
    """A label as it is printed: 3.0 is '3', and a date has no midnight."""
    moment = None if label is pd.NaT or isinstance(label, pd.Period) else as_moment(label)
    return label_text(label) if moment is None else moment.isoformat(" ").removesuffix(" 00:00:00")


def calendar_of(labels: Sequence[Any]) -> tuple[Calendar, IntArray] | None:
    """The periods in time order and each label's index among them, if the labels settle that."""
    index = pd.Index(labels, tupleize_cols=False)
    if not 1 < len(index) <= MAX_PERIODS or index.hasnans:
        return None
    try:
        calendar, order = read_calendar(index, "period")
    except StepwedgeError:
        return None
    return None if calendar.doubt or len(calendar.labels) < len(labels) else (calendar, order)


def places(argument: str, index: pd.Index, axis: Axis, needed: BoolArray, *, by_order: bool = True) -> IntArray:
    """For each of the axis's members, the position in `index` of its value, or ABSENT where none is `needed`.

    With `by_order`, labels that cannot be the design's own stand for positions: silently if they are pandas' default,
    and otherwise with a warning.
    """
    index, count, everyone = flat(index), len(needed), np.arange(len(needed))
    own = axis.labels or axis.names(count)
    if len(index) == count and all(name is None or text(name) == text(label) for name, label in zip(own, index)):
        return everyone
    found, numbered = find(index, own, axis.noun), find(index, range(1, count + 1))
    if _is_complete(found, needed):
        if by_order and is_default(index) and (found != np.arange(len(index))).any():
            warn(
                f"The labels 0, 1, 2, ... of {argument} were matched to the {axis.noun}s of those names, not by order."
            )
        return _inverse(found, count)
    if not axis.named and _is_complete(numbered, needed):
        return _inverse(numbered, count)
    if by_order and len(index) == count:
        if is_default(index):
            warn_of_order(argument, axis)
            return everyone
        numbers = _is_complete(numbered, needed)
        if not axis.named or ((found == ABSENT).all() and (numbers or is_row_numbers(index))):
            warn(
                f"{argument} has the labels {listing(map(text, index), 4)}, which are not the design's {axis.noun}s "
                f"({listing((text(name) for name in axis.names(count) if name is not None), 4)}). They were taken "
                f"{'as numbering them' if numbers else 'in the order given'}. Label them as the design does to be sure."
            )
            return _inverse(numbered, count) if numbers else everyone
    raise StepwedgeError(_mismatch(argument, index, axis, found if axis.named else numbered, needed))


def warn_of_order(argument: str, axis: Axis) -> None:
    """For values that have no labels."""
    if axis.unsorted:
        warn(
            f"{argument} has no labels, so it was taken in the order of the design's {axis.noun}s "
            f"({listing(map(text, axis.labels), 12)}), which is not the order that pandas sorts them in. "
            f"Label it by {axis.noun} to be sure."
        )


def find(labels: Iterable[Any], names: Iterable[Any], noun: str = "") -> IntArray:
    """Each label's place among the names, or ABSENT. As in data, letter case and outer spaces do not count."""
    labels, known = list(labels), {place: name for place, name in enumerate(names) if name is not None}
    exact = {text(name): place for place, name in known.items()}
    folded = {fold(key): place for key, place in exact.items()}
    loose = folded if len(folded) == len(exact) else {}
    found = np.array([exact.get(key, loose.get(fold(key), ABSENT)) for key in map(text, labels)], int)
    if noun == "period" and (found == ABSENT).any() and (read := calendar_of(list(known.values()))):
        calendar, order = read
        if (calendar.elapsed[order] == list(known)).all():
            for place in np.flatnonzero(found == ABSENT):
                found[place] = _in_time(labels[place], calendar)
    return found


def _in_time(label: Any, calendar: Calendar) -> int:
    """The place of a period that is spelt in another way, or in which nobody was measured."""
    try:
        (place,) = calendar.locate(pd.Index([label], tupleize_cols=False), "period")
    except StepwedgeError:
        return ABSENT
    return int(place) if 0 <= place <= calendar.elapsed[-1] else ABSENT


def _is_complete(found: IntArray, needed: BoolArray) -> bool:
    return ABSENT not in found and len(set(found)) == len(found) and bool(np.isin(np.flatnonzero(needed), found).all())


def _inverse(found: IntArray, count: int) -> IntArray:
    positions = np.full(count, ABSENT)
    positions[found] = np.arange(len(found))
    return positions


def _mismatch(argument: str, index: pd.Index, axis: Axis, found: IntArray, needed: BoolArray) -> str:
    noun, everyone = axis.noun, np.ones(len(needed), bool)
    lacking = needed & ~np.isin(np.arange(len(needed)), found)
    twice = np.bincount(found[found != ABSENT], minlength=len(needed)) > 1
    faults = []
    if (found == ABSENT).any():
        faults.append(f"has values for {listing(map(text, index[found == ABSENT]))}, which the design does not have")
    if lacking.any():
        faults.append(f"has no value for {noun} {axis.listing(lacking)}")
    if twice.any():
        faults.append(f"has {noun} {axis.listing(twice)} more than once")
    return (
        f"{argument} {', and '.join(faults)}. Label one value for each of the {counted(len(needed), noun)} "
        f"({axis.listing(everyone)}), and no others; or pass a list in that order."
    )
