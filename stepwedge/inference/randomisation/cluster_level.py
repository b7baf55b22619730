"""Estimators that work on cluster-period means, and need no model for the correlation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.engines.solution import BATCH
from stepwedge.errors import StepwedgeError, warn
from stepwedge.formula.encodings import delayed
from stepwedge.formula.response import Response
from stepwedge.inference.options import Loop
from stepwedge.inference.randomisation.inversion import extreme, interval
from stepwedge.inference.randomisation.scheme import Scheme
from stepwedge.inference.wald import t_quantile, t_table
from stepwedge.trial.rollout import Rollout
from stepwedge.trial.schedule import Schedule
from stepwedge.trial.trial import Trial

_NO_VARIATION = 1e-12  # of the means' mean square: a period's pooled variance that is only rounding


@dataclass(frozen=True)
class Means:
    """What the estimators share. `means` is clusters × periods, NaN where unmeasured, transition periods included."""

    trial: Trial
    means: FloatArray
    level: float
    delay: Any
    scheme: Scheme
    loop: Loop

    @classmethod
    def of(cls, trial: Trial, response: Response, **options: Any) -> "Means":
        """`response` is of the reallocated rows."""
        rows, shape = trial.reallocated, (len(trial.clusters), len(trial.calendar.labels))
        cells = np.ravel_multi_index((rows.cluster, rows.period), shape)
        totals, sizes = (
            np.bincount(cells, each, np.prod(shape)) for each in (response.mean * response.people, response.people)
        )
        return cls(trial, (totals / np.where(sizes > 0, sizes, np.nan)).reshape(shape), **options)

    @property
    def rollout(self) -> Rollout:
        return self.trial.rollouts[self.trial.roles.treatments[0]]

    def conditions(self) -> FloatArray:
        """1 for a treated cell with a mean, 0 for a control one, and otherwise NaN."""
        rollout = self.rollout
        if (mixed := (rollout.control & rollout.treated).any(axis=1)).any():
            raise StepwedgeError(
                f"A period has more than one condition in {rollout.named(mixed)}, so it has no one mean."
            )
        return np.where(np.isnan(self.means) | ~(rollout.control | rollout.treated), np.nan, rollout.treated)


Found = tuple[pd.DataFrame, list[str]]


def within_cluster(cells: Means) -> Found:
    """Hussey and Hughes (2007). With a delay, it is divided by the mean share of the effect that was in place."""
    x, rollout = cells.conditions(), cells.rollout
    both = (x == 1).any(axis=1) & (x == 0).any(axis=1)
    if both.sum() < 2:
        raise StepwedgeError("The within-cluster estimator needs at least two clusters with both conditions.")

    def mean(values: FloatArray, condition: int) -> FloatArray:
        return values[both].mean(axis=1, where=x[both] == condition)

    differences = mean(cells.means, 1) - mean(cells.means, 0)
    if cells.delay is not None:
        rollout.require_exposure("delay=")
        exposure = rollout.exposure.ravel()
        share = mean(delayed(rollout.name, cells.delay).treated(exposure, exposure).reshape(x.shape), 1).mean()
        if not share:
            raise StepwedgeError("By delay=, no cluster has had any of the effect yet.")
        differences = differences / share
    notes = [warn("The within-cluster estimator is biased by any trend over time. 'within_period' is not.")]
    if not both.all():
        notes.append(f"Left out {rollout.named(~both)}, with one condition only.")
    error, df = differences.std(ddof=1, keepdims=True) / np.sqrt(both.sum()), np.array([both.sum() - 1.0])
    return t_table([rollout.name], differences.mean(keepdims=True), error, df, cells.level), notes


def design_based(cells: Means) -> Found:
    """Hughes, Heagerty, Xia and Ren (2020), with its exact permutation variance."""
    x, y = (each[:, cells.trial.periods] for each in (cells.conditions(), cells.means))
    if np.isnan(x).any():
        raise StepwedgeError("The design-based estimator needs every cluster in every period. Use 'within_period'.")
    count, centred = len(x), x - x.mean(axis=0)
    total, between = (centred**2).sum(), centred.T @ centred / count
    estimate, y = (y * centred).sum() / total, y - y.mean(axis=0)
    # The variance under a null value d is a - 2bd + cd².
    a, b, c = (
        count / (count - 1) * (u @ between * v).sum() / total**2 for u, v in ((y, y), (y, centred), (centred, centred))
    )
    table = t_table([cells.rollout.name], np.array([estimate]), np.sqrt([a]), np.array([np.inf]), cells.level)
    critical = float(t_quantile(np.inf, cells.level)) ** 2
    if critical * c < 1:
        ends = np.sort(np.roots([1 - critical * c, 2 * (critical * b - estimate), estimate**2 - critical * a]).real)
        notes = ["The standard error is that under no effect. The interval inverts the test."]
    else:
        ends, notes = np.array([-np.inf, np.inf]), [warn("There are too few clusters for a finite interval.")]
    return table.assign(conf_low=ends[0], conf_high=ends[1]), notes


def within_period(cells: Means) -> Found:
    """Thompson et al. (2018): each period's difference, weighted by its precision, with a permutation test."""
    trial, name = cells.trial, cells.rollout.name
    schedule = Schedule.of_trial(trial, "The within-period estimator")
    allocations = cells.scheme.allocations(trial, schedule, cells.loop)
    measured, received = ~np.isnan(cells.means), schedule.treated[schedule.names.index(name)]
    means = np.where(measured, cells.means - cells.means[measured].mean(), 0.0)

    def estimates(null: float, table: IntArray) -> FloatArray:
        y, treated, used = (
            means - null * received,
            received[schedule.examples[table]],
            measured & schedule.observed[schedule.examples[table]],
        )
        (n1, s1), (n0, s0) = ((arm.sum(axis=1), (arm * y).sum(axis=1)) for arm in (used & treated, used & ~treated))
        with np.errstate(all="ignore"):
            pooled = ((used * y**2).sum(axis=1) - s1**2 / n1 - s0**2 / n0) / (n1 + n0 - 2)
            usable = (n1 > 0) & (n0 > 0) & (n1 + n0 > 2) & (pooled > _NO_VARIATION * (y**2).mean())
            weights = np.where(usable, 1 / (pooled * (1 / n1 + 1 / n0)), 0.0)
            return (weights * np.where(usable, s1 / n1 - s0 / n0, 0.0)).sum(axis=1) / weights.sum(axis=1)

    def statistics(null: float, which: IntArray) -> FloatArray:
        parts = np.array_split(allocations.table[which], len(which) * means.size // BATCH + 1)
        return np.concatenate([estimates(null, part) for part in parts])

    found = statistics(0.0, np.arange(len(allocations.table)))
    if np.isnan(found[0]):
        raise StepwedgeError("No period has both conditions, three clusters and some variation among their means.")
    notes, ends = allocations.too_few(cells.level), [-np.inf, np.inf]
    if not notes:
        ends = interval(statistics, 0.0, found, found[0], 2 * np.nanstd(found), cells.level)
    table = t_table([name], found[:1], np.array([np.nan]), np.array([np.nan]), cells.level)
    table = table.assign(p_value=extreme(found).mean(), conf_low=ends[0], conf_high=ends[1])
    return table, [*notes, f"The test and interval use {allocations.describe(cells.loop.seed)}."]


ESTIMATORS: dict[str, Callable[[Means], Found]] = {
    "within_cluster": within_cluster,
    "within_period": within_period,
    "design_based": design_based,
}
