"""Intraclass correlations as functions of the covariance parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.covariance.covariance import Part
from stepwedge.covariance.decay import Decay
from stepwedge.covariance.drift import Drift
from stepwedge.covariance.grouping import Grouping
from stepwedge.covariance.persons import PersonDecay, PersonIntercept
from stepwedge.covariance.terms import RandomEffects
from stepwedge.covariance.working import Working

# The correlation of two outcomes, from their random parts' two variances and covariance.
Scale = Callable[[FloatArray, FloatArray, FloatArray], FloatArray]
Function = Callable[[FloatArray], FloatArray]  # of a batch of covariance parameters
_IN_IAC = ("within_individual", "between_period", "within_period")


def _correlation(residual: float, first: FloatArray, second: FloatArray, shared: FloatArray) -> FloatArray:
    return shared / np.sqrt((first + residual) * (second + residual))


def with_residual(residual: float) -> Scale:
    return partial(_correlation, residual)  # which a plan's pickle can hold


def _ratio(numerator: FloatArray, denominator: FloatArray) -> FloatArray:
    return numerator / np.where(denominator != 0, denominator, np.nan)


@dataclass(frozen=True)
class Correlations:
    """A mixed model's correlations, for a batch of parameters. A random slope's covariate is held at its mean."""

    random: RandomEffects
    scale: Scale
    residual: float | None  # its variance on this scale, if there is such a thing

    @cached_property
    def _varying(self) -> list[str]:
        """The interventions whose effects vary between clusters."""
        terms = self.random.terms
        treatments = self.random.trial.roles.treatments
        return [
            name
            for name in treatments
            if any(t.matrix.using(name).any() or name in t.grouping.conditions for t in terms)
        ]

    @cached_property
    def _levels(self) -> list[Grouping]:
        """Those above the cluster, such as the hospital."""
        above = dict.fromkeys(term.grouping.columns for term in self.random.terms if term.grouping.is_above)
        return [Grouping(self.random.trial, columns=columns, spans_clusters=True) for columns in above if columns]

    @cached_property
    def _columns(self) -> list[FloatArray]:
        """For each term, its columns by condition (control first) and period."""
        trial = self.random.trial
        laid_out = {trial.roles.period, *trial.roles.treatments}
        columns: list[FloatArray] = []
        conditions = [{}, *({name: 1} for name in self._varying)]
        for term in self.random.terms:
            if term.drifts:
                columns.append(np.ones((len(conditions), len(trial.periods), 1)))
                continue
            rows = trial.rows if any(coded.variables - laid_out for coded in term.matrix.terms) else trial.rows[:1]
            weights = np.full(len(rows), 1 / len(rows))
            means = [[term.matrix.build(rows.under(c, p)).total(weights) for p in trial.periods] for c in conditions]
            columns.append(np.array(means) @ term.basis)
        return columns

    def between(
        self,
        theta: FloatArray,
        early: IntArray,
        late: IntArray,
        conditions: tuple[int, int] = (0, 0),
        *,
        own: bool = False,
        level: Grouping | None = None,
    ) -> FloatArray:
        """Of two people's outcomes in each pair of periods, or with `own` of one person's.

        They are in one cluster or, with a `level` above it, in two clusters of one of its groups. They share no
        crossed effect, such as a clinician's.
        """
        covariance, (one, other) = self.random.covariance, conditions
        first, second, shared = np.zeros((3, len(theta), len(early)))
        for term, part, columns in zip(self.random.terms, covariance.parts, self._columns):
            block, grouping = part.covariance(theta[:, part.theta]), term.grouping
            left, right = columns[one, early], columns[other, late]
            first, second = first + (left @ block * left).sum(axis=-1), second + (right @ block * right).sum(axis=-1)
            is_shared = grouping.contains(level) if level else grouping.is_shared or (own and not grouping.is_crossed)
            if is_shared and (one == other or not grouping.conditions):
                kept = (early == late) | (not grouping.by_period)
                if isinstance(drift := term.structure, Drift):
                    gaps = drift.period * np.abs(self._elapsed[late] - self._elapsed[early])
                    kept = kept * drift.kept(theta[:, part.theta], gaps)
                shared = shared + (left @ block * right).sum(axis=-1) * kept
        if covariance.person:
            value = covariance.values(theta)[:, [covariance.person_index]]
            itself = covariance.person.covariance(value, 0 * early)
            first, second = first + itself, second + itself
            shared = shared + own * covariance.person.covariance(value, self._elapsed[late] - self._elapsed[early])
        return self.scale(first, second, shared)

    @property
    def _elapsed(self) -> IntArray:
        return self.random.trial.elapsed

    def matrix(self, theta: FloatArray) -> FloatArray:
        periods = np.arange(len(self._elapsed))
        return np.array([self.between(theta[None], 0 * periods + period, periods)[0] for period in periods])

    @cached_property
    def functions(self) -> dict[str, Function]:
        """Each ICC that the model has, averaged over periods."""
        covariance, periods = self.random.covariance, np.arange(len(self._elapsed))
        if not covariance.names:
            return {}

        def mean(early: IntArray, lag: int, conditions: tuple[int, int] = (0, 0), **shared: Any) -> Function:
            return lambda theta: self.between(theta, early, early + lag, conditions, **shared).mean(axis=1)

        adjacent = np.flatnonzero((np.diff(self._elapsed) == 1) | (not covariance.is_autocorrelation.any()))
        found = {"within_period": mean(periods, 0)}
        if len(adjacent):
            found["between_period"] = mean(adjacent, 1)
            if self.random.varies_by_period:
                found["cac"] = lambda theta: _ratio(found["between_period"](theta), found["within_period"](theta))
            if self.random.has_people:
                found["within_individual"] = mean(adjacent, 1, own=True)
            if isinstance(covariance.person, PersonIntercept):
                found["iac"] = self._individual
        for term, part in zip(self.random.terms, covariance.parts):
            if isinstance(term.structure, Decay | Drift) and (term.grouping.is_cluster or term.drifts):
                found[term.structure.names[1]] = partial(self._decay, part)
        for level in self._levels:
            suffix = f"[{level.name}]" if len(self._levels) > 1 else ""
            found[f"between_clusters{suffix}"] = mean(periods, 0, level=level)
        for condition, name in enumerate(self._varying, 1):
            suffix = f"[{name}]" if len(self.random.trial.roles.treatments) > 1 else ""
            found[f"within_period_treated{suffix}"] = mean(periods, 0, (condition, condition))
            if len(adjacent):
                found[f"between_conditions{suffix}"] = mean(adjacent, 1, (0, condition))
        return found

    def _individual(self, theta: FloatArray) -> FloatArray:
        if self.residual is None:
            return _iac({name: self.functions[name](theta) for name in _IN_IAC})
        person = self.random.covariance.values(theta)[:, self.random.covariance.person_index]
        return person / (person + self.residual)

    def _decay(self, part: Part, theta: FloatArray) -> FloatArray:
        variance, decay = part.structure.values(theta[:, part.theta]).T
        return np.where((variance > 0) | isinstance(self.random.covariance.person, PersonDecay), decay, np.nan)


def _iac(found: dict[str, FloatArray]) -> FloatArray:
    own, between, within = (found[name] for name in _IN_IAC)
    return (own - between) / (1 - within)


def working_iccs(working: Working, theta: FloatArray) -> dict[str, FloatArray]:
    """The same names for a GEE working correlation."""
    if not working.names:
        return {}
    shared, own = working.correlations(theta, np.array([0, 1]))
    found = {"within_period": shared[:, 0], "between_period": shared[:, 1]}
    if working.varies_by_period:
        found["cac"] = _ratio(shared[:, 1], shared[:, 0])
    if working.cohort:
        found["within_individual"] = own[:, 1]
    if "within_individual" in working.names:
        found["iac"] = _iac(found)
    return found | ({"decay": theta[:, 1]} if "decay" in working.names else {})
