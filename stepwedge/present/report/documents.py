"""The report on one outcome, and that on several."""

import platform
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import metadata
from typing import Any

import numpy as np

from stepwedge import __version__
from stepwedge.analysis import Analysis
from stepwedge.errors import joined
from stepwedge.present import wording
from stepwedge.present.outcomes import Outcome
from stepwedge.present.report.elements import Document, Element, Section, attempted, sections_of
from stepwedge.present.report.observed import Observed
from stepwedge.present.report.outcome_table import outcome_elements
from stepwedge.present.report.sections import METHODS, Sections

_LIBRARIES = ("numpy", "scipy", "pandas", "formulaic", "statsmodels")


@dataclass(frozen=True)
class Origin:
    """How the report was asked for, so that a reader can repeat it."""

    code: str  # in Python
    inputs: str  # what the code starts from, in words
    command: str | None = None  # the command line, if it came from one
    where: str = ""  # the condition that chose the data's rows from a file, in words

    def section(self) -> Section:
        versions = {"stepwedge": __version__, "Python": platform.python_version()}
        versions |= {name: metadata.version(name) for name in _LIBRARIES}
        chosen = f", with only the rows in which {self.where}" if self.where else ""
        elements = [
            *([Element("code", self.command)] if self.command else []),
            Element("paragraph", f"In Python, where {self.inputs}{chosen}:"),
            Element("code", self.code),
            Element("note", ", ".join(f"{name} {version}" for name, version in versions.items()) + "."),
        ]
        return Section("Reproducing this report", elements)

    @property
    def rows(self) -> list[tuple[str, str]]:
        return [("Rows", f"only those in which {self.where}")] if self.where else []


def _facts(sections: Sections) -> list[tuple[str, str]]:
    words = {"Design": wording.design, "Model": wording.model, "Engine": wording.engine}
    return [(name, word(sections.analysis)) for name, word in words.items()]


def of_one(sections: Sections, formula: str, origin: Origin, title: str | None) -> Document:
    analysis = sections.analysis
    return Document(
        title or f"Stepped-wedge trial: {analysis.model.response.name}",
        [*sections_of(sections.all()), origin.section()],
        [("Formula", formula), *origin.rows, *_facts(sections)],
        [] if analysis.converged else [f"{wording.failure(analysis)}, so do not rely on the numbers in this report."],
    )


def of_several(
    outcomes: Sequence[Outcome],
    sections: Mapping[str, Sections],
    formulas: Mapping[str, str],
    origin: Origin,
    title: str | None,
) -> Document:
    """What goes into a paper comes first, and then each outcome's details. The first outcome describes the trial."""
    details = {name: each.all(with_trial=False) for name, each in sections.items()}
    (primary, first), *_ = sections.items()
    trial = Observed(first.analysis, first.level).trial(first.baseline)
    if others := [name for name, each in sections.items() if not _has_same_rows(each, first)]:
        own = f"Outcomes whose rows may differ have their own flow, in their details: {joined(others)}."
        said = Element("paragraph", f"This is of the rows analysed for {primary}. {own}")
        trial = {title: [said, *elements] for title, elements in trial.items()}
    for name in others:
        details[name] = {"Flow": Observed(sections[name].analysis, first.level).flow(), **details[name]}
    body = sections_of(trial | {"Outcomes": attempted("The table of outcomes", lambda: outcome_elements(outcomes))})
    for heading in ("Subgroups", METHODS):
        if found := {name: each.pop(heading) for name, each in details.items() if heading in each}:
            body += [Section(heading, []), *sections_of(found, 2)]
    for name, each in details.items():
        facts = [("Formula", formulas[name]), *_facts(sections[name])]
        body.append(Section(f"Details: {name}", [Element("paragraph", f"{key}: {text}") for key, text in facts]))
        body += sections_of(each, 2)
    failures = [
        f"{name}: {wording.failure(each.analysis)}, so do not rely on that outcome's numbers."
        for name, each in sections.items()
        if not each.analysis.converged
    ]
    return Document(
        title or "Stepped-wedge trial", [*body, origin.section()], [*formulas.items(), *origin.rows], failures
    )


def _has_same_rows(one: Sections, other: Sections) -> bool:
    """And the same number of people in each."""

    def counted(analysis: Analysis) -> list[Any]:
        trial = analysis.trial
        return [trial.rows.position, trial.cells, analysis.model.response.people, len(trial.source)]

    return all(map(np.array_equal, counted(one.analysis), counted(other.analysis)))
