"""A trial before any model: its sequences, sizes and outcomes, and what is odd about it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stepwedge.errors import StepwedgeError, one_of
from stepwedge.formula.expressions import quoted
from stepwedge.formula.loading import load_trial
from stepwedge.formula.response import Response, read_sizes
from stepwedge.formula.syntax import Formula
from stepwedge.present.baseline import baseline_table
from stepwedge.present.description import describe_in_text, oddities
from stepwedge.present.flow import flow_table
from stepwedge.present.tally import Tally
from stepwedge.present.text import Printable
from stepwedge.trial.reading import find_roles, read_trial
from stepwedge.trial.table import as_frame, match_column
from stepwedge.trial.trial import Trial

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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

    def baseline(self, columns: str | Sequence[str], by: str = "condition") -> pd.DataFrame:
        """Table 1: the characteristics of those who are analysed.

        Each observation counts once, so a row that totals several is weighted by them. With ``individual=``, each
        person counts once in each group, with the values of their first analysed row in it.

        Parameters
        ----------
        columns : str or list of str
            Text, booleans, categoricals, and numbers that are all 0 or 1, or all 1 or 2, are counted. Other numbers
            are averaged, unless they are named as in ``"C(stage)"``.
        by : {"condition", "sequence"}
            The groups.

        Returns
        -------
        DataFrame
            A row for each `variable`, `level` and group. `n` have a value and `missing` have none. Categories have a
            `count` and its `percent` of `n`; numbers have `mean`, `sd`, `median`, `q1` and `q3`.

        Examples
        --------
        >>> import stepwedge as sw
        >>> table = sw.describe(sw.datasets.load("blood_pressure")).baseline(["age", "sex"])
        >>> table.variable.tolist()
        ['age', 'age', 'sex', 'sex', 'sex', 'sex']
        """
        return baseline_table(self._tally, columns, by)

    def flow(self) -> pd.DataFrame:
        """CONSORT's flow: what became of every row of the data, by sequence and period.

        Returns
        -------
        DataFrame
            A row for each `sequence` and `period`, with its `condition`. Rows of the data that lack either are counted
            where it is missing. `n_clusters` have analysed rows, and `n_clusters_absent` are the rest of the sequence.
            `rows` is the sum of `outside` (the calendar), `transition`, `excluded` and `analysed`. `n` is the analysed
            observations, and `size_mean` and `size_variance` are of their number in each of the `n_clusters`. A cohort
            also has `n_people`.

        Examples
        --------
        >>> import stepwedge as sw
        >>> int(sw.describe(sw.datasets.load("blood_pressure")).flow().analysed.sum())
        1918
        """
        return flow_table(self._tally)

    def notes(self) -> list[str]:
        """What is odd: dropped rows, gaps, reversals, and clusters that never switch.

        Examples
        --------
        >>> import stepwedge as sw
        >>> sw.describe(sw.datasets.load("blood_pressure").query("cluster != 1 or period != 4")).notes()
        ['No rows for 1 cluster-period of 60.']
        """
        return oddities(self._tally.trial)

    def summary(self) -> str:
        """The tables and the notes, as text.

        Examples
        --------
        >>> import stepwedge as sw
        >>> sw.describe(sw.datasets.load("blood_pressure")).summary()
        12 clusters in 4 sequences; 5 periods...
        """
        return describe_in_text(self._tally)

    def plot(self, kind: str = "design", *, ax: "Axes | None" = None) -> "Axes":
        """Draw the trial.

        Parameters
        ----------
        kind : {"design", "outcomes", "flow"}
            The design with its sizes, each sequence's mean outcome over time, or CONSORT's flow diagram.
        ax : matplotlib Axes, optional
            Where to draw. The default is a new pyplot figure.

        Examples
        --------
        >>> import stepwedge as sw
        >>> sw.describe(sw.datasets.load("blood_pressure")).plot().figure.savefig("design.png")
        """
        from stepwedge.present.plots import canvas, flow, trial

        kinds = {"design": trial.design, "outcomes": trial.outcomes, "flow": flow.flow}
        return canvas.drawn(kinds[one_of("kind", kind, kinds)](self._tally), ax)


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
    return Description(Tally.of_outcome(formula, trial))


def _without_outcome(trial: Trial) -> tuple[Trial, Response]:
    nothing = Formula((), (), (), ())
    trial = trial.without(read_sizes(nothing, trial, trial.measured) == 0, "no people")
    zeros = np.zeros(len(trial.rows))
    return trial, Response("", zeros, read_sizes(nothing, trial, trial.rows), None, zeros)
