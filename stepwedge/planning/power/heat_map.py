"""Each cell's information, drawn."""

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from stepwedge._arrays import FloatArray
from stepwedge.planning.design.patterns import Pattern
from stepwedge.present.plots import canvas
from stepwedge.present.plots.canvas import GREY, Drawing

_LOST = canvas.series(1)["color"]
_MOST_DOTS = 4000  # beyond which they would hide the cells


def plot_information(information: FloatArray, pattern: Pattern, ax: Axes | None) -> Axes:
    """`information` is effects × clusters × periods. A cell shows its largest."""
    values = information.max(axis=0)
    (clusters, periods), lost = values.shape, np.isinf(values)
    top = max(values[np.isfinite(values)].max(initial=1), 1.001)

    def draw(ax: Axes) -> None:
        colours = colormaps["YlGnBu"].with_extremes(over=_LOST, bad="white")
        edges = np.arange(periods + 1) + 0.5, np.arange(clusters + 1) + 0.5
        mesh = ax.pcolormesh(*edges, np.where(lost, 2 * top, values), cmap=colours, vmin=1, vmax=top)
        largest = ",\nfor the effect that needs it most" if len(information) > 1 else ""
        bar = ax.figure.colorbar(mesh, ax=ax, label=f"Variance without the cell / with it{largest}")
        bar.ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        handles: list[object] = []
        if values.size <= _MOST_DOTS:
            rows, columns = np.nonzero(pattern.treated.any(axis=0) & pattern.observed)
            style = {"markersize": min(4, 130 / clusters), "markerfacecolor": "white", "markeredgewidth": 0.5}
            handles += ax.plot(columns + 1, rows + 1, "ko", label="treated", **style)
        if lost.any():
            handles.append(Patch(facecolor=_LOST, label="the effect is lost without it"))
        if not pattern.observed.all():
            handles.append(Patch(facecolor="white", edgecolor=GREY, label="unobserved"))
        if handles:
            ax.legend(
                handles=handles, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize="small"
            )
        canvas.label_x(ax, range(1, periods + 1), range(1, periods + 1))
        shown = np.arange(0, clusters, clusters // 16 + 1)
        ax.set_yticks(shown + 1, [str(number) for number in pattern.clusters.numbers(clusters)[shown]])
        ax.set(xlabel="Period", ylabel="Cluster", ylim=(clusters + 0.5, 0.5))

    return canvas.drawn(Drawing(draw), ax)
