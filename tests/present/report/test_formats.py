"""One document in each format, read back by other software."""

import errno
import html
import io
import re
import shutil
import subprocess
from pathlib import Path

import docx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stepwedge as sw
from stepwedge.present.plots.canvas import Drawing
from stepwedge.present.report.elements import Document, Element, Section, figure, listed
from stepwedge.present.report.formats import layout, word
from stepwedge.present.report.formats.saving import checked_path, save

LABELS = [
    "<b>",
    "50%",
    r"\input{x}",
    "a_b&c#d",
    "$x^2$",
    "[1]",
    "*",
    "~{",
    "a--b",
    "Zürich",
    '"q"',
    "a|b",
    "^^41",
    r"\\",
]
WIDE = [["name", *(f"c{at}" for at in range(14))], ["row", *(f"{at},234 ({at}%)" for at in range(14))]]


def document(top=1):
    elements = [
        Element("table", " ".join(LABELS), [["label", "n"], *([label, (label, "1.5")] for label in LABELS * 2)]),
        Element("table", "", WIDE),
        listed(LABELS[2], LABELS),
        Element("code", "\n".join(LABELS)),
        Element("paragraph", "y ≥ 3, β, and \x00\x1b\ud800 gone"),
        figure(LABELS[2], Drawing(lambda ax: ax.plot([0, top]), 1, 2)),
    ]
    return Document(" ".join(LABELS), [Section(label, []) for label in LABELS] + [Section("All", elements, 2)])


def test_a_page_keeps_labels_as_text(tmp_path):
    save(document(), path := tmp_path / "a.HTM")
    page = path.read_text(encoding="utf-8")
    assert "<b>" not in page
    assert list(map(html.unescape, re.findall('<td class="words">(.*?)</td>', page))) == [*LABELS * 2, "row"]


def test_word_has_real_tables(tmp_path):
    save(document(), path := tmp_path / "a.docx")
    file = docx.Document(path)
    first, *parts = ([[cell.text for cell in row.cells] for row in table.rows] for table in file.tables)
    assert first == [["label", "n"], *([label, f"{label}\n1.5"] for label in LABELS * 2)]
    assert len(parts) > 1 and {part[1][0] for part in parts} == {"row"}
    assert [cell for part in parts for cell in part[1][1:]] == WIDE[1][1:]
    assert [each.text for each in file.paragraphs if each.style.name == "Heading 1"] == LABELS
    assert len(file.inline_shapes) == 1


@pytest.mark.parametrize("engine", ["pdflatex", pytest.param("xelatex", marks=pytest.mark.slow)])
def test_latex_compiles_and_prints_every_label(engine, tmp_path):
    if not (shutil.which(engine) and shutil.which("pdftotext")):
        pytest.skip(f"{engine} or pdftotext is not installed")
    every = "".join(map(chr, range(0x21, 0x400))) + "–—‘’‚“”„…†‡•‰€™≤−₂⁴中"
    whole = document()
    whole = Document(whole.title, [*whole.sections, Section("Every", [Element("note", " ".join(every))])])
    with pytest.warns(sw.StepwedgeWarning, match="usual fonts lack"):
        save(whole, tmp_path / "my #1 50%.tex")
    (tmp_path / "my #1 50%.tex").rename(tmp_path / "a.tex")
    subprocess.run([engine, "-halt-on-error", "a.tex"], cwd=tmp_path, capture_output=True, check=True, timeout=120)
    text = subprocess.run(["pdftotext", "-layout", "a.pdf", "-"], cwd=tmp_path, capture_output=True, text=True).stdout
    lines = [line.split() for line in text.splitlines()]
    assert [label for label in LABELS if lines.count([label, label]) != 2] == []
    assert "[U+4E2D]" in text
    log = (tmp_path / "a.log").read_text(errors="replace")
    assert "Overfull" not in log and "Missing character" not in log


def test_latex_replaces_its_own_figures_and_no_others(tmp_path):
    save(document(1), tmp_path / "a b.tex")
    save(document(2), tmp_path / "a-b.tex")
    (mine := tmp_path / "a-b-figures" / "mine.pdf").touch()
    save(document(3), tmp_path / "a b.tex")
    used = [re.search(r"\{(a-b-figures/.*?)\}", path.read_text())[1] for path in tmp_path.glob("*.tex")]
    assert set(mine.parent.iterdir()) == {mine, *(tmp_path / name for name in used)} and len(set(used)) == 2


@pytest.mark.parametrize("ending", [".html", ".docx", ".tex"])
def test_a_failed_write_leaves_the_old_report_and_nothing_else(ending, tmp_path, monkeypatch):
    write = Path.write_bytes

    def half_written(path, content):
        write(path, content[:100])
        if path.parent == tmp_path:
            raise OSError(errno.ENOSPC, "No space left on device")

    (path := tmp_path / f"trial{ending}").write_text("old")
    monkeypatch.setattr(Path, "write_bytes", half_written)
    with pytest.raises(sw.StepwedgeError, match="No space left"):
        save(document(), path)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


@pytest.mark.parametrize("name", ["a.doc", "a.pdf", "a", "a.tex.csv", 3])
def test_other_endings_are_refused_by_name(name):
    with pytest.raises(sw.StepwedgeError, match=f"docx for Word.*{name}"):
        checked_path(name)


@settings(max_examples=12)
@given(
    st.integers(1, 20).flatmap(
        lambda n: st.lists(st.lists(st.text(max_size=60), min_size=n, max_size=n), min_size=1, max_size=3)
    )
)
def test_any_table_fits_the_page_and_loses_no_cell(rows):
    panels = layout.panels(Element("table", "", rows))
    assert all(each.widths.sum() < layout.WIDTH + 1e-6 and each.widths.min() > 2 * layout.PADDING for each in panels)
    for at, row in enumerate(rows):
        assert [row[0], *(cell for each in panels for cell in each.rows[at][1:])] == row


@settings(max_examples=10)
@given(st.text(st.characters(), min_size=1))
def test_any_text_can_go_into_word(text):
    (content,) = word.files(Document(text, [Section(text, [Element("table", text, [[text]])])]), Path("a")).values()
    kept = docx.Document(io.BytesIO(content)).tables[0].cell(0, 0).text
    assert "".join(kept.split()) == "".join(each for each in text if each.isprintable() and not each.isspace())
