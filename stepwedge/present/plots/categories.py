"""An ordinal outcome's categories, stacked in a bar for each condition."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from stepwedge.analysis import Analysis
from stepwedge.errors import StepwedgeError
from stepwedge.present import categories
from stepwedge.present.plots import canvas
from stepwedge.present.plots.canvas import Drawing, plain
from stepwedge.present.tally import Tally

_ROOM_FOR_TEXT = 4.5  # percent of the bar
_DARK = 0.55  # along the colour map, beyond which white text reads better


def stacked(analysis: Analysis) -> Drawing:
    """Dotted lines join each threshold's place in adjacent bars."""
    if not (names := categories.labels(analysis.model)):
        raise StepwedgeError("The categories plot is for family='ordinal'. Use plot('outcomes').")
    table, conditions = (
        categories.counts(analysis).groupby("condition").sum(),
        Tally.of_model(analysis.model).conditions,
    )
    totals, shades = table.sum(axis=1), np.linspace(0.12, 0.95, len(names))
    shares, colours = 100 * table.div(totals, axis=0).to_numpy(), colormaps["Blues"](shades)
    ends, bars = shares.cumsum(axis=1), np.arange(len(table))
    in_key = np.unique(np.linspace(0, len(names) - 1, categories.MOST_SHOWN).round().astype(int))
    keys, rows = canvas.distinct(names, 30), canvas.distinct(conditions, 30)

    def draw(ax: Axes) -> None:
        for share, end, colour, shade in zip(shares.T, ends.T, colours, shades):
            drawn = ax.barh(bars, share, 0.6, end - share, color=colour, edgecolor="white", linewidth=0.6)
            texts = [f"{each:.0f}" if each >= _ROOM_FOR_TEXT else "" for each in share]
            ax.bar_label(drawn, texts, label_type="center", color="white" if shade > _DARK else "black", size=9)
        for bar in bars[:-1]:
            ax.plot(ends[bar : bar + 2, :-1], [bar + 0.3, bar + 0.7], ":", color=canvas.GREY, linewidth=0.8)
        ax.set_yticks(bars, [f"{rows[at]}\n(n = {total:,.0f})" for at, total in totals.items()])
        how = "after imputation" if analysis.members[1:] else "as observed"
        ax.set(xlim=(0, 100), ylim=(len(bars) - 0.5, -0.5), xlabel=f"Percent of people, {how}, not adjusted for time")
        canvas.title(ax, plain(analysis.model.response.name))
        canvas.legend(ax, [Patch(facecolor=colours[at], label=keys[at]) for at in in_key])

    return Drawing(draw, height=max(1.4 + 0.8 * len(bars), 0.8 + 0.22 * len(in_key)), width=8.5)
