"""Generalised estimating equations (Liang and Zeger 1986), for a batch of fits.

With Dᵢ = ∂μᵢ/∂β and Vᵢ = S Rᵢ(θ) S, where S is the diagonal of √V(μ), β solves Σ Dᵢ'Vᵢ⁻¹(yᵢ − μᵢ) = 0. Each step of
Fisher scoring is followed by new moment estimates of the correlations θ and the scale.
"""

from dataclasses import dataclass, replace

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray, IntArray, times, transposed
from stepwedge.covariance.working import Working
from stepwedge.engines.gee.correlation import Correlation, Inverse, bounded
from stepwedge.engines.gee.moments import MOMENTS, Lags, Moments, Residuals
from stepwedge.engines.model import Sample
from stepwedge.engines.panel import Panel
from stepwedge.engines.solution import Parameters, Refits, Start
from stepwedge.families.family import Family

MOST_STEPS, _MOST_HALVINGS = 200, 40
_DAMPED_FROM = 25  # steps; a fit that has not ended by then is oscillating, and takes half steps
_MARGIN_IF_BOUNDED_FROM, _MARGIN_FROM = 10, 100  # steps, after which a fit may be cycling across the edge of its range
_LAST_GAIN, _LAST_CHANGE = 1e-14, 1e-8  # a step of 1e-7 standard errors, and the change in a correlation
_NO_INFORMATION = 1e-13  # of the largest eigenvalue: rounding
_LONE_BLOCK = 1e-10  # the same, after one block's information has been subtracted
NEARLY_ONE = 0.99  # a correlation within a period above this is the fit running off, not the data
_NEGATIVE = -1e-9  # below rounding
_RESTART_FROM, _RESTART_STEPS = 0.05, 3  # a modest positive correlation, held until β has adjusted to it
_NEEDS = {
    "within_period": "two people in one cluster-period, and each has one row",
    "between_period": "a cluster with two periods",
    "decay": "a cluster with two periods",
    "within_individual": "a person with two periods",
}


@dataclass(frozen=True)
class Fitted:
    """Rows at some coefficients. `derivative` is S⁻¹D."""

    mean: FloatArray
    derivative: FloatArray
    residuals: Residuals
    dispersion: FloatArray  # (fits,)


@dataclass(frozen=True)
class Roots:
    fits: Refits
    bounded: BoolArray
    rejected: FloatArray  # θ at another root that was passed over, or NaN
    steps: int


