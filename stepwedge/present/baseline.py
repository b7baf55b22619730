"""Table 1: the characteristics of those who were analysed, by condition or by sequence (CONSORT's item 15)."""

import re
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.errors import StepwedgeError, counted, joined, one_of, shown, warn
from stepwedge.present.counting import doubt_on_sequences, has_totals, persons, records, sizes
from stepwedge.present.tally import Tally, combinations
from stepwedge.trial.columns import Column, Labels, as_variable, is_missing, label_text, read_labels
from stepwedge.trial.dated import Dated, read_variable
from stepwedge.trial.oddities import undeclared_codes
from stepwedge.trial.reading import as_list
from stepwedge.trial.table import find_column, match_column

GROUPINGS = ("condition", "sequence")
_MOST_LEVELS = 50  # a page of a paper; more are ids or free text
_AS_CATEGORIES = re.compile(r"\s*(?:C|factor)\(\s*`?(.+?)`?\s*\)\s*")
_STATISTICS = ["n", "missing", "count", "percent", "mean", "sd", "median", "q1", "q3"]


def _owners(tally: Tally) -> IntArray | None:
    """Whose each analysed row is, where one person or one stay may have several."""
    person = persons(tally.trial)
    return records(tally.trial) if person is None and not has_totals(tally) else person


@dataclass(frozen=True)
class _Counted:
    """The analysed rows that are counted: all of them, or the first in each group of each of the `_owners`."""

    row: IntArray  # among the analysed rows
    group: IntArray
    weight: IntArray  # how many times it counts

    @classmethod
    def of(cls, tally: Tally, by: str) -> "_Counted":
        rows, person = tally.trial.rows, _owners(tally)
        if by == "sequence":
            group = tally.sequence[rows.cluster]
        else:
            combination = combinations(tally.trial)
            group = np.searchsorted(np.union1d(0, combination), combination)
        if person is None:
            return cls(np.arange(len(rows)), group, sizes(tally))
        # Within a period, control comes before the switch.
        order = np.lexsort((combinations(tally.trial), rows.period))
        first = order[~pd.DataFrame({"person": person[order], "group": group[order]}).duplicated().to_numpy()]
        return cls(first, group[first], np.ones(len(first), np.int64))


def _named(tally: Tally, columns: Any) -> dict[str, bool]:
    """Each column's name in the data, and whether it is to be categories whatever it holds."""
    known, roles, names = list(tally.trial.source.columns), tally.trial.roles, as_list(columns)
    if not names or isinstance(columns, pd.DataFrame | dict | set) or not all(isinstance(n, str | int) for n in names):
        raise StepwedgeError(f"Table 1 takes a list of the names of columns, such as ['age'], not {shown(columns)}.")
    found = {}
    for name in map(str, names):
        call = None if match_column(name, known) else _AS_CATEGORIES.fullmatch(name)
        column = find_column(call[1] if call else name, known)
        if column == roles.individual:
            raise StepwedgeError(f"{column!r} identifies people, and does not describe them. Leave it out of Table 1.")
        found[column] = bool(call) or column in (roles.cluster, roles.period, *roles.within)
    return found


def _read(members: tuple[Tally, ...], name: str, as_categories: bool) -> Column:
    """The column's analysed rows, in one completed table after another."""
    sources = [each.trial.source for each in members]
    series = pd.concat([each[find_column(name, list(each.columns))] for each in sources], ignore_index=True)
    starts = np.cumsum([0, *map(len, sources)])
    analysed = np.concatenate([start + each.trial.rows.position for start, each in zip(starts, members)])
    column = read_labels(series, name) if as_categories or series.dtype.kind == "b" else read_variable(series, name)
    if isinstance(column, Dated) and not column.declared:
        raise StepwedgeError(
            f"{name!r} holds dates, which Table 1 cannot summarise. Make a column of numbers from it, such as an age."
        )
    column = column[analysed]
    if isinstance(column, Labels):
        column = column.used()
        if not (as_categories or {type(each) for each in column.levels} == {bool}):
            column = as_variable(column, name)
    if not isinstance(column, Labels):
        return _checked_numbers(column, name, members[0])
    if len(column.levels) > _MOST_LEVELS:
        raise StepwedgeError(
            f"{name!r} has {len(column.levels):,} different labels, such as {label_text(column.levels[0])!r}, and "
            f"Table 1 shows at most {_MOST_LEVELS}. Group them, make them plain numbers, or leave the column out."
        )
    return column


