"""`sw.table` and `sw.report`: several outcomes of one trial."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from stepwedge.analysis import Analysis
from stepwedge.errors import StepwedgeError, flag, listing, proportion, shown, suggestion, warn
from stepwedge.inference.options import Loop
from stepwedge.inference.randomisation.scheme import Scheme
from stepwedge.present.estimand import Estimand, require_known
from stepwedge.present.outcomes import Outcome, has_ratio
from stepwedge.present.same_trial import require_one_trial
from stepwedge.results.reporting import Request
from stepwedge.results.result import Result
from stepwedge.trial.reading import as_list
from stepwedge.trial.table import match_column

# The outcomes that an argument is for, where it is given once for all.
APPLIES: dict[str, Callable[[Analysis], bool]] = {"at": lambda each: each.family.is_survival, "exponentiate": has_ratio}


def table(fits: Mapping[str, Result], *, level: float = 0.95, formatted: bool = False, **estimand: Any) -> pd.DataFrame:
    """A row for each outcome: events or means by condition, the absolute and relative effects, and the ICCs.

    Parameters
    ----------
    fits : dict of str to Fit or Pool
        Outcomes of one trial, by the names to print. One with several interventions has a row for each.
    level : float
        The confidence level.
    formatted : bool
        Give the report's seven columns of text, in place of the numbers. Any `note` is then a warning.
    **estimand
        `Fit.effect`'s arguments other than `by`. Each is for all the outcomes, or is a dict by outcome. One `at` is
        for all the Cox models, and one `exponentiate` for the outcomes that then have a ratio.

    Returns
    -------
    DataFrame
        `outcome`, `term`, `measure` and the columns of `Fit.effect`, with a ratio as a ratio. Then `n`, `events`,
        `time_at_risk`, `mean` and `sd`, each ending in `_control` and `_treated`. Then `absolute`, `relative`,
        `within_period`, `between_period` and `cac`, each with its interval in `_low` and `_high`; `absolute_measure`,
        `relative_measure` and `icc_scale` say what they are. `note` says why anything could not be computed.

    Examples
    --------
    >>> import stepwedge as sw
    >>> data = sw.datasets.load("blood_pressure")
    >>> fits = {
    ...     "Systolic pressure": sw.fit("y ~ treatment + C(period)", data),
    ...     "Below 140": sw.fit("I(y < 140) ~ treatment + C(period)", data, family="binomial"),
    ... }
    >>> sw.table(fits).absolute_measure.tolist()
    ['mean difference', 'marginal risk difference']
    """
    outcomes = _outcomes(_checked(fits, "table"), level, estimand)
    if not flag("formatted", formatted):
        return as_numbers(outcomes)
    for outcome in outcomes:
        if note := outcome.table.note[0]:
            warn(f"For {outcome.name!r}: {note}")
    return as_text(outcomes)


def as_numbers(outcomes: Sequence[Outcome]) -> pd.DataFrame:
    table = pd.concat([each.table for each in outcomes], ignore_index=True)
    return table[[*table.columns.drop("note"), "note"]]


def as_text(outcomes: Sequence[Outcome]) -> pd.DataFrame:
    from stepwedge.present.report.elements import lines_of
    from stepwedge.present.report.outcome_table import outcome_rows

    heading, *rows = ([" ".join(lines_of(cell)) for cell in row] for row in outcome_rows(outcomes))
    return pd.DataFrame(rows, columns=heading)


def report(
    fits: Mapping[str, Result],
    path: str | os.PathLike[str],
    baseline: str | Sequence[str] | None = None,
    *,
    by: Any = None,
    title: str | None = None,
    level: float = 0.95,
    strata: str | list[str] | None = None,
    reps: int = 999,
    seed: int | None = 0,
    n_jobs: int | None = None,
    allocations: pd.DataFrame | None = None,
    **estimand: Any,
) -> Path:
    """Write a paper's tables, figures and methods for several outcomes, followed by each one's own report.

    Parameters
    ----------
    fits : dict of str to Fit or Pool
        Outcomes of one trial, by the names to print. The design, the flow and Table 1 are of the first one's rows.
    path : str or Path
        It ends in .html or .htm, .docx or .tex. LaTeX's figures go into a folder beside it. A file that exists is
        replaced only once the new one is whole.
    baseline : list of str, optional
        The columns for Table 1.
    by : str, list of str or dict, optional
        The columns of subgroups, for the outcomes whose effect interacts with them; or a dict of those by outcome.
    title : str, optional
        The report's heading.
    level, **estimand
        As for `table`.
    strata, reps, seed, n_jobs, allocations
        For the sensitivity analyses, as for `Fit.sensitivity`.

    Returns
    -------
    Path

    Examples
    --------
    >>> import stepwedge as sw
    >>> fit = sw.fit("y ~ treatment + C(period)", sw.datasets.load("blood_pressure"))
    >>> sw.report({"Systolic pressure": fit}, "paper.html", baseline=["age", "sex"], reps=19).name
    'paper.html'
    """
    request = Request(
        path, level, Scheme(strata, allocations), Loop.of(reps, seed, n_jobs), baseline, by, title, estimand
    )
    write_report(fits, request)
    return Path(os.path.expanduser(path))


def write_report(fits: Mapping[str, Result], request: Request) -> list[Outcome]:
    from stepwedge.present.report.documents import of_several
    from stepwedge.present.report.formats.saving import checked_path, save

    fits, target = _checked(fits, "report"), checked_path(request.path)
    outcomes = _outcomes(fits, request.level, request.estimand)
    analyses = {name: fit._analysis for name, fit in fits.items()}
    permuted = [name for name, each in analyses.items() if each.draws is None and not each.members[1:]]
    subgroups, sections = _subgroups(request.by, analyses), {}
    for outcome in outcomes:
        name, own = outcome.name, request.changed(by=subgroups.get(outcome.name), estimand=outcome.estimand.given)
        own = own if outcome is outcomes[0] else own.changed(baseline=None)
        with naming(name):
            sections[name] = (own.unpermuted() if permuted and name not in permuted else own).sections(analyses[name])
    formulas = {name: fit._call.formula for name, fit in fits.items()}
    save(of_several(outcomes, sections, formulas, request.origin_of_several(fits, target), request.title), target)
    return outcomes


def _checked(fits: Any, function: str) -> dict[str, Result]:
    if not isinstance(fits, Mapping) or not fits:
        raise StepwedgeError(
            f"{function} takes a dict of fits by name: sw.{function}({{'Pain': fit, 'Falls': other}})."
        )
    for name, fit in fits.items():
        if not isinstance(name, str) or not name.strip():
            raise StepwedgeError(f"Each outcome's name must be some text to print, unlike {shown(name)}.")
        if not isinstance(fit, Result):
            raise StepwedgeError(f"{name!r} is {shown(fit)}, and not a result of sw.fit or sw.pool. Fit it first.")
    require_one_trial({name: fit._analysis for name, fit in fits.items()})
    return dict(fits)


@contextmanager
def naming(name: str) -> Iterator[None]:
    try:
        yield
    except StepwedgeError as refusal:
        raise StepwedgeError(f"For {name!r}: {refusal}") from None


def _by_outcome(
    argument: str, value: Any, analyses: Mapping[str, Analysis], applies: Callable[[Analysis], bool] = lambda _: True
) -> Mapping[str, Any]:
    """One value goes to the outcomes that it applies to. If there are none it goes to all, which will refuse it."""
    interventions = {name for each in analyses.values() for name in each.trial.rollouts}
    if isinstance(value, Mapping) and value.keys() <= analyses.keys():
        return value
    if isinstance(value, Mapping) and not (argument == "null" and value.keys() <= interventions):
        unknown = next(name for name in value if name not in analyses)
        raise StepwedgeError(
            f"{argument}= names {shown(unknown)}, which is no outcome.{suggestion(unknown, analyses)} "
            f"Its keys are among: {listing(map(repr, analyses))}."
        )
    return dict.fromkeys([name for name, each in analyses.items() if applies(each)] or analyses, value)


def _outcomes(fits: Mapping[str, Result], level: float, estimand: Mapping[str, Any]) -> list[Outcome]:
    analyses, level = {name: fit._analysis for name, fit in fits.items()}, proportion("level", level)
    require_known(estimand)
    values = {argument: _by_outcome(argument, value, analyses) for argument, value in estimand.items()}
    values |= {name: _by_outcome(name, estimand.get(name), analyses, applies) for name, applies in APPLIES.items()}
    outcomes = []
    for name, analysis in analyses.items():
        given = {argument: each[name] for argument, each in values.items() if name in each}
        with naming(name):
            _ = analysis.model.effects  # refuses a formula that has none
            asked = Estimand.with_risks(analysis, given)
        outcomes.append(Outcome(name, asked, level))
    return outcomes


def _subgroups(by: Any, analyses: Mapping[str, Analysis]) -> Mapping[str, Any]:
    if isinstance(by, Mapping):
        return _by_outcome("by", by, analyses)
    found: dict[str, list[Any]] = {}
    for column in as_list(by):

        def interacts(analysis: Analysis, column: Any = column) -> bool:
            return any(match_column(str(column), list(effect.others)) for effect in analysis.model.effects)

        for name in _by_outcome("by", column, analyses, interacts):
            found.setdefault(name, []).append(column)
    return found
