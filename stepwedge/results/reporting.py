"""What a report was asked to hold, checked before any work is done, and the code that would ask for it again."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stepwedge.analysis import Analysis
from stepwedge.diagnostics.sensitivity import check_options
from stepwedge.errors import StepwedgeError, collected_warnings, joined, plain, proportion, shown
from stepwedge.estimands.subgroups import Subgroups
from stepwedge.inference.options import Loop
from stepwedge.inference.randomisation.scheme import Scheme
from stepwedge.present.baseline import baseline_rows
from stepwedge.present.estimand import Estimand
from stepwedge.present.tally import Tally
from stepwedge.results.result import Result
from stepwedge.trial.reading import as_list

if TYPE_CHECKING:  # matplotlib is slow to import
    from stepwedge.present.report.documents import Origin
    from stepwedge.present.report.sections import Sections


def _share_data(one: Result, other: Result) -> bool:
    are_fits = len(one._analysis.members) == len(other._analysis.members) == 1
    return one is other or (are_fits and one._call.data.equals(other._call.data))


def _kept(columns: Any) -> Any:
    if isinstance(columns, dict):
        return {name: _kept(each) for name, each in columns.items()}
    return list(columns) if isinstance(columns, Iterator) else columns


@dataclass(frozen=True)
class Request:
    """The arguments of `report`. `command` and `where` are `Origin`'s."""

    path: Any
    level: float = 0.95
    scheme: Scheme = field(default_factory=lambda: Scheme(None, None))
    loop: Loop = field(default_factory=lambda: Loop.of(999, 0, None))
    baseline: Any = None
    by: Any = None
    title: str | None = None
    estimand: Mapping[str, Any] = field(default_factory=dict)
    command: str | None = None
    where: str = ""

    def __post_init__(self) -> None:
        if not isinstance(self.title, str | None):
            raise StepwedgeError(f"title= takes text, not {shown(self.title)}.")
        for name in ("baseline", "by"):  # each is read more than once
            object.__setattr__(self, name, _kept(getattr(self, name)))

    def changed(self, **changes: Any) -> "Request":
        return replace(self, **changes)

    def unpermuted(self) -> "Request":
        """Without what only a permutation test takes."""
        return replace(self, scheme=Scheme(None, None), loop=replace(self.loop, n_jobs=None))

    def sections(self, analysis: Analysis) -> "Sections":
        from stepwedge.present.report.pooled import PooledSections
        from stepwedge.present.report.sections import Sections

        level, is_pool = proportion("level", self.level), len(analysis.members) > 1
        if is_pool and (self.scheme.strata is not None or self.scheme.accepted is not None):
            raise StepwedgeError("A pool's report has no permutation test. Leave out strata= and allocations=.")
        check_options(analysis, self.scheme, self.loop)
        self.scheme.check(analysis.trial)
        asked, baseline = Estimand.with_risks(analysis, self.estimand).given, as_list(self.baseline)
        with collected_warnings():  # the report repeats them
            by = [str(Subgroups.of(analysis.model, each).require_interaction().column) for each in as_list(self.by)]
            if baseline:
                baseline_rows(Tally.of_analysis(analysis), baseline)
        kind = PooledSections if is_pool else Sections
        return kind(analysis, level, self.scheme, self.loop, asked, self.where, list(dict.fromkeys(by)), baseline)

    def write(self, result: Result) -> Path:
        """The report on one outcome."""
        from stepwedge.present.report.documents import Origin, of_one
        from stepwedge.present.report.formats.saving import checked_path, save

        target, sections = checked_path(self.path), self.sections(result._analysis)
        code, inputs = result._code("fit", "")
        keywords = self.changed(estimand=sections.asked)._keywords([result])
        code = f"{result._call.imports}\n\n{code}\nfit.report({target.name!r}{keywords})"
        origin = Origin(code, inputs, self.command, self.where)
        save(of_one(sections, result._call.formula, origin, self.title), target)
        return target

    def origin_of_several(self, fits: Mapping[str, Result], target: Path) -> "Origin":
        """Tables that differ are numbered."""
        from stepwedge.present.report.documents import Origin

        lines, inputs, seen = ["fits = {}"], [], list[Result]()
        for name, fit in fits.items():
            if (same := next((each for each in seen if _share_data(each, fit)), None)) is None:
                seen.append(same := fit)
            code, words = fit._code(f"fits[{name!r}]", f"_{seen.index(same) + 1}" if seen.index(same) else "")
            lines.append(code)
            inputs.append(words)
        imports = max((fit._call.imports for fit in fits.values()), key=len)
        lines.append(f"sw.report(fits, {target.name!r}{self._keywords(list(fits.values()))})")
        return Origin("\n".join([imports, "", *lines]), joined(dict.fromkeys(inputs)), self.command, self.where)

    def _keywords(self, results: list[Result]) -> str:
        loop = {"strata": self.scheme.strata, "reps": self.loop.reps, "seed": self.loop.seed}
        given = {"level": self.level} | ({} if all(each._analysis.members[1:] for each in results) else loop)
        given |= {"baseline": as_list(self.baseline) or None, "by": self.by, "title": self.title, **self.estimand}
        keywords = "".join(f", {name}={plain(value)!r}" for name, value in given.items() if value is not None)
        return keywords if self.scheme.accepted is None else f"{keywords}, allocations=allocations"
