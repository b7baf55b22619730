"""One web page, which needs no other file and has no scripts."""

import base64
from pathlib import Path

import jinja2

from stepwedge.present.report.elements import Document, is_indented, lines_of


def files(document: Document, target: Path) -> dict[Path, bytes]:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"base64": lambda image: base64.b64encode(image).decode(), "lines": lines_of}
    environment.tests["indented"] = is_indented
    page = environment.get_template("page.html").render(document=document.with_images("svg"))
    return {target: page.encode(errors="replace")}
