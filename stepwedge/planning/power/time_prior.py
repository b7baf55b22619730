"""A normal prior on each period's effect against the first, which adds its precision to the information.

The usual formula then gives the power averaged over time effects that are drawn from the prior.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.errors import StepwedgeError
from stepwedge.formula.effects import Trend
from stepwedge.planning.scenario.layout import Layout

if TYPE_CHECKING:  # it imports scipy.stats, which is slow
    from stepwedge.engines.bayes.prior import Prior


def read_time_prior(priors: Any) -> "Prior":
    from scipy import stats

    from stepwedge.engines.bayes.prior import Prior

    if not isinstance(priors, Mapping) or list(priors) != ["time"]:
        raise StepwedgeError(
            "A power calculation takes one prior, as in priors={'time': scipy.stats.norm(0, 0.1)}. For others, use "
            "sw.evaluate with an analysis that has method='bayes'."
        )
    if not (prior := Prior.read("time", priors["time"])).is_a(stats.norm):
        raise StepwedgeError(f"A power calculation needs a normal prior on the time effects, not {prior}.")
    return prior


def _trend(layout: Layout) -> Trend:
    return Trend(layout.fixed, np.ones(len(layout.trial.rows)), layout.trial.roles.period)


def prior_in_words(layout: Layout, priors: Any) -> str:
    return f"{read_time_prior(priors)}, on the effect of each {_trend(layout).which} against the first"


def time_precision(layout: Layout, basis: FloatArray, priors: Any) -> FloatArray:
    """C'C / s², (p, p), for the contrasts C of each period with the first."""
    sd = read_time_prior(priors).scale
    if layout.fixed.using(*layout.pattern.columns).any():
        raise StepwedgeError("The prior 'time' is for one trend, and each batch has its own. Leave priors= out.")
    contrasts = np.zeros((0, basis.shape[1]))
    if layout.fixed.where(layout.fixed.is_time).any():
        contrasts = _trend(layout).for_a_prior() @ basis
    if not len(contrasts) or np.linalg.matrix_rank(contrasts) < len(contrasts):
        raise StepwedgeError("The prior 'time' is for an effect in each period. Put C(period) in the formula.")
    return contrasts.T @ contrasts / sd**2
