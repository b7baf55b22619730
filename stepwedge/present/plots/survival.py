"""Kaplan-Meier curves by condition, with the numbers at risk."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from stepwedge.analysis import Analysis
from stepwedge.errors import StepwedgeError
from stepwedge.estimands.kaplan_meier import KaplanMeier
from stepwedge.present.plots import canvas
from stepwedge.present.plots.canvas import Drawing, plain
from stepwedge.present.tally import Tally, combinations

_MOST_STEPS = 5000  # more are drawn as an image, even in a vector file
_LINE = 13  # points from one row of numbers at risk to the next
_BELOW = 38  # points from the axis to their heading, which clears its label


def curves(analysis: Analysis) -> Drawing:
    """A row counts under its own condition, so a person whose follow-up was split moves from one curve to another.

    There are no bands, since the usual ones would take the people of a cluster for independent.
    """
    model, times = analysis.model, analysis.model.response.follow_up
    if times is None:
        raise StepwedgeError("Survival curves need an outcome that is written as Surv(time, event).")
    entry = np.zeros(len(times.exit)) if times.entry is None else times.entry
    combination, names = combinations(model.trial), Tally.of_model(model).conditions
    found = {
        index: KaplanMeier.of(entry[own], times.exit[own], model.response.mean[own] > 0)
        for index, each in enumerate(np.union1d(0, combination))
        if (own := combination == each).any()
    }
    labels = canvas.distinct(names, 30)
    first, last = entry.min(), times.exit.max()
    ticks = np.array(ticker.MaxNLocator(7, steps=[1, 1.5, 2, 3, 5, 10]).tick_values(first, last))
    ticks = ticks[(ticks >= first) & (ticks <= last)]

    def write(ax: Axes, text: str, time: float, line: int, left: float = 0, **style: str) -> None:
        place, offset = (time, 0), (-left, -_BELOW - _LINE * line)
        look: dict[str, Any] = {"size": "small", "va": "top", "annotation_clip": False, **style}
        ax.annotate(text, place, offset, xycoords=("data", "axes fraction"), textcoords="offset points", **look)

    def draw(ax: Axes) -> None:
        write(ax, "Number at risk", first, 0, 22, ha="right", weight="bold")
        for line, (index, curve) in enumerate(found.items(), 1):
            (x, y), style, label = curve.steps(), canvas.series(index), labels[index]
            del style["marker"]
            ax.step(x, y, where="post", label=label, rasterized=len(x) > _MOST_STEPS, **style)
            write(ax, label, first, line, 22, ha="right", color=style["color"])
            for time, count in zip(ticks, curve.at_risk(ticks)):
                write(ax, f"{count:,}", time, line, ha="center", color=style["color"])
        ax.set(xticks=ticks, ylim=(0, 1.02), xlabel=plain(model.formula.response[1].name))
        ax.margins(x=0.01)
        ax.set_ylabel(plain(f"Share free of the event ({model.response.name})", 90))
        canvas.title(ax, "Unadjusted: the gap between curves is confounded with calendar time")
        canvas.legend(ax)

    return Drawing(draw, height=4.2 + 0.2 * len(found), width=8.5)
