"""The trial itself: its design, and its outcomes over time."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from stepwedge._arrays import IntArray
from stepwedge.errors import StepwedgeError
from stepwedge.present.plots import canvas
from stepwedge.present.plots.canvas import GREY, INK, PALE, Drawing, plain
from stepwedge.present.tally import Tally

_MOST_LABELLED = 40  # clusters; beyond that, sequences are labelled
_UNOBSERVED = -1
_LONGEST_START = 40  # characters


def _conditions(tally: Tally) -> tuple[IntArray, list[dict[str, Any]]]:
    """Clusters × periods, as indices into the styles."""
    trial, count = tally.trial, len(tally.conditions)
    shades = [INK] if count == 2 else colormaps["viridis_r"](np.linspace(0.2, 0.95, count - 1)).tolist()
    styles = [{"label": plain(name, 90), "facecolor": shade} for name, shade in zip(tally.conditions, [PALE, *shades])]
    styles.append({"label": "switches within", "facecolor": "#8fa9c0", "hatch": "\\\\"})
    styles.append({"label": "transition", "facecolor": "#b0b0b0", "hatch": "////"})
    conditions = np.where(np.any([each.transition for each in trial.rollouts.values()], axis=0), count + 1, _UNOBSERVED)
    cells = tally.cells.groupby(["cluster", "period"], as_index=False).condition.agg(["min", "max"])
    conditions[cells.cluster, cells.period] = np.where(cells["min"] < cells["max"], count, cells["min"])
    return conditions, styles


def _amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def design(tally: Tally) -> Drawing:
    """Clusters in order of sequence, with each cluster-period's size or, among many clusters, each sequence's."""
    trial, (conditions, styles) = tally.trial, _conditions(tally)
    elapsed, row = trial.calendar.elapsed, np.argsort(np.argsort(tally.sequence, kind="stable"))
    counts, columns = np.bincount(tally.sequence), int(elapsed[-1]) + 1
    ends, few = np.cumsum(counts) - 0.5, len(row) <= _MOST_LABELLED
    middles, roomy = ends - counts / 2, counts >= len(row) / _MOST_LABELLED
    sizes = tally.by("cluster" if few else "sequence", "period")
    is_total = tally.kind == "rate" and tally.cells.n.max() == 1  # one row a cell says nothing of its size
    sizes = sizes.assign(n=sizes.at_risk.map(_amount) if is_total else sizes.n.map("{:,}".format))
    what = "Time at risk" if is_total else "Observations"
    points = min(9, 600 / columns / (sizes.n.str.len().max() + 1))
    sizes = sizes if few else sizes[roomy[sizes.sequence]]

    def draw_cells(ax: Axes) -> None:
        corners = np.array([(-0.5, -0.5), (0.5, -0.5), (0.5, 0.5), (-0.5, 0.5)])
        handles = []
        for condition in np.unique(conditions[conditions != _UNOBSERVED]):
            cluster, period = np.nonzero(conditions == condition)
            squares = np.column_stack([elapsed[period], row[cluster]])[:, None] + corners
            style = {"edgecolor": "white", "linewidth": 0.8 * few, **styles[condition]}
            ax.add_collection(PolyCollection(list(squares), antialiased=few, rasterized=not few, **style))
            handles.append(Patch(**style))
        if (conditions != _UNOBSERVED).sum() < len(row) * columns:
            handles.append(Patch(facecolor="white", edgecolor=GREY, label="no data"))
        canvas.legend(ax, handles)

    def draw_sizes(ax: Axes) -> None:
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1, "alpha": 0.9}
        for cell in sizes.itertuples():
            style = styles[conditions[cell.cluster, cell.period]] if few else {}
            boxed = not few or "hatch" in style
            dark = not boxed and np.dot(to_rgb(style["facecolor"]), (0.3, 0.59, 0.11)) < 0.5
            at = elapsed[cell.period], row[cell.cluster] if few else middles[cell.sequence]
            look: dict[str, Any] = {"color": "white" if dark else "black", "bbox": box if boxed else None}
            ax.text(*at, cell.n, ha="center", va="center_baseline", size=points, in_layout=False, **look)
        canvas.title(ax, f"{what} in each {'cluster' if few else 'sequence'} and period")

    def draw(ax: Axes) -> None:
        draw_cells(ax)
        if points >= 5 and len(sizes):
            draw_sizes(ax)
        if counts.max() > 1 and len(counts) <= _MOST_LABELLED:
            ax.hlines(ends[:-1], -0.5, columns - 0.5, color="black", linewidth=0.8)
        if few:
            ax.set_yticks(row, canvas.distinct(trial.clusters, 24), size=9)
        else:
            shown = np.flatnonzero(roomy) if roomy.any() else np.arange(0, len(counts), -(-len(counts) // 20))
            ax.set_yticks(middles[shown], [f"{each + 1} ({counts[each]})" for each in shown], size=9)
        ax.set(xlim=(-0.5, columns - 0.5), ylim=(len(row) - 0.5, -0.5))
        ax.set_ylabel(plain(trial.roles.cluster) if few else "Sequence (clusters)")
        canvas.period_axis(ax, trial.calendar, trial.roles.period)
        ax.spines[:].set_visible(False)
        ax.tick_params(length=0)

    return Drawing(draw, height=max(3.0, 1.3 + 0.2 * len(row)) if few else 7.0, width=8.5)


def outcomes(tally: Tally) -> Drawing:
    """A line for each sequence, whose markers are filled once it is treated."""
    if tally.outcome is None:
        raise StepwedgeError("There is no outcome to plot. Pass outcome=... to describe.")
    trial, elapsed = tally.trial, tally.trial.calendar.elapsed
    means = tally.by("sequence", "period")
    means["treated"] = tally.cells.groupby(["sequence", "period"]).condition.max().to_numpy() > 0
    starts = tally.sequences().starts
    few, treated = len(starts) <= canvas.MOST_SERIES, "any intervention" if len(trial.rollouts) > 1 else "treated"
    unit = " per unit of time at risk" if tally.kind == "rate" else ""

    def name(index: int) -> str:
        """With its start, if there is room."""
        start = "never treated" if starts[index] == "never" else f"from {starts[index]}"
        return plain(f"sequence {index + 1}, {start}" if len(start) <= _LONGEST_START else f"sequence {index + 1}")

    def draw_sequence(ax: Axes, index: int, part: pd.DataFrame) -> None:
        style = canvas.series(index) if few else {"color": GREY, "marker": ".", "linestyle": "-"}
        x, y, treated = elapsed[part.period], part["mean"].to_numpy(), part.treated.to_numpy()
        ax.plot(x, y, **style, linewidth=1.1 if few else 0.5, markevery=treated.tolist(), label=name(index))
        ax.plot(x[~treated], y[~treated], **style | {"linestyle": ""}, markerfacecolor="white", zorder=3)

    def draw(ax: Axes) -> None:
        for index, part in means.groupby("sequence"):
            draw_sequence(ax, index, part)
        key = [
            Line2D([], [], color=GREY, marker="o", linestyle="", markerfacecolor=fill, label=label)
            for label, fill in (("control (open)", "white"), (f"{treated} (filled)", GREY))
        ]
        canvas.legend(ax, key + (ax.get_legend_handles_labels()[0] if few else []))
        canvas.period_axis(ax, trial.calendar, trial.roles.period)
        if not few:
            canvas.title(ax, "A line for each sequence")
        ax.set_ylabel(canvas.capital(f"{tally.outcome}{unit}", 110))

    return Drawing(draw, height=4.2, width=8.5)
