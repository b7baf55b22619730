"""Generalised estimating equations, natively and for a batch of fits."""

from dataclasses import dataclass, replace

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray, IntArray, times, transposed
from stepwedge.covariance.working import Working
from stepwedge.engines.correlation import Correlation, Inverse, bounded
from stepwedge.engines.families import Family
from stepwedge.engines.model import Sample
from stepwedge.engines.moments import MOMENTS, Lags, Moments, Residuals
from stepwedge.engines.panel import Panel
from stepwedge.engines.solution import Refits, Start

MOST_STEPS = 200


@dataclass(frozen=True)
class Fitted:
    """Rows at some coefficients. `derivative` is that of the mean, in Pearson's units."""

    mean: FloatArray
    derivative: FloatArray
    residuals: Residuals
    dispersion: FloatArray


@dataclass(frozen=True)
class Roots:
    fits: Refits
    bounded: BoolArray
    rejected: FloatArray  # the state at another root that was passed over, or NaN
    steps: int


@dataclass(frozen=True)
class Gee:
    """Its state is the coefficients, the correlation parameters, the scale and the dispersion."""

    working: Working
    family: Family
    lags: Lags
    rank: int
    moments: str = "pairs"
    maee: bool = False
    merge: bool = True

    def summarise(self, sample: Sample) -> Panel:
        panel = Panel.of(sample, merge=self.merge, binary=self.family.name == "binomial")
        indicators = (panel.period[..., None] == sample.trial.periods) & (panel.size > 0)[..., None]
        return replace(panel, z=indicators.astype(float))

    def _mean(self, rows: Panel, coefficients: FloatArray) -> FloatArray:
        return np.where(rows.size > 0, self.family.mean(times(rows.x, coefficients[:, None]) + rows.offset), 0.5)

    def _dispersion(self, rows: Panel, mean: FloatArray) -> FloatArray:
        """A negative binomial's, which brings Pearson's statistic down to N - p."""
        dispersion = np.zeros((len(mean), 1, 1))
        if self.family.name == "negative_binomial":
            squares, freedom = (
                (rows.size * (rows.y - mean) ** 2 + rows.squares) / mean,
                rows.size.sum(axis=(1, 2)) - self.rank,
            )
            for _ in range(100):
                terms = squares / (1 + dispersion * mean)
                total, slope = terms.sum(axis=(1, 2)), (terms * mean / (1 + dispersion * mean)).sum(axis=(1, 2))
                step = np.maximum(total / freedom - 1, 0) * total / slope  # Newton's, on the reciprocal
                dispersion += step[:, None, None]
                if not (step > 1e-13).any():
                    break
        return dispersion

    def fitted(self, rows: Panel, coefficients: FloatArray, dispersion: FloatArray | None = None) -> Fitted:
        mean = self._mean(rows, coefficients)
        dispersion = self._dispersion(rows, mean) if dispersion is None else dispersion
        variance = self.family.variance(mean, dispersion)
        spread = np.sqrt(variance)
        pearson = (rows.y - mean) / spread
        residuals = Residuals(pearson, pearson, rows.squares / variance, variance)
        return Fitted(mean, rows.x * (self.family.slope(mean) / spread)[..., None], residuals, dispersion)

    def inverse(self, rows: Panel, visits: int, alpha: FloatArray) -> Inverse:
        return Correlation.of(rows, visits, self.working, alpha, self.lags).inverse()

    @staticmethod
    def equations(rows: Panel, fitted: Fitted, inverse: Inverse) -> tuple[FloatArray, FloatArray]:
        """Each cluster's score and information, at a scale of one."""
        root = np.sqrt(rows.size)
        derivative = fitted.derivative * root[..., None]
        weighted = transposed(inverse.apply(derivative))
        return times(weighted, fitted.residuals.pearson * root), weighted @ derivative

    def residual_moments(self, rows: Panel, visits: int, fitted: Fitted, alpha: FloatArray) -> Moments:
        residuals = fitted.residuals
        if self.maee:  # (I - H)⁻¹r is the residual from a step that leaves the cluster out (Preisser et al. 2008)
            scores, information = self.equations(rows, fitted, self.inverse(rows, visits, alpha))
            others = np.linalg.pinv(information.sum(axis=1, keepdims=True) - information, 1e-10, hermitian=True)
            residuals = replace(residuals, left=residuals.pearson + times(fitted.derivative, times(others, scores)))
        return MOMENTS[self.moments](rows, residuals, self.lags, visits)

    def estimate(self, moments: Moments) -> tuple[FloatArray, FloatArray]:
        return moments.estimate(self.working, self.lags, self.rank, binomial=self.family.name == "binomial")

    def correlate(
        self, rows: Panel, visits: int, fitted: Fitted, alpha: FloatArray, wary: BoolArray
    ) -> tuple[FloatArray, FloatArray, BoolArray]:
        """The next correlation parameters, the scale, and whether they had to be bounded."""
        alpha, scale = self.estimate(self.residual_moments(rows, visits, fitted, alpha).total())
        alpha, outside = bounded(rows, visits, self.working, np.nan_to_num(alpha), self.lags, wary)
        return alpha, scale, outside

    def solve(self, units: Panel, index: IntArray, state: FloatArray) -> Roots:
        """The equations can have a second, spurious root, at a negative correlation that is nearly singular.

        So a fit that fails, or ends at a negative correlation, is tried again from positive ones, and a
        valid root found from there is preferred.
        """
        roots, rank = self._iterate(units, index, np.tile(state, (len(index), 1))), self.rank
        doubtful = np.flatnonzero(~self._is_valid(roots.fits))
        if not len(doubtful) or not self.working.names:
            return roots
        starts = np.tile(state, (len(doubtful), 1))
        starts[:, rank:-2] = self.working.safe(np.maximum(starts[:, rank:-2], 0.05))
        again = self._iterate(units, index[doubtful], starts, held=3).fits
        better = self._is_valid(again)
        which = doubtful[better]
        roots.rejected[which] = np.where(roots.fits.converged[which, None], roots.fits.states[which], np.nan)
        roots.bounded[which] = False
        for name in ("states", "covariances", "information", "converged"):
            getattr(roots.fits, name)[which] = getattr(again, name)[better]
        return roots

    def _is_valid(self, fits: Refits) -> BoolArray:
        alpha = fits.states[:, self.rank : -2]
        return fits.converged & (alpha > -1e-9).all(axis=1) & (alpha[:, :1] < 0.99).all(axis=1)

    def _iterate(self, units: Panel, index: IntArray, states: FloatArray, held: int = 0) -> Roots:
        """Fisher scoring. The correlations stay at their starting values for the first `held` steps."""
        count, rank, visits = len(index), self.rank, units.y.shape[2]
        active = np.arange(count)
        robust, total = np.full((2, count, rank, rank), np.nan)
        converged, outside, wary = np.zeros((3, count), bool)
        rows, steps = units.batch(index), 0
        with np.errstate(all="ignore"):
            while len(active) and steps < MOST_STEPS:
                rows = rows if len(rows) == len(active) else units.batch(index[active])
                coefficients, previous = states[active, :rank], states[active, rank:-2]
                fitted = self.fitted(rows, coefficients)
                alpha, scale, outside[active] = self.correlate(rows, visits, fitted, previous, wary[active])
                alpha = alpha if steps >= held else previous
                wary[active] |= (outside[active] & (steps > 10)) | (steps > 100)
                scores, information = self.equations(rows, fitted, self.inverse(rows, visits, alpha))
                score, information = scores.sum(axis=1), information.sum(axis=1)
                sound = np.isfinite(information).all(axis=(1, 2)) & np.isfinite(score).all(axis=1)
                bread = np.linalg.pinv(np.where(sound[:, None, None], information, 0.0), 1e-13, hermitian=True)
                step = times(bread, score)
                done = ((step * score).sum(axis=1) < 1e-14 * scale) & (np.abs(alpha - previous) < 1e-8).all(axis=1)
                done &= steps >= held
                step *= 1.0 if steps < 25 else 0.5  # damps the few fits that oscillate
                for _ in range(40):
                    valid = np.asarray(self.family.allows(self._mean(rows, coefficients + step)).all(axis=(1, 2)))
                    if valid[sound].all():
                        break
                    step[~valid] /= 2
                states[active] = np.column_stack([coefficients + step, alpha, scale, fitted.dispersion[:, 0, 0]])
                robust[active] = bread @ transposed(scores) @ scores @ bread
                total[active], converged[active] = information / scale[:, None, None], done & sound
                active, steps = active[~done & sound & valid], steps + 1
        return Roots(Refits(states, robust, total, converged), outside, np.full(states.shape, np.nan), steps)

    def refit(self, units: Panel, index: IntArray, start: Start) -> Refits:
        state = start.state.copy()
        state[self.rank : -2] = self.working.safe(state[self.rank : -2])
        return self.solve(units, index, state).fits

    def contributions(self, units: Panel, state: FloatArray) -> tuple[FloatArray, FloatArray]:
        rows, (scale, dispersion) = units.batch(None), state[-2:]
        with np.errstate(all="ignore"):
            fitted = self.fitted(rows, state[None, : self.rank], np.array(dispersion))
            scores, information = self.equations(
                rows, fitted, self.inverse(rows, units.y.shape[2], state[None, self.rank : -2])
            )
        return scores[0] / scale, information[0] / scale

    def effects(self, sample: Sample, units: Panel, state: FloatArray) -> tuple[FloatArray, FloatArray | None]:
        return np.zeros((len(units), 0)), None
