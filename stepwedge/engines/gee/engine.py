"""Fit a marginal model by GEE."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.covariance.identification import check_people
from stepwedge.covariance.terms import RandomEffects
from stepwedge.covariance.working import WORKING
from stepwedge.engines.engine import MarginalEngine, kept_native
from stepwedge.engines.gee.equations import NEARLY_ONE, Gee, Roots
from stepwedge.engines.gee.means import NO_ICC, GeeOnMeans, by_people
from stepwedge.engines.gee.moments import Lags, Moments
from stepwedge.engines.glm import out_of_range
from stepwedge.engines.model import Model, build_model
from stepwedge.engines.panel import Panel
from stepwedge.engines.separation import prepared
from stepwedge.engines.sizes import Size, admit_panel, too_large_for_statsmodels
from stepwedge.engines.solution import Parameters, Record, Solution, Start
from stepwedge.errors import StepwedgeError, listing, warn
from stepwedge.families.family import Family
from stepwedge.formula.syntax import Formula
from stepwedge.trial.trial import Trial

_SINGULAR = 1e13  # the information's condition number, at which three digits are left
_AT_EDGE = 1e-7  # step halving stops about this far short of the end of a mean's range


@dataclass(frozen=True)
class GeeEngine(MarginalEngine):
    moments: str = "pairs"
    maee: bool = False

    @classmethod
    def takes(cls, family: Family) -> bool:
        return not family.is_survival

    def fitted_by(self) -> str:
        ways = ["estimated from cluster-period means"] if self.moments == "cells" else []
        return ", ".join([*ways, "corrected by matrix-adjusted estimating equations"] if self.maee else ways)

    def admit(self, model: Model) -> None:
        admit_panel(model, Size.of_gee(model))

    def solve(self, trial: Trial, formula: Formula, family: Family, random: RandomEffects) -> Solution:
        """The random terms only name the working correlation."""
        if random.name not in WORKING:
            raise StepwedgeError(
                f"GEE has no working correlation for {random.name or ' + '.join(random.texts)}. "
                f"Use a mixed model, or model= one of: {listing(WORKING)}."
            )
        cohort = WORKING[random.name].cohort
        if cohort and self.moments == "cells":
            raise StepwedgeError("Cluster-period means say nothing of a person's own correlation. Use moments='pairs'.")
        if cohort:
            check_people(trial, one_row_a_period=True)
        none = RandomEffects.of(trial, "independence")
        model = build_model(trial, formula, family, none, cohort=cohort, admit=self.admit)
        model = replace(model, response=by_people(model.response))
        has_totals = bool(model.response.trials.max() > 1)
        if cohort and has_totals:
            raise StepwedgeError("A cohort model needs each person's own rows, not means or totals.")
        is_beyond = has_totals or self.maee or self.moments == "cells"
        obstacle = "means, totals, moments='cells' or maee=True" if is_beyond else None
        if self.library != "native" and not obstacle and family.to_statsmodels(0.0) is None:
            obstacle = f"family={family.name!r}"
        wanted = self.wants_statsmodels(obstacle)
        solution = _solve(model, random.name, self.moments, self.maee)
        if not wanted:
            return solution
        if reason := too_large_for_statsmodels(model, is_gee=True):
            return kept_native(solution, warn(reason) if self.library == "statsmodels" else reason)
        from stepwedge.engines.gee.statsmodels_gee import confirmed

        return confirmed(solution)

    def to_statsmodels(self, solution: Solution) -> Any:
        from stepwedge.engines.gee.statsmodels_gee import on_rows

        return on_rows(solution)


def _solve(model: Model, structure: str, moments: str, maee: bool) -> Solution:
    family, working, lags = model.family, WORKING[structure], Lags.of(model.trial.elapsed)
    on_means = family.has_scale and model.response.trials.max() > 1
    kind = GeeOnMeans if on_means else Gee
    model, estimator, units, beta = prepared(
        model, lambda each: kind(working, family, lags, each.basis.shape[1], moments, maee)
    )
    start = Parameters.of(beta, np.zeros(len(working.names)))
    rows = units.batch(None)
    if lacking := estimator.lacking(rows, units.visits, estimator.fitted(rows, beta[None])):
        or_mixed = ", or method='mixed' for a total count in each cluster-period" if family.is_count else ""
        raise StepwedgeError(f"Cannot estimate {lacking}. Choose a simpler model{or_mixed}.")
    roots = estimator.solve(units, np.arange(len(units))[None], start)
    parameters = roots.fits.parameters[0]
    if family.can_leave_range() and _at_edge(family, units, parameters.beta):
        raise out_of_range(family)
    scores, information = estimator.contributions(units, parameters)
    diverged = not family.is_normal and (parameters.theta[:1] > NEARLY_ONE).any() and roots.bounded[0]
    if diverged or not np.isfinite(information).all() or np.linalg.cond(information.sum(axis=0)) > _SINGULAR:
        instead = "exchangeable" if structure == "nested_exchangeable" else "nested_exchangeable"
        raise StepwedgeError(
            "The estimating equations have no solution under this working correlation: the fitted means run off to "
            f"the edge of their range. Try model={instead!r} or 'independence', or a mixed model."
        )
    bread = np.linalg.inv(information.sum(axis=0))
    replicates = (
        None if on_means else estimator.estimate(_moments(estimator, units, parameters).leaving_each_out())[0][0]
    )
    record = _record(roots)
    return Solution(
        model,
        estimator,
        units,
        parameters,
        Start(parameters),
        bread,
        scores,
        information,
        record=record,
        singular=bool(roots.bounded[0]),
        working=working,
        replicates=replicates,
        why_no_icc=NO_ICC if on_means else "",
        criteria=_criteria(model, estimator, units, parameters, bread @ scores.T @ scores @ bread),
        notes=tuple(map(warn, _notes(record))),
    )


def _record(roots: Roots) -> Record:
    other = roots.rejected[0]
    second = float(other.min()) if len(other) and not np.isnan(other).any() else None
    return Record(bool(roots.fits.converged[0]), roots.steps, is_bounded=bool(roots.bounded[0]), second_root=second)


def _notes(record: Record) -> list[str]:
    notes = []
    if record.is_bounded:
        notes.append("The estimated working correlation was not positive definite, and has been bounded.")
    if record.second_root is not None:
        notes.append(
            f"The estimating equations have a second solution, with a negative correlation ({record.second_root:.3g}). "
            "The one with positive correlations is given. Compare it with maee=True and with a mixed model."
        )
    return notes


def _moments(estimator: Gee, units: Panel, parameters: Parameters) -> Moments:
    rows = units.batch(None)
    fitted = estimator.fitted(rows, parameters.beta[None])
    return estimator.residual_moments(rows, units.visits, fitted, parameters.theta[None])


def _at_edge(family: Family, units: Panel, beta: FloatArray) -> bool:
    """Whether a mean is at an end of its range that the link could pass."""
    mean = family.link.mean(units.x @ beta + units.offset)[units.is_row]
    (low, high), (least, most) = family.mean_range, family.link.mean(np.array([-np.inf, np.inf]))
    is_low = least < low and not mean.min() > low + _AT_EDGE * mean.mean()
    return bool(is_low or (most > high and not mean.max() < high - _AT_EDGE))


def _criteria(model: Model, estimator: Gee, units: Panel, at: Parameters, robust: FloatArray) -> dict[str, float]:
    """QIC = −2Q + 2 CIC (Pan 2001), and CIC = tr(information under independence × robust) (Hin and Wang 2009).

    As in geepack, the quasi-likelihood Q is not divided by the scale. Means take the scale of a weighted GLM, which no
    working structure sways.
    """
    rows, family, response = units.batch(None), estimator.family, model.response
    fitted = estimator.fitted(rows, at.beta[None], np.array([at.dispersion]))
    derivative = (fitted.derivative * np.sqrt(rows.trials)[..., None]).reshape(-1, estimator.rank)
    scale = estimator.pearson_scale(rows, fitted)[0] if isinstance(estimator, GeeOnMeans) else at.scale
    cic = float(np.sum(derivative.T @ derivative * robust) / scale)
    quasi = (rows.trials * family.quasi_likelihood(fitted.mean, rows.y, float(at.dispersion))).sum()
    if family.is_normal:  # the one quasi-likelihood that is not linear in y, so that merging rows loses part of it
        quasi -= rows.squares.sum() / 2
    if at.dispersion:  # without this part, fits with different dispersions could not be compared
        quasi += family.dispersion_term(response.mean, at.dispersion)[0].sum()
    return {"qic": -2 * quasi + 2 * cic, "cic": cic}
