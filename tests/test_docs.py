"""The examples in the README and the docs run, each page from top to bottom in a folder of its own."""

import calendar
import re
import shlex
import socket
import textwrap
from itertools import groupby
from pathlib import Path

import pytest
from click.testing import CliRunner
from matplotlib import pyplot

import stepwedge as sw
from stepwedge.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCES = ROOT / "docs" / "references.md"

# The only commands that are shown and not run: installing, the tests themselves, and the long measurements.
INSTALLS_OR_TESTS = re.compile(r"python3 -m venv |(\.venv[\w-]*/bin/)?(pip install|pytest) ")
MEASURES = re.compile(r"python (?:-m )?(tests[/.][\w/.]+?)(?:\.py)?(?: |$)")


def commands(block):
    """A shell block's commands for stepwedge. Any that is neither that nor named above is an error."""
    for line in filter(None, block.replace("\\\n", " ").splitlines()):
        for command in line.replace(".venv/bin/stepwedge", "stepwedge").split(" && "):
            if command.startswith("stepwedge "):
                yield command
            elif script := MEASURES.match(command):
                assert (ROOT / script[1].replace(".", "/")).with_suffix(".py").exists(), command
            else:
                assert INSTALLS_OR_TESTS.match(command), f"Nothing runs this example: {command}"


def examples(page):
    """Every fenced block is Python, shell, or text that has no code in it."""
    text = page.read_text(encoding="utf-8")
    for language, block in re.findall(r"^ *```(.*?)\n(.*?)^ *```", text, re.MULTILINE | re.DOTALL):
        block = textwrap.dedent(block)
        if language == "python":
            yield language, block
        elif language == "sh":
            yield from ((language, command) for command in commands(block))
        else:
            assert language == "text" and not re.search(r"stepwedge |sw\.", block), f"Nothing runs this:\n{block}"


def run_line(line):
    """With pipes and `>`."""
    words, piped = shlex.split(line, comments=True), None
    words, target = (words[:-2], words[-1]) if words[-2] == ">" else (words, None)
    for program, *arguments in (part for is_pipe, part in groupby(words, "|".__eq__) if not is_pipe):
        assert program == "stepwedge", line
        result = CliRunner().invoke(main, arguments, input=piped, catch_exceptions=False)
        assert result.exit_code == 0, f"{line}\n{result.stderr}"
        piped = result.stdout_bytes
    if target:
        Path(target).write_bytes(piped)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: pytest.fail("An example tried to reach the network."))
    pyplot.switch_backend("agg")
    namespace = {"__name__": "__main__"}
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        else:
            run_line(code)
        pyplot.close("all")


def test_every_page_is_in_the_navigation():
    navigation = (ROOT / "docs" / "mkdocs" / "mkdocs.yml").read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f" {page.name}\n" not in navigation] == []


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in sw.__all__ if f".{name}\n" not in reference] == []


# "Cox 1972", "F. Li et al. (2021)", "Morel, Bokossa and Neerchal 2003", "Reiter's (2007)", or just "Zhou et al."
NAME = r"[A-Z][a-zé][\w-]+|Li"
CITATION = re.compile(
    rf"(?P<initials>(?:\b[A-Z]\. )*)\b(?P<author>(?:Ryan )?(?:{NAME}))\b(?:(?:, (?:{NAME}))* and (?:{NAME}))?"
    r"(?P<others> et al\.)?(?:'s?)?(?: \(?(?P<year>19\d\d|20[0-2]\d)\b(?![-.]\d))?"
)
NOT_AUTHORS = {*calendar.month_name, *calendar.month_abbr}


def test_every_citation_is_in_the_references():
    entries = re.findall(r"^- (.*)", REFERENCES.read_text(encoding="utf-8"), re.MULTILINE)
    sources = [*PAGES, *(ROOT / "stepwedge").rglob("*.py")]
    cited = {
        (found["author"], re.sub(r"\W", "", found["initials"]), found["year"])
        for path in sources
        if path != REFERENCES
        for found in CITATION.finditer(" ".join(path.read_text(encoding="utf-8").split()))
        if (found["year"] or found["others"]) and found["author"] not in NOT_AUTHORS
    }
    assert {("Hussey", "", "2007"), ("Li", "F", "2021"), ("Li", "L", "2016")} <= cited
    assert [year for author, initials, year in cited if author == "Li" and not initials] == []

    def is_listed(author, initials, year):
        return any(entry.startswith(f"{author} {initials}") and (not year or f"({year})" in entry) for entry in entries)

    assert [citation for citation in cited if not is_listed(*citation)] == []
