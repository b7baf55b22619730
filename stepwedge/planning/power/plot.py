"""Power curves."""

import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from stepwedge.planning.power.wording import LABELS, figure
from stepwedge.present.plots import canvas
from stepwedge.present.plots.canvas import PALE, Drawing

_TITLES = LABELS | {"ratio": "ratio", "treated": "mean under treatment"}
_TITLES |= {"effect": "effect", "power": "power", "n": "people per cluster-period", "n_clusters": "clusters"}


def plot_curves(table: pd.DataFrame, listed: list[str], height: str, ax: Axes | None) -> Axes:
    across = max(listed, key=lambda name: table[name].nunique())
    others = [name for name in listed if name != across]
    curves = table.sort_values(across, kind="stable").groupby(["term", *others])

    def draw(ax: Axes) -> None:
        for index, ((term, *values), curve) in enumerate(curves):
            parts = [str(term)] if table.term.nunique() > 1 else []
            parts += [f"{n} = {figure(v)}" for n, v in zip(others, values)]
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
