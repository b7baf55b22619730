"""A report's content, in no format: sections of paragraphs, lists, tables and figures, all as plain text."""

import io
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import pandas as pd
from matplotlib import style
from matplotlib.figure import Figure

from stepwedge.engines.bayes.draws import Draws
from stepwedge.errors import StepwedgeError, collected_warnings
from stepwedge.present.plots.canvas import Drawing, drawn
from stepwedge.present.text import estimate_rows, printable

Cell = str | tuple[str, ...]  # one line, or several
ImageFormat = Literal["svg", "png", "pdf"]

# With no dates or random names, so that the same report is the same file. Journals refuse Type 3 fonts.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "stepwedge", "pdf.fonttype": 42}
_STAMPS = {"svg": ("Date", "Creator", "Format", "Type"), "png": ("Software",), "pdf": ("CreationDate",)}


@dataclass(frozen=True)
class Element:
    """`text` is a paragraph's words, or the caption of a list, a table or a figure.

    A table's first row is its heading. A cell that begins with two spaces is indented.
    """

    kind: Literal["paragraph", "note", "failure", "code", "list", "table", "figure"]
    text: str = ""
    rows: Sequence[Sequence[Cell]] = ()
    words: Sequence[int] = (0,)  # a table's columns that are not numbers
    drawing: Drawing | None = None
    image: bytes = b""  # the drawing, once the document has its images


@dataclass(frozen=True)
class Section:
    title: str
    elements: Sequence[Element]
    depth: int = 1  # 2 for a part of the section before


@dataclass(frozen=True)
class Document:
    title: str
    sections: Sequence[Section]
    facts: Sequence[tuple[str, str]] = ()  # under the title
    failures: Sequence[str] = field(default=())  # before all else

    def with_images(self, form: ImageFormat) -> "Document":
        def elements(section: Section) -> Iterator[Element]:
            for element in section.elements:
                yield from _with_image(element, form) if element.drawing else [element]

        return replace(self, sections=[replace(each, elements=list(elements(each))) for each in self.sections])


def sections_of(elements: Mapping[str, Sequence[Element]], depth: int = 1) -> list[Section]:
    return [Section(title, each, depth) for title, each in elements.items()]


def lines_of(cell: Cell) -> list[str]:
    return [printable(line).strip() for line in ([cell] if isinstance(cell, str) else cell)]


def is_indented(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.startswith("  ")


def listed(caption: str, items: Iterable[str]) -> Element:
    return Element("list", caption, [[item] for item in items])


def estimates(
    caption: str, heading: str, table: pd.DataFrame, level: float, logged: bool, draws: Draws | None
) -> Element:
    """Any tidy table, without the columns that it lacks."""
    rows = estimate_rows(heading, table, level, logged, draws)
    return Element("table", caption, [[cell.strip() for cell, name in zip(row, rows[0]) if name] for row in rows])


def figure(caption: str, drawing: Drawing) -> Element:
    return Element("figure", caption, drawing=drawing)


def _with_image(element: Element, form: ImageFormat) -> list[Element]:
    """Made without pyplot, and whatever style the caller has set."""

    def make() -> list[Element]:
        assert element.drawing is not None
        with style.context(["default", _STYLE]):
            sheet = Figure((element.drawing.width, element.drawing.height), layout="constrained")
            drawn(element.drawing, sheet.subplots())
            return [replace(element, image=_saved(sheet, form))]

    return attempted("A plot", make)


def _saved(sheet: Figure, form: ImageFormat) -> bytes:
    stream = io.BytesIO()
    sheet.savefig(stream, format=form, dpi=200, metadata=dict.fromkeys(_STAMPS[form]))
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
