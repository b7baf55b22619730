"""A Cox model's risk by a time t, 1 − exp(−Λ(t) exp η): for single rows, and standardised."""

from typing import Any

import numpy as np

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.engines.cox.baseline import Baseline
from stepwedge.engines.cox.cumulative import with_cumulative_hazards
from stepwedge.engines.model import Model
from stepwedge.engines.optimiser import FORWARD_STEP, step_sizes
from stepwedge.engines.solution import Solution
from stepwedge.errors import StepwedgeError, is_number, shown
from stepwedge.estimands.standardising import Standardiser
from stepwedge.families.links import CLOGLOG, LOGIT
from stepwedge.formula.follow_up import FollowUp, read_strata
from stepwedge.inference.estimates import Estimates
from stepwedge.trial.trial import Rows


def _read_time(model: Model, at: Any) -> float:
    name = model.formula.response[1].name
    if at is None:
        raise StepwedgeError(f"A Cox model's risks are by a time. Pass at=..., a value of {name}.")
    if not is_number(at) or not 0 <= at < np.inf:
        raise StepwedgeError(f"at= takes a value of {name}, 0 or more, not {shown(at)}.")
    return float(at)


def _longest(times: FollowUp) -> FloatArray:
    """The last exit in each level of strata()."""
    longest = np.zeros(times.stratum.max() + 1)
    np.maximum.at(longest, times.stratum, times.exit)
    return longest


def from_start(times: FollowUp) -> Any:
    """The rows that are at risk from time 0. If there is none then all, which `_require_follow_up` will refuse."""
    return slice(None) if times.entry is None or times.entry.all() else times.entry == 0


def latest_time(times: FollowUp) -> float:
    """The latest at which there is a standardised risk."""
    return float(_longest(times)[times.stratum[from_start(times)]].min())


def _require_follow_up(model: Model, rows: Rows, time: float) -> None:
    """Each row's baseline hazard must have been followed from 0 to this time."""
    times, strata = model.response.follow_up, model.formula.strata
    assert times is not None
    level = read_strata(strata, model.trial, rows)

    def where(row: Any) -> str:
        return f" in the stratum of row {rows.position[row] + 1}" if strata else ""

    if not (is_seen := np.isin(level, times.stratum if times.entry is None else times.stratum[times.entry == 0])).all():
        raise StepwedgeError(
            f"Nobody in the fit is at risk from time 0{where(is_seen.argmin())}, so a risk since then cannot be "
            "estimated. Count Surv()'s times from when follow-up begins, and use only strata that have such people."
        )
    if time > (ends := _longest(times)[level]).min():
        shared = ", or use C() in place of strata(), for one baseline hazard" if strata else ""
        raise StepwedgeError(
            f"at={time:g} is beyond the follow-up{where(ends.argmin())}, which ends at {float(ends.min()):.15g}. Pass "
            f"an earlier time{shared}."
        )


def _strata(model: Model, baseline: Baseline, rows: Rows) -> IntArray:
    """Each row's baseline hazard, or -1 where no event was seen."""
    level = read_strata(model.formula.strata, model.trial, rows)
    return baseline.estimator.strata.of_rows(model.fixed.build(rows).piece(), level)


def log_hazards(solution: Solution, rows: Rows, linear: FloatArray, at: Any) -> FloatArray:
    """From η to the log of each row's cumulative hazard at a time or, with no time, of its relative hazard.

    Where a coefficient has no estimate, a row that it parts from every event has no relative hazard.
    """
    model = solution.model
    if at is None and model.unidentified is None:
        return linear
    baseline = Baseline.of(solution)
    if at is None:
        return np.where(_strata(model, baseline, rows) < 0, np.nan, linear)
    _require_follow_up(model, rows, time := _read_time(model, at))
    return linear + np.r_[baseline.log_cumulative(time), -np.inf][_strata(model, baseline, rows)]


def expected_events(solution: Solution) -> FloatArray:
    """Each row's cumulative hazard over its own follow-up. Its event less this is its martingale residual."""
    baseline, expected = Baseline.of(solution), np.zeros(len(solution.model.trial.rows))
    expected[baseline.units.row] = baseline.fitted.expected
    return expected


def risk_time(model: Model, baseline: Baseline, at: Any) -> float:
    time = _read_time(model, at)
    if time < (first := baseline.event_times.min()):
        raise StepwedgeError(f"No event has happened by at={time:g}. Pass a time from {first:g} on.")
    return time


def strata_at(model: Model, baseline: Baseline, rows: Rows, time: float) -> IntArray:
    """Each row's baseline hazard, which must be known at this time."""
    _require_follow_up(model, rows, time)
    return _strata(model, baseline, rows)


def at_the_start(times: FollowUp, people: FloatArray) -> FloatArray:
    """Each row's share of those of these people who are at risk from time 0."""
    shares = np.zeros(len(people))
    shares[from_start(times)] = people[from_start(times)]
    if not shares.any():
        raise StepwedgeError("In one subgroup nobody is at risk from time 0, so it has no risk. Leave out by=.")
    return shares / shares.sum()


def of_risk(estimates: Estimates, at: Any) -> Standardiser:
    """The mean is over the rows that are at risk from time 0, so that split follow-up counts each person once."""
    solution, model = estimates.solution, estimates.model
    baseline, times, theta = Baseline.of(solution), model.response.follow_up, solution.theta
    assert times is not None
    time = risk_time(model, baseline, at)
    units = baseline.units
    pairs = np.unique([units.stratum, model.random.blocks.of_cluster[units.unit]], axis=1)
    if not estimates.choice.is_model_based and np.bincount(pairs[0]).min() < 2:
        raise StepwedgeError(
            f"One {model.random.blocks.noun} alone has one of the baseline hazards, so se={estimates.choice.se!r} "
            "cannot see the error in its risks. Use strata that several share, or with_inference(se='model')."
        )
    counted = from_start(times)
    wide, in_baseline = with_cumulative_hazards(solution, baseline, time)
    log_baseline = np.r_[baseline.log_cumulative(time, for_population=True), -np.inf]
    theta_steps = list(np.diag(step_sizes(theta, FORWARD_STEP))) if solution.joint_covariance is not None else []

    def means(every: Rows, people: FloatArray) -> FloatArray:
        rows, shares = every[counted], at_the_start(times, people)[counted]
        stratum, variances = strata_at(model, baseline, rows, time), model.random.row_variances(rows)
        linear = model.linear_predictor(solution.beta, rows, model.response.offset[counted]) + log_baseline[stratum]

        def risks(shift: float, at: FloatArray) -> FloatArray:
            return CLOGLOG.population_mean(linear + shift, variances(at)) if len(at) else CLOGLOG.mean(linear + shift)

        slopes = (risks(FORWARD_STEP, theta) - risks(-FORWARD_STEP, theta)) * shares / (2 * FORWARD_STEP)
        in_beta = model.fixed.build(rows).total(slopes) @ wide.model.basis
        in_beta += np.bincount(stratum + 1, slopes, len(log_baseline))[1:] @ in_baseline
        in_theta = [
            shares @ (risks(0, theta + step) - risks(0, theta - step)) / (2 * step.sum()) for step in theta_steps
        ]
        return np.r_[shares @ risks(0, theta), in_beta, in_theta][None]

    return Standardiser(Estimates.of(wide, estimates.choice), means, LOGIT, {"time": [time]})
