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
from stepwedge.present.report.formats import html as web
from stepwedge.present.report.formats import layout, tex_text, word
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
    tall = [Element("table", "", [["a", "b"], *[["x", note]] * 20], (0, 1)) for note in ("word " * 90, "中" * 45)]
    whole = Document(whole.title, [*whole.sections, Section("Every", [Element("note", " ".join(every)), *tall])])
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


def test_latex_keeps_a_title_with_its_long_table(tmp_path):
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("pdflatex or pdftotext is not installed")
    sections = [Section("Title", [Element("table", "", [["a"], *[["1"]] * rows])]) for rows in range(33, 70)]
    save(Document("", sections), tmp_path / "a.tex")
    subprocess.run(["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, capture_output=True, check=True, timeout=120)
    text = subprocess.run(["pdftotext", "-layout", "a.pdf", "-"], cwd=tmp_path, capture_output=True, text=True).stdout
    assert text.count("Title") == len(sections) and not re.search(r"Title\s+\d+\s*\f", text)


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


@pytest.mark.parametrize("locked", ["folder", "file"])
def test_a_read_only_place_is_refused_before_the_work(locked, tmp_path, monkeypatch):
    (path := tmp_path / "a.docx").touch()
    place = (tmp_path if locked == "folder" else path).resolve()
    monkeypatch.setattr("os.access", lambda each, mode: each != place)  # permissions do not bind root
    with pytest.raises(sw.StepwedgeError, match="read-only"):
        checked_path(path)


def test_a_name_that_is_too_long_is_refused_before_the_work(tmp_path):
    with pytest.raises(sw.StepwedgeError, match="too long"):
        checked_path(tmp_path / f"{'a' * 260}.tex")


@pytest.mark.parametrize("number", ["-1,445,000,000.25", "-8.07e-08", "0.00000144"])
def test_latex_breaks_a_long_word_outside_its_numbers(number):
    for before in range(10, 30):
        pieces = tex_text.escaped(f"{'x' * before}({number}){'y' * 12}").split(r"\allowbreak{}")
        assert len(pieces) > 1 and any(number in piece for piece in pieces)


def test_code_in_latex_keeps_its_spaces():
    assert tex_text.code(" a  b").replace(r"\mbox{}", "") == " a  b"


def test_word_keeps_a_minus_sign_with_its_number():
    text = "-5 (-8.1e-08 to -0.2) in cluster-period 2020-01"
    elements = [Element("paragraph", text), Element("table", text, [[text]]), listed("", [text]), Element("code", text)]
    (content,) = word.files(Document("", [Section("", elements)], [("a", text)], [text]), Path("a")).values()
    file = docx.Document(io.BytesIO(content))
    found = [each for each in file.element.xpath("//w:p") if each.text.endswith(text)]
    assert [len(each.xpath(".//w:noBreakHyphen")) for each in found] == [4] * 6 + [0]


def test_a_page_lets_long_text_wrap_and_has_no_control_characters():
    rows = [["a", "b"], ["x" * 70, ("marginal difference of the risks", "(-41,338,927 to 79,672,185)")]]
    (page,) = web.files(Document("a\x00\x1b<b>", [Section("", [Element("table", "", rows)])]), Path("a")).values()
    assert b"<h1>a  &lt;b&gt;</h1>" in page and b"data-long>xxx" in page
    assert b'<span class="words">marginal difference of the risks</span><br>(-41,338,927 to 79,672,185)</td>' in page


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
