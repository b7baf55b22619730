"""A forest plot of the effect in each subgroup."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from stepwedge.analysis import Analysis
from stepwedge.errors import StepwedgeError
from stepwedge.estimands.effects import effect
from stepwedge.estimands.measures import is_ratio
from stepwedge.estimands.subgroups import Subgroups
from stepwedge.present import text
from stepwedge.present.plots import canvas
from stepwedge.present.plots.canvas import INK, Drawing, finite
from stepwedge.trial.columns import label_text


def subgroups(
    analysis: Analysis, level: float, by: Any = None, exposure: Any = None, marginal: Any = None, at: Any = None
) -> Drawing:
    """Each intervention's subgroups as open circles, and then all its rows together as a square."""
    if by is None:
        raise StepwedgeError("The subgroups plot needs their column, as in plot('subgroups', by='sex').")
    ratio = is_ratio(analysis.model) if marginal is None else marginal != "difference"
    column = Subgroups.of(analysis.model, by).column
    parts, whole = (effect(analysis.estimates, level, ratio, exposure, marginal, at, by=each) for each in (by, None))
    if len(whole) > whole.term.nunique():
        raise StepwedgeError("The subgroups plot has one effect for each intervention. Give one at=, or no marginal=.")
    rows = []
    for term in whole.term:
        before = f"{term}: " if len(whole) > 1 else ""
        own = parts[parts.term == term]
        rows += [(f"{before}{column} = {label_text(row[column])}", row, False) for _, row in own.iterrows()]
        rows.append((f"{before}all", whole[whole.term == term].iloc[0], True))
    labels, found, is_whole = zip(*rows)
    estimate, low, high = (
        finite([row[name] for row in found], ratio) for name in ("estimate", "conf_low", "conf_high")
    )
    numbers = [f"{text.number(row.estimate)} ({text.interval(row.conf_low, row.conf_high)})" for row in found]
    y, together = np.arange(len(rows)), np.array(is_whole)

    def draw(ax: Axes) -> None:
        ax.hlines(y, low, high, color=INK, linewidth=1.3)
        ax.plot(estimate[~together], y[~together], "o", color=INK, markerfacecolor="white", zorder=3)
        ax.plot(estimate[together], y[together], "s", color=INK, zorder=3)
        canvas.effect_axis(ax, "x", ratio)
        ax.set_xlabel(f"{canvas.capital(whole.attrs['measure'])} ({100 * level:g}% interval)")
        canvas.forest_rows(ax, y, canvas.distinct(labels, 80), numbers)

    return Drawing(draw, height=1.2 + 0.33 * len(rows), width=8.5)
