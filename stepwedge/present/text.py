"""Numbers, tables and paragraphs as plain text."""

import html
import math
import textwrap
from collections.abc import Iterable, Sequence

import pandas as pd

from stepwedge.engines.bayes.draws import Draws

WIDTH = 100
_ENOUGH_FOR_THOUSANDTHS = 1000  # effective draws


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


def probability(value: float, draws: Draws) -> str:
    """Draws cannot show that anything is certain, so it is never 0 or 1."""
    digits = 3 if draws.effective >= _ENOUGH_FOR_THOUSANDTHS else 2
    if (least := 10.0**-digits) <= value <= 1 - least:
        return f"{value:.{digits}f}"
    return "-" if math.isnan(value) else f"<{least:g}" if value < least else f">{1 - least:g}"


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


def estimate_rows(
    title: str, table: pd.DataFrame, level: float = 0.95, logged: bool = False, draws: Draws | None = None
) -> list[list[str]]:
    """A heading and a row for each term of any tidy table. A pool's has one more column.

    `logged` is for ratios, whose errors are on the log scale. `draws` are a posterior's.
    """
    error = ("SE" if draws is None else "SD") + (" of log" if logged else "")
    formats = {
        "estimate": lambda row: number(row.estimate),
        f"{100 * level:g}% interval": lambda row: interval(row.conf_low, row.conf_high),
        error: lambda row: number(row.std_error) if "std_error" in table else "",
    }
    if draws is None:
        formats["df"] = lambda row: f"{round(row.df, 1):g}".replace("nan", "-") if "df" in table else ""
        formats["p"] = lambda row: p_value(row.p_value) if "p_value" in table else ""
    else:
        has_any = "probability" in table and table.probability.notna().any()
        formats[f"P(>{logged:d})"] = lambda row: probability(row.probability, draws) if has_any else ""
    if "fmi" in table:
        formats["fmi"] = lambda row: f"{row.fmi:.2f}".replace("nan", "-")
    rows = [[f"  {row.term}", *(cell(row) for cell in formats.values())] for row in table.itertuples()]
    return [[title, *(name * any(row[at] for row in rows) for at, name in enumerate(formats, 1))], *rows]


def spread(table: pd.DataFrame, most: int) -> pd.DataFrame:
    """So many rows, at even steps up to the last."""
    return table.iloc[sorted({len(table) * step // most - 1 for step in range(1, most + 1)} - {-1})]
