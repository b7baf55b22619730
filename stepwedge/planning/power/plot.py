"""Power curves."""

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from stepwedge.planning.power.wording import LABELS, figure, labels
from stepwedge.planning.scenario.scenario import Scenario
from stepwedge.present.plots import canvas
from stepwedge.present.plots.canvas import PALE, Drawing

_TITLES = LABELS | {"ratio": "ratio", "treated": "mean under treatment"}
_TITLES |= {"effect": "effect", "power": "power", "n": "people per cluster-period", "n_clusters": "clusters"}


def titles(scenario: Scenario) -> dict[str, str]:
    """Those that depend on the outcome."""
    name = scenario.family.effect_name
    found = {"effect": f"effect ({'log ' if scenario.family.link.gives_ratios else ''}{name})", "ratio": name}
    if scenario.family.is_binary:
        found["treated"] = "risk under treatment"
    counted = "people" if scenario.variation.cv is None else "people or person-time"
    found["n"] = f"{counted} per {'cluster' if scenario.given.subclusters is None else 'subcluster'}-period"
    if scenario.given.size_cv or np.ptp(scenario.sizes[scenario.sizes > 0]):
        found["n"] = f"mean {found['n']}"
    return labels(scenario) | found


def _power_axis(ax: Axes) -> None:
    ax.set_ylim(0, 1.02)
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))


def _label(term: object, several: bool, names: list[str], values: list[float]) -> str:
    parts = [canvas.plain(term)] if several else []
    return ", ".join([*parts, *(f"{name} = {figure(value)}" for name, value in zip(names, values))])


def plot_growth(table: pd.DataFrame, listed: list[str], across: str, named: dict[str, str], ax: Axes | None) -> Axes:
    """`table` has a curve for each `term` and `case`, and `own` marks the plan's point."""
    curves = table.sort_values(across).groupby(["case", "term"])

    def draw(ax: Axes) -> None:
        for index, ((_, term), curve) in enumerate(curves):
            style = canvas.series(index)
            style["marker"] = "." if across == "n_clusters" else ""
            label = _label(term, table.term.nunique() > 1, listed, curve[curve.own][listed].iloc[0].tolist())
            ax.plot(curve[across], curve.power, label=label, **style)
            if "power_low" in curve:
                label = "" if index else "10th to 90th percentile, over the clusters' sizes"
                band = curve[across], curve.power_low, curve.power_high
                ax.fill_between(*band, color=style["color"], alpha=0.15, linewidth=0, label=label)
        own = table[table.own]
        ax.plot(own[across], own.power, "ko", markerfacecolor="white", markersize=7, label="this plan")
        ax.set(xlabel=canvas.capital((_TITLES | named)[across]), ylabel="Power", xlim=(0, None))
        if across == "n_clusters":
            ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        _power_axis(ax)
        ax.grid(color=PALE)
        canvas.legend(ax)

    return canvas.drawn(Drawing(draw), ax)


def plot_curves(table: pd.DataFrame, listed: list[str], height: str, named: dict[str, str], ax: Axes | None) -> Axes:
    named = _TITLES | named
    across = max(listed, key=lambda name: table[name].nunique())
    others = [name for name in listed if name != across]
    curves = table.sort_values(across, kind="stable").groupby(["term", *others])

    def draw(ax: Axes) -> None:
        for index, ((term, *values), curve) in enumerate(curves):
            label = _label(term, table.term.nunique() > 1, others, values)
            ax.plot(curve[across], curve[height], markersize=4, label=label, **canvas.series(index))
        ax.set(xlabel=canvas.capital(named[across]), ylabel=canvas.capital(named[height]))
        if height == "power":
            _power_axis(ax)
        if across == "ratio":
            canvas.effect_axis(ax, "x", True)
        if height == "n_clusters":
            ax.yaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        ax.grid(color=PALE)
        if len(curves) > 1:
            canvas.legend(ax)

    return canvas.drawn(Drawing(draw), ax)