def _checked_numbers(values: FloatArray, name: str, tally: Tally) -> Column:
    """Numbers that are all 0 or 1, or all 1 or 2, are codes."""
    if np.isinf(values).any():
        raise StepwedgeError(f"{name!r} has infinite values, and so no mean. Correct them, or make them missing.")
    known = values[~np.isnan(values)]
    if len(known) and (np.isin(known, (0, 1)).all() or np.isin(known, (1, 2)).all()):
        return read_labels(values, name)
    rows = tally.trial.rows
    if len(known) and (doubt := undeclared_codes(name, replace(rows, columns={name: values[: len(rows)]}))):
        warn(doubt)
    return values


def _of_numbers(values: FloatArray, weight: IntArray) -> dict[str, float]:
    """As if each value were there `weight` times. Quartiles are R's type 7, at 0-based rank (n − 1)p."""
    if not (n := int(weight.sum())):
        return {}
    mean, order = np.average(values, weights=weight), np.argsort(values)
    rank = (n - 1) * np.array([0.25, 0.5, 0.75])
    low, high = values[order][np.searchsorted(weight[order].cumsum(), [np.floor(rank), np.ceil(rank)], side="right")]
    sd = np.sqrt(weight @ (values - mean) ** 2 / (n - 1)) if n > 1 else np.nan
    return {"mean": mean, "sd": sd} | dict(zip(("q1", "median", "q3"), low + (high - low) * (rank % 1)))


def _summary(column: Column, who: _Counted) -> pd.DataFrame:
    """A row for each level and group. A column of numbers has the one level -1."""
    column, found = column[who.row], []
    known = ~is_missing(column)
    for group, inside in pd.Series(who.group).groupby(who.group).indices.items():
        used = inside[known[inside]]
        n = who.weight[used].sum()
        record = {"group": group, "n": n, "missing": who.weight[inside].sum() - n}
        if isinstance(column, Labels) and column.levels:
            counts = np.bincount(column.codes[used], who.weight[used], len(column.levels))
            shares = 100 * counts / n if n else np.full(len(counts), np.nan)
            found += [record | {"level": at, "count": counts[at], "percent": shares[at]} for at in range(len(counts))]
        else:
            numbers = {} if isinstance(column, Labels) else _of_numbers(column[used], who.weight[used])
            found.append(record | {"level": -1} | numbers)
    return pd.DataFrame(found, columns=["level", "group", *_STATISTICS])


@dataclass(frozen=True)
class _Variable:
    name: str
    table: pd.DataFrame  # `level` is text or None, and `group` an index
    was_imputed: bool
    describes_clusters: bool

    @classmethod
    def of(cls, members: tuple[Tally, ...], who: list[_Counted], name: str, as_categories: bool) -> "_Variable":
        column = _read(members, name, as_categories)
        ends = np.cumsum([0, *(len(each.trial.rows) for each in members)])
        parts = [column[start:end] for start, end in pairwise(ends)]
        tables = [_summary(part, each).set_index(["level", "group"]).sort_index() for part, each in zip(parts, who)]
        differ = not all(np.allclose(tables[0], each, rtol=1e-12, atol=0, equal_nan=True) for each in tables[1:])
        table = (pd.concat(tables).groupby(["level", "group"]).mean() if differ else tables[0]).reset_index()
        levels = [*map(label_text, column.levels), None] if isinstance(column, Labels) else [None]
        table["level"] = pd.Series(np.array(levels, object)[table.level], dtype=object)
        values = pd.Series(parts[0].codes if isinstance(parts[0], Labels) else parts[0])[~is_missing(parts[0])]
        distinct = values.groupby(members[0].trial.rows.cluster[values.index]).nunique()
        return cls(name, table, differ, bool(distinct.max() == 1 and values.nunique() > 1))


def _variables(tally: Tally, columns: Any, by: str) -> tuple[list[_Variable], _Counted]:
    members = tally.completed or (tally,)
    who = [_Counted.of(each, one_of("by", by, GROUPINGS)) for each in members]
    return [_Variable.of(members, who, *each) for each in _named(tally, columns).items()], who[0]


def baseline_table(tally: Tally, columns: Any, by: str = "condition") -> pd.DataFrame:
    """A row for each variable, level and group. `n` have a value, and `percent` is of them."""
    tables = [each.table.assign(variable=each.name) for each in _variables(tally, columns, by)[0]]
    table = pd.concat(tables, ignore_index=True).rename(columns={"group": by})
    return tally.labelled(table[["variable", "level", by, *_STATISTICS]])


def _decimals(table: pd.DataFrame) -> int:
    """At least one, and enough for two figures of the smallest SD or, where nothing varies, of the mean."""
    scale = table.sd.where(table.sd > 1e-9 * table["mean"].abs()).min()
    scale = table["mean"].abs().max() if np.isnan(scale) else scale
    return int(np.clip(1 - np.floor(np.log10(scale)), 1, 15)) if scale > 0 else 1


