"""Standardised means, risks and categories' probabilities, in every draw of a posterior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.covariance.persons import PersonIntercept
from stepwedge.engines.bayes.draws import Posterior
from stepwedge.engines.cox.baseline import Baseline
from stepwedge.engines.cox.cumulative import with_cumulative_hazards
from stepwedge.engines.ordinal.thresholds import thresholds_of
from stepwedge.engines.solution import Parameters
from stepwedge.errors import StepwedgeError
from stepwedge.estimands.categories import of_categories
from stepwedge.estimands.risks import at_the_start, from_start, risk_time, strata_at
from stepwedge.estimands.standardising import Standardiser, of_mean
from stepwedge.families.links import CLOGLOG, LOGIT, Link
from stepwedge.inference.merging import Merged, alike
from stepwedge.inference.posterior import PosteriorEstimates
from stepwedge.trial.trial import Rows

_SPLITS = 24  # times that the rows are divided
_ANCHORS = 15  # times that the draws are divided; the baseline hazard is worked out at each group's mean
_PROBES = 4  # draws in which the rows' variances are compared


@dataclass(frozen=True)
class DrawnStandardiser(Standardiser):
    """Its `means` are (points, draws)."""

    estimates: PosteriorEstimates

    def values(self, means: FloatArray) -> FloatArray:
        return self.estimates.draws.medians(means)

    def on_scale(self, means: FloatArray, scale: Link) -> FloatArray:
        with np.errstate(all="ignore"):
            return scale.linear(means)

    def table(self, terms: Sequence[str], means: FloatArray, level: float) -> pd.DataFrame:
        if (is_lost := ~np.isfinite(means).all(axis=0)).any():
            raise StepwedgeError(
                f"In {is_lost.sum():,} of the posterior's draws a mean is infinite, or outside the range in which this "
                "measure is defined. Use marginal='difference', or tighter priors."
            )
        return self.estimates.of_draws(terms, means, level)

    def as_margins(self, table: pd.DataFrame, level: float) -> pd.DataFrame:
        return table.drop(columns="probability")


def _points(
    posterior: Posterior, rows: Rows, people: FloatArray, strata: IntArray | None = None
) -> tuple[Merged, FloatArray, FloatArray]:
    """The merged rows, and their linear predictors and the variances of their random parts, each (draws, points)."""
    model, draws, covariance = posterior.model, posterior.draws, posterior.model.random.covariance
    theta, of_rows = draws.parameters.theta, model.random.row_variances(rows)
    apart = np.column_stack([of_rows(each) for each in theta[draws.resampled(_PROBES, 0)]])
    merged = Merged.of(model, rows, people, draws, _SPLITS, apart, strata)
    variances = np.zeros((len(draws), len(merged.groups)))
    for term, part in zip(model.random.terms, covariance.parts):
        z = term.values(rows)
        squares = np.array([z[each].T * people[each] @ z[each] / people[each].sum() for each in merged.groups])
        variances += np.einsum("dij,gij->dg", part.covariance(theta[:, part.theta]), squares)
    if isinstance(covariance.person, PersonIntercept):
        variances += theta[:, [covariance.person_index]] ** 2
    return merged, merged.linear(draws.parameters.beta), merged.spread(np.maximum(variances, 0))


def _averaged(link: Link, linear: FloatArray, variances: FloatArray, merged: Merged) -> FloatArray:
    """Over the random effects and the rows."""
    with np.errstate(over="ignore"):
        return link.population_mean(linear.ravel(), variances.ravel()).reshape(linear.shape) @ merged.shares


def _of_mean(estimates: PosteriorEstimates, at: Any) -> Standardiser:
    model = estimates.model

    def means(rows: Rows, people: FloatArray) -> FloatArray:
        merged, linear, variances = _points(estimates.solution, rows, people)
        return _averaged(model.family.link, linear, variances, merged)[None]

    return DrawnStandardiser(estimates, means, of_mean(estimates, at).scale)


def _of_categories(estimates: PosteriorEstimates, at: Any) -> Standardiser:
    model = estimates.model
    cuts = thresholds_of(estimates.draws.parameters.beta, len(model.response.categories)).T

    def means(rows: Rows, people: FloatArray) -> FloatArray:
        merged, linear, variances = _points(estimates.solution, rows, people)
        below = [_averaged(model.family.link, cut[:, None] - linear, variances, merged) for cut in cuts]
        return np.diff(below, axis=0, prepend=0.0, append=1.0)

    return DrawnStandardiser(estimates, means, LOGIT, of_categories(estimates, at).labels)


def log_baselines(posterior: Posterior, time: float, seed: int) -> FloatArray:
    """A draw of each stratum's log Λ(t) to go with each draw of β and θ, (draws, strata).

    The partial likelihood has no baseline hazard in it. Given β and θ, that is about normal, with the information
    that `with_cumulative_hazards` gives. It is worked out for groups of alike draws, and is linear in β within each.
    """
    draws, central = posterior.draws, Baseline.of(posterior)
    beta, theta, p = draws.parameters.beta, draws.parameters.theta, central.units.x.shape[1]
    found, generator = np.empty((len(draws), len(central.estimator.strata))), np.random.default_rng([seed, 1])
    for group in alike(np.hstack([beta, theta]), draws.weights, _ANCHORS):
        anchor = Parameters.of(*(np.average(each[group], 0, draws.weights[group]) for each in (beta, theta)))
        baseline = Baseline.at(central.estimator, central.units, anchor)
        wide, gradient = with_cumulative_hazards(replace(posterior, parameters=anchor), baseline, time)
        information, moved = wide.information.sum(axis=0), (beta[group] - anchor.beta)[:, :p]
        covariance = np.linalg.inv(information[p:, p:])
        noise = generator.standard_normal((len(group), len(covariance))) @ np.linalg.cholesky(covariance).T
        changes = np.hstack([moved, noise - moved @ information[:p, p:] @ covariance])
        found[group] = baseline.log_cumulative(time, for_population=True) + changes @ gradient.T
    return found


def _of_risk(estimates: PosteriorEstimates, at: Any) -> Standardiser:
    posterior, model, baseline = estimates.solution, estimates.model, Baseline.of(estimates.solution)
    time, times = risk_time(model, baseline, at), model.response.follow_up
    assert times is not None
    counted = from_start(times)

    @cache
    def baselines() -> FloatArray:
        """The last is for rows in a stratum with no event."""
        found = log_baselines(posterior, time, estimates.choice.loop.seed)
        return np.pad(found, [(0, 0), (0, 1)], constant_values=-np.inf)

    def means(rows: Rows, people: FloatArray) -> FloatArray:
        strata = np.zeros(len(rows), int)
        strata[counted] = strata_at(model, baseline, rows[counted], time)
        merged, linear, variances = _points(posterior, rows, at_the_start(times, people), strata)
        own = merged.spread(baselines()[:, [strata[each[0]] for each in merged.groups]])
        return _averaged(CLOGLOG, linear + own, variances, merged)[None]

    return DrawnStandardiser(estimates, means, LOGIT, {"time": [time]})


def in_draws(estimates: PosteriorEstimates, at: Any) -> Standardiser:
    family = estimates.model.family
    return (_of_risk if family.is_survival else _of_categories if family.is_ordinal else _of_mean)(estimates, at)
