"""The examples in the README and the docs run, each page from top to bottom in a folder of its own."""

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


def examples(page):
    """Python blocks, and the shell lines that begin with `stepwedge`."""
    text = page.read_text(encoding="utf-8")
    for language, block in re.findall(r"^ *```(python|sh)\n(.*?)^ *```", text, re.MULTILINE | re.DOTALL):
        block = textwrap.dedent(block)
        lines = [line for line in block.replace("\\\n", " ").splitlines() if line.startswith("stepwedge ")]
        yield from ((language, code) for code in ([block] if language == "python" else lines))


def run_line(line):
    """With pipes and `>`. A command on the reader's own file, which the page has not made, is passed over."""
    words, piped = shlex.split(line, comments=True), None
    words, target = (words[:-2], words[-1]) if words[-2] == ">" else (words, None)
    for _, *arguments in (part for is_pipe, part in groupby(words, "|".__eq__) if not is_pipe):
        file = arguments[1] if arguments[0] in ("fit", "describe", "periods") else "-"
        if not file.startswith("-") and not Path(file).exists():
            return
        result = CliRunner().invoke(main, arguments, input=piped, catch_exceptions=False)
        assert result.exit_code == 0, f"{line}\n{result.stderr}"
        piped = result.stdout_bytes
    if target:
        Path(target).write_bytes(piped)


@pytest.mark.parametrize("page", [page for page in PAGES if any(examples(page))], ids=lambda page: page.name)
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
