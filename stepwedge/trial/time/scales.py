"""Equally spaced time scales on which a set of period labels can be placed."""

import math
import re
from calendar import monthrange
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from fractions import Fraction
from itertools import pairwise
from statistics import median_low
from typing import Any

from stepwedge.errors import counted
from stepwedge.trial.time.dates import DATE_READERS, MONTHS, plain_date

MAX_PERIODS = 1000
Reader = Callable[[Any], Any]

DAY = 86400
_NUMBER = re.compile(r"[-+]?(\d{1,30}\.?\d{0,30}|\.\d{1,30})(e[-+]?\d\d?)?", re.ASCII | re.IGNORECASE)
_FIELD = re.compile(r"((?:(?<![^ (])-)?\d{1,30}(?:\.\d{1,30})?)(?:st|nd|rd|th)?", re.ASCII)
# Labels that count two units at once, and how many of the second make one of the first.
_NESTED = {
    r"(f?y|yr|year)#\W?(m|mo|month)#": 12,
    r"(f?y|yr|year)#\W?(q|qtr|quarter)#": 4,
    r"(w|wk|week)#\W?(d|day)#": 7,
}
_SINGLE = 1e-6  # relative: what storage in single precision leaves
_EXACT, _TYPED = 1e-9, 1e-4  # in steps: rounding, and a fraction such as 1/12 that was typed to a few decimals
_UNEVEN = 1e-5  # in steps: a gap further than this from a whole number of them


def plain_number(value: Any) -> int | float | None:
    """A number, or text that is one; whole numbers as ints."""
    if isinstance(value, str) and _NUMBER.fullmatch(value):
        value = int(value) if value.isdigit() else float(value)
    if isinstance(value, float):
        return int(value) if value.is_integer() else value
    return value if isinstance(value, int) else None


def duration(value: Any) -> timedelta | None:
    return value if isinstance(value, timedelta) else None


def fields(value: Any) -> tuple[str, list[float]]:
    """'Month 2' as its wording, 'month#', and its numbers."""
    parts = _FIELD.split(str(value).lower())
    return re.sub(r"s\b|[\s_]", "", "#".join(parts[::2])), [float(part) for part in parts[1::2]]


@dataclass(frozen=True)
class Worded:
    """Reads labels with one wording. Time is a weighted sum of their numbers, of which some never change."""

    wording: str
    weights: tuple[int, ...]
    constant: tuple[tuple[int, float], ...] = ()

    def __call__(self, value: Any) -> float | None:
        wording, numbers = fields(value)
        if wording != self.wording or len(numbers) != len(self.weights):
            return plain_number(value) if self.weights == (1,) else None
        if any(numbers[place] != number for place, number in self.constant):
            return None
        return plain_number(sum(weight * number for weight, number in zip(self.weights, numbers)))


def _worded(values: Sequence[Any]) -> Worded | None:
    wordings, rows = zip(*map(fields, values))
    if len(set(wordings)) > 1 or len(set(map(len, rows))) > 1 or not re.search(r"[^\W\d]", wordings[0]):
        return None
    wording, columns = wordings[0], list(zip(*rows))
    for pattern, size in _NESTED.items():
        if re.fullmatch(pattern, wording) and len(columns) == 2 and 1 <= min(columns[1]) <= max(columns[1]) <= size:
            return Worded(wording, (size, 1))
    if "#-#" in wording and len(columns) == 2 and len({end - start for start, end in rows}) == 1:
        return Worded(wording, (1, 0))
    constant = tuple((place, column[0]) for place, column in enumerate(columns) if len(set(column)) == 1)
    if len(columns) - len(constant) != 1 or any(word in MONTHS for word in re.split(r"\W", wording)):
        return None
    return Worded(wording, tuple(int(len(set(column)) > 1) for column in columns), constant)


@dataclass(frozen=True)
class MonthNames:
    """Reads month names with no year, in the twelve months from `first`."""

    first: int

    def __call__(self, value: Any) -> int | None:
        month = MONTHS.get(str(value).lower().rstrip("."))
        return None if month is None else (month - self.first) % 12


def _days_left(moment: datetime) -> int:
    return monthrange(moment.year, moment.month)[1] - moment.day


@dataclass(frozen=True)
class Months:
    """Counts months, for dates that fall where the periods' own dates do in theirs."""

    days: range
    days_left: range

    def __call__(self, moment: datetime) -> int | None:
        left = _days_left(moment)
        cut_short = left == 0 and moment.day < self.days.start
        opens_the_month = moment.day == 1 and self.days_left == range(1)
        fits = moment.day in self.days or left in self.days_left or cut_short or opens_the_month
        return 12 * moment.year + moment.month if fits else None