def _share(count: float, percent: float) -> str:
    """Some are never 0.0%, nor are nearly all 100.0%."""
    if np.isnan(percent):
        return "-"
    text = "<0.1" if 0 < percent < 0.05 else ">99.9" if 99.95 <= percent < 100 else f"{percent:.1f}"
    return f"{count:,.0f} ({text}%)"


def _lines(variable: _Variable) -> list[list[str]]:
    table, name = variable.table, variable.name
    groups = table.drop_duplicates("group")
    if table.level.notna().any():
        lines = [[f"{name}, n (%)", *[""] * len(groups)]]
        for level, part in table.groupby("level", sort=False):
            lines.append([f"  {level}", *map(_share, part["count"], part.percent)])
    else:
        digits = _decimals(table)

        def cells(form: str, *names: str) -> list[str]:
            texts = table[list(names)].map(lambda x: "-" if np.isnan(x) else f"{round(x, digits) + 0.0:,.{digits}f}")
            return [form.format(*each) if n else "-" for each, n in zip(texts.to_numpy(), table.n)]

        lines = [
            [f"{name}, mean (SD)", *cells("{} ({})", "mean", "sd")],
            [f"{name}, median (IQR)", *cells("{} ({} to {})", "median", "q1", "q3")],
        ]
    if groups.missing.any():
        lines.append(["  missing, n", *map("{:,.0f}".format, groups.missing)])
    return lines


def _who_was_counted(tally: Tally, who: _Counted, by: str) -> tuple[str, str]:
    """What is counted, as a heading and in sentences."""
    rows, person = counted(len(tally.trial.rows), "analysed row"), _owners(tally)
    if person is not None:
        seen = np.unique(person[who.row], return_counts=True)[1]
        unit, note = "People", f"Counts are of the {len(seen):,} people analysed, each at their first analysed row"
        if not tally.trial.roles.individual:
            unit = "Records"
            note = f"Counts are of {len(seen):,} records of follow-up, not of their pieces, each at its first piece"
        if by == "sequence" or seen.max() == 1:
            return unit, f"{note}."
        return unit, f"{note} under each condition; {(seen > 1).sum():,} of them are in more than one column."
    if has_totals(tally):
        return "Observations", (
            f"Counts are of the {who.weight.sum():,} observations in the {rows}. A row's value is counted once for "
            "each of its observations, so SDs and quartiles leave out any variation within a row."
        )
    if len(tally.cells) == len(who.row) and not tally.trial.calendar.is_daily:
        return "Rows", f"Counts are of the {rows}, one for each cluster, period and condition."
    if tally.kind == "rate":
        return "Rows", (
            f"Counts are of the {rows}, each counted once whatever its time at risk. They are people only if each "
            "person has one row."
        )
    return "Observations", f"Counts are of the {rows}, so anybody who has several rows is counted for each."


def baseline_rows(tally: Tally, columns: Any, by: str = "condition") -> tuple[list[list[str]], str]:
    """A heading and rows of text, with a column for each group, and a note on who was counted."""
    variables, who = _variables(tally, columns, by)
    groups, (unit, note) = tally.by(by), _who_was_counted(tally, who, by)
    names = [f"Sequence {each + 1}" if by == "sequence" else tally.conditions[each] for each in groups[by]]
    rows = [
        ["Characteristic", *(name.capitalize() if name in ("control", "intervention") else name for name in names)],
        ["Clusters", *map("{:,}".format, groups.n_clusters)],
        [unit, *map("{:,.0f}".format, np.bincount(who.group, who.weight)[groups[by]])],
        *(line for variable in variables for line in _lines(variable)),
    ]
    notes = [note, *(doubt_on_sequences(tally) if by == "sequence" else [])]
    if groups.n_clusters.sum() > len(tally.trial.clusters):
        notes.append("A cluster is counted under each condition in which it has analysed rows.")
    shared = [each.name for each in variables if each.describes_clusters]
    if shared and who.weight.sum() > groups.n_clusters.sum():
        notes.append(f"Figures for {joined(shared)}, constant within clusters, are of {unit.lower()} and not clusters.")
    if any(each.table.missing.any() for each in variables):
        notes.append("Summaries and percentages leave out missing values.")
    if tally.completed:
        notes.append("Rows with imputed values are included.")
    if imputed := [each.name for each in variables if each.was_imputed]:
        notes.append(f"Figures for {joined(imputed)} are means over the {len(tally.completed)} completed tables.")
    return rows, " ".join(notes)
