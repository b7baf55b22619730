"""Whether an intervention's hazard ratio is constant over follow-up.

The test is of the column treated × g(t), where g is the rank of t among the event times. One Newton step from the fit
estimates its coefficient, and CR2 gives the error, since a cluster's people are not independent.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from stepwedge import limits
from stepwedge._arrays import FloatArray
from stepwedge.analysis import Analysis
from stepwedge.diagnostics.check import LEVEL, Check, p_text
from stepwedge.diagnostics.variants import converged
from stepwedge.engines.cox.baseline import Baseline
from stepwedge.engines.cox.widening import widened, within_strata
from stepwedge.engines.model import Model
from stepwedge.errors import StepwedgeError
from stepwedge.inference.variance.cr2 import CR2

_SINGULAR = 1e-10  # the least eigenvalue of the information, over the largest, that is more than rounding


def _ranks(times: FloatArray) -> FloatArray:
    """From −1 to 1, with ties at their middle."""
    ordered = np.sort(times)
    return (np.searchsorted(ordered, times) + np.searchsorted(ordered, times, "right")) / len(times) - 1


def trend_in_effect(analysis: Analysis, name: str) -> tuple[float, float]:
    """The t statistic, which is positive if the hazard ratio rises during follow-up, and its p-value."""
    baseline, blocks = Baseline.of(analysis.solution), analysis.model.random.blocks
    if not blocks.allow_sandwich:
        raise StepwedgeError(f"The test needs three or more independent blocks, and the model has {blocks.in_words}.")
    limits.CORRECTIONS.require(analysis.solution.information.size)
    g, treated = _ranks(baseline.event_times), analysis.trial.rows.exposure[name][baseline.units.row] > 0
    wide = widened(analysis.solution, baseline, g, 1.0 * treated[:, None], within_strata(baseline, g)[1])
    values = np.linalg.eigvalsh(wide.information.sum(axis=0))
    if values[0] < _SINGULAR * values[-1]:
        raise StepwedgeError("The conditions are compared at too few event times.")
    step, contrast = wide.bread @ wide.scores.sum(axis=0), np.eye(len(values))[len(analysis.solution.beta)]
    sandwich = CR2.of(replace(wide, scores=wide.scores - wide.information @ step))
    if not (df := sandwich.df(contrast[None])):
        raise StepwedgeError(f"Too few {blocks.noun}s bear on it.")
    statistic = float(contrast @ step / np.sqrt(contrast @ sandwich.covariance @ contrast))
    return statistic, float(2 * special.stdtr(df, -abs(statistic)))


def early_and_late(model: Model) -> tuple[str, str]:
    """Outcomes that count only the events up to the median one, and only those after it. Risk sets stay as they are."""
    response, (status, *times) = model.response, (part.tree.text for part in model.formula.response)
    assert response.follow_up is not None
    events = np.sort(response.follow_up.exit[response.mean > 0])
    middle = min(events[len(events) // 2], events[events < events[-1]][-1])
    rounded = (float(f"{middle:.{digits}g}") for digits in range(3, 18))
    cut = next(each for each in rounded if events[0] <= each < events[-1])
    status = status if model.formula.response[0].column else f"({status})"
    if response.event:
        status = f"({status} == {response.event if response.event.isdigit() else repr(response.event)})"
    start = f"Surv({', '.join(reversed(times))}, {status} * ({times[0]}"  # & would keep some rows of unknown status
    return f"{start} <= {cut:.15g}))", f"{start} > {cut:.15g}))"


def proportional_hazards(analysis: Analysis) -> Iterator[Check]:
    check, model = "proportional_hazards", analysis.model
    for name in analysis.trial.rollouts if analysis.family.is_survival else ():
        try:
            if not model.fixed.using(name).any():
                raise StepwedgeError(f"The formula has no term in {name}.")
            statistic, p = trend_in_effect(converged(analysis), name)
        except StepwedgeError as reason:
            yield Check(check, "not_run", str(reason))
            continue
        if p >= LEVEL:
            message = f"There is no clear sign that the hazard ratio of {name} changes during follow-up ({p_text(p)})."
            yield Check(check, "passed", message, p)
            continue
        message = (
            f"The hazard ratio of {name} seems to {'rise' if statistic > 0 else 'fall'} during follow-up "
            f"({p_text(p)}). One ratio is then an average that depends on the censoring, and the fitted risks may "
            "be wrong."
        )
        early, late = early_and_late(model)
        yield Check(check, "flagged", message, p, f"the outcome {early} for an early ratio, and {late} for a late one")