@dataclass(frozen=True)
class YearWeeks:
    """Counts weeks that start again each 1 January, as Stata's and SPSS's do. Only SPSS has a short 53rd."""

    long_years: tuple[int, ...]

    def __call__(self, moment: datetime) -> int | None:
        week, day = divmod(moment.timetuple().tm_yday - 1, 7)
        if day or (week == 52 and moment.year not in self.long_years):
            return None
        return 52 * moment.year + week + sum(year < moment.year for year in self.long_years)


def _seconds(time: datetime | timedelta) -> int:
    return round((time if isinstance(time, timedelta) else time - datetime.min).total_seconds())


def midnight(moment: datetime) -> int:
    return moment.toordinal() * DAY


def _clock(moments: list[datetime]) -> Reader:
    """How to count dates: in whole months where they allow it, else by the day or the second."""
    days, left = [moment.day for moment in moments], [_days_left(moment) for moment in moments]
    monthly = len({(moment.year, moment.month) for moment in moments}) == len(moments)
    if monthly and max(left) == 0:
        return Months(range(0), range(1))
    if monthly and all(day == max(days) or not rest for day, rest in zip(days, left)):
        return Months(range(max(days), max(days) + 1), range(0))
    gaps = [_seconds(later) - _seconds(earlier) for earlier, later in pairwise(moments)]
    even = min(gaps) == math.gcd(*gaps)
    weeks = YearWeeks(tuple(moment.year for moment in moments if moment.timetuple().tm_yday == 365))
    if moments[0].year < moments[-1].year and None not in map(weeks, moments) and math.gcd(*gaps) % (7 * DAY):
        return weeks
    if monthly and not even and max(days) - min(days) < 7:  # the first Monday, say
        return Months(range(min(days), max(days) + 1), range(0))
    if monthly and not even and max(left) - min(left) < 7:
        return Months(range(0), range(min(left), max(left) + 1))
    return _seconds if even or len(set(map(midnight, moments))) < len(moments) else midnight


def _common_step(gaps: list[Any]) -> Any:
    """The greatest common divisor, allowing for rounding in fractions."""
    if all(isinstance(gap, int) for gap in gaps):
        return math.gcd(*gaps) or 1
    least = min(gaps)
    shares = (Fraction(min(gap / least, MAX_PERIODS)).limit_denominator(MAX_PERIODS) for gap in gaps)
    return least / min(math.lcm(*(share.denominator for share in shares)), MAX_PERIODS) or least


def _is_code(ticks: list[Any], step: Any) -> bool:
    """Whether numbers such as 20204, 20211 or 1.3, 2.1 count two things, and jump when the second starts again."""
    whole = isinstance(step, int)
    if not 0 < ticks[0] <= ticks[-1] < 1e9:
        return False
    if whole and (ticks[0] < 100 or 1900 <= ticks[0] <= ticks[-1] <= 2100) and ticks[0] != 11:
        return False
    for base in (10, 100):
        pairs = [divmod(tick if whole else round(tick * base), base) for tick in ticks]
        carries = [(before[1], after[1]) for before, after in pairwise(pairs) if before[0] != after[0]]
        restarts = all(after == 1 and before <= 0.6 * base for before, after in carries)
        if carries and restarts and math.isclose(step, 1 if whole else 1 / base, rel_tol=_SINGLE):
            return True
    return False


