"""One web page, which needs no other file and has no scripts."""

import base64
from pathlib import Path

import jinja2

from stepwedge.present.report.elements import Cell, Document, is_indented, lines_of
from stepwedge.present.report.formats import layout
from stepwedge.present.text import printable


def _shown(value: object) -> object:
    """Control characters become spaces, as in the other formats. What has been escaped stays so."""
    return type(value)("\n".join(map(printable, value.split("\n")))) if isinstance(value, str) else value


def _is_long(cell: Cell) -> bool:
    """A label that needs room, and may have to be broken within a word."""
    return max(map(len, lines_of(cell))) > 2 * layout.LONGEST_WORD


def _is_breakable(line: str) -> bool:
    """In a column of numbers. A browser would break 1e-08 at its sign."""
    return len(line) > layout.LONGEST_WORD and not layout.is_whole(line) and "e-" not in line


def files(document: Document, target: Path) -> dict[Path, bytes]:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_shown,
    )
    environment.filters |= {"base64": lambda image: base64.b64encode(image).decode(), "lines": lines_of}
    environment.tests |= {"indented": is_indented, "long": _is_long, "breakable": _is_breakable}
    page = environment.get_template("page.html").render(document=document.with_images("svg"))
    return {target: page.encode(errors="replace")}