@dataclass(frozen=True)
class Gee:
    working: Working
    family: Family
    lags: Lags
    rank: int
    moments: str = "pairs"
    maee: bool = False
    merge: bool = True

    def summarise(self, sample: Sample) -> Panel:
        """Z is the period indicators."""
        panel = Panel.of(sample, self.family, merge=self.merge)
        indicators = (panel.period[..., None] == sample.trial.periods) & panel.is_row[..., None]
        return replace(panel, z=indicators.astype(float))

    def _mean(self, rows: Panel, beta: FloatArray) -> FloatArray:
        """Padding gets a mean that every family allows."""
        return np.where(rows.is_row, self.family.link.mean(times(rows.x, beta[:, None]) + rows.offset), 0.5)

    def fitted(self, rows: Panel, beta: FloatArray, dispersion: FloatArray | None = None) -> Fitted:
        mean = self._mean(rows, beta)
        if dispersion is None and self.family.has_dispersion:
            squares = (rows.trials * (rows.y - mean) ** 2 + rows.squares).reshape(len(mean), -1)
            df = rows.trials.sum(axis=(1, 2)) - self.rank
            dispersion = self.family.moment_dispersion(mean.reshape(squares.shape), squares, df)
        dispersion = np.zeros(len(mean)) if dispersion is None else dispersion
        variance = self.family.variance(mean, dispersion[:, None, None])
        sd = np.sqrt(variance)
        pearson = (rows.y - mean) / sd
        residuals = Residuals(pearson, pearson, rows.squares / variance, variance)
        return Fitted(mean, rows.x * (self.family.link.slope(mean) / sd)[..., None], residuals, dispersion)

    def inverse(self, rows: Panel, visits: int, theta: FloatArray) -> Inverse:
        return Correlation.of(rows, visits, self.working, theta, self.lags).inverse()

    @staticmethod
    def equations(rows: Panel, fitted: Fitted, inverse: Inverse) -> tuple[FloatArray, FloatArray]:
        """Each block's score D'V⁻¹(y − μ) and information D'V⁻¹D, at a scale of one."""
        root = np.sqrt(rows.trials)
        derivative = fitted.derivative * root[..., None]
        weighted = transposed(inverse.apply(derivative))
        return times(weighted, fitted.residuals.pearson * root), weighted @ derivative

    def residuals(self, rows: Panel, visits: int, fitted: Fitted, theta: FloatArray) -> Residuals:
        residuals = fitted.residuals
        if self.maee:  # (I - H)⁻¹r is the residual from a step that leaves the block out (Preisser et al. 2008)
            scores, information = self.equations(rows, fitted, self.inverse(rows, visits, theta))
            others = np.linalg.pinv(information.sum(axis=1, keepdims=True) - information, _LONE_BLOCK, hermitian=True)
            residuals = replace(residuals, left=residuals.pearson + times(fitted.derivative, times(others, scores)))
        return residuals

    def residual_moments(self, rows: Panel, visits: int, fitted: Fitted, theta: FloatArray) -> Moments:
        return MOMENTS[self.moments](rows, self.residuals(rows, visits, fitted, theta), self.lags, visits)

    def lacking(self, rows: Panel, visits: int, fitted: Fitted) -> str | None:
        """What these rows cannot estimate, if anything, and what that needs."""
        counts = MOMENTS[self.moments](rows, fitted.residuals, self.lags, visits).total().counts[0]
        names = self.working.lacking(counts, self.lags.distinct)
        return f"the {names[0]} correlation: that needs {_NEEDS[names[0]]}" if names else None

    def estimate(self, moments: Moments) -> tuple[FloatArray, FloatArray]:
        return moments.estimate(self.working, self.lags, self.rank, has_scale=self.family.has_scale)

    def moment_estimates(
        self, rows: Panel, visits: int, fitted: Fitted, theta: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        return self.estimate(self.residual_moments(rows, visits, fitted, theta).total())

    def correlate(
        self, rows: Panel, visits: int, fitted: Fitted, theta: FloatArray, keep_margin: BoolArray
    ) -> tuple[FloatArray, FloatArray, BoolArray]:
        """The next correlations, the scale, and whether the correlations had to be bounded."""
        theta, scale = self.moment_estimates(rows, visits, fitted, theta)
        theta, outside = bounded(rows, visits, self.working, np.nan_to_num(theta), self.lags, keep_margin)
        return theta, scale, outside

    def solve(self, units: Panel, index: IntArray, start: Parameters) -> Roots:
        """The equations can have a second, spurious root, at a negative correlation that is nearly singular.

        So a fit that fails, or ends at a negative correlation, is tried again from positive ones, and a
        valid root found from there is preferred.
        """
        roots = self._iterate(units, index, start.repeated(len(index)))
        doubtful = np.flatnonzero(~self._is_valid(roots.fits))
        if not len(doubtful) or not self.working.names:
            return roots
        start = replace(start, theta=self.working.safe(np.maximum(start.theta, _RESTART_FROM)))
        again = self._iterate(units, index[doubtful], start.repeated(len(doubtful)), held=_RESTART_STEPS).fits
        better = self._is_valid(again)
        which = doubtful[better]
        roots.rejected[which] = np.where(roots.fits.converged[which, None], roots.fits.parameters.theta[which], np.nan)
        roots.bounded[which] = False
        for name in ("parameters", "covariances", "information", "converged"):
            getattr(roots.fits, name)[which] = getattr(again, name)[better]
        return roots

    def _is_valid(self, fits: Refits) -> BoolArray:
        theta = fits.parameters.theta
        return fits.converged & (theta > _NEGATIVE).all(axis=1) & (theta[:, :1] < NEARLY_ONE).all(axis=1)

    def _iterate(self, units: Panel, index: IntArray, parameters: Parameters, held: int = 0) -> Roots:
        """Fisher scoring, which overwrites `parameters`. The correlations stay put for the first `held` steps."""
        count, rank, visits = len(index), self.rank, units.visits
        active = np.arange(count)
        robust, total = np.full((2, count, rank, rank), np.nan)
        converged, outside, keep_margin = np.zeros((3, count), bool)
        is_whole = np.array_equal(index, [np.arange(len(units))])  # then the rows need no copy
        rows, steps = units.batch(None if is_whole else index), 0
        with np.errstate(all="ignore"):
            while len(active) and steps < MOST_STEPS:
                rows = rows if len(rows) == len(active) else units.batch(index[active])
                beta, previous = parameters.beta[active], parameters.theta[active]
                fitted = self.fitted(rows, beta)
                theta, scale, outside[active] = self.correlate(rows, visits, fitted, previous, keep_margin[active])
                theta = theta if steps >= held else previous
                keep_margin[active] |= (outside[active] & (steps > _MARGIN_IF_BOUNDED_FROM)) | (steps > _MARGIN_FROM)
                scores, information = self.equations(rows, fitted, self.inverse(rows, visits, theta))
                score, information = scores.sum(axis=1), information.sum(axis=1)
                sound = np.isfinite(information).all(axis=(1, 2)) & np.isfinite(score).all(axis=1)
                bread = np.linalg.pinv(
                    np.where(sound[:, None, None], information, 0.0), _NO_INFORMATION, hermitian=True
                )
                step = times(bread, score)
                done = ((step * score).sum(axis=1) < _LAST_GAIN * scale) & (steps >= held)
                done &= (np.abs(theta - previous) < _LAST_CHANGE).all(axis=1)
                step *= 1.0 if steps < _DAMPED_FROM else 0.5
                for _ in range(_MOST_HALVINGS):
                    valid = np.asarray(self.family.allows(self._mean(rows, beta + step)).all(axis=(1, 2)))
                    if valid[sound].all():
                        break
                    step[~valid] /= 2
                parameters[active] = Parameters(beta + step, theta, scale, fitted.dispersion)
                robust[active] = bread @ transposed(scores) @ scores @ bread
                total[active], converged[active] = information / scale[:, None, None], done & sound
                active, steps = active[~done & sound & valid], steps + 1
        fits = Refits(parameters, robust, total, converged)
        return Roots(fits, outside, np.full(parameters.theta.shape, np.nan), steps)

    def refit(self, units: Panel, index: IntArray, start: Start) -> Refits:
        return self.solve(units, index, replace(start.parameters, theta=self.working.safe(start.parameters.theta))).fits

    def contributions(self, units: Panel, parameters: Parameters) -> tuple[FloatArray, FloatArray]:
        rows, batch = units.batch(None), parameters.repeated(1)
        with np.errstate(all="ignore"):
            fitted = self.fitted(rows, batch.beta, batch.dispersion)
            scores, information = self.equations(rows, fitted, self.inverse(rows, units.visits, batch.theta))
        information /= parameters.scale  # in place, as it is clusters × p × p
        return scores[0] / parameters.scale, information[0]

    def effects(self, sample: Sample, units: Panel, parameters: Parameters) -> tuple[FloatArray, FloatArray | None]:
        return np.zeros((len(units), 0)), None
