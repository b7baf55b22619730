"""A design's diagram, drawn."""

from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.patches import Patch, Rectangle

from stepwedge.planning.design.diagram import CONTROL, UNOBSERVED, symbols
from stepwedge.planning.design.patterns import Pattern
from stepwedge.present.plots import canvas
from stepwedge.present.plots.canvas import GREY, PALE, Drawing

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
            handles.append(Patch(facecolor=colour, hatch=hatch, edgecolor="white", label=canvas.plain(label, 120)))
        if UNOBSERVED in cells:
            handles.append(Patch(facecolor="white", edgecolor=GREY, label="unobserved"))
        shown, periods = np.arange(0, len(cells), len(cells) // 20 + 1), range(1, cells.shape[1] + 1)
        labels = [f"{row + 1} ({count})" for row, count in enumerate(counts)]
        if pattern.batches is not None:
            batches = pattern.batches[pattern.examples]
            labels = [f"batch {batch + 1}: {label}" for batch, label in zip(batches, labels)]
            ax.hlines(np.flatnonzero(np.diff(batches)) + 0.5, 0.5, len(periods) + 0.5, color=GREY, linewidth=1)
        ax.set_yticks(shown, [labels[row] for row in shown])
        canvas.label_x(ax, periods, periods)
        ax.set(xlim=(0.5, len(periods) + 0.5), ylim=(len(cells) - 0.5, -0.5))
        ax.set(xlabel="Period", ylabel="Sequence (clusters)" if pattern.steps is None else "Pattern (clusters)")
        canvas.legend(ax, handles)

    return canvas.drawn(Drawing(draw), ax)
