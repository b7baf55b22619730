"""Numbers, tables and paragraphs as plain text."""

import html
import math
import textwrap
from collections.abc import Iterable, Sequence

import pandas as pd

WIDTH = 100


class Text(str):
    """Text that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


class Printable:
    """A result that prints as its summary."""

    def summary(self) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return Text(self.summary())._repr_html_()


def number(value: float) -> str:
    """Three significant figures, or more where the whole part has them."""
    if math.isnan(value) or value == 0:
        return "0" if value == 0 else "-"
    return f"{value:,.0f}" if 99.95 <= abs(value) < 1e9 else f"{value:#.3g}"


def p_value(value: float) -> str:
    return "-" if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def interval(low: float, high: float) -> str:
    return "-" if math.isnan(low) and math.isnan(high) else f"{number(low)} to {number(high)}"


def printable(text: str) -> str:
    """A label cannot send control characters to the terminal."""
    return "".join(each if each.isprintable() else " " for each in text)


def paragraph(text: str, first: str = "") -> str:
    return textwrap.fill(
        printable(text), WIDTH, initial_indent=first, subsequent_indent=" " * len(first), break_on_hyphens=False
    )


def bullets(title: str, items: Iterable[str]) -> list[str]:
    lines = [paragraph(item, "  - ") for item in items]
    return ["", title, *lines] if lines else []


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """The first column to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return [
        "  ".join([printable(row[0]).ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    ]


def estimate_rows(title: str, table: pd.DataFrame, level: float = 0.95, error: str = "SE") -> list[list[str]]:
    """A heading and a row for each term of any tidy table. A pool's has one more column."""
    formats = {
        "estimate": lambda row: number(row.estimate),
        f"{100 * level:g}% interval": lambda row: interval(row.conf_low, row.conf_high),
        error: lambda row: number(row.std_error) if "std_error" in table else "",
        "df": lambda row: f"{round(row.df, 1):g}".replace("nan", "-") if "df" in table else "",
        "p": lambda row: p_value(row.p_value) if "p_value" in table else "",
    }
    if "fmi" in table:
        formats["fmi"] = lambda row: f"{row.fmi:.2f}".replace("nan", "-")
    rows = [[f"  {row.term}", *(cell(row) for cell in formats.values())] for row in table.itertuples()]
    return [[title, *(name * any(row[at] for row in rows) for at, name in enumerate(formats, 1))], *rows]


def spread(table: pd.DataFrame, most: int) -> pd.DataFrame:
    """So many rows, at even steps up to the last."""
    return table.iloc[sorted({len(table) * step // most - 1 for step in range(1, most + 1)} - {-1})]
