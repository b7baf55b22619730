"""`Design`: who is treated when."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray
from stepwedge.errors import StepwedgeError, one_of, whole_number
from stepwedge.planning.design import patterns
from stepwedge.planning.design.allocation import allocate, allocate_among
from stepwedge.planning.design.balance import candidates
from stepwedge.planning.design.batches import in_batches
from stepwedge.planning.design.diagram import diagram
from stepwedge.planning.design.patterns import Pattern, from_spans, read_counts, read_names
from stepwedge.present.text import Printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Design(Printable):
    """A trial's layout: which clusters have which interventions in which periods. It prints as a diagram.

    Parameters
    ----------
    matrix : array, DataFrame or dict of those
        Clusters × periods: 0 for control, 1 for the intervention and NaN where nobody is measured. A dict gives a
        matrix for each of several interventions. Exposure is counted from a cluster's first 1. A DataFrame's index
        names the clusters and its columns the periods, and several are matched by those names.

    Examples
    --------
    >>> import stepwedge as sw
    >>> sw.Design([[0, 1, 1], [0, float("nan"), 1], [0, 0, 1]])
    3 clusters in 3 sequences, over 3 periods
    <BLANKLINE>
    sequence  clusters  1  2  3
    1                1  0  1  1
    2                1  0  .  1
    3                1  0  0  1
    <BLANKLINE>
    0 control, 1 treatment, . unobserved
    """

    def __init__(self, matrix: Any) -> None:
        self._pattern = matrix if isinstance(matrix, Pattern) else patterns.from_matrices(matrix)

    @classmethod
    def stepped(cls, clusters: Sequence[int], before: int = 1, after: int = 0, transition_periods: int = 0) -> "Design":
        """A stepped wedge, in which one sequence switches in each period.

        Parameters
        ----------
        clusters : list of int
            The clusters in each sequence. A 0 is a period in which none switches.
        before, after : int
            Periods with every cluster under control, and extra periods with every cluster treated.
        transition_periods : int
            Unobserved periods between a cluster's last control and first treated period. They lengthen the trial.

        Examples
        --------
        >>> Design.stepped([6, 6, 6, 6], transition_periods=1).n_periods
        6
        """
        transition = whole_number("transition_periods", transition_periods, 0)
        return cls(_wedge(("treatment",), clusters, [[0]], before, after, transition=transition))

    @classmethod
    def staircase(cls, clusters: Sequence[int], before: int = 1, after: int = 1) -> "Design":
        """A stepped wedge in which each sequence is measured only `before` and `after` periods around its switch.

        Examples
        --------
        >>> Design.staircase([1, 1]).matrix().tolist()
        [[0.0, 1.0, nan], [nan, 0.0, 1.0]]
        """
        before, after = whole_number("before", before, 1), whole_number("after", after, 1)
        wedge = _wedge(("treatment",), clusters, [[0]], before, after - 1)
        since = np.arange(wedge.observed.shape[1]) - wedge.treated[0].argmax(axis=1)[:, None]
        return cls(replace(wedge, observed=(-before <= since) & (since < after)))

    @classmethod
    def batched(cls, designs: Sequence["Design"], starts: Sequence[int]) -> "Design":
        """Batches of clusters that begin at different times. By default, each has its own time effects.

        Parameters
        ----------
        designs : list of Design
            One for each batch. Their clusters follow one another in this order.
        starts : list of int
            The period in which each begins, counted from 1. Batches may overlap, or leave gaps.

        Examples
        --------
        >>> Design.batched([Design.stepped([2, 2])] * 2, starts=[1, 3])
        8 clusters in 4 sequences and 2 batches, over 5 periods...
        """
        if not isinstance(designs, Sequence) or not designs or not all(isinstance(each, Design) for each in designs):
            raise StepwedgeError("Give a list with a Design for each batch, such as [Design.stepped([2, 2])] * 2.")
        return cls(in_batches([each._pattern for each in designs], starts))

    @classmethod
    def parallel(cls, clusters: Sequence[int], n_periods: int = 1, before: int = 0) -> "Design":
        """A parallel trial of `clusters` = [control, treated]. The first `before` of its periods are a baseline.

        Examples
        --------
        >>> Design.parallel([1, 1], n_periods=3, before=1).matrix().tolist()
        [[0.0, 0.0, 0.0], [0.0, 1.0, 1.0]]
        """
        starts = np.array([[np.inf, whole_number("before", before, 0)]])
        length = whole_number("n_periods", n_periods, before + 1)
        return cls(from_spans(("treatment",), read_counts(clusters, 2), starts, starts + np.inf, length))

    @classmethod
    def crossover(cls, clusters: Sequence[int], n_periods: int = 2) -> "Design":
        """Two sequences that swap conditions in every period; `clusters` = [control first, treated first].

        Examples
        --------
        >>> Design.crossover([1, 1], n_periods=3).matrix().tolist()
        [[0.0, 1.0, 0.0], [1.0, 0.0, 1.0]]
        """
        counts, length = read_counts(clusters, 2), whole_number("n_periods", n_periods, 2)
        patterns.check_size(sum(counts), length)
        return cls((np.repeat([0, 1], counts)[:, None] + np.arange(length)) % 2)

    @classmethod
    def concurrent(
        cls, clusters: Sequence[int], *, before: int = 1, after: int = 0, interventions: Sequence[str] = ("a", "b")
    ) -> "Design":
        """A wedge of `clusters` for each intervention, side by side. The other arguments are as for `stepped`.

        Examples
        --------
        >>> Design.concurrent([1, 1, 1]).n_clusters
        6
        """
        names = read_names(interventions)
        return cls(_wedge(names, clusters, np.where(np.eye(len(names)), 0, np.inf), before, after))

    @classmethod
    def replacement(
        cls,
        clusters: Sequence[int],
        lag: int = 2,
        *,
        before: int = 1,
        after: int = 0,
        interventions: Sequence[str] = ("a", "b"),
    ) -> "Design":
        """A wedge in which each intervention gives way to the next after `lag` periods.

        Examples
        --------
        >>> Design.replacement([1, 1, 1], lag=2).matrix("a")[0].tolist()
        [0.0, 1.0, 1.0, 0.0, 0.0, 0.0]
        """
        names = read_names(interventions)
        return cls(_wedge(names, clusters, _in_turn(names, lag), before, after, replacing=True))

    @classmethod
    def supplementation(
        cls,
        clusters: Sequence[int],
        lag: int = 2,
        *,
        before: int = 1,
        after: int = 0,
        interventions: Sequence[str] = ("a", "b"),
    ) -> "Design":
        """A wedge in which each intervention is joined by the next after `lag` periods.

        Examples
        --------
        >>> Design.supplementation([1, 1, 1], lag=2).matrix("a")[0].tolist()
        [0.0, 1.0, 1.0, 1.0, 1.0, 1.0]
        """
        names = read_names(interventions)
        return cls(_wedge(names, clusters, _in_turn(names, lag), before, after))

    @classmethod
    def factorial(
        cls,
        clusters: Sequence[int],
        lag: int = 2,
        *,
        before: int = 1,
        after: int = 0,
        interventions: Sequence[str] = ("a", "b"),
    ) -> "Design":
        """Two supplementation wedges of `clusters` each, which take two interventions in opposite orders.

        Examples
        --------
        >>> Design.factorial([1, 1], lag=2).matrix("b").argmax(axis=1).tolist()
        [3, 4, 2, 1]
        """
        if len(names := read_names(interventions)) != 2:
            raise StepwedgeError(f"A factorial design has two interventions, not {len(names)}. Use Design({{...}}).")
        delays = _in_turn(names, lag)
        pattern = _wedge(names, clusters, np.hstack([delays, delays[::-1]]), before, after)
        first, second = np.split(np.arange(len(pattern.observed)), 2)
        return cls(pattern.take(np.r_[first, second[::-1]]))

    @classmethod
    def from_data(
        cls,
        data: Any,
        *,
        cluster: str = "cluster",
        period: str = "period",
        treatment: str | Sequence[str] = "treatment",
        control: Any = None,
        transition: Any = None,
        start: Any = None,
        calendar: Sequence[Any] | None = None,
    ) -> "Design":
        """The design that a trial had. The arguments are `fit`'s; transition periods become unobserved.

        Examples
        --------
        >>> import stepwedge as sw
        >>> Design.from_data(sw.datasets.load("blood_pressure")).n_clusters
        12
        """
        labels = {"control": control, "transition": transition, "start": start, "calendar": calendar}
        return cls(patterns.from_data(data, cluster, period, treatment, **labels))

    @property
    def n_clusters(self) -> int:
        """The number of clusters."""
        return self._pattern.observed.shape[0]

    @property
    def n_periods(self) -> int:
        """The number of periods, observed or not."""
        return self._pattern.observed.shape[1]

    @property
    def clusters(self) -> tuple[Any, ...]:
        """The clusters' names, in the order of `matrix`'s rows: those of the data or DataFrame, or else 1, 2, 3, ..."""
        return self._pattern.clusters.names(self.n_clusters)

    @property
    def periods(self) -> tuple[Any, ...]:
        """The periods' names, likewise, with None for a period of which the data had no rows."""
        return self._pattern.periods.names(self.n_periods)

    @property
    def interventions(self) -> tuple[str, ...]:
        """The interventions' names."""
        return self._pattern.names

    def matrix(self, intervention: str | None = None) -> FloatArray:
        """Clusters × periods, with NaN where unobserved. Name the `intervention` if there are several.

        Examples
        --------
        >>> Design.stepped([1, 1]).matrix().tolist()
        [[0.0, 1.0, 1.0], [0.0, 0.0, 1.0]]
        """
        names = self.interventions
        name = names[0] if intervention is None and len(names) == 1 else one_of("intervention", intervention, names)
        return np.where(self._pattern.observed, self._pattern.treated[names.index(name)], np.nan)

    def allocate(
        self, clusters: Sequence[Any] | None = None, *, strata: Any = None, seed: int, among: Any = None
    ) -> pd.DataFrame:
        """Randomise clusters to the sequences: `cluster`, `stratum`, `sequence` and `start`, the first treated period.

        In a batched design, clusters are listed a batch at a time and stay in their own, which is in a column `batch`.

        Parameters
        ----------
        clusters : list, optional
            Their names. The default is the design's own, or else the labels of `strata`, or else 1, 2, 3, ...
        strata : list, Series or dict, optional
            Each cluster's stratum, matched by name where it has labels. Every stratum is spread over the sequences in
            proportion to their sizes.
        seed : int
            Keep it, with the order of `clusters`, so that the draw can be audited.
        among : DataFrame, optional
            The allocations to draw one from, as `candidates` gives them, in place of `clusters` and `strata`.

        Examples
        --------
        >>> drawn = Design.stepped([2, 2]).allocate(list("ABCD"), strata=["town", "town", "farm", "farm"], seed=1)
        >>> drawn.groupby("stratum").sequence.nunique().tolist()
        [2, 2]
        """
        if among is not None:
            return allocate_among(self._pattern, among, clusters, strata, seed)
        return allocate(self._pattern, clusters, strata, seed)

    def candidates(
        self,
        table: Any,
        balance: str | Sequence[str],
        *,
        keep: float = 0.2,
        strata: str | Sequence[str] | None = None,
        seed: int | None = None,
        cluster: str = "cluster",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The allocations that best balance covariates, for `allocate(among=)` and `permutation_test(allocations=)`.

        A row is an allocation, a column a cluster, and a value its sequence, numbered from 1 in order of switching.
        With u a standardised covariate and f a cluster's share of treated periods, the score is Σ (Σ(2f − 1)u)².

        Parameters
        ----------
        table : DataFrame
            A row for each cluster, named in the column `cluster`.
        balance : str or list of str
            The columns to balance: numbers or categories.
        keep : float
            Allocations at or below this quantile of the scores are kept, with their ties.
        strata : str or list of str, optional
            Columns whose combinations are each spread over the sequences in proportion to their sizes.
        seed : int, optional
            For the sample that is scored where there are too many allocations to list.
        alpha : float
            There is a warning if too few are kept for a permutation test to reach this level.

        Examples
        --------
        >>> wards = {"cluster": list("ABCDEFGH"), "beds": [52, 77, 13, 83, 32, 87, 45, 60]}
        >>> Design.stepped([2, 2, 2, 2]).candidates(wards, balance="beds", keep=0.5).shape[1]
        8
        """
        return candidates(self._pattern, table, balance, keep, strata, seed, cluster, alpha)

    def summary(self) -> str:
        """The diagram, as text.

        Examples
        --------
        >>> Design.stepped([6, 6]).summary()
        12 clusters in 2 sequences, over 3 periods...
        """
        return diagram(self._pattern)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The diagram, on matplotlib axes.

        Examples
        --------
        >>> Design.stepped([6, 6]).plot().get_xlabel()
        'Period'
        """
        from stepwedge.planning.design.plot import plot_design

        return plot_design(self._pattern, ax)


def _in_turn(names: tuple[str, ...], lag: Any) -> FloatArray:
    return np.arange(len(names))[:, None] * float(whole_number("lag", lag, 1))


def _wedge(
    names: tuple[str, ...],
    clusters: Any,
    delays: Any,
    before: Any,
    after: Any,
    *,
    transition: int = 0,
    replacing: bool = False,
) -> Pattern:
    """`delays` is interventions × wedges: the periods from a sequence's step to the start of each."""
    counts, delays = read_counts(clusters), np.asarray(delays, float)
    steps = float(whole_number("before", before, 0) + transition) + np.arange(len(counts))
    starts = (delays[..., None] + steps).reshape(len(names), -1)
    ends = np.vstack([starts[1:], starts[:1] + np.inf]) if replacing else starts + np.inf
    length = int(starts[np.isfinite(starts)].max()) + 1 + whole_number("after", after, 0)
    return from_spans(names, counts * delays.shape[1], starts, ends, length, transition)
