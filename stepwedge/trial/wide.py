"""Recognise a table with a column for each period, and write the line that gives it a row for each."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from stepwedge.errors import listing
from stepwedge.trial.time.dates import DATE_READERS, MONTHS

TIME_WORDS = "period|time|month|week|quarter|year|step|visit|wave|date"
_WHEN = (
    rf"(?:(?:{TIME_WORDS}|[tpmwqv])[ _.]?)?\d+|baseline|(?:{'|'.join(MONTHS)})(?:[ _.-]?\d+)?|\d{{4}}[ _.-]?[qmw]?\d\d?"
)
# y1, y_t1 and y.2021.03; t1_y.
_STEM_FIRST = re.compile(rf"(?P<stem>.*?[^\W\d_]\)?)(?P<sep>[ _.-]|(?=\d))(?P<when>{_WHEN})", re.IGNORECASE)
_STEM_LAST = re.compile(rf"(?P<when>{_WHEN})(?P<sep>[ _.-])(?P<stem>[^\W\d_].*)", re.IGNORECASE)
_LEAST = 3  # two numbered columns are as likely to be two questions, unless they are the outcome's


@dataclass(frozen=True)
class _Series:
    """The columns that hold one variable, by the part of their name that says when."""

    stem: str
    separator: str
    columns: Mapping[str, str]


def _period_names(columns: Sequence[str]) -> list[str]:
    """The most columns that are named as periods in one way, such as 'Jan 2021' and 'Feb 2021'."""
    by_wording: dict[str, list[str]] = {}
    for column in columns:
        if re.fullmatch(_WHEN, column, re.IGNORECASE) or any(read(column) for read in DATE_READERS):
            wording = re.sub(rf"\d+|(?:{'|'.join(MONTHS)})", "#", column.lower())
            by_wording.setdefault(wording, []).append(column)
    return max(by_wording.values(), key=len, default=[])


def _all_series(columns: Sequence[str]) -> list[_Series]:
    """The longest first. A stem that is also a column could not become one."""
    found: dict[tuple[str, str], dict[str, str]] = {}
    for column in columns:
        match = _STEM_FIRST.fullmatch(column) or _STEM_LAST.fullmatch(column)
        if match and match["stem"] not in columns and not re.fullmatch(TIME_WORDS, match["stem"], re.IGNORECASE):
            found.setdefault((match["stem"], match["sep"]), {})[match["when"]] = column
    series = [_Series(*key, members) for key, members in found.items() if len(members) > 1]
    return sorted(series, key=lambda each: -len(each.columns))


def _unused(name: str, columns: Sequence[str]) -> str:
    return _unused(f"{name}_new", columns) if name in columns else name


def _stacking(series: Sequence[_Series], columns: Sequence[str], period: str) -> str:
    first = series[0]
    together = {each.stem: each for each in reversed(series) if set(each.columns) == set(first.columns)}
    names = {
        old: f"{stem}{first.separator}{when}" for stem, each in together.items() for when, old in each.columns.items()
    }
    names = {old: new for old, new in names.items() if old != new}
    row = _unused("row", columns)
    table = (f"data.rename(columns={names})" if names else "data") + f".assign({row}=range(len(data)))"
    options = f", sep={first.separator!r}" if first.separator else ""
    if not all(map(str.isdigit, first.columns)):
        options += f", suffix='({'|'.join(first.columns)})'"
    return f"pd.wide_to_long({table}, {list(together)[::-1]}, i={row!r}, j={period!r}{options}).reset_index()"


def _melting(periods: Sequence[str], columns: Sequence[str], period: str, outcome: str) -> str:
    others = [column for column in columns if column not in periods]
    return f"data.melt({others}, var_name={period!r}, value_name={_unused(outcome, columns)!r})"


def wide_form(columns: Sequence[str], *, outcome: str | None = None, period: str = "period") -> str:
    """A sentence on reshaping, or "" if the names do not suggest wide form. `outcome` was not among them."""
    series, periods = _all_series(columns), _period_names(columns)
    wanted = [each for each in series if each.stem.casefold() == str(outcome).casefold()]
    times = [column.casefold() for column in columns if re.fullmatch(TIME_WORDS, column, re.IGNORECASE)]
    if "period" in times or (times and not wanted):
        return ""
    if wanted or (series and len(series[0].columns) >= max(len(periods), _LEAST)):
        series = [*wanted, *(each for each in series if each not in wanted)]
        by_period, line = list(series[0].columns.values()), _stacking(series, columns, period)
    elif len(periods) >= _LEAST:
        by_period, line = periods, _melting(periods, columns, period, outcome or "y")
    else:
        return ""
    times = list(series[0].columns if by_period is not periods else periods)
    # After months 0, 3, 6, a start of 3 may be the month or the third period.
    numbered = all(map(str.isdigit, times)) and max(map(int, times)) - min(map(int, times)) < len(times)
    treatment = ""
    if not any(name.casefold().startswith("treat") for name in columns):
        treatment = " Each row then needs its treatment."
        if numbered and "start" in columns:
            treatment = " This takes 'start' for the first treated period."
            start = "d['start'].astype(str).str.extract('([0-9]+)')[0].astype(float)"
            line += f".assign(treatment=lambda d: d[{period!r}].astype(int) >= {start})"
    return (
        f" The table seems to be in wide form, with a column for each period ({listing(by_period, 4)}). The line at "
        f"the end gives it a row for each, in pandas.{treatment} Run: data = {line}"
    )
