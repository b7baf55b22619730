"""Find the table in a grid: its header and its rows, without the titles, totals and notes around it."""

import re
from dataclasses import replace

import numpy as np

from stepwedge._arrays import IntArray
from stepwedge.errors import StepwedgeError, counted, listing, warn
from stepwedge.files.cells import MISSING, NO_NUMBER, Column
from stepwedge.files.grid import Grid
from stepwedge.files.names import distinct_names
from stepwedge.files.options import Options

_SAMPLE = 200
_MOST_LISTED = 50
_FIGURE = re.compile(r"[-+−]?[.,]?\d[\d.,/: \xa0\u202f-]*([eE][-+]?\d+)?")
_SUMMARY = re.compile(r"(?i)(.{1,40} )?(sub-?)?total(s|es|e)?( ?\(.*\))?:?|(sum|summe|gesamt|overall|mean|average):?")


def _skipping(rows: IntArray) -> str:
    """The option that leaves out these rows, with all of them or none: part of the list would not do."""
    return f"skip_rows=[{listing(rows + 1, _MOST_LISTED) if len(rows) <= _MOST_LISTED else '...'}]"


def _header(grid: Grid, rows: IntArray) -> int:
    """The first row, above any figures, that names as many of the columns in use as any other."""
    rows = rows[:_SAMPLE]
    filled = grid.codes[rows] > 0
    counts = filled.sum(axis=1)
    used = filled[counts > np.quantile(counts, 0.9) / 2].mean(axis=0) >= 0.5
    cover = filled[:, used].sum(axis=1)
    figures = grid.matches(_FIGURE, grid.codes[rows]).any(axis=1)
    data = np.flatnonzero(figures & (cover >= 0.75 * used.sum()))
    scores = np.where(figures, 0, cover)[: data[0] if len(data) else None]
    if scores.max(initial=0) <= used.sum() / 2:
        first = rows[(cover > used.sum() / 2).argmax()]
        raise StepwedgeError(
            f"No row of column names was found at or above {grid.quote(first)}. "
            f"Add one, or pass header={first + 1} if that is it."
        )
    best = scores.argmax()
    for row in rows[:best][counts[:best] > max(2, used.sum() / 2)][-1:]:
        warn(f"Left out {grid.quote(row)}, above the column names. If it holds the names, pass header={row + 1}.")
    return int(rows[best])


def _without_footer(grid: Grid, body: IntArray, columns: int) -> IntArray:
    """The rows without the notes and totals below them."""
    end = len(body)
    while end > max(1, len(body) - _SAMPLE):
        codes = grid.codes[body[end - 1]]
        codes = codes[codes > 0]
        is_note = columns > 2 and len(codes) == 1 and not grid.matches(_FIGURE, codes)[0]
        labels = codes[:3][grid.matches(_SUMMARY, codes[:3])]
        if not is_note and not (len(labels) and not grid.rows_with(grid.spelt_as(labels))[body[: end - 1]].any()):
            break
        end -= 1
    if end < len(body):
        warn(f"Left out {counted(len(body) - end, 'row')} of totals or notes, from {grid.quote(body[end])}.")
    return body[:end]


def _check_fields(grid: Grid, body: IntArray, header: int) -> int:
    """How many fields at the start of a text file's rows have no place in its header."""
    widths, named = grid.widths[body], np.flatnonzero(grid.codes[header])[-1] + 1
    usual = grid.widths[header] if (widths == grid.widths[header]).any() else np.bincount(widths).argmax()
    odd = body[widths != usual]
    if not len(odd) and (usual < named or grid.codes[body, grid.widths[header] :].any()):
        # R's write.table gives each row a name, and the header none.
        if usual == grid.widths[header] + 1 and grid.separator != "," and len(set(grid.codes[body, 0])) == len(body):
            return 1
        odd, usual = body, grid.widths[header]
    if len(odd):
        hint = " If R wrote it with row names, use write.csv()." if (widths == grid.widths[header] + 1).all() else ""
        raise StepwedgeError(
            f"There are {counted(grid.widths[odd[0]], 'field')} in {grid.quote(odd[0])}, where {usual} were expected. "
            f"Put quotation marks around values that contain {grid.separator!r} and keep a field for each missing "
            f"value, or pass separator=... or {_skipping(odd)}.{hint}"
        )
    return 0