def _time_words(seconds: int) -> str:
    units = {"day": DAY, "hour": 3600, "minute": 60, "second": 1}
    return next(counted(seconds // size, unit) for unit, size in units.items() if seconds % size == 0)


@dataclass(frozen=True)
class Scale:
    """One way to read the labels as times, and the length of a period when they are read so."""

    read: Reader
    clock: Reader
    origin: Any
    step: Any
    words: str
    doubt: str | None
    as_it_stands: bool

    def tick(self, value: Any) -> Any:
        time = self.read(value)
        return None if time is None else self.clock(time)

    def position(self, value: Any) -> int | None:
        """Periods since the first, or None for a value that is not a whole number of them away."""
        tick = self.tick(value)
        if tick is None or not math.isfinite(steps := (tick - self.origin) / self.step):
            return None
        return round(steps) if abs(steps - round(steps)) < (_EXACT if isinstance(self.step, int) else _TYPED) else None


def _scale(read: Reader, times: list[Any], doubt: str | None = None) -> Scale:
    times = sorted(set(times))
    clock = _clock(times) if isinstance(times[0], datetime) else _seconds if duration(times[0]) is not None else None
    ticks = sorted(set(map(clock, times))) if clock else times
    gaps = [later - earlier for earlier, later in pairwise(ticks)]
    step = _common_step(gaps)
    usual = median_low(gaps or [step]) / step
    uneven = usual > 6.5 or (ticks[-1] - ticks[0]) / step > MAX_PERIODS - 0.5 or len(ticks) < len(times)
    uneven = uneven or any(abs(gap / step - round(gap / step)) > _UNEVEN for gap in gaps)
    coded = False
    if isinstance(clock, Months) or isinstance(read, MonthNames):
        words = counted(step, "month")
        if clock and step == 1 and times[0].year < times[-1].year and max(time.month for time in times) <= 4:
            doubt = doubt or "they stop at 4 in every year, so they may be months or quarters"
    elif isinstance(clock, YearWeeks):
        words = counted(step, "week")
    elif clock:
        words = _time_words(step)
        uneven = uneven or min(gaps, default=step) > step or (step <= DAY and usual > 1)
        # Daily runs a year apart are monthly dates with the day and the month exchanged.
        uneven = uneven or (step <= DAY and max(gaps, default=step) > 300 * step)
    else:
        words, coded = f"{step:.10g}", _is_code(ticks, step)
    if coded:
        doubt = doubt or "they look like codes that count two things, such as years and quarters"
    if uneven:
        doubt = doubt or "they are unevenly spaced, with no common length of period"
    as_it_stands = read is plain_number and not coded
    return Scale(read, clock or plain_number, ticks[0], step, words if gaps else "", doubt, as_it_stands)


def _opening_months(months: list[int]) -> list[int]:
    """The months that follow the longest pause, going round the year."""
    used = sorted(set(months))
    pauses = {month: (month - before - 1) % 12 for before, month in pairwise([used[-1], *used])}
    return [month for month in used if pauses[month] == max(pauses.values())]


def _year_in_doubt(values: Sequence[Any], times: list[Any]) -> str | None:
    """'Dec 15', 'Jan 15' may be a year apart in 2015, or a month apart on the 15th."""
    short = all(isinstance(value, str) and re.fullmatch(r"(\d\d|[A-Za-z]+)\W*\d\d", value) for value in values)
    if short and all(isinstance(time, datetime) and time.year == times[0].year for time in times):
        months = [time.month for time in times]
        if min(months) not in _opening_months(months):
            return "their two-digit number may be the year or the day"
    return None


def _month_names(values: Sequence[Any], ordered: bool) -> Iterator[Scale]:
    months = [MONTHS.get(str(value).lower().rstrip("."), 0) for value in values]
    if not all(months):
        return
    likely = _opening_months(months)
    read = MonthNames(months[0] if ordered else likely[0])
    doubt = None if ordered or likely == [min(months)] else "they are months with no year, and may run past December"
    yield _scale(read, [read(value) for value in values], doubt)


@dataclass(frozen=True)
class DottedMonths:
    """Reads 11.2020 or 2020.11. As numbers they have lost their last zeros, which `digits` puts back."""

    digits: int | None

    def __call__(self, value: Any) -> datetime | None:
        number = plain_number(value)
        if number is None or self.digits is None:
            return plain_date(str(value) if number is not None else value)
        return plain_date(f"{number:.{self.digits}f}") if round(number, self.digits) == number else None


def _dotted_months(values: Sequence[Any]) -> Scale | None:
    """Numbers with a point as months, where they show that they cannot be plain numbers."""
    texts = [str(value) for value in values]
    if not all(re.fullmatch(r"\d\d?\.\d{1,4}|\d{4}\.\d\d?", text) for text in texts):
        return None
    wholes, fractions = zip(*(text.split(".") for text in texts))
    doubt = None
    if len(wholes[0]) < 4:
        read = DottedMonths(4)
        shown = any(len(part) == 4 for part in fractions) and len({part.ljust(4, "0") for part in fractions}) > 1
    elif any(part[0] == "0" for part in fractions) or all(len(part) == 2 for part in fractions):
        read, shown = DottedMonths(2), True
    else:  # 2020.9, 2020.10, 2020.11 and 2021.1
        read = DottedMonths(None)
        in_one_autumn = len(set(wholes)) == 1 and set(fractions) <= {"1", "11", "12"}
        shown = any(len(part) == 2 for part in fractions) and not in_one_autumn
        if "1" in fractions and "10" not in fractions:
            doubt = "one that ends in .1 may be January or October"
    times = [read(value) for value in values]
    return _scale(read, times, doubt) if shown and None not in times else None


def scales(values: Sequence[Any], ordered: bool = False) -> list[Scale]:
    """Every scale that can read all the labels, the likeliest first."""

    def reading(readers: Sequence[Reader | None]) -> Iterator[Scale]:
        for read in readers:
            if read and read(values[0]) is not None and None not in (times := [read(value) for value in values]):
                yield _scale(read, times, _year_in_doubt(values, times))

    numbers = list(reading([plain_number]))
    if numbers and (months := _dotted_months(values)):
        return [months]
    if numbers:  # 202012 and 20201231 are dates
        dated = all(re.fullmatch(r"\d{6}|\d{8}", str(value)) for value in values)
        return (list(reading([plain_date])) if dated else []) or numbers
    return (
        list(reading([duration]))
        or list(reading(DATE_READERS))
        or list(_month_names(values, ordered))
        or list(reading([_worded(values)]))
    )
