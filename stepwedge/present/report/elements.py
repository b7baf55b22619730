"""What a section is made of: paragraphs, lists, tables and figures, all as plain text for the template to escape."""

import base64
import io
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import pandas as pd
from matplotlib import style
from matplotlib.figure import Figure

from stepwedge.engines.bayes.draws import Draws
from stepwedge.errors import StepwedgeError, collected_warnings
from stepwedge.present.plots.canvas import Drawing, drawn
from stepwedge.present.text import estimate_rows


@dataclass(frozen=True)
class Element:
    """`text` is a paragraph's words, or the caption of a list, a table or a figure."""

    kind: str  # "paragraph", "note", "failure", "list", "table" or "figure"
    text: str = ""
    rows: Sequence[Sequence[str]] = ()
    words: Sequence[int] = (0,)  # a table's columns that are not numbers
    image: str = ""


def listed(caption: str, items: Iterable[str]) -> Element:
    return Element("list", caption, [[item] for item in items])


def estimates(
    caption: str, heading: str, table: pd.DataFrame, level: float, logged: bool, draws: Draws | None
) -> Element:
    """Any tidy table, without the columns that it lacks."""
    rows = estimate_rows(heading, table, level, logged, draws)
    return Element("table", caption, [[cell.strip() for cell, name in zip(row, rows[0]) if name] for row in rows])


def figure(caption: str, drawing: Drawing) -> Element:
    """An SVG image, made without pyplot and whatever style the caller has set."""
    with style.context(["default", {"svg.fonttype": "none", "svg.hashsalt": "stepwedge"}]):
        sheet = Figure((drawing.width, drawing.height), layout="constrained")
        drawn(drawing, sheet.subplots())
        return Element("figure", caption, image=base64.b64encode(_as_svg(sheet)).decode())


def _as_svg(sheet: Figure) -> bytes:
    stream = io.BytesIO()
    sheet.savefig(stream, format="svg", dpi=200, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return stream.getvalue()


def attempted(what: str, make: Callable[[], Iterable[Element]]) -> list[Element]:
    """The elements that could be made, then the reason for any that could not, and the package's own warnings."""
    elements = []
    with collected_warnings() as said:
        try:
            for element in make():
                elements.append(element)
        except Exception as error:  # one part, whatever its fault, must not cost the analyst the rest of the page
            reason = (
                str(error)
                if isinstance(error, StepwedgeError)
                else "That is a fault in stepwedge, and not in the data."
            )
            elements.append(Element("failure", f"{what} could not be computed. {reason}"))
    return elements + [Element("note", note) for note in dict.fromkeys(said)]
