"""A LaTeX document for pdflatex, xelatex or lualatex, with its figures as PDF files in a folder beside it."""

import hashlib
import re
from collections.abc import Iterator
from pathlib import Path

from stepwedge.errors import listing, warn
from stepwedge.present.report.elements import Cell, Document, Element, is_indented, lines_of
from stepwedge.present.report.formats import layout
from stepwedge.present.report.formats.tex_text import code, escaped, unprinted

_PREAMBLE = rf"""\documentclass[10pt]{{article}}
\usepackage[a4paper, textwidth={layout.WIDTH}bp, vmargin={layout.MARGIN + 10}bp]{{geometry}}
\usepackage{{array, booktabs, graphicx, iftex, longtable, textcomp}}
% \ifinfont prints a character that the font lacks as its number. To print it, use xelatex or lualatex and \setmainfont.
\ifPDFTeX
  \usepackage[T1]{{fontenc}}
  \IfFileExists{{lmodern.sty}}{{\usepackage{{lmodern}}}}{{}}
  \newcommand{{\ifinfont}}[2]{{{{}}[U+#1]\allowbreak}}
\else
  \usepackage{{fontspec}}
  \newcommand{{\ifinfont}}[2]{{\iffontchar\font"#1 #2\else{{}}[U+#1]\fi\allowbreak}}
\fi
\newcolumntype{{L}}[1]{{>{{\raggedright\arraybackslash\hspace{{0pt}}}}p{{#1}}}}
\newcolumntype{{R}}[1]{{>{{\raggedleft\arraybackslash\hspace{{0pt}}}}p{{#1}}}}
\setlength{{\tabcolsep}}{{{layout.PADDING}bp}}
\setlength{{\LTleft}}{{0pt}}
\setlength{{\LTpost}}{{0pt}}
\setlength{{\parindent}}{{0pt}}
\setlength{{\parskip}}{{6pt}}
\setlength{{\emergencystretch}}{{4em}}
\setcounter{{secnumdepth}}{{0}}
\exhyphenpenalty=10000 % a minus sign stays with its number
\raggedbottom
"""
# A longtable may begin a new page, and leave its section's title at the foot of the last.
_ROOM = r"\penalty9999 \ifdim\dimexpr\pagegoal-\pagetotal\relax<14\baselineskip\newpage\fi"
_FIGURE = r"[A-Za-z0-9-]+/figure-\d+-[0-9a-f]{8}\.pdf"


def files(document: Document, target: Path) -> dict[Path, bytes]:
    """A figure's name ends in a hash of it, so that an earlier report keeps its own until this one is whole."""
    folder = "-".join([*re.findall("[A-Za-z0-9]+", target.stem), "figures"])
    figures: dict[Path, bytes] = {}
    parts = [_PREAMBLE + r"\begin{document}", rf"{{\LARGE\bfseries\raggedright {escaped(document.title)}\par}}"]
    parts += [rf"\textbf{{{escaped(failure)}}}" for failure in document.failures]
    parts += [rf"\textbf{{{escaped(name)}:}} {escaped(text)}" for name, text in document.facts]
    for section in document.with_images("pdf").sections:
        if section.elements and (first := section.elements[0]).kind == "table" and _is_long(layout.panels(first)[0]):
            parts.append(_ROOM)
        parts.append(rf"\{'section' if section.depth == 1 else 'subsection'}{{{escaped(section.title)}}}")
        for element in section.elements:
            if element.kind == "figure":
                name = f"{folder}/figure-{len(figures) + 1}-{hashlib.sha256(element.image).hexdigest()[:8]}.pdf"
                figures[target.parent / name] = element.image
                parts.append(_figure(element, name))
            else:
                parts.append("\n".join(_lines(element)))
    text = "\n\n".join([*parts, "\\end{document}\n"])
    if lacking := unprinted(text):
        warn(
            f"LaTeX's usual fonts lack {listing(lacking)}, so each is printed as its Unicode number. To print them, "
            rf"add \setmainfont{{a font that has them}} to {target.name}, and compile it with xelatex or lualatex."
        )
    return figures | {target: text.encode()}


def figures_of(report: Path) -> set[Path]:
    """Those that were written for an existing report, and that no other LaTeX file beside it uses."""

    def named(path: Path) -> set[str]:
        try:
            return set(re.findall(rf"\{{({_FIGURE})\}}", path.read_text(encoding="utf-8", errors="replace")))
        except OSError:
            return set()

    others = (named(path) for path in report.parent.glob("*.tex") if path != report)
    return {report.parent / name for name in named(report).difference(*others)}


def _note(text: str) -> str:
    return rf"{{\small {escaped(text)}\par}}" if text else ""


def _figure(element: Element, name: str) -> str:
    image = rf"\centerline{{\includegraphics[width={layout.figure_width(element):.0f}bp]{{{name}}}}}"
    return "\n".join([r"\begin{minipage}{\linewidth}", image, _note(element.text), r"\end{minipage}"])


def _lines(element: Element) -> Iterator[str]:
    if element.kind == "list":
        yield rf"\subsubsection{{{escaped(element.text)}}}"
        yield from (r"\begin{itemize}", *(rf"\item {_cell(item)}" for (item,) in element.rows), r"\end{itemize}")
    elif element.kind == "table":
        for number, panel in enumerate(layout.panels(element)):
            yield from [r"\nopagebreak" + _note("Continued below.")] if number else []
            yield from _table(panel)
        yield r"\nopagebreak" + _note(element.text) if element.text else r"\medskip"
    elif element.kind == "code":
        lines = map(code, element.text.split("\n"))
        yield r"{\small\ttfamily\raggedright\frenchspacing " + "\\\\\n".join(lines) + r"\par}"
    elif element.kind == "note":
        yield _note(element.text)
    else:
        yield rf"\textbf{{{escaped(element.text)}}}" if element.kind == "failure" else escaped(element.text)


def _cell(cell: Cell, before: str = "") -> str:
    indent = rf"\hangindent={layout.INDENT}bp\hspace*{{{layout.INDENT}bp}}" if is_indented(cell) else ""
    return before + indent + r"\par ".join(map(escaped, lines_of(cell)))


def _is_long(panel: layout.Panel) -> bool:
    """Or may be, as a character that is printed as its number takes more room than was allowed."""
    text = "".join(line for row in panel.rows for cell in row for line in lines_of(cell))
    return not panel.is_short or bool(unprinted(text))


def _table(panel: layout.Panel) -> Iterator[str]:
    """A long one runs over pages, each with the heading."""
    columns = (
        f"{'L' if is_words else 'R'}{{{int(width) - 2 * layout.PADDING}bp}}"
        for is_words, width in zip(panel.is_words, panel.widths)
    )
    heading, *body = panel.rows
    is_long = _is_long(panel)
    kind = "longtable" if is_long else "tabular"
    yield rf"{{\small\begin{{{kind}}}{{{' '.join(columns)}}}"
    yield r"\toprule"
    yield " & ".join(_cell(cell, r"\bfseries ") for cell in heading) + r" \\"
    yield r"\midrule\endhead" if is_long else r"\midrule"
    is_tall = max(panel.lines()[1:], default=1) > 1
    yield from (" & ".join(map(_cell, row)) + (r" \\ \addlinespace" if is_tall else r" \\") for row in body)
    yield r"\bottomrule"
    yield rf"\end{{{kind}}}\par}}"
