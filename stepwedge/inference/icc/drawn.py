"""A posterior's ICCs and its correlations between periods, in each draw."""

from collections.abc import Iterator

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.covariance.icc import Correlations
from stepwedge.engines.bayes.draws import Posterior
from stepwedge.inference.icc.observed import DrawnScale
from stepwedge.inference.icc.table import checked_scale, correlations_of
from stepwedge.inference.merging import Merged

_AT_ONCE, _SPLITS = 500, 24  # draws; and times that the rows are divided


def _batches(posterior: Posterior, scale: str) -> Iterator[tuple[Correlations, FloatArray]]:
    """With each batch's θ. On the observed scale a correlation also depends on the draw's β and dispersion."""
    model, draws, family = posterior.model, posterior.draws, posterior.model.family
    batches = (draws.parameters[start : start + _AT_ONCE] for start in range(0, len(draws), _AT_ONCE))
    if (scale := checked_scale(posterior, scale)) == "latent" or family.is_normal or family.is_survival:
        correlations = correlations_of(posterior, scale)
        yield from ((correlations, batch.theta) for batch in batches)
        return
    rows = Merged.of(model, model.trial.rows.under(), model.response.people, draws, _SPLITS)
    for batch in batches:
        observed = DrawnScale(family, batch.dispersion, rows.linear(batch.beta), rows.shares)
        yield Correlations(model.random, observed, None), batch.theta


def drawn_iccs(posterior: Posterior, scale: str) -> dict[str, FloatArray]:
    with np.errstate(all="ignore"):
        found = [{name: icc(theta) for name, icc in c.functions.items()} for c, theta in _batches(posterior, scale)]
    return {name: np.concatenate([batch[name] for batch in found]) for name in found[0]}


def median_correlations(posterior: Posterior, scale: str) -> FloatArray:
    """Periods × periods."""
    count = len(posterior.model.trial.periods)
    (early, late), matrix = np.triu_indices(count), np.empty((count, count))
    rows = [early == period for period in range(count)]
    with np.errstate(all="ignore"):
        found = [
            np.hstack([correlations.between(theta, early[row], late[row]) for row in rows])
            for correlations, theta in _batches(posterior, scale)
        ]
    matrix[early, late] = matrix[late, early] = posterior.draws.medians(np.vstack(found).T)
    return matrix
