"""A trial before any model: its sequences, sizes and outcomes, and what is odd about it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stepwedge.errors import StepwedgeError, counted, listing, one_of
from stepwedge.formula.expressions import quoted
from stepwedge.formula.loading import load_trial
from stepwedge.formula.response import Response, read_response, read_sizes
from stepwedge.formula.syntax import Formula
from stepwedge.results.tally import Tally
from stepwedge.results.text import WIDTH, Printable, Text, aligned, bullets, number, paragraph, printable
from stepwedge.trial.reading import find_roles, read_trial
from stepwedge.trial.table import as_frame, match_column
from stepwedge.trial.trial import Trial

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 40


@dataclass(frozen=True, repr=False, eq=False)
class Description(Printable):
    """What `describe` returns. Its tables count the rows that a fit would analyse.

    Examples
    --------
    >>> import stepwedge as sw
    >>> description = sw.describe(sw.datasets.load("blood_pressure"))
    >>> int(description.tidy().n.sum())
    1918
    """

    _tally: Tally

    def tidy(self) -> pd.DataFrame:
        """A row for each cluster, period and condition, with its `sequence`, its size `n` and its `mean` outcome.

        Examples
        --------
        >>> import stepwedge as sw
        >>> list(sw.describe(sw.datasets.load("blood_pressure")).tidy())
        ['sequence', 'cluster', 'period', 'condition', 'n', 'mean']
        """
        keys = ["sequence", "cluster", "period", "condition"]
        return self._tally.labelled(self._tally.by(*keys)[[*keys, "n", "mean"]])

    def sequences(self) -> pd.DataFrame:
        """A row for each set of clusters that switch together: `sequence`, `starts` (as text), `n_clusters` and `n`.

        Examples
        --------
        >>> import stepwedge as sw
        >>> sw.describe(sw.datasets.load("blood_pressure")).sequences().n_clusters.tolist()
        [3, 3, 3, 3]
        """
        return self._tally.sequences().drop(columns="clusters")

    def periods(self) -> pd.DataFrame:
        """A row for each `period` and `condition`, with `n_clusters`, `n` and the `mean` outcome.

        Examples
        --------
        >>> import stepwedge as sw
        >>> sw.describe(sw.datasets.load("blood_pressure")).periods().n_clusters.tolist()
        [12, 9, 3, 6, 6, 3, 9, 12]
        """
        return self._tally.labelled(
            self._tally.by("period", "condition")[["period", "condition", "n_clusters", "n", "mean"]]
        )

    def notes(self) -> list[str]:
        """What is odd: dropped rows, gaps, reversals, and clusters that never switch.

        Examples
        --------
        >>> import stepwedge as sw
        >>> sw.describe(sw.datasets.load("blood_pressure").query("cluster != 1 or period != 4")).notes()
        ['No rows for 1 cluster-period of 60.']
        """
        trial = self._tally.trial
        found = list(trial.notes)
        if skipped := int(np.ptp(trial.calendar.elapsed)) + 1 - len(trial.calendar.labels):
            after = np.array(trial.calendar.texts[:-1])[np.diff(trial.calendar.elapsed) > 1]
            found.append(f"Nobody was measured in {counted(skipped, 'period')}, after {listing(after)}.")
        for name, rollout in trial.rollouts.items():
            found += rollout.oddities()
            if rollout.hidden.any():
                found.append(f"Gaps hide when {name!r} began in {rollout.named(rollout.hidden)}; see start=.")
            if not (rollout.control.any(axis=0) & rollout.treated.any(axis=0)).any():
                found.append(f"No period has both conditions of {name!r}, so it is confounded with period.")
        return list(dict.fromkeys(found))

    def summary(self) -> str:
        """The tables and the notes, as text.

        Examples
        --------
        >>> import stepwedge as sw
        >>> sw.describe(sw.datasets.load("blood_pressure")).summary()
        12 clusters in 4 sequences; 5 periods...
        """
        return self._text(str)

    def plot(self, kind: str = "design", *, ax: "Axes | None" = None) -> "Axes":
        """Draw the trial.

        Parameters
        ----------
        kind : {"design", "outcomes"}
            The design with its sizes, or each sequence's mean outcome over time.
        ax : matplotlib Axes, optional
            Where to draw. The default is a new pyplot figure.

        Examples
        --------
        >>> import stepwedge as sw
        >>> sw.describe(sw.datasets.load("blood_pressure")).plot().figure.savefig("design.png")
        """
        from stepwedge.results.plots import canvas, trial

        kinds = {"design": trial.design, "outcomes": trial.outcomes}
        return canvas.drawn(kinds[one_of("kind", kind, kinds)](self._tally), ax)

    def _text(self, reword: Callable[[str], str]) -> Text:
        tally = self._tally
        sequences, periods = tally.sequences(), tally.by("period", "condition")
        table = [
            [f"  {r.sequence}", printable(r.starts), str(r.n_clusters), f"{r.n:,}"] for r in sequences.itertuples()
        ]
        table = [["Sequence", "starts", "clusters", "n"], *table]
        lines = [paragraph(_overview(tally)), ""]
        lines += [f"{row}  {printable(which)}" for row, which in zip(aligned(table), ["which", *sequences.clusters])]
        table = [["Period", "condition", "clusters", "n", printable(tally.outcome or "")]]
        for row in periods.itertuples():
            labels = f"  {tally.trial.calendar.texts[row.period]}", printable(tally.conditions[row.condition])
            table.append([*labels, str(row.n_clusters), f"{row.n:,}", number(row.mean) * bool(tally.outcome)])
        lines += ["", *aligned(table), *_grid(tally, "n", "Size", "{:,.0f}".format)]
        lines += _grid(tally, "mean", tally.outcome[0].upper() + tally.outcome[1:], number) if tally.outcome else []
        return Text("\n".join([*lines, *bullets("Notes", map(reword, self.notes()))]))


def _overview(tally: Tally) -> str:
    trial, sizes = tally.trial, tally.by("cluster", "period").n
    texts, step = trial.calendar.texts, trial.calendar.step
    people = ""
    if person := trial.roles.individual:
        seen = pd.DataFrame({"cluster": trial.rows.cluster, "person": trial.rows.groups[person].codes})
        people = f" of {len(seen.drop_duplicates()):,} people"
    return (
        f"{counted(len(trial.clusters), 'cluster')} in {counted(tally.sequence.max() + 1, 'sequence')}; "
        f"{counted(len(trial.periods), 'period')}, {texts[trial.periods[0]]} to {texts[trial.periods[-1]]}"
        f"{f' in steps of {step}' * bool(step)}; {counted(sizes.sum(), 'observation')}{people}, a median of "
        f"{sizes.median():,.0f} per cluster-period (range {sizes.min():,} to {sizes.max():,})"
    )


def _grid(tally: Tally, column: str, title: str, show: Callable[[float], str]) -> list[str]:
    """Clusters by periods, if that fits on a screen."""
    trial = tally.trial
    if len(trial.clusters) <= _MOST_ROWS:
        cells = tally.by("cluster", "period").set_index(["cluster", "period"])[column].map(show)
        cells += tally.cells.groupby(["cluster", "period"]).condition.max().gt(0).map({True: "*", False: " "})
        grid = cells.unstack().fillna("- ").iloc[np.argsort(tally.sequence, kind="stable")]
        heading = ["", *(printable(trial.calendar.texts[period]) + " " for period in grid.columns)]
        lines = aligned([heading, *([f"  {trial.clusters[at]}", *row] for at, *row in grid.itertuples())])
        if max(map(len, lines)) <= WIDTH:
            return ["", printable(f"{title} by cluster and period (* treated)"), *lines]
    return ["", printable(f"{title} by cluster and period is too large to print; see tidy().")]


def describe(
    data: Any,
    outcome: str | None = None,
    *,
    cluster: str = "cluster",
    period: str = "period",
    treatment: str | Sequence[str] = "treatment",
    individual: str | None = None,
    size: str | None = None,
    control: Any = None,
    transition: Any = None,
    start: str | Sequence[str] | Mapping[str, str] | None = None,
    calendar: Sequence[Any] | None = None,
) -> Description:
    """Describe a trial: its sequences, its sizes and outcomes by cluster and period, and what is odd about it.

    Parameters
    ----------
    data : DataFrame
        The trial.
    outcome : str, optional
        A column, or the left side of a formula, such as ``"cbind(events, n - events)"``. The default is the column
        "y", if there is one.
    cluster, period, treatment, individual, size, control, transition, start, calendar
        As for `fit`.

    Returns
    -------
    Description

    Examples
    --------
    >>> import stepwedge as sw
    >>> sw.describe(sw.datasets.load("hand_hygiene"), "cbind(events, n - events)").sequences().starts.tolist()
    ['2', '3', '4', '5', '6', '7']
    """
    frame = as_frame(data)
    columns = list(frame.columns)
    roles = {"cluster": cluster, "period": period, "treatment": treatment, "individual": individual, "size": size}
    labels = {"control": control, "transition": transition, "start": start, "calendar": calendar}
    outcome = match_column("y", columns) if outcome is None else outcome
    if outcome is None:
        return Description(Tally.of(*_without_outcome(read_trial(frame, find_roles(columns, **roles), **labels))))
    if not isinstance(outcome, str) or "~" in outcome:
        raise StepwedgeError("outcome= takes the outcome alone, such as 'y' or 'cbind(events, n - events)'.")
    text = quoted(outcome) if match_column(outcome, columns) else outcome
    formula, trial = load_trial(f"{text} ~ 1", frame, roles | labels)
    return Description(Tally.of(trial, read_response(formula, trial, trial.rows, "gaussian")))


def _without_outcome(trial: Trial) -> tuple[Trial, Response]:
    nothing = Formula((), (), (), ())
    trial = trial.without(read_sizes(nothing, trial, trial.measured) == 0, "no people")
    zeros = np.zeros(len(trial.rows))
    return trial, Response("", zeros, read_sizes(nothing, trial, trial.rows), zeros)
