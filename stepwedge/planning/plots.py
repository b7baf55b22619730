"""A design's diagram, and power curves."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.patches import Patch, Rectangle

from stepwedge.planning.diagram import CONTROL, UNOBSERVED, symbols
from stepwedge.planning.patterns import Pattern
from stepwedge.planning.wording import LABELS, figure
from stepwedge.results.plots import canvas
from stepwedge.results.plots.canvas import GREY, PALE, Drawing

_TITLES = LABELS | {"effect": "effect", "power": "power", "n": "people per cluster-period", "n_clusters": "clusters"}
_HATCHES = ("", "//", "xx", "..", "++")


def plot_design(pattern: Pattern, ax: Axes | None) -> Axes:
    cells, counts = symbols(pattern)
    treated = sorted(set(cells.ravel()) - {CONTROL, UNOBSERVED}, key=lambda symbol: (len(symbol), symbol))
    fills = {CONTROL: (PALE, "")}
    for index, (symbol, hatch) in enumerate(zip(treated, cycle(_HATCHES))):
        fills[symbol] = canvas.series(index)["color"], hatch

    def draw(ax: Axes) -> None:
        handles = []
        for symbol, (colour, hatch) in fills.items():
            boxes = [Rectangle((period + 0.5, row - 0.5), 1, 1) for row, period in np.argwhere(cells == symbol)]
            ax.add_collection(PatchCollection(boxes, facecolor=colour, hatch=hatch, edgecolor="white"))
            label = " + ".join(("control", *pattern.names)[int(number)] for number in symbol.split("+"))
            handles.append(Patch(facecolor=colour, hatch=hatch, edgecolor="white", label=canvas.plain(label)))
        handles += [Patch(facecolor="white", edgecolor=GREY, label="unobserved")] * (UNOBSERVED in cells)
        shown, periods = np.arange(0, len(cells), len(cells) // 20 + 1), range(1, cells.shape[1] + 1)
        ax.set_yticks(shown, [f"{row + 1} ({counts[row]})" for row in shown])
        canvas.label_x(ax, periods, periods)
        ax.set(xlim=(0.5, len(periods) + 0.5), ylim=(len(cells) - 0.5, -0.5))
        ax.set(xlabel="Period", ylabel="Sequence (clusters)")
        canvas.legend(ax, handles)

    return canvas.drawn(Drawing(draw), ax)


def plot_curves(table: pd.DataFrame, listed: list[str], height: str, ax: Axes | None) -> Axes:
    across = max(listed, key=lambda name: table[name].nunique())
    others = [name for name in listed if name != across]
    curves = table.sort_values(across, kind="stable").groupby(["term", *others])

    def draw(ax: Axes) -> None:
        for index, ((term, *values), curve) in enumerate(curves):
            parts = [str(term)] * (table.term.nunique() > 1) + [f"{n} = {figure(v)}" for n, v in zip(others, values)]
            label = canvas.plain(", ".join(parts))
            ax.plot(curve[across], curve[height], markersize=4, label=label, **canvas.series(index))
        ax.set(xlabel=canvas.capital(_TITLES[across]), ylabel=canvas.capital(_TITLES[height]))
        if height == "power":
            ax.set_ylim(0, 1.02)
            ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
        ax.grid(color=PALE)
        if len(curves) > 1:
            canvas.legend(ax)

    return canvas.drawn(Drawing(draw), ax)
