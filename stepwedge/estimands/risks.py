"""A Cox model's risk by a time t, 1 − exp(−Λ(t) exp η): for single rows, and standardised."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from stepwedge._arrays import FloatArray
from stepwedge.engines.coefficients import Coefficients
from stepwedge.engines.cox.baseline import Baseline
from stepwedge.engines.cox.partial import Partial
from stepwedge.engines.cox.risk_sets import scaled
from stepwedge.engines.cox.widening import widened, within_strata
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


def _from_start(times: FollowUp) -> Any:
    """The rows that are at risk from time 0. If there is none then all, which `_require_follow_up` will refuse."""
    return slice(None) if times.entry is None or times.entry.all() else times.entry == 0


def latest_time(times: FollowUp) -> float:
    """The latest at which there is a standardised risk."""
    return float(_longest(times)[times.stratum[_from_start(times)]].min())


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


def log_hazards(solution: Solution, rows: Rows, linear: FloatArray, at: Any) -> FloatArray:
    """From η to the log of each row's cumulative hazard at a time or, with no time, of its relative hazard.

    Where a coefficient has no estimate, a row that it parts from every event has no relative hazard.
    """
    model = solution.model
    if at is None and model.unidentified is None:
        return linear
    baseline = Baseline.of(solution)
    if at is None:
        return np.where(baseline.strata_of(rows) < 0, np.nan, linear)
    _require_follow_up(model, rows, time := _read_time(model, at))
    return linear + baseline.log_cumulative(time, baseline.fitted.steps)[baseline.strata_of(rows)]


def expected_events(solution: Solution) -> FloatArray:
    """Each row's cumulative hazard over its own follow-up. Its event less this is its martingale residual."""
    baseline, expected = Baseline.of(solution), np.zeros(len(solution.model.trial.rows))
    expected[baseline.units.row] = baseline.fitted.expected
    return expected


def _population_steps(baseline: Baseline) -> FloatArray:
    """A hazard has the mean of exp b, which is about exp(b̂ + v/2) if b has the mode b̂ and the variance v.

    The fit's own steps use exp b̂, so a mean over the frailties' whole distribution would count v twice.
    """
    if (frailties := baseline.frailties) is None:
        return baseline.fitted.steps
    return Partial(baseline.fitted.risk, baseline.fitted.linear + frailties.variances / 2).steps


def _with_hazards(estimates: Estimates, baseline: Baseline, time: float) -> tuple[Estimates, FloatArray]:
    """Estimates whose β covers Λ(t) too; and in that β, the gradient of each stratum's log Λ(t), and then zeros.

    The error in Λ(t) is ∫dM/S₀ − (∫x̄dΛ)'(β̂ − β), where S₀ is the risk set's total. The first part is the score of a
    column that is 1/S₀ up to t. With it, a change δ in β changes Λ(t) by (∫z dΛ)'δ, for z at x = 0.
    """
    solution, fitted, units = estimates.solution, baseline.fitted, baseline.units
    model, risk, steps = solution.model, fitted.risk, fitted.steps * (baseline.event_times <= time)
    g, varies = within_strata(baseline, risk.among_ties(steps) / risk.among_ties(np.ones(len(steps))))
    wide = widened(baseline, g, units.x[:, :0], varies)
    own = model.coefficients
    names = [*own.names, *(f"early[{number + 1}]" for number in np.flatnonzero(varies))]
    named = Coefficients.of_columns(names, np.r_[~own.is_shown, varies[varies]])
    model = replace(model, basis=model.basis[:, : units.x.shape[1]]).with_coefficients(named)
    joint, rank = solution.joint_covariance, len(solution.beta)
    joint = None if joint is None else linalg.block_diag(wide.bread, joint[rank:, rank:])
    wide = replace(wide, model=model, covariance=wide.bread, joint_covariance=joint)

    total = baseline.by_stratum(steps)
    shares = steps / np.where(total > 0, total, np.inf)[baseline.event_strata]
    in_x = -baseline.by_stratum(scaled(fitted.means(units.x), shares))
    gradient = np.hstack([in_x, np.eye(len(total)), np.diag(baseline.by_stratum(g * shares))[:, varies]])
    return Estimates.of(wide, estimates.choice), np.pad(gradient, [(0, 1), (0, 0)])


def of_risk(estimates: Estimates, at: Any) -> Standardiser:
    """The mean is over the rows that are at risk from time 0, so that split follow-up counts each person once."""
    solution, model = estimates.solution, estimates.model
    baseline, times, theta = Baseline.of(solution), model.response.follow_up, solution.theta
    assert times is not None
    time = _read_time(model, at)
    if estimates.choice.se in ("jackknife", "bootstrap"):
        raise StepwedgeError(
            f"The {estimates.choice.se} does not cover the baseline hazard, which a risk needs. Use "
            "with_inference(se='cr2'), or se='md', which approximates the jackknife."
        )
    if time < (first := baseline.event_times.min()):
        raise StepwedgeError(f"No event has happened by at={time:g}. Pass a time from {first:g} on.")
    from_start = _from_start(times)
    wide, in_baseline = _with_hazards(estimates, baseline, time)
    log_baseline = baseline.log_cumulative(time, _population_steps(baseline))
    theta_steps = list(np.diag(step_sizes(theta, FORWARD_STEP))) if solution.joint_covariance is not None else []

    def means(every: Rows) -> FloatArray:
        rows = every[from_start]
        _require_follow_up(model, rows, time)
        stratum, variances = baseline.strata_of(rows), model.random.row_variances(rows)
        linear = model.linear_predictor(solution.beta, rows, model.response.offset[from_start]) + log_baseline[stratum]

        def risks(shift: float, at: FloatArray) -> FloatArray:
            return CLOGLOG.population_mean(linear + shift, variances(at)) if len(at) else CLOGLOG.mean(linear + shift)

        slopes = (risks(FORWARD_STEP, theta) - risks(-FORWARD_STEP, theta)) / (2 * FORWARD_STEP * len(rows))
        in_beta = model.fixed.build(rows).total(slopes) @ wide.model.basis
        in_beta += np.bincount(stratum % len(in_baseline), slopes, len(in_baseline)) @ in_baseline
        in_theta = [np.mean(risks(0, theta + step) - risks(0, theta - step)) / (2 * step.sum()) for step in theta_steps]
        return np.r_[risks(0, theta).mean(), in_beta, in_theta][None]

    return Standardiser(wide, means, LOGIT, {"time": [time]})
