"""What the plots share: their axes, their styles and their labels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from stepwedge.errors import StepwedgeError
from stepwedge.present.text import printable
from stepwedge.trial.time.calendar import Calendar

INK, GREY, PALE = "#17456e", "#6b6b6b", "#dedede"
# Series differ in marker and line as well as colour, so that they can be told apart in grey.
_COLOURS = (INK, "#c4571a", "#2c8a6b", "#7b4397", "#a07d00", "#3c8dc5", "#a32c4d", "#444444")
_MARKERS = "os^Dv<>pXh"
_LINES = ("-", "--", "-.", ":")
MOST_SERIES = len(_MARKERS)


@dataclass(frozen=True)
class Drawing:
    """A plot that is ready to draw, and the size in inches that suits it."""

    draw: Callable[[Axes], None]
    height: float = 3.8
    width: float = 7.5


def drawn(drawing: Drawing, ax: Axes | None) -> Axes:
    """On these axes, or on a new pyplot figure, which notebooks and `plt.show()` then display."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(drawing.width, drawing.height), layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise StepwedgeError(f"ax= takes one matplotlib Axes, not {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    drawing.draw(ax)
    return ax


def plain(label: Any, most: int = 60) -> str:
    """Text that matplotlib draws as it is: `$` would begin mathtext, and a legend skips what begins with `_`."""
    text = printable(str(label))
    text = text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"
    return " " * text.startswith("_") + text.replace("$", r"\$")


def capital(text: str) -> str:
    return plain(text[:1].upper() + text[1:])


def series(index: int) -> dict[str, Any]:
    styles = {"color": _COLOURS, "marker": _MARKERS, "linestyle": _LINES}
    return {name: values[index % len(values)] for name, values in styles.items()}


def legend(ax: Axes, handles: Sequence[Any] | None = None) -> None:
    """Beside the axes, where it hides nothing."""
    ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize="small")


def label_x(ax: Axes, positions: Sequence[float], labels: Sequence[Any]) -> None:
    """At most 16 ticks, slanted if they would touch."""
    step = -(-len(labels) // 16)
    texts = [plain(label, 20) for label in labels[::step]]
    crowded = len(texts) * (max(map(len, texts)) + 1) > 55
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    ax.set_xticks(positions[::step], texts, **slant)


def period_axis(ax: Axes, calendar: Calendar, name: str) -> None:
    """For values drawn at `calendar.elapsed`."""
    label_x(ax, calendar.elapsed.tolist(), calendar.texts)
    ax.set_xlabel(plain(name))


def effect_axis(ax: Axes, which: str, ratio: bool) -> None:
    """Mark no effect, and put ratios on a log scale with plain numbers. Call it after drawing."""
    (ax.axvline if which == "x" else ax.axhline)(float(ratio), color=GREY, linewidth=0.8, zorder=0)
    if ratio:
        ax.set(**{f"{which}scale": "log"})
        axis = ax.xaxis if which == "x" else ax.yaxis
        ax.autoscale(axis="x" if which == "x" else "y")
        low, high = axis.get_view_interval()
        marks = (1.0, 2.0, 5.0) if high < 1000 * low else (1.0,)
        axis.set_major_locator(
            ticker.MaxNLocator(8, steps=[1, 2, 5, 10]) if high < 6 * low else ticker.LogLocator(subs=marks)
        )
        ticks = axis.get_majorticklocs()
        ticks = ticks[(low <= ticks) & (ticks <= high)]
        if low < 0.9 and not (ticks < 1).any():
            axis.set_ticks([np.ceil(10 * low) / 10, *ticks])
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_locator(ticker.NullLocator())


def forest_rows(ax: Axes, y: Any, labels: Sequence[str], numbers: Sequence[str]) -> None:
    """From the top down, with each row's label on the left and its numbers on the right."""
    ax.set_yticks(y, labels)
    ax.set_ylim(y[-1] + 0.7, -0.7)
    beside = ax.secondary_yaxis("right")
    beside.set_yticks(y, numbers)
    for each in (ax, beside):
        each.tick_params(axis="y", length=0, pad=6, labelsize=9)
        each.spines[["left", "right"]].set_visible(False)


def finite(values: Any, ratio: bool) -> Any:
    """With NaN for what the axis cannot show."""
    values = np.asarray(values, float)
    return np.where((np.abs(values) < 1e30) & ((values > 1e-30) | (not ratio)), values, np.nan)
