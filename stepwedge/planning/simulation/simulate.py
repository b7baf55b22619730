"""`simulate`: a trial drawn from a plan's assumptions."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stepwedge import limits
from stepwedge._arrays import Array, BoolArray, FloatArray, IntArray, ranks_within, times
from stepwedge.errors import StepwedgeError, whole_number
from stepwedge.planning.design.design import Design
from stepwedge.planning.design.patterns import Pattern
from stepwedge.planning.scenario.assumptions import Assumptions
from stepwedge.planning.scenario.conduct import Conduct
from stepwedge.planning.scenario.drift import Drift
from stepwedge.planning.scenario.messages import failure
from stepwedge.planning.scenario.scenario import Scenario, pattern_of, scenarios
from stepwedge.planning.scenario.sizes import read_sizes
from stepwedge.planning.scenario.unequal import drawn_sizes, read_size_cv
from stepwedge.planning.simulation.categories import Categories
from stepwedge.planning.simulation.outcomes import Outcome, outcome_model

_NAME = r"\s*([^\W\d][\w.]*|`[^`]+`)\s*"


def simulate(
    design: Design, formula: str | None = None, *, seed: int | None = None, **assumptions: Any
) -> pd.DataFrame:
    """Draw one trial, as a table that `fit` takes as it is.

    A binary or count outcome given `icc`, `cv` or a fit has the means and correlations that `power` assumes,
    so its effect is population-averaged. Given a dict of `variances`, it follows the mixed model with those variances
    on the link's scale, and `effect` and `baseline` are those of a cluster whose random effects are zero.

    With ``family="cox"``, `baseline` is the hazard per longest follow-up and `effect` a log hazard ratio. The columns
    `time` and `event` are exponential times, censored uniformly on (0, 1). `variances` are those of log frailties.

    An ordinal outcome always follows the mixed model. `baseline` lists the categories' probabilities, which are
    numbered from 1, and `icc` is on the latent scale.

    Parameters
    ----------
    design, formula, **assumptions
        As for `power`, with no lists. `n` may also be a function that takes a numpy Generator and returns sizes.
        With `size_cv`, each trial has its own gamma sizes, rounded to whole people and at least one.
    seed : int, optional
        One seed gives one trial.

    Other Parameters
    ----------------
    hospitals : int, list, Series or dict
        How many there are, each with clusters from as many sequences as it can; or each cluster's hospital. It needs
        a "hospital" variance in `variances`.
    clinicians : int
        How many there are in all. Each works in every cluster of one hospital, or in every cluster if there are no
        hospitals, and people see one at random. It needs a "clinician" variance.
    length : str or int
        One period, as for `periods`: "week", "month", "quarter" or days. It gives each row a `date`, and its cluster's
        `go_live` date.
    origin : date or str
        The first day of the first period. The default is "2024-01-01". Pass any other to `periods` too.
    recruitment : {"continuous"}
        With `decay`, a cluster's effect drifts in continuous time, as ``ou(when|cluster)`` fits it. `when` is the time
        since the start, in periods. A "cluster_time" variance implies it.
    missing : float or dict
        The share of outcomes that are missing; or a dict with one for "control" and one for each intervention.
    auxiliary : float
        The correlation of a person's residual with a column `auxiliary`, which has mean 0 and variance 1.
    missing_odds : float or dict
        The odds ratio of a missing outcome for each unit of `auxiliary`; or a dict by condition. The default is 1.
    kendall : (float, float)
        With ``family="cox"`` and in place of `variances`, Kendall's tau for two people of a cluster in one period, and
        in two. Their times have a nested Gumbel copula, and `effect` is marginal.

    Returns
    -------
    DataFrame
        `cluster`, `period`, each intervention, `batch` for batches, `individual` for a cohort, any `subcluster`, the
        columns that the other parameters add, and the formula's outcome. An unobserved period that would hide when a
        cluster switched has one row, with the outcome missing. Clusters and periods are numbered from 1 in the design's
        order; but where that would give a cluster another's number, all keep their own.

    Examples
    --------
    >>> import stepwedge as sw
    >>> data = sw.simulate(sw.Design.stepped([2, 2, 2]), effect=0.5, n=10, sd=1, icc=0.05, seed=1)
    >>> list(data), len(data)
    (['cluster', 'period', 'treatment', 'y'], 240)
    >>> variances = {"hospital": 0.1, "cluster": 0.05, "residual": 1}
    >>> design = sw.Design.stepped([2, 2, 2])
    >>> list(sw.simulate(design, effect=0.5, n=10, variances=variances, hospitals=2, length="month", missing=0.1))
    ['hospital', 'cluster', 'period', 'treatment', 'date', 'go_live', 'y']
    """
    scenario, simulator = prepare_simulation(design, formula, Assumptions.of("simulate", assumptions))
    scenario.require_window()
    return simulator.draw(np.random.default_rng(None if seed is None else whole_number("seed", seed, 0)))


def prepare_simulation(design: Design, formula: Any, given: Assumptions) -> tuple[Scenario, "Simulator"]:
    given = given.for_interventions(pattern_of(design).names)
    if given.listed:
        raise StepwedgeError(f"A simulation takes one value of {given.listed[0]}=, not a list. Call it once for each.")
    conduct, given = Conduct.of(pattern_of(design), given)
    scenario = next(
        scenarios(pattern_of(design), formula, replace(given, n=1) if callable(given.n) else given, conduct)
    )
    return scenario, Simulator.of(scenario, given.n if callable(given.n) else scenario.sizes, conduct)


@dataclass(frozen=True, eq=False)
class Simulator:
    """All that is the same in every trial. It holds no model matrices, so workers can be sent it."""

    pattern: Pattern
    n: Any
    shared: FloatArray  # square roots of the variation's matrices
    own: FloatArray
    core: float | None  # the share of a cohort that stays
    outcome: Outcome | Categories
    response: tuple[str, ...]
    numbers: IntArray  # of the clusters
    conduct: Conduct
    drift: Drift | None
    size_cv: float | None = None

    @classmethod
    def of(cls, scenario: Scenario, n: Any, conduct: Conduct) -> "Simulator":
        variation, drift = scenario.variation, Drift.of(scenario) if conduct.is_continuous else None
        shared, own, outcome = outcome_model(scenario, drift)
        outcome.check(scenario.sizes)
        core, pattern = 1 - scenario.churn if variation.is_cohort else None, scenario.layout.pattern
        response = _response(scenario.layout.text, (*pattern.names, *pattern.columns, *conduct.columns))
        by_person = scenario.given.given("clinicians", "subclusters", "missing", "auxiliary") or (
            drift and ["recruitment"]
        )
        if scenario.layout.formula.has_totals and len(response) > 1 and by_person:
            raise StepwedgeError(
                f"{next(iter(by_person))}= needs a row for each person, and cbind() gives totals. Give the outcome a "
                "plain name, with family='binomial'."
            )
        size_cv = read_size_cv(scenario, n)
        return cls(
            pattern,
            n,
            shared,
            own,
            core,
            outcome,
            response,
            pattern.clusters.numbers(len(pattern.observed)),
            conduct,
            drift,
            size_cv,
        )

    def sizes(self, rng: np.random.Generator) -> IntArray:
        sizes = self.n
        if callable(self.n):
            sizes = read_sizes(_drawn(self.n, rng), self.pattern)
            self.outcome.check(sizes)
        if self.size_cv is not None:
            sizes = drawn_sizes(sizes, self.size_cv, rng)
        if len(odd := sizes[sizes % 1 != 0]):
            raise StepwedgeError(
                f"n= has {odd[0]:g}, and a simulation needs whole numbers. Round it or, if it is person-time, count "
                "it and baseline= in a shorter unit."
            )
        sizes = sizes * self.conduct.subclusters.count
        limits.SIMULATED.require(float(sizes.sum()))
        return sizes.astype(np.int64)

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        sizes = self.sizes(rng)
        cell = np.repeat(np.arange(sizes.size), sizes.ravel())
        common = times(self.shared, rng.standard_normal(sizes.shape)).ravel()[cell]
        sd = np.linalg.norm(self.own, axis=-1).ravel()[cell]
        personal = sd * rng.standard_normal(len(cell))
        columns = {}
        if self.core is not None:
            columns["individual"] = self._follow(sizes, cell, personal, rng)
        times_of = self._times(sizes, cell) if self.drift or self.conduct.timetable else {}
        normal = common + personal + self._beyond_cells(cell // sizes.shape[1], times_of, columns, rng)
        if (subclusters := self.conduct.subclusters).variances:
            # People are dealt out in turn, so one of a cohort keeps a subcluster.
            cluster, period = np.divmod(cell, sizes.shape[1])
            columns["subcluster"] = cluster * subclusters.count + ranks_within(cell) % subclusters.count + 1
            normal = normal + subclusters.draw(columns["subcluster"], period, rng)
        values, (name, *other), losses = self.outcome.draw(cell, normal, rng), self.response, self.conduct.losses
        if losses.auxiliary is not None:
            residuals = self.outcome.residuals(cell, normal, personal / np.where(sd > 0, sd, 1), values)
            columns["auxiliary"] = losses.draw_auxiliary(residuals, rng)
        if losses.coefficients is not None:
            values = np.where(losses.draw_missing(cell, columns.get("auxiliary", 0.0), rng), np.nan, values)
        if self.outcome.family.is_survival:
            columns |= {name: values[0], other[0]: values[1] if np.isnan(values).any() else values[1].astype(np.int64)}
        elif other:
            people = np.ones_like(cell)
            if self.core is None:
                cell, first, people = np.unique(cell, return_index=True, return_counts=True)
                values = np.add.reduceat(values, first)
                times_of = {key: each[first] for key, each in times_of.items()}
            columns |= {name: values, other[0]: people if len(other) == 2 else people - values}
        else:
            columns[name] = values
        return self._frame(cell, times_of, columns, sizes > 0)

    def _times(self, sizes: IntArray, cell: IntArray) -> dict[str, Array]:
        """A cell's people arrive evenly from its start. Given dates, time goes by the day."""
        period, rank, size = cell % sizes.shape[1], ranks_within(cell), np.maximum(sizes.ravel()[cell], 1)
        if not (timetable := self.conduct.timetable):
            return {"when": period + rank / size}
        dates = timetable.dates(period, rank, size)
        starts = {name: each[cell // sizes.shape[1]] for name, each in timetable.starts.items()}
        return {"date": dates, **starts} | ({"when": timetable.elapsed(dates)} if self.drift else {})

    def _beyond_cells(
        self, cluster: IntArray, times_of: dict[str, Array], columns: dict[str, Array], rng: np.random.Generator
    ) -> FloatArray:
        """The effects of hospitals, clinicians and drift. It enters each row's clinician in `columns`.

        Clinicians are dealt out to the hospitals in turn, and each person sees one of their hospital's, at random.
        """
        conduct, effects = self.conduct, np.zeros(())
        sd, hospitals = {name: np.sqrt(each) for name, each in conduct.variances.items()}, conduct.hospital.max() + 1
        if conduct.hospital_names:
            effects = rng.normal(0, sd["hospital"], hospitals)[conduct.hospital[cluster]]
        if conduct.clinicians:
            hospital = conduct.hospital[cluster]
            staff = np.bincount(np.arange(conduct.clinicians) % hospitals)
            clinician = hospital + hospitals * rng.integers(staff[hospital])
            effects = effects + rng.normal(0, sd["clinician"], conduct.clinicians)[clinician]
            columns["clinician"] = clinician + 1
        return effects + self.drift.draw(cluster, times_of["when"], rng) if self.drift else effects

    def _follow(self, sizes: IntArray, cell: IntArray, personal: FloatArray, rng: np.random.Generator) -> IntArray:
        """People's ids. Those who stay get correlated values in `personal`; the others are seen once."""
        cluster, period = np.divmod(cell, sizes.shape[1])
        # Rounded at random, so that the share who stay is right on average.
        staying = np.floor(sizes * self.core + rng.random((len(sizes), 1))).astype(np.int64)
        rank, counts = ranks_within(cell), staying.max(axis=1)
        stays, firsts = rank < staying.ravel()[cell], np.cumsum(counts) - counts
        ids = np.where(stays, firsts[cluster] + rank, counts.sum() + np.cumsum(~stays) - 1)
        draws = np.split(rng.standard_normal((counts.sum(), sizes.shape[1])), firsts[1:])
        histories = np.concatenate([each @ root.T for each, root in zip(draws, self.own)])
        personal[stays] = histories[ids[stays], period[stays]]
        return ids + 1

    def _frame(
        self, cell: IntArray, times_of: dict[str, Array], columns: dict[str, Array], observed: BoolArray
    ) -> pd.DataFrame:
        if len(markers := np.flatnonzero(_markers(self.pattern, observed))):
            places = np.searchsorted(cell, markers)
            columns = {name: np.insert(values.astype(float), places, np.nan) for name, values in columns.items()}
            first_days = self._times(observed.astype(int), markers)
            times_of = {name: np.insert(values, places, first_days[name]) for name, values in times_of.items()}
            cell = np.insert(cell, places, markers)
        cluster, period = np.divmod(cell, observed.shape[1])
        treated = {n: each.ravel()[cell].astype(np.int64) for n, each in zip(self.pattern.names, self.pattern.treated)}
        layout = {"cluster": self.numbers[cluster], "period": period + 1, **treated}
        layout = {name: each[cluster] for name, each in self.pattern.columns.items()} | layout
        if names := self.conduct.hospital_names:
            layout = {"hospital": pd.Series(names).to_numpy()[self.conduct.hospital[cluster]], **layout}
        return pd.DataFrame({**layout, **times_of, **columns}, copy=False)


def _drawn(function: Callable[[np.random.Generator], Any], rng: np.random.Generator) -> Any:
    takes = "n= takes a function from a numpy Generator to sizes."
    try:
        sizes = function(rng)
    except Exception as error:  # the function is the user's own
        raise StepwedgeError(f"{takes} The function {failure(error)}") from None
    if sizes is None or callable(sizes):
        raise StepwedgeError(f"{takes} The function returned none.")
    return sizes


def _markers(pattern: Pattern, observed: BoolArray) -> BoolArray:
    """The unobserved cells that a reader of the data needs: those beside a switch, and one in an empty period."""
    switch = np.logical_or.reduce(np.diff(pattern.treated, axis=2, prepend=False))
    needed = switch | np.pad(switch[:, 1:], ((0, 0), (0, 1)))
    empty = ~(observed | needed).any(axis=0)
    if pattern.batches is None:
        needed[0] |= empty
    else:  # a gap between batches is in no cluster's time
        during = (observed.cumsum(axis=1) > 0) & (observed[:, ::-1].cumsum(axis=1)[:, ::-1] > 0)
        needed |= empty & during & (during.cumsum(axis=0) == 1)
    return needed & ~observed


def _response(formula: str, taken: tuple[str, ...]) -> tuple[str, ...]:
    """(y,), (events, others), or (events, n, events) for cbind(events, n - events); or (time, event)."""
    left = formula.partition("~")[0].strip()
    plain, totals = re.fullmatch(_NAME, left), re.fullmatch(rf"cbind\({_NAME},{_NAME}(?:-\s*(\1)\s*)?\)", left)
    match = plain or totals or re.fullmatch(rf"cbind\({_NAME},\s*1\s*-\s*\1\s*\)", left)
    match = match or re.fullmatch(rf"(?:survival::)?Surv\({_NAME},{_NAME}\)", left)
    names = tuple(name.strip("`") for name in match.groups() if name) if match else ()
    if not names or {"cluster", "period", "individual", *taken} & set(names) or names[:1] == names[1:2]:
        raise StepwedgeError(
            f"Cannot simulate the outcome {left!r}. Write a new name, cbind(events, n - events) or Surv(time, event)."
        )
    return names
