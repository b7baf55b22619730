"""Tables and figures on a printed page, which cannot scroll. Lengths are in points."""

import math
import re
from dataclasses import dataclass

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.present.report.elements import Cell, Element, is_indented, lines_of

MARGIN, WIDTH = 57, 481  # 2 cm, and what they leave of A4
PADDING, INDENT = 4, 9  # on each side of a cell; and before a level of a variable
LONGEST_WORD = 22  # characters. A longer one may be broken
_SHORT_TABLE = 32  # lines, which are kept on one page: about half of it
_GAP = 80  # the most that is added to a column, so that the eye can follow a row
_HEIGHT = 600  # the most for a figure, which leaves room for its heading and caption
_NUMBERS = re.compile(r"(?:[-+<>(),.;%/\d ]|to|e|inf)*")


@dataclass(frozen=True)
class Panel:
    """Those of a table's columns that fit across the page."""

    rows: list[list[Cell]]
    is_words: list[bool]
    widths: FloatArray  # with the padding

    def lines(self) -> list[int]:
        """How many each row takes, roughly."""

        def of(cell: Cell, width: float) -> int:
            return sum(math.ceil(_length(line, False) / (width - 2 * PADDING) - 1e-6) for line in lines_of(cell))

        return [max(1, *map(of, row, self.widths)) for row in self.rows]

    @property
    def is_short(self) -> bool:
        """Whether to keep it on one page. Lines are counted, as a few rows of long notes can be taller than that."""
        return sum(self.lines()) <= _SHORT_TABLE


def is_whole(line: str) -> bool:
    """Numbers and intervals are kept on one line."""
    return len(line) < 2 * LONGEST_WORD and bool(_NUMBERS.fullmatch(line))


def _length(text: str, bold: bool) -> float:
    """No less than in 9-point Latin Modern or Times."""
    ems = sum(0.36 if each in " .,;:()-ijl|'" else 0.9 if each in "MWmw%@<>=" or each > "˿" else 0.55 for each in text)
    return 9 * (ems + 0.2 * sum(map(str.isupper, text))) * (1.1 if bold else 1)


def _extremes(column: list[Cell]) -> tuple[float, float]:
    """Its width with every line broken that can be, and with none."""
    least = most = 0.0
    for row, cell in enumerate(column):
        around = 2 * PADDING + (INDENT if is_indented(cell) else 0)
        for line in lines_of(cell):
            pieces = [line] if is_whole(line) else line.split()
            pieces = [each if _NUMBERS.fullmatch(each) else each[:LONGEST_WORD] for each in pieces]
            length = _length(line, row == 0)
            readable = max(min(length / 6, WIDTH / 4), length / _SHORT_TABLE)  # not a word a line, nor a page a row
            least = max(least, around + max(readable, *(_length(each, row == 0) for each in pieces)))
            most = max(most, around + length)
    return min(least, WIDTH / 2), max(min(most, WIDTH), least)


def panels(table: Element) -> list[Panel]:
    """One, unless the table is too wide. Then each begins with the columns that name the rows."""
    least, most = np.array([_extremes(list(column)) for column in zip(*table.rows)]).T
    names = [at for at in range(len(least)) if set(range(at + 1)) <= set(table.words)]
    names = names if least[names].sum() <= WIDTH / 2 else names[:1]
    groups = [list(names)]
    for column in range(len(names), len(least)):
        if least[[*groups[-1], column]].sum() > WIDTH and groups[-1] != names:
            groups.append(list(names))
        groups[-1].append(column)
    return [
        Panel(
            [[row[at] for at in group] for row in table.rows],
            [at in table.words for at in group],
            _widths(least[group], most[group]),
        )
        for group in groups
    ]


def _widths(least: FloatArray, most: FloatArray) -> FloatArray:
    """Columns that wrap are widened together, so the short ones are whole before the long."""
    if most.sum() <= WIDTH:
        return most + min((WIDTH - most.sum()) / len(most), _GAP)
    trials = np.minimum(least + np.arange(WIDTH)[:, None], most)
    widths = trials[max(int((trials.sum(axis=1) <= WIDTH).sum()) - 1, 0)]
    return widths * WIDTH / widths.sum()


def figure_width(element: Element) -> float:
    assert element.drawing is not None
    width, height = 72 * element.drawing.width, 72 * element.drawing.height
    return width * min(WIDTH / width, _HEIGHT / height, 0.85)
