"""The permutation test of a fitted model: whole sequences are reassigned among the clusters."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from stepwedge import limits
from stepwedge._arrays import BoolArray, FloatArray, IntArray, symmetric_power
from stepwedge.engines.bayes.draws import Posterior
from stepwedge.engines.model import Sample
from stepwedge.engines.panel import Panel
from stepwedge.engines.sizes import Size
from stepwedge.engines.solution import BATCH, JointScores, Solution, Start, Units
from stepwedge.errors import StepwedgeError, one_of, proportion, shown, warn
from stepwedge.formula.batches import Batches
from stepwedge.formula.effects import Effect, effect_contrasts
from stepwedge.formula.response import Response, read_response
from stepwedge.formula.slips import made_from_schedule
from stepwedge.inference.null import read_nulls
from stepwedge.inference.options import Loop
from stepwedge.inference.randomisation.allocations import Allocations
from stepwedge.inference.randomisation.inversion import extreme, interval
from stepwedge.inference.randomisation.scheme import Scheme
from stepwedge.inference.refits import refit_contrasts
from stepwedge.inference.wald import t_quantile
from stepwedge.trial.schedule import Schedule, kinds
from stepwedge.trial.trial import Rows, Trial

_VANISHED = 1e-8  # an allocation's information in some direction, as a share of the trial's own
_GATHERED = 8  # batches of scores are taken at once, so that the loop over clusters is on long arrays
_PANEL_COPIES = 1.5  # rows are copied again to be padded and batched, as cross-products are not
_PER_ROW = 4  # numbers that a sample holds for each row, besides its units
_ESTIMABLE = 1e-6  # how nearly a contrast must lie within the other directions


@dataclass(frozen=True)
class Permuted:
    """A finished test. `statistics` is allocations × interventions, the observed allocation first."""

    terms: list[str]
    estimates: FloatArray
    statistics: FloatArray
    intervals: FloatArray
    allocations: Allocations
    notes: tuple[str, ...]

    @property
    def p_values(self) -> FloatArray:
        return extreme(self.statistics).mean(axis=0)

    def table(self) -> pd.DataFrame:
        columns = {
            "term": self.terms,
            "estimate": self.estimates,
            "p_value": self.p_values,
            "conf_low": self.intervals[:, 0],
            "conf_high": self.intervals[:, 1],
            "n_permutations": self.allocations.count,
            "exact": self.allocations.exact,
        }
        return pd.DataFrame(columns)


@dataclass(frozen=True)
class _Test:
    solution: Solution
    effects: list[Effect]
    schedule: Schedule
    allocations: Allocations
    statistic: str
    n_jobs: int | None

    @cached_property
    def contrasts(self) -> FloatArray:
        return effect_contrasts(self.effects) @ self.solution.model.basis

    @cached_property
    def _rows(self) -> Rows:
        """The measured rows that the model has columns for. A period spent wholly in transition has none."""
        model = self.solution.model
        rows = model.trial.reallocated
        if not model.trial.has_transition_periods:
            return rows
        return rows[model.fixed.knows(rows.under()) & np.isin(rows.period, model.trial.periods)]

    @cached_property
    def _response(self) -> Response:
        model = self.solution.model
        return read_response(model.formula, model.trial, self._rows, model.family)

    @cached_property
    def _unit_effects(self) -> tuple[FloatArray, FloatArray]:
        """For each intervention, coefficients that give it an effect of one, and that effect on each row.

        It is a constant effect where the encoding has one, and otherwise has the encoding's own shape.
        """
        model, columns = self.solution.model, []
        for effect, contrast in zip(self.effects, effect_contrasts(self.effects)):
            alone = model.fixed.using(effect.name) & ~model.fixed.using(*effect.others)
            own, coefficients = alone if alone.any() else model.fixed.using(effect.name), np.zeros(len(contrast))
            curve = effect.curve()[1][:, own]
            coefficients[own] = np.linalg.lstsq(curve, np.ones(len(curve)), rcond=None)[0]
            columns.append(coefficients / (contrast @ coefficients))
        unit = np.column_stack(columns)
        return np.linalg.lstsq(model.basis, unit, rcond=None)[0], model.fixed.build(self._rows).times(unit)

    @cached_property
    def _samples(self) -> list[Sample]:
        """Every cluster under each sequence. The score statistic's random effects must not depend on the allocation."""
        model, rows, samples = self.solution.model, self._rows, []
        for cluster in self.schedule.examples:
            moved = replace(
                rows,
                exposure=dict(zip(self.schedule.names, np.asarray(self.schedule.exposure)[:, cluster, rows.period])),
            )
            keep: BoolArray = self.schedule.observed[cluster, rows.period] & model.fixed.knows(moved)
            samples.append(
                model.sample_of(moved, keep, self._response, rows.under() if self.statistic == "score" else moved)
            )
        return samples

    def _units(self, samples: list[Sample], nulls: FloatArray) -> Units:
        response = replace(self._response, offset=self._response.offset + self._unit_effects[1] @ nulls)
        parts = [self.solution.estimator.summarise(replace(sample, response=response)) for sample in samples]
        return type(parts[0]).joined(parts)

    def _start(self, nulls: FloatArray) -> Start:
        """Most allocations show no effect, so refits start from none, with the other terms taking up the rest."""
        solution, unit = self.solution, self._unit_effects[0]
        model, start = solution.model, solution.start
        others = np.linalg.pinv(model.basis)[:, ~model.fixed.using(*self.schedule.names)]
        left = unit @ (self.contrasts @ solution.beta - nulls)
        beta = start.parameters.beta + others @ np.linalg.lstsq(others, left, rcond=None)[0] - left - unit @ nulls
        return replace(start, parameters=replace(start.parameters, beta=beta))

    def statistics(self, nulls: FloatArray, which: IntArray) -> FloatArray:
        solution, table = self.solution, self.allocations.table[which]
        units, index = self._units(self._samples, nulls), np.multiply(table, table.shape[1], dtype=int)
        index += np.arange(table.shape[1])  # in place, as it is allocations × clusters
        start = self._start(nulls)
        if self.statistic == "score":
            found = self._scores(units, index, nulls, start)
        else:
            fits = refit_contrasts(solution, units, index, start, self.contrasts, self.n_jobs, "permutations")
            found = fits.estimates / np.sqrt(fits.variances) if self.statistic == "wald" else fits.estimates
        return np.where((table == table[0]).all(axis=1)[:, None], found[0], found)

    @cached_property
    def _null_sample(self) -> Sample:
        control = self._rows.under()
        return self.solution.model.sample_of(control, np.ones(len(control), bool), self._response, control)

    def _scores(self, units: Units, index: IntArray, nulls: FloatArray, start: Start) -> FloatArray:
        """The first step from the null fit towards each allocation's estimate, over its standard error."""
        estimator, root = self.solution.estimator, symmetric_power(self.solution.bread, 0.5, floor=0.0)
        null = estimator.refit(self._units([self._null_sample], nulls), np.arange(index.shape[1])[None], start)
        if not null.converged[0]:
            return np.full((len(index), len(self.effects)), np.nan)
        # The null fit says nothing of the treatment coefficients, which must be zero in it.
        basis, fitted = self.solution.model.basis, null.parameters[0]
        own = self.solution.model.fixed.using(*self.schedule.names)
        unseen = np.linalg.lstsq(basis, np.eye(len(basis))[:, own], rcond=None)[0]
        fitted = replace(fitted, beta=fitted.beta - unseen @ (basis @ fitted.beta)[own])
        if isinstance(estimator, JointScores):
            # Each allocation is a unit of its own.
            scores, information = estimator.totals(units, index, fitted)
            index = np.arange(len(index))[:, None]
        else:
            scores, information = estimator.contributions(units, fitted)
        contrasts, found = self.contrasts @ root, []
        size = len(index) * max(information[0].size, index.shape[1] * scores.shape[1] // _GATHERED)
        for part in np.array_split(index, min(size // BATCH + 1, len(index))):
            total = root @ sum(information[cluster] for cluster in part.T) @ root
            weights = contrasts @ symmetric_power(total, -1, floor=_VANISHED)
            seen = np.abs(weights @ total - contrasts).max(axis=-1) < _ESTIMABLE * np.abs(contrasts).max(axis=-1)
            variances = np.where(seen, (weights * contrasts).sum(axis=-1), np.nan)
            found.append((weights * (scores[part].sum(axis=1) @ root)[:, None]).sum(axis=-1) / np.sqrt(variances))
        return np.concatenate(found)

    def interval(self, number: int, nulls: FloatArray, at_nulls: FloatArray, level: float) -> list[float]:
        def statistics(null: float, which: IntArray) -> FloatArray:
            return self.statistics(np.where(np.arange(len(nulls)) == number, null, nulls), which)[:, number]

        row, scores = self.contrasts[number], self.solution.scores @ self.solution.bread
        variance = max(row @ self.solution.covariance @ row, ((scores @ row) ** 2).sum())
        step, estimate = (
            np.sqrt(variance) * t_quantile(max(len(self.solution.model.trial.clusters) - 2, 1), level),
            row @ self.solution.beta,
        )
        return interval(statistics, nulls[number], at_nulls[:, number], estimate, step, level)


def _leaves_windows(trial: Trial, allocations: IntArray) -> bool:
    """Whether every cluster is given some sequence in which none had its own first and last measured periods."""
    spans = pd.Series(trial.rows.period).groupby(trial.rows.cluster).agg(["min", "max"])
    windows = kinds(spans.to_numpy())
    if trial.calendar.is_daily or np.bincount(windows).max() > len(windows) * 0.75:  # a few late or lost clusters
        return False
    is_seen = np.zeros((windows.max() + 1, allocations.max() + 1), bool)
    is_seen[windows, allocations[0]] = True
    return bool((~is_seen[windows, allocations]).any(axis=0).all())


def permute(
    solution: Solution, *, statistic: str, loop: Loop, scheme: Scheme, null: Any, conf_int: bool, level: float
) -> Permuted:
    if isinstance(solution, Posterior):
        raise StepwedgeError(
            "A posterior has no permutation test, which takes no priors. Fit with method='mixed', and test that fit."
        )
    model, trial = solution.model, solution.model.trial
    effects, level = model.effects, proportion("level", level)
    terms = [effect.name for effect in effects]
    nulls, statistic = read_nulls(null, terms), one_of("statistic", statistic, ("wald", "estimate", "score"))
    schedule = Schedule.of_trial(trial, "A permutation test", [effect.name for effect in effects if effect.by_exposure])
    size, held = Size.of(model), len(solution.units) * solution.units.unit_size
    copies = _PANEL_COPIES if isinstance(solution.units, Panel) else 1
    limits.SEQUENCES.require(len(schedule.examples) * copies * (held + _PER_ROW * size.rows))
    allocations = scheme.allocations(trial, schedule, loop)
    limits.PERMUTING.require(allocations.count * (size.clusters + size.columns) * size.width**2)
    test = _Test(solution, effects, schedule, allocations, statistic, loop.n_jobs)
    statistics = test.statistics(nulls, np.arange(len(allocations.table)))
    if np.isnan(statistics[0]).any():
        raise StepwedgeError(f"The model cannot be fitted to the observed allocation under null={shown(null)}.")
    stated = " and ".join(f"{term} is {value:g}" for term, value in zip(terms, nulls))
    notes = [f"The null hypothesis is that in every cluster the effect of {stated}."]
    notes += [
        f"For {each.name}, {'that' if value and each.by_exposure else 'the estimate'} is {each.describe()}."
        for each, value in zip(effects, nulls)
        if each.by_exposure or each.by_calendar or each.others
    ]
    for matrix in (model.fixed, *(term.matrix for term in model.random.terms)):
        notes += [warn(f"The test may not be valid. {slip}") for slip in made_from_schedule(matrix)]
    if (batches := Batches.of(model.fixed)) and batches.are_staggered and batches.are_mixed_by(allocations.table):
        notes.append(
            warn(
                f"Sequences moved between the levels of {batches.name}, which run in different periods. If clusters "
                f"were randomised within them, pass strata={batches.name!r}."
            )
        )
    if len(trial.roles.treatments) > 1:
        notes.append(
            "Whole sequences move, so every row tests that joint null, by its own intervention's statistic; "
            "an intervention that is not in the formula is taken to have no effect. "
            "An interval varies one effect and holds the others at their null values."
        )
    if not schedule.observed.all():
        notes.append("Transition periods moved with their sequences.")
    elif trial.in_transition.any():
        notes.append("Rows in transition were left out under every allocation.")
    elif not all((each.control | each.treated).all() for each in trial.rollouts.values()):
        notes.append("Periods that were not measured, transitions among them, stayed with their clusters.")
    if _leaves_windows(trial, allocations.table):
        notes.append(
            "The sequences were measured over different spans of periods, as in a staircase. If the randomisation "
            "decided those spans, the reassigned trials are not ones that it could have given, so the test is only "
            "approximate."
        )
    if failed := int(np.isnan(statistics).any(axis=1).sum()):
        notes.append(warn(f"{failed:,} of {allocations.count:,} refits failed, and were counted as extreme."))
    intervals = np.full((len(terms), 2), np.nan)
    if (too_few := allocations.too_few(level)) and conf_int:
        intervals[:] = -np.inf, np.inf
    elif conf_int:
        intervals = np.array([test.interval(number, nulls, statistics, level) for number in range(len(terms))])
        if np.isinf(intervals).any():
            notes.append(
                warn("The interval is open: far from the estimate, the test never rejects or its refits fail.")
            )
    return Permuted(terms, test.contrasts @ solution.beta, statistics, intervals, allocations, (*notes, *too_few))
