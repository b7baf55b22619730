"""CONSORT's flow diagram for a stepped-wedge trial (Hemming et al. 2018), as far as the data can show it."""

import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch, Rectangle

from stepwedge.errors import StepwedgeError, counted
from stepwedge.present.counting import doubt_on_sequences, has_totals
from stepwedge.present.flow import FATES, NO_DATA, NOWHERE, TRANSITION, UNKNOWN, Flow
from stepwedge.present.plots.canvas import GREY, INK, PALE, Drawing, plain
from stepwedge.present.tally import Tally

# Lengths are in points, on a page's text block of 6.5 by 9 inches.
_WIDTH, _TALLEST = 460.0, 630.0
_TEXT, _SMALLEST = 7.5, 6.0
_LETTER, _LINE = 0.6, 1.25  # a letter's width and a line's height, over the size of the text
_GAP, _PAD = 5.0, 5.0
_FEWEST_LETTERS = 16  # in a line of a box: "12 in transition"
_BOX: dict[str, Any] = {"facecolor": "white", "edgecolor": GREY, "linewidth": 0.6}
_SWITCH = "mixed conditions"
_SINGULAR = {"clusters": "cluster", "observations": "observation", "rows excluded": "row excluded"}
_Body = Callable[[Axes, float, dict[str, dict[str, Any]]], None]


def _styles(flow: Flow, conditions: pd.Series) -> dict[str, dict[str, Any]]:
    """As in the design plot, but with no hatching behind the text."""
    names = flow.tally.conditions
    shades = [INK] if len(names) == 2 else colormaps["viridis_r"](np.linspace(0.2, 0.95, len(names) - 1)).tolist()
    styles: dict[str, dict[str, Any]] = {name: {"facecolor": shade} for name, shade in zip(names, [PALE, *shades])}
    styles[_SWITCH] = {"facecolor": "#8fa9c0"}
    styles[TRANSITION] = {"facecolor": "#fbeccb", "linestyle": "--"}
    styles |= {name: {"facecolor": "white", "linestyle": ":"} for name in (NO_DATA, UNKNOWN)}
    styles |= {name: {"facecolor": "white"} for name in conditions.unique() if name not in styles}
    return {name: style for name, style in styles.items() if (conditions == name).any()}


def _box(ax: Axes, place: tuple[float, float, float, float], lines: list[str], size: float, **style: Any) -> None:
    left, top, width, height = place
    style = _BOX | style
    ax.add_patch(Rectangle((left, top), width, height, zorder=2, clip_on=False, **style))
    colour = "white" if np.dot(to_rgb(style["facecolor"]), (0.3, 0.59, 0.11)) < 0.5 else "black"
    _text(ax, left + width / 2, top + height / 2, lines, size, color=colour)


def _text(ax: Axes, x: float, y: float, lines: list[str], size: float, ha: str = "center", **look: Any) -> None:
    text = "\n".join(plain(line, 200) for line in lines)
    ax.text(x, y, text, ha=ha, va="center", size=size, linespacing=1.15, in_layout=False, **look)


def _line(ax: Axes, x: list[float], y: list[float]) -> None:
    ax.plot(x, y, color=GREY, linewidth=0.6, zorder=1)


def _short(label: str, most: int) -> str:
    return label if len(label) <= most else f"{label[: most // 2]}…{label[1 - most // 2 :]}"


def _height(lines: int, size: float) -> float:
    return lines * _LINE * size + _PAD


def _placed(table: pd.DataFrame) -> pd.DataFrame:
    return table[(table.sequence != NOWHERE) & (table["first"] != NOWHERE)]


def _counts(flow: Flow, table: pd.DataFrame) -> dict[str, pd.Series]:
    """What each box says, by the words that follow the number."""
    counts = {"clusters": table.n_clusters, "analysed": table.analysed, "excluded": table.excluded + table.outside}
    if has_totals(flow.tally):
        counts = {"clusters": table.n_clusters, "observations": table.n, "rows excluded": counts["excluded"]}
    if table.transition.any():
        counts["in transition"] = table.transition
    return counts


def _in_words(counts: dict[str, pd.Series], at: int) -> list[str]:
    if not any(values[at] for words, values in counts.items() if words != "in transition"):
        counts = {words: values for words, values in counts.items() if values[at]}
    return [
        f"{values[at]:,} {_SINGULAR.get(words, words) if values[at] == 1 else words}"
        for words, values in counts.items()
        if values[at] or words != "in transition"
    ]


