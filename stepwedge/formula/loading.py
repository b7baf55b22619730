"""A formula, a table and the column arguments become a checked trial."""

from collections.abc import Mapping
from typing import Any

from stepwedge.errors import StepwedgeError
from stepwedge.formula.response import read_sizes
from stepwedge.formula.syntax import Formula, check_limits, parse
from stepwedge.trial.reading import as_list, find_roles, read_trial
from stepwedge.trial.table import as_frame, match_column
from stepwedge.trial.trial import Trial


def load_trial(text: str, data: Any, given: Mapping[str, Any]) -> tuple[Formula, Trial]:
    """`given` has `fit`'s arguments about columns and labels; those left out take their defaults."""
    check_limits(text)
    frame = as_frame(data)
    formula = parse(text, columns := tuple(frame.columns))
    treatment, period, cluster = (
        given.get("treatment", "treatment"),
        given.get("period", "period"),
        given.get("cluster"),
    )
    if cluster is None:
        cluster = "cluster" if match_column("cluster", columns) else _outermost(formula, frame) or "cluster"
    roles = find_roles(columns, cluster, period, treatment, given.get("individual"), given.get("size"))
    # A column found by a careless spelling takes the name that was typed, so that results do not depend on the file's.
    typed = [*formula.spellings, *zip(roles.treatments, map(str, as_list(treatment)))]
    names = {column: name for column, name in reversed(typed) if (column, column) not in formula.spellings}
    if any(column != name for column, name in names.items()):
        frame = frame.rename(columns=names)
        formula = parse(text, columns := tuple(frame.columns))
        roles = find_roles(
            columns, cluster, period, [names.get(n, n) for n in roles.treatments], roles.individual, roles.size
        )
    trial = read_trial(
        frame,
        roles,
        outcomes=formula.outcomes,
        covariates=formula.covariates,
        groups=formula.groups,
        **{name: given.get(name) for name in ("control", "transition", "start", "calendar")},
    )
    if roles.size or len(formula.response) == 2:
        trial = trial.without(read_sizes(formula, trial, trial.measured) == 0, "no people")
    return formula, trial


def _outermost(formula: Formula, frame: Any) -> str | None:
    """Of the bars' single groupings, the one with fewest groups; failing that, the first that is named."""
    single = [bar.groups[0] for bar in formula.bars if len(bar.groups) == 1]
    return min(single, key=lambda name: frame[name].nunique()) if single else next(iter(formula.groups), None)


def require_comparison(trial: Trial) -> None:
    """Refuse a trial with nothing to compare."""
    if len(trial.clusters) < 2:
        raise StepwedgeError(f"There is only one cluster in {trial.roles.cluster!r}. A trial needs several.")
    for name, exposure in trial.rows.exposure.items():
        if exposure.all() or not exposure.any():
            raise StepwedgeError(
                f"{name!r} is {'intervention' if exposure.any() else 'control'} in every row that is analysed, so "
                "there is nothing to compare. Check treatment=, control= and the missing values."
            )
