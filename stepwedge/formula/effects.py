"""Effects as contrasts of the coefficients: the change in the mean row when treatment or time is changed."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.errors import StepwedgeError, joined, listing, warn, whole_number
from stepwedge.formula.aliasing import contrasted_periods
from stepwedge.formula.batches import Batches
from stepwedge.formula.encodings import CalendarTime
from stepwedge.formula.factors import observed_exposures
from stepwedge.formula.matrix import CodedTerm, Matrix

Point = tuple[int, int | None]  # an exposure time, and a period where the effect is by calendar time


@dataclass(frozen=True)
class Dependence:
    """How the mean row of the model matrix depends on one variable. `people` weight the rows."""

    matrix: Matrix
    people: FloatArray
    name: str

    def depends(self, term: CodedTerm) -> bool:
        return self.name in term.variables

    @cached_property
    def _part(self) -> Matrix:
        return self.matrix.part(self.depends)

    @cached_property
    def others(self) -> list[str]:
        """The variables that it interacts with."""
        return sorted({variable for term in self._part.terms for variable in term.variables} - {self.name})

    @property
    def averaged_over(self) -> list[str]:
        return [variable for variable in self.others if variable not in self.matrix.trial.roles.treatments]

    @cached_property
    def _mean_rows(self) -> dict[tuple[int, int | None], FloatArray]:
        return {}

    def mean_row(self, exposure: int = 0, period: int | None = None) -> FloatArray:
        """With every other intervention at control. Columns that do not depend on the variable are left at zero."""
        if (exposure, period) not in self._mean_rows:
            self._mean_rows[exposure, period] = self._mean_row(exposure, period)
        return self._mean_rows[exposure, period].copy()

    def _mean_row(self, exposure: int, period: int | None) -> FloatArray:
        rows, mean = self.matrix.trial.rows, np.zeros(len(self.matrix.names))
        rows, people = (rows, self.people) if self.averaged_over else (rows[:1], np.ones(1))
        built = self._part.build(rows.under({self.name: exposure}, period))
        mean[self.matrix.where(self.depends)] = built.total(people / people.sum())
        return mean


class Trend(Dependence):
    """Calendar time, whose `name` is the period's. In each period, a date is taken at its median."""

    def depends(self, term: CodedTerm) -> bool:
        return self.matrix.is_time(term)

    @property
    def averaged_over(self) -> list[str]:
        return [variable for variable in super().averaged_over if variable not in self.matrix.time_dates]

    def mean_rows(self, periods: IntArray) -> FloatArray:
        """Under control, periods × columns."""
        if self.averaged_over:
            if (batches := Batches.of(self.matrix)) and batches.are_staggered:
                raise StepwedgeError(
                    f"Each {batches.name} has its own time effects, over its own periods, so the trial has no one "
                    "trend to show or to put a prior on. The coefficients are in tidy()."
                )
            return np.array([self.mean_row(0, period) for period in periods])
        rows = replace(self.matrix.trial.rows[np.zeros(len(periods), int)].under(None, 0), period=periods)
        means = np.zeros((len(periods), len(self.matrix.names)))
        means[:, self.matrix.where(self.depends)] = self._part.build(rows).piece()
        return means

    @property
    def unmixed(self) -> IntArray:
        """The periods whose effect is time's alone. By calendar time, one with no controls holds an intervention's."""
        trial = self.matrix.trial
        periods = trial.periods
        for name in trial.roles.treatments:
            if Effect(self.matrix, self.people, name).by_calendar:
                periods = np.intersect1d(periods, trial.rows.period[trial.rows.exposure[name] == 0])
        return periods

    @property
    def which(self) -> str:
        """Those periods, in words that follow 'each'."""
        return "period" if len(self.unmixed) == len(self.matrix.trial.periods) else "period with controls"

    def for_a_prior(self) -> FloatArray:
        """Each later one of those against the first period, as contrasts of the columns."""
        if self.matrix.trial.periods[0] not in (periods := self.unmixed):
            raise StepwedgeError(
                "The prior 'time' is for each period against the first, which has no controls, so calendar_time() "
                "cannot tell it from the intervention. Leave out that period, or the prior."
            )
        means = self.mean_rows(periods)
        return means[1:] - means[0]


