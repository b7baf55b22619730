"""The results of a permutation test and of a cluster-level estimator."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from stepwedge.errors import StepwedgeError, flag, one_of, proportion
from stepwedge.formula.aliasing import contrasted_periods
from stepwedge.formula.expressions import quoted
from stepwedge.formula.loading import load_trial, require_comparison
from stepwedge.formula.response import read_response
from stepwedge.inference.options import Loop
from stepwedge.inference.randomisation.cluster_level import ESTIMATORS, Means
from stepwedge.inference.randomisation.permutation import Permuted
from stepwedge.inference.randomisation.scheme import Scheme
from stepwedge.inference.wald import exponentiated
from stepwedge.present.text import Printable, Text, aligned, bullets, estimate_rows
from stepwedge.trial.table import as_frame, match_column

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class _Tabled(Printable):
    _title: str
    _table: pd.DataFrame
    _level: float
    _notes: tuple[str, ...]
    _scale: str = field(default="", kw_only=True)  # what the estimate is a measure of

    def tidy(self) -> pd.DataFrame:
        """One row for each intervention.

        Examples
        --------
        >>> import stepwedge as sw
        >>> sw.cluster_level("y", sw.datasets.load("blood_pressure"), estimator="design_based").tidy().term[0]
        'treatment'
        """
        return self._table.copy()

    def summary(self) -> str:
        """The table and its notes, as text.

        Examples
        --------
        >>> import stepwedge as sw
        >>> sw.cluster_level("y", sw.datasets.load("blood_pressure"), estimator="design_based").summary()
        Cluster-level analysis: the design-based estimator...
        """
        table = aligned(estimate_rows(self._scale, self._table, self._level))
        return Text("\n".join([self._title, "", *table, *bullets("Notes", self._notes)]))


@dataclass(frozen=True, repr=False, eq=False)
class PermutationTest(_Tabled):
    """What `Fit.permutation_test` returns.

    Examples
    --------
    >>> import stepwedge as sw
    >>> fit = sw.fit("y ~ treatment + C(period)", sw.datasets.load("blood_pressure"))
    >>> list(fit.permutation_test(reps=99, seed=1).tidy())
    ['term', 'estimate', 'p_value', 'conf_low', 'conf_high', 'n_permutations', 'exact']
    """

    _statistics: pd.DataFrame  # allocations × interventions, the observed allocation first
    _statistic: str
    _allocations: str
    _log_unit: float | None = 1.0

    @classmethod
    def _of(
        cls, found: Permuted, statistic: str, loop: Loop, level: float, log_unit: float | None, scale: str
    ) -> "PermutationTest":
        allocations, statistics = (
            found.allocations.describe(loop.seed),
            pd.DataFrame(found.statistics, columns=found.terms),
        )
        title = f"Permutation test: the {statistic} statistic over {allocations}"
        return cls(title, found.table(), level, found.notes, statistics, statistic, allocations, log_unit, _scale=scale)

    def tidy(self, exponentiate: bool = False) -> pd.DataFrame:
        """One row for each intervention.

        Parameters
        ----------
        exponentiate : bool
            Give the estimate and its interval as ratios.

        Examples
        --------
        >>> import stepwedge as sw
        >>> fit = sw.fit("y ~ treatment + C(period)", sw.datasets.load("blood_pressure"))
        >>> int(fit.permutation_test(reps=99, seed=1).tidy().n_permutations[0])
        99
        """
        if flag("exponentiate", exponentiate):
            return exponentiated(self._table, self._log_unit)
        return super().tidy()

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the statistic's distribution over the allocations, with the observed value and its mirror image.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. The default is a new pyplot figure.

        Examples
        --------
        >>> fit.permutation_test(reps=99, seed=1).plot().get_xlabel()
        'Wald statistic'
        """
        from stepwedge.present.plots import canvas, diagnostics

        drawing = diagnostics.permutation(self._statistics, self._statistic, self._table.p_value, self._scale)
        return canvas.drawn(drawing, ax)