def _check_units(grid: Grid, body: IntArray, header: int) -> None:
    """Refuse a first row that has words where the rest have figures."""
    if len(body) < 2:
        return
    codes = grid.codes[body[:_SAMPLE]]
    figures = grid.matches(_FIGURE, codes)
    words = ~figures & ~np.isin(np.char.lower(grid.cells[codes].astype("U20")), [*map(str.lower, MISSING | NO_NUMBER)])
    numeric = figures[1:].any(axis=0) & ~words[1:].any(axis=0)
    if not figures[0].any() and not MISSING.issuperset(grid.cells[codes[0, numeric]]):
        row = body[0] + 1
        raise StepwedgeError(
            f"There are no numbers in {grid.quote(body[0])}, unlike the rows below. Pass skip_rows=[{row}] "
            f"if it holds units, header={row} if it holds the column names, or header={header + 1} if it is data."
        )


def _flag_oddities(grid: Grid, body: IntArray) -> None:
    totals, broken = grid.containing("otal", "\n")
    totals = totals[grid.matches(_SUMMARY, totals)]
    totals = totals[np.array(["otal" in cell[-16:].lower() for cell in grid.cells[totals]], bool)]
    rows = body[grid.rows_with(totals)[body]] if len(totals) else body[:0]
    if len(rows):
        warn(f"Kept {grid.quote(rows[0])} as data. If it is a total, pass {_skipping(rows)}.")
    if grid.separator and grid.separator != " ":
        separators = np.array([cell.count(grid.separator) for cell in grid.cells[broken]])
        if len(like_rows := broken[separators >= grid.widths[body[0]] - 1]):
            codes = grid.codes[grid.rows_with(like_rows).argmax()]
            cell = grid.cells[codes[np.isin(codes, like_rows)][0]]
            warn(f'One value runs over several lines ({cell[:60]!r}). If they are rows, remove a stray " there.')


def find_table(grid: Grid, options: Options) -> list[Column]:
    """The table's columns, each with its name."""
    rows = np.flatnonzero(grid.codes.any(axis=1))
    rows = rows[~np.isin(rows + 1, options.skip_rows)] if options.skip_rows else rows
    if options.header is not None and options.header - 1 not in rows:
        raise StepwedgeError(f"header={options.header} is an empty or skipped row. Rows count from 1.")
    if len(rows) < 2:
        raise StepwedgeError("It has no rows of data. Export it again.")
    header = _header(grid, rows) if options.header is None else options.header - 1
    body: IntArray = rows[rows > header]
    again = (grid.codes == grid.codes[header]).all(axis=1)[body]
    if again.any():
        warn(f"Left out the column names where they come again, in row {listing(body[again] + 1)}.")
    body = _without_footer(grid, body[~again], int(np.count_nonzero(grid.codes[header])))
    if not len(body):
        raise StepwedgeError(f"It has no rows of data below {grid.quote(header)}. Export it again, or pass header=....")
    unnamed = _check_fields(grid, body, header) if grid.separator else 0
    if options.header is None:
        _check_units(grid, body, header)
    _flag_oddities(grid, body)
    names = [""] * unnamed + [" ".join(name.split()) for name in grid.row(header)]
    rows_of_body = slice(body[0], body[-1] + 1) if body[-1] - body[0] < len(body) else body
    columns = [
        Column.of(name or f"column_{place + 1}", codes, grid.cells)
        for place, (name, codes) in enumerate(zip(names, (column[rows_of_body] for column in grid.codes.T)))
        if name or codes.any()
    ]
    names = distinct_names([column.name for column in columns], lambda one, other: columns[one].equals(columns[other]))
    return [replace(column, name=name) for column, name in zip(columns, names)]