class Effect(Dependence):
    """One intervention's effect."""

    @property
    def by_calendar(self) -> bool:
        return any(isinstance(encoding, CalendarTime) for encoding in self.matrix.encodings(self.name))

    @property
    def by_exposure(self) -> bool:
        return any(not isinstance(encoding, CalendarTime) for encoding in self.matrix.encodings(self.name))

    @cached_property
    def observed(self) -> tuple[int, ...]:
        return observed_exposures(self.matrix.trial, self.name)

    @property
    def full_from(self) -> int | None:
        """The exposure time from which the effect is complete, for a delay or a plateau."""
        ends = [e.full_from for e in self.matrix.encodings(self.name) if not isinstance(e, CalendarTime)]
        return None if None in ends or not ends else max(end or 0 for end in ends)

    @cached_property
    def periods(self) -> list[int | None]:
        return [*contrasted_periods(self.matrix.trial, self.name).tolist()] if self.by_calendar else [None]

    def times(self, exposure: Any = None) -> list[int]:
        """The exposure times that `exposure=` stands for."""
        if exposure is None:
            return [self.full_from] if self.full_from else list(self.observed) if self.by_exposure else [1]
        ends = list(exposure) if isinstance(exposure, tuple | list) else [exposure] * 2
        if len(ends) != 2:
            raise StepwedgeError("exposure= takes one exposure time, or the first and last of a window: (2, 6).")
        first, last = (whole_number("exposure", end, 1) for end in ends)
        if not first <= last <= first + 10_000:
            raise StepwedgeError(
                f"exposure={exposure!r} must run from an earlier time to a later one within the trial."
            )
        if self.by_calendar and not self.by_exposure:
            raise StepwedgeError(f"calendar_time({self.name}) has effects by period, not exposure. See effect_curve().")
        times = np.arange(first, last + 1)
        for encoding in self.matrix.encodings(self.name):
            if not isinstance(encoding, CalendarTime) and not (covered := encoding.covers(times, times)).all():
                raise StepwedgeError(
                    f"No row has exposure time {times[covered.argmin()]} for {self.name!r}. "
                    f"Pass exposure= among: {listing(self.observed, 20)}."
                )
        if self.by_exposure and not self.full_from and last > max(self.observed):
            warn(f"Exposure time {last} is an extrapolation: the longest for {self.name!r} is {max(self.observed)}.")
        return times.tolist() if self.by_exposure else [1]

    def points(self, exposure: Any = None) -> list[Point]:
        return [(time, period) for time in self.times(exposure) for period in self.periods]

    def contrast(self, points: list[Point]) -> FloatArray:
        """The mean effect over these points."""
        control = {period: self.mean_row(0, period) for period in {period for _, period in points}}
        return np.mean([self.mean_row(time, period) - control[period] for time, period in points], axis=0)

    def curve(self) -> tuple[list[Point], FloatArray]:
        """The effect at each exposure time or, by calendar time, in each period."""
        if self.by_calendar and not self.by_exposure:
            return self.points(), np.array([self.contrast([point]) for point in self.points()])
        rows = [self.contrast([(time, period) for period in self.periods]) for time in self.observed]
        return [(time, None) for time in self.observed], np.array(rows)

    def describe(self, exposure: Any = None) -> str:
        """What `effect()` estimates, in words."""
        if exposure is not None and self.by_exposure:
            first, *later = self.times(exposure)
            words = f"the effect at exposure time {first}"
            words = f"the mean over exposure times {first} to {later[-1]}" if later else words
        elif self.full_from:
            words = f"the full effect, from exposure time {self.full_from}"
        elif self.by_exposure:
            words = f"the mean over exposure times {self.observed[0]} to {self.observed[-1]}"
        elif self.by_calendar:
            words = "the mean over the periods with both conditions"
        else:
            words = "the effect" if self.averaged_over else "a constant effect"
        return words + self.qualification

    @property
    def qualification(self) -> str:
        """What it is averaged over or holds fixed, to follow other words."""
        words = f", averaged over the rows' {joined(self.averaged_over)}" if self.averaged_over else ""
        held = [name for name in self.others if name not in self.averaged_over]
        return f"{words}, with {listing(held)} at control" if held else words


def effects_of(matrix: Matrix, people: FloatArray) -> list[Effect]:
    """One for each intervention that is in the formula."""
    treatments = matrix.trial.roles.treatments
    effects = [Effect(matrix, people, name) for name in treatments if matrix.using(name).any()]
    if not effects:
        raise StepwedgeError(f"The formula has no term in {listing(map(repr, treatments))}, so there is no effect.")
    return effects


def effect_contrasts(effects: list[Effect], exposure: Any = None) -> FloatArray:
    contrasts = np.array([effect.contrast(effect.points(exposure)) for effect in effects])
    if exposure is None and not (moves := contrasts.any(axis=1)).all():
        name = effects[int(moves.argmin())].name
        raise StepwedgeError(f"By this formula, {name!r} has no effect of its own. Add it as a term, or see tidy().")
    return contrasts
