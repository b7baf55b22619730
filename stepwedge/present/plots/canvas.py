"""What the plots share: their axes, their styles and their labels."""

import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import takewhile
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
_PER_INCH = 12  # characters of an axis's label
_MARGINS, _SLANT = 1.0, 0.7  # inches of the height that are not beside the axes, and more under slanted ticks
_KEY_WIDTH = 32  # characters in a line of a legend
_BESIDE_ONE = 0.1  # of a ratio's axis, which keeps a tick's number clear of the 1
_ROUND_BELOW = np.array([0.999, 0.99, 0.98, 0.95, 0.9, 0.8, 0.5, 0.2, *10.0 ** -np.arange(1, 9)])
_ROUND_ABOVE = np.array([1.001, 1.01, 1.02, 1.05, 1.1, 1.2, 1.5, 2, 5, *10.0 ** np.arange(1, 9)])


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
    is_slanted = any(label.get_rotation() for label in ax.get_xticklabels())
    room = drawing.height - _MARGINS - (_SLANT if is_slanted else 0)
    ax.yaxis.label.set_text(wrapped(ax.get_ylabel(), int(_PER_INCH * max(room, 1))))
    return ax


def plain(label: Any, most: int = 60) -> str:
    """Text that matplotlib draws as it is: `$` would begin mathtext, and a legend skips what begins with `_`."""
    text = printable(str(label))
    text = text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"
    return " " * text.startswith("_") + text.replace("$", r"\$")


def wrapped(text: str, width: int) -> str:
    """`plain` text, with its lines broken at this many characters."""
    lines = text.replace(r"\$", "$").split("\n")
    return "\n".join(textwrap.fill(line, width) for line in lines).replace("$", r"\$")


def _shared_start(texts: Sequence[str]) -> str:
    return "".join(letters[0] for letters in takewhile(lambda letters: len(set(letters)) == 1, zip(*texts)))


def distinct(labels: Sequence[Any], most: int) -> list[str]:
    """`plain` labels that can be told apart. If shortening makes two alike, what they all share goes first."""
    texts = [str(label) for label in labels]
    short = [plain(text, most) for text in texts]
    if len(set(short)) == len(set(texts)):
        return short
    start = _shared_start(texts).rfind(" ") + 1 or len(_shared_start(texts))
    end = _shared_start([text[start:][::-1] for text in texts]).rfind(" ") + 1
    cores = [("…" if start else "") + text[start : len(text) - end] + ("…" if end else "") for text in texts]
    short = [plain(core, most) for core in cores]
    return short if len(set(short)) == len(set(texts)) else [plain(core, len(core)) for core in cores]


def capital(text: str, most: int = 60) -> str:
    return plain(text[:1].upper() + text[1:], most)


def title(ax: Axes, text: str) -> None:
    ax.set_title(text, loc="left", size="medium")


def series(index: int) -> dict[str, Any]:
    styles = {"color": _COLOURS, "marker": _MARKERS, "linestyle": _LINES}
    return {name: values[index % len(values)] for name, values in styles.items()}


def legend(ax: Axes, handles: Sequence[Any] | None = None) -> None:
    """Beside the axes, where it hides nothing."""
    key = ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize="small")
    for text in key.texts:
        text.set_text(wrapped(text.get_text(), _KEY_WIDTH))


def label_x(ax: Axes, positions: Sequence[float], labels: Sequence[Any]) -> None:
    """At most 16 ticks, slanted if they would touch."""
    step = -(-len(labels) // 16)
    texts = distinct(labels[::step], 20)
    crowded = len(texts) * (max(map(len, texts)) + 1) > 55
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    ax.set_xticks(positions[::step], texts, **slant)


def period_axis(ax: Axes, calendar: Calendar, name: str) -> None:
    """For values drawn at `calendar.elapsed`."""
    label_x(ax, calendar.elapsed.tolist(), calendar.texts)
    ax.set_xlabel(plain(name, 80))


def _either_side_of_one(ticks: Any, length: float) -> list[float]:
    """A round ratio for each side of 1 that has no tick. `length` is the axis's, in logs."""
    added = []
    for choices in (_ROUND_BELOW, _ROUND_ABOVE):
        if not (np.log(ticks) / np.log(choices[0]) > 1e-6).any():
            added.append(choices[np.abs(np.log(np.abs(np.log(choices)) / (_BESIDE_ONE * length))).argmin()])
    return added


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
        if added := _either_side_of_one(ticks, np.log(high / low)):
            axis.set_ticks(np.union1d(ticks, [1.0, *added]))  # which widens the axis to hold them
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_locator(ticker.NullLocator())


def forest_rows(ax: Axes, y: Any, labels: Sequence[str], numbers: Sequence[str]) -> None:
    """From the top down, with each row's label on the left and its numbers on the right."""
    ax.set_yticks(y, [wrapped(label, 46) for label in labels])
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
