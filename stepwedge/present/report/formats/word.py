"""A Word document, with real tables and the built-in styles, so that a journal's template restyles it."""

import io
import re
from collections.abc import Iterator
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

import docx
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Mm, Pt, RGBColor

from stepwedge.present.report.elements import Cell, Document, Element, is_indented, lines_of
from stepwedge.present.report.formats import layout
from stepwedge.present.text import printable

_STYLES = {"paragraph": "Normal", "note": "Note", "failure": "Failure"}
_MINUS = re.compile(r"(?:(?<![\w-])|(?<=\de))-(?=\.?\d|inf)")  # in -5 and 1e-08, but not in 2020-01


def files(document: Document, target: Path) -> dict[Path, bytes]:
    file = _blank(printable(document.title))
    file.add_heading(printable(document.title), 0)
    for failure in document.failures:
        _write(file.add_paragraph(style="Failure"), printable(failure))
    for name, text in document.facts:
        paragraph = file.add_paragraph()
        paragraph.add_run(f"{printable(name)}: ").bold = True
        _write(paragraph, printable(text))
    for section in document.with_images("png").sections:
        file.add_heading(printable(section.title), section.depth)
        for element in section.elements:
            _add(file, element)
    file.save(stream := io.BytesIO())
    return {target: stream.getvalue()}


def _blank(title: str) -> Any:
    file = docx.Document()
    about, page = file.core_properties, file.sections[0]
    about.title, about.author, about.comments = title[:255], "", ""
    about.created = about.modified = datetime.now(timezone.utc)
    page.page_width, page.page_height = Mm(210), Mm(297)
    page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = Pt(layout.MARGIN)
    file.styles["Normal"].font.name, file.styles["Normal"].font.size = "Times New Roman", Pt(11)
    file.styles["Normal"].paragraph_format.space_after = Pt(6)

    def style(name: str, points: float, before: float, after: float) -> Any:
        new = file.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        new.base_style, new.font.size, spacing = file.styles["Normal"], Pt(points), new.paragraph_format
        spacing.space_before, spacing.space_after, spacing.line_spacing = Pt(before), Pt(after), 1
        return new.font

    style("Note", 9, 3, 10)
    style("Table Text", 9, 1.5, 1.5)
    style("Table Heading", 9, 1.5, 1.5).bold = True
    style("Code", 8.5, 3, 8).name = "Courier New"
    failure = style("Failure", 11, 3, 6)
    failure.bold, failure.color.rgb = True, RGBColor(0xA8, 0x3C, 0x00)
    footer = page.footer.paragraphs[0]
    footer.alignment = WD_ALIGN_PARAGRAPH.CENTER
    page.footer.part.element.xpath("w:p")[0].append(_tag("fldSimple", _tag("r"), instr="PAGE"))
    page.footer_distance = Pt(layout.MARGIN / 2)
    return file


def _write(paragraph: Any, text: str) -> None:
    """Word ends a line after any hyphen, so a minus sign is written as one that does not break."""
    paragraph.add_run().element.extend(_content(text))


def _content(text: str) -> Iterator[Any]:
    for row, line in enumerate(text.split("\n")):
        yield from [_tag("br")] if row else []
        for at, piece in enumerate(_MINUS.split(line)):
            yield from [_tag("noBreakHyphen")] if at else []
            if piece:
                words = OxmlElement("w:t", {qn("xml:space"): "preserve"})
                words.text = piece
                yield words


def _add(file: Any, element: Element) -> None:
    text = printable(element.text)
    if element.kind == "list":
        file.add_heading(text, 4)
        for (item,) in element.rows:
            _write(file.add_paragraph(style="List Bullet"), " ".join(lines_of(item)))
    elif element.kind == "table":
        *earlier, last = layout.panels(element)
        for panel in earlier:
            _add_table(file, panel)
            file.add_paragraph("Continued below.", "Note")
        _add_table(file, last)
        _write(file.add_paragraph(style="Note"), text)  # even if empty: Word joins tables that touch
    elif element.kind == "figure":
        paragraph = file.add_paragraph()
        paragraph.paragraph_format.keep_with_next, paragraph.alignment = True, WD_ALIGN_PARAGRAPH.CENTER
        paragraph.add_run().add_picture(io.BytesIO(element.image), Pt(layout.figure_width(element)))
        file.element.xpath("//wp:docPr")[-1].set("descr", text)
        _write(file.add_paragraph(style="Note"), text)
    elif element.kind == "code":  # with plain hyphens, so that it can be pasted
        file.add_paragraph("\n".join(map(printable, element.text.split("\n"))), "Code")
    else:
        _write(file.add_paragraph(style=_STYLES[element.kind]), text)


def _add_table(file: Any, panel: layout.Panel) -> None:
    table = file.add_table(0, len(panel.widths))
    table.autofit = False
    (element,) = file.element.body.xpath("w:tbl[last()]")
    for column, width in zip(table.columns, panel.widths):
        column.width = Pt(width)
    heading, body, is_short = file.styles["Table Heading"].style_id, file.styles["Table Text"].style_id, panel.is_short
    for number, row in enumerate(panel.rows):
        is_kept = is_short or number in (0, len(panel.rows) - 1)  # the last row stays with the caption
        style = body if number else heading
        cells = (_cell(*each, style, is_kept) for each in zip(row, panel.widths, panel.is_words))
        element.append(_tag("tr", *cells))
    _rule(element)


def _cell(content: Cell, width: float, is_words: bool, style: str, is_kept: bool) -> Any:
    """As tags, in the schema's order, since python-docx searches the styles again for each cell."""
    properties = _tag(
        "pPr",
        _tag("pStyle", val=style),
        *([_tag("keepNext")] if is_kept else []),
        *([_tag("ind", left=20 * layout.INDENT)] if is_indented(content) else []),
        _tag("jc", val="left" if is_words else "right"),
    )
    paragraph = _tag("p", properties, _tag("r", *_content("\n".join(lines_of(content)))))
    return _tag("tc", _tag("tcPr", _tag("tcW", w=Pt(width).twips, type="dxa")), paragraph)


def _tag(name: str, *children: Any, **attributes: Any) -> Any:
    element = OxmlElement(f"w:{name}", {qn(f"w:{key}"): str(value) for key, value in attributes.items()})
    element.extend(children)
    return element


def _rule(table: Any) -> None:
    """What python-docx has no call for: three rules, the padding, whole rows, and a heading on every page.

    Word insists on the order of these tags (ECMA-376, part 1, section 17.4).
    """
    thick, thin = {"val": "single", "sz": 8}, {"val": "single", "sz": 4}
    padding = (_tag(side, w=20 * layout.PADDING, type="dxa") for side in ("left", "right"))
    fixed = table.xpath("w:tblPr/w:tblLayout")[0]
    fixed.addprevious(_tag("tblBorders", _tag("top", **thick), _tag("bottom", **thick)))
    fixed.addnext(_tag("tblCellMar", *padding))
    for row in table.xpath("w:tr"):
        row.insert(0, _tag("trPr", _tag("cantSplit")))
    table.xpath("w:tr[1]/w:trPr")[0].append(_tag("tblHeader"))
    for properties in table.xpath("w:tr[1]/w:tc/w:tcPr"):
        properties.append(_tag("tcBorders", _tag("bottom", **thin)))