class ClusterLevel(_Tabled):
    """What `cluster_level` returns. Its table has the columns of `Fit.tidy`.

    Examples
    --------
    >>> import stepwedge as sw
    >>> len(sw.cluster_level("y", sw.datasets.load("blood_pressure"), reps=99, seed=1).tidy())
    1
    """


def cluster_level(
    outcome: str,
    data: Any,
    *,
    estimator: str = "within_period",
    cluster: str | None = None,
    period: str = "period",
    treatment: str = "treatment",
    size: str | None = None,
    control: Any = None,
    transition: Any = None,
    start: str | None = None,
    calendar: Any = None,
    delay: Any = None,
    level: float = 0.95,
    strata: Any = None,
    reps: int = 9999,
    seed: int | None = None,
    allocations: pd.DataFrame | None = None,
) -> ClusterLevel:
    """Estimate a constant effect from the cluster-period means, with no model for the correlation.

    Parameters
    ----------
    outcome : str
        A column, or the left side of a formula, such as ``"cbind(events, n - events)"``.
    data : DataFrame
        The trial.
    estimator : {"within_period", "design_based", "within_cluster"}
        Thompson et al. (2018), Hughes et al. (2020), or Hussey and Hughes (2007). The last is biased by any time trend.
    cluster, period, treatment, size, control, transition, start, calendar
        As for `fit`.
    delay : list of float, optional
        For "within_cluster": the known shares of the full effect in the first treated periods.
    level : float
        The confidence level.
    strata, reps, seed, allocations
        For "within_period": as for `Fit.permutation_test`.

    Returns
    -------
    ClusterLevel

    Examples
    --------
    >>> import stepwedge as sw
    >>> result = sw.cluster_level("y", sw.datasets.load("blood_pressure"), estimator="design_based")
    >>> bool(result.tidy().estimate[0] < 0)
    True
    """
    estimate = ESTIMATORS[one_of("estimator", estimator, ESTIMATORS)]
    for argument, value, owner in (
        ("delay", delay, "within_cluster"),
        ("strata", strata, "within_period"),
        ("allocations", allocations, "within_period"),
    ):
        if value is not None and estimator != owner:
            raise StepwedgeError(f"{argument}= goes with estimator={owner!r}, not {estimator!r}.")
    if not isinstance(outcome, str) or "~" in outcome:
        raise StepwedgeError("cluster_level takes the outcome alone, such as 'y', and then the data.")
    columns = {"cluster": cluster, "period": period, "treatment": treatment, "size": size, "start": start}
    labels = {"control": control, "transition": transition, "calendar": calendar}
    frame = as_frame(data)
    text = quoted(outcome) if match_column(outcome, list(frame.columns)) else outcome
    formula, trial = load_trial(f"{text} ~ 1", frame, columns | labels)
    if formula.is_survival:
        raise StepwedgeError(
            "The cluster-level estimators compare means, which censored times do not have. Use the permutation_test() "
            "of a Cox model, or pass a 0/1 outcome that is known for everyone, such as death within 30 days."
        )
    require_comparison(trial)
    if len(trial.rollouts) > 1:
        raise StepwedgeError("The cluster-level estimators take one intervention. Use sw.fit for several.")
    if not len(contrasted_periods(trial, trial.roles.treatments[0])) and estimator != "within_cluster":
        raise StepwedgeError(f"{treatment!r} is confounded with period: no period has both conditions.")
    response = read_response(formula, trial, trial.reallocated)
    if response.mean.min() == response.mean.max():
        raise StepwedgeError(f"The outcome {response.name!r} is constant, so there is nothing to analyse.")
    options = {
        "level": proportion("level", level),
        "delay": delay,
        "scheme": Scheme(strata, allocations),
        "loop": Loop.of(reps, seed, None),
    }
    table, notes = estimate(Means.of(trial, response, **options))
    title = f"Cluster-level analysis: the {estimator.replace('_', '-')} estimator"
    return ClusterLevel(title, table, level, (*trial.notes, *notes))