def _heading(flow: Flow, shown: pd.DataFrame) -> list[str]:
    """The whole trial, with the rows that no box below has."""
    trial, total = flow.tally.trial, flow.rows[FATES].sum()
    words = {"analysed": "analysed", "excluded": "excluded", "transition": "in transition"}
    words["outside"] = "outside the calendar"
    lines = [
        f"{counted(len(flow.sequence), 'cluster')} and {counted(len(flow.rows), 'row')} in the data",
        "Rows: " + ", ".join(f"{total[name]:,} {word}" for name, word in words.items() if total[name]),
    ]
    if flow.tally.completed:
        lines.append("Rows with imputed values count as analysed")
    if trial.lost:
        lines.append(f"{counted(len(trial.lost), 'cluster')} with no analysed row")
    if apart := len(flow.rows) - shown.rows.sum():
        lines.append(f"Not shown below: {counted(apart, 'row')} with no sequence or no period")
    return lines


def _framed(flow: Flow, table: pd.DataFrame, body: _Body, body_height: float, when: str) -> Drawing:
    """The heading, then `body(ax, top, styles)`, and then the legend and the key."""
    heading, styles = _heading(flow, table), _styles(flow, table.condition)
    key = f"A box gives the clusters with analysed rows {when}, and counts rows of the data."
    if has_totals(flow.tally):
        key = f"A box gives the clusters and observations analysed {when}, and the rows of data left out."
    top, keys = (
        _height(len(heading), _TEXT + 0.5) + 2,
        textwrap.wrap(" ".join([key, *doubt_on_sequences(flow.tally)]), 115),
    )
    foot = top + body_height + _GAP
    height = foot + _height(len(keys), 7) + 13 * -(-len(styles) // 4) + 4

    def draw(ax: Axes) -> None:
        _box(ax, (0.1 * _WIDTH, 0, 0.8 * _WIDTH, top), heading, _TEXT + 0.5)
        body(ax, top, styles)
        _text(ax, _WIDTH / 2, foot + _height(len(keys), 7) / 2, keys, 7)
        handles = [Patch(label=plain(name, 24), **_BOX | each) for name, each in styles.items()]
        legend = ax.legend(handles=handles, loc="lower center", ncols=4, frameon=False, fontsize=7, borderaxespad=0)
        legend.set_in_layout(False)
        ax.set(xlim=(0, _WIDTH), ylim=(height, 0), xticks=[], yticks=[])
        ax.set_axis_off()

    return Drawing(draw, height=(height + 6) / 72, width=6.5)


def _by_period(flow: Flow, size: float, with_words: bool) -> Drawing | None:
    """A column for each sequence and a row for each period, if that fits. The words may be in the margin."""
    count, name = len(flow.n_clusters), flow.tally.trial.roles.period
    if count * 4 * _LETTER * size > _WIDTH or len(flow.periods) * _height(3, size) > _TALLEST:
        return None
    table = _placed(flow.by_period())
    table = table.assign(condition=table.condition.mask(table.is_mixed, _SWITCH))
    counts, labels = _counts(flow, table), [_short(flow.span(each, each), 16) for each in flow.periods]
    texts = {
        at: _in_words(counts, at) if with_words else [f"{each[at]:,}" for each in counts.values()] for at in table.index
    }
    texts |= {at: ["no data" if with_words else "-"] for at in table.index[table.rows == 0]}
    heads = [[f"Sequence {at + 1}", counted(n, "cluster")] for at, n in enumerate(flow.n_clusters)]
    heads = heads if with_words else [[str(at + 1), f"{n:,}"] for at, n in enumerate(flow.n_clusters)]
    margin = max(min(len(name), 10), *map(len, labels))  # letters
    left = _LETTER * size * (margin + 1 + (1 if with_words else max(map(len, counts))))
    step, head = (_WIDTH - left) / count, _height(2, size)
    width, tall = min(step - 3, 110), _height(max(map(len, texts.values())), size)
    longest = max(len(line) for lines in (*texts.values(), *heads) for line in lines)
    height = 3 * _GAP + head + len(labels) * (tall + _GAP)
    if longest * _LETTER * size + 2 > width or height > _TALLEST - 70:
        return None

    def body(ax: Axes, top: float, styles: dict[str, dict[str, Any]]) -> None:
        x, fork = left + step * (np.arange(count) + 0.5), top + 1.5 * _GAP
        y = top + 4 * _GAP + head + (tall + _GAP) * np.arange(len(labels))
        _line(ax, [_WIDTH / 2, _WIDTH / 2], [top, fork])
        _line(ax, [min(x[0], _WIDTH / 2), x[-1]], [fork, fork])
        for middle, lines in zip(x, heads):
            _line(ax, [middle, middle], [fork, y[-1]])
            _box(ax, (middle - width / 2, top + 3 * _GAP, width, head), lines, size)
        for row in table.itertuples():
            place = x[row.sequence] - width / 2, y[np.searchsorted(flow.periods, row.period)], width, tall
            _box(ax, place, texts[row.Index], size, **styles[row.condition])
        level = top + 3 * _GAP + head / 2
        _text(ax, 0, level, [_short(name, margin)], size, "left", style="italic")
        for label, middle in zip(labels, y + tall / 2):
            _text(ax, 0, middle, [label], size, "left", weight="bold")
            if not with_words:
                _text(ax, left - 2, middle, list(counts), size, "right")
        if not with_words:
            _text(ax, left - 2, level, ["sequence", "clusters"], size, "right")

    return _framed(flow, table, body, height, "in its period")


def _by_condition(flow: Flow, size: float) -> Drawing | None:
    """A row for each sequence, with a box for all its periods under each condition, if that fits."""
    count, left = len(flow.n_clusters), 12 + _LETTER * size * 14
    if count * _height(2, size) > _TALLEST:
        return None
    table = _placed(flow.by_condition())
    column, counts = table.groupby("sequence").cumcount(), _counts(flow, table)
    step = (_WIDTH - left) / (column.max() + 1)
    letters = int((step - 2 * _GAP) / (_LETTER * size))
    if letters < _FEWEST_LETTERS:
        return None
    texts = {}
    for row in table.itertuples():
        span = flow.span(row.first, row.last)
        if span.replace(" to ", "").isdigit():
            span = f"Period {span}" if row.first == row.last else f"Periods {span}"
        numbers = ", ".join(words.replace(" ", "\N{NO-BREAK SPACE}") for words in _in_words(counts, row.Index))
        texts[row.Index] = textwrap.wrap(f"{_short(span, letters - 1)}: {numbers}", letters, break_on_hyphens=False)
    tall = _height(max(2, *map(len, texts.values())), size)
    if (height := _GAP + count * (tall + 2)) > _TALLEST - 70:
        return None

    def body(ax: Axes, top: float, styles: dict[str, dict[str, Any]]) -> None:
        y = top + _GAP + (tall + 2) * np.arange(count)
        _line(ax, [0.1 * _WIDTH, 2, 2], [top / 2, top / 2, y[-1] + tall / 2])
        for at, last in column.groupby(table.sequence).max().items():
            _line(ax, [2, left + step * last + _GAP], [y[at] + tall / 2] * 2)
            lines = [f"Sequence {at + 1}", counted(flow.n_clusters[at], "cluster")]
            _box(ax, (10, y[at], left - 10, tall), lines, size)
        for row in table.itertuples():
            place = left + step * column[row.Index] + _GAP, y[row.sequence], step - _GAP, tall
            _box(ax, place, texts[row.Index], size, **styles[row.condition])

    return _framed(flow, table, body, height, "in the periods that it names")


def flow(tally: Tally) -> Drawing:
    """The fullest diagram that can be read on a page."""
    counted_rows = Flow.of(tally)
    drawing = (
        _by_period(counted_rows, _TEXT, with_words=True)
        or _by_period(counted_rows, _SMALLEST, with_words=True)
        or _by_period(counted_rows, _TEXT, with_words=False)
        or _by_period(counted_rows, _SMALLEST, with_words=False)
        or _by_condition(counted_rows, _TEXT)
        or _by_condition(counted_rows, _SMALLEST)
    )
    if drawing is None:
        raise StepwedgeError(
            f"A flow diagram of {counted(len(counted_rows.n_clusters), 'sequence')} and "
            f"{counted(len(counted_rows.periods), 'period')} would not fit on a page. The table from "
            "sw.describe(...).flow() has its numbers, and the 'design' plot shows the layout."
        )
    return drawing
