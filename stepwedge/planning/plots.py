"""A design's diagram and power curves, which can be read in greyscale."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib import pyplot, ticker
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.patches import Patch, Rectangle

from stepwedge.planning.diagram import CONTROL, UNOBSERVED, symbols
from stepwedge.planning.patterns import Pattern
from stepwedge.planning.wording import LABELS, figure

_TITLES = LABELS | {"effect": "effect", "power": "power", "n": "people per cluster-period", "n_clusters": "clusters"}
_FILLS = [("0.3", ""), ("0.65", "//"), ("0.5", "xx"), ("0.75", ".."), ("0.4", "\\\\"), ("0.6", "++")]


def _axes(ax: Axes | None) -> Axes:
    return ax or pyplot.subplots(figsize=(7, 4), layout="constrained")[1]


def _legend(ax: Axes, handles: list, labels: list[str]) -> None:
    legend = ax.legend(handles, labels, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)


def plot_design(pattern: Pattern, ax: Axes | None) -> Axes:
    ax, (cells, counts) = _axes(ax), symbols(pattern)
    treated = sorted(set(cells.ravel()) - {CONTROL, UNOBSERVED}, key=lambda symbol: (len(symbol), symbol))
    fills, handles, labels = {CONTROL: ("0.9", ""), **dict(zip(treated, cycle(_FILLS)))}, [], []
    for symbol, (colour, hatch) in fills.items():
        boxes = [Rectangle((period + 0.5, row - 0.5), 1, 1) for row, period in np.argwhere(cells == symbol)]
        ax.add_collection(PatchCollection(boxes, facecolor=colour, hatch=hatch, edgecolor="white"))
        handles.append(Patch(facecolor=colour, hatch=hatch, edgecolor="white"))
        labels.append(" + ".join(("control", *pattern.names)[int(number)] for number in symbol.split("+")))
    if UNOBSERVED in cells:
        handles, labels = [*handles, Patch(facecolor="white", edgecolor="0.6")], [*labels, "unobserved"]
    shown = np.arange(0, len(cells), len(cells) // 20 + 1)
    ax.set_yticks(shown, [f"{row + 1} ({counts[row]})" for row in shown])
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlim=(0.5, cells.shape[1] + 0.5), ylim=(len(cells) - 0.5, -0.5))
    ax.set(xlabel="Period", ylabel="Sequence (clusters)")
    _legend(ax, handles, labels)
    return ax


def plot_curves(table: pd.DataFrame, listed: list[str], height: str, ax: Axes | None) -> Axes:
    ax, across = _axes(ax), max(listed, key=lambda name: table[name].nunique())
    others, handles, labels = [name for name in listed if name != across], [], []
    styles = zip(cycle(["-", "--", ":", "-."]), cycle("os^Dv"))
    for ((term, *values), curve), (line, marker) in zip(table.groupby(["term", *others], sort=False), styles):
        curve = curve.sort_values(across)
        handles += ax.plot(curve[across], curve[height], linestyle=line, marker=marker, markersize=4, color="0.15")
        parts = [str(term)] * (table.term.nunique() > 1) + [f"{n} = {figure(v)}" for n, v in zip(others, values)]
        labels.append(", ".join(parts))
    xlabel, ylabel = (_TITLES[name][0].upper() + _TITLES[name][1:] for name in (across, height))
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if height == "power":
        ax.set_ylim(0, 1.02)
        ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    ax.grid(color="0.9")
    ax.spines[["top", "right"]].set_visible(False)
    if len(handles) > 1:
        _legend(ax, handles, labels)
    return ax
