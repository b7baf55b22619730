"""The Laplace approximation of the integrated partial likelihood (Ripatti and Palmgren 2000), as in coxme.

With η = Xβ + Au + offset, β and u maximise ℓ(η) − u'u/2. With H the full information on the cells' frailties there,

    deviance(θ) = −2ℓ + u'u + log|M|,    M = I + A'HA.
"""

from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.engines.cox.cells import Cells
from stepwedge.engines.cox.overlap import Overlap
from stepwedge.engines.cox.partial import MOST_HALVINGS, MOST_STEPS, ROUNDING, Partial, inverse
from stepwedge.engines.cox.risk_sets import RiskSets, totals

_LAST_GAIN = 1e-15  # in deviance. The log-determinant's error is about its square root
_SLOW = 0.02  # a gain's share of the one before, above which the information is worth finding again
_NUDGE = 1e-6  # the most that any η moves, for the derivative of H by a forward difference


@dataclass(frozen=True)
class Information:
    """Of ℓ, in β and the cells' frailties."""

    fixed: FloatArray  # (p, p)
    cross: FloatArray  # (cells, p)
    cells: FloatArray  # (cells, cells) H
    n_rows: int


class System:
    """Newton's equations for β and u, with u eliminated."""

    def __init__(self, information: Information, loadings: Any) -> None:
        self.information, self.loadings, self.transposed = information, loadings, loadings.T
        self.weighted = np.ascontiguousarray((self.transposed @ information.cells).T)  # HA
        matrix = self.transposed @ self.weighted
        matrix[np.diag_indices_from(matrix)] += 1
        self.root = linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        cross = self.transposed @ information.cross
        self.slopes = self.solve(cross)
        self.profiled = information.fixed - cross.T @ self.slopes  # the information on β
        self.covariance = inverse(self.profiled, information.n_rows)

    def solve(self, values: FloatArray) -> FloatArray:
        """M⁻¹ times them."""
        return linalg.cho_solve((self.root, True), values, check_finite=False) if values.size else values

    def step(self, in_beta: FloatArray, in_u: FloatArray) -> tuple[FloatArray, FloatArray]:
        beta = self.covariance @ (in_beta - self.slopes.T @ in_u)
        return beta, self.solve(in_u) - self.slopes @ beta

    @cached_property
    def posterior(self) -> FloatArray:
        """M⁻¹."""
        lower = linalg.lapack.dpotri(self.root, lower=True)[0]
        return lower.T + lower - np.diag(np.diag(lower))


@dataclass(frozen=True)
class Mode:
    beta: FloatArray
    u: FloatArray
    fitted: Partial
    system: System
    converged: bool

    @property
    def frailties(self) -> FloatArray:
        """Each cell's, on the log scale."""
        return self.system.loadings @ self.u

    @property
    def deviance(self) -> float:
        return float(self.u @ self.u + 2 * (np.log(np.diag(self.system.root)).sum() - self.fitted.log_lik))


class Laplace:
    """On one set of rows. Each mode is sought from the last, and with its information for as long as that serves."""

    def __init__(self, risk: RiskSets, cells: Cells, x: FloatArray, offset: FloatArray, beta: FloatArray) -> None:
        self.risk, self.cells, self.x, self.offset = risk, cells, x, offset
        self.overlap, self.by_cell = Overlap.of(risk, cells), totals(cells.of_row, len(cells))
        fitted = self._fitted(beta, np.zeros(len(cells)))
        self._last = beta, self.cells.total(fitted.residuals), self._information(fitted)
        self._known: tuple[bytes, Mode] | None = None

    def with_offset(self, offset: FloatArray) -> "Laplace":
        other = copy(self)
        other.offset, other._known = offset, None
        return other

    def _fitted(self, beta: FloatArray, frailties: FloatArray) -> Partial:
        return Partial(self.risk, self.x @ beta + frailties[self.cells.of_row] + self.offset)

    def _information(self, fitted: Partial) -> Information:
        centred = fitted.centred(self.x)
        return Information(self.x.T @ centred, self.by_cell @ centred, self.overlap.information(fitted), len(self.x))

    @np.errstate(all="ignore")
    def mode(self, theta: FloatArray, last_gain: float = _LAST_GAIN, slow: float = _SLOW) -> Mode:
        """It raises LinAlgError where the hazards have overflowed."""
        if self._known and self._known[0] == theta.tobytes():
            return self._known[1]
        (beta, working, information), a = self._last, self.cells.loadings(theta, slopes=False)[0]
        system, gain = System(information, a), np.inf
        u = system.solve(system.transposed @ working)
        here = self._fitted(beta, a @ u)
        if not np.isfinite(here.log_lik):
            u, here = 0 * u, self._fitted(beta, np.zeros(len(self.cells)))
        for _ in range(MOST_STEPS):
            score = here.residuals @ self.x, system.transposed @ self.cells.total(here.residuals) - u
            step, before = system.step(*score), gain
            if (gain := step[0] @ score[0] + step[1] @ score[1]) < last_gain:
                break
            if gain > slow * before:
                system = System(self._information(here), a)
                step = system.step(*score)
            least = here.log_lik - u @ u / 2 - ROUNDING * abs(here.log_lik)
            for share in 0.5 ** np.arange(MOST_HALVINGS):
                new_beta, new_u = beta + share * step[0], u + share * step[1]
                if (there := self._fitted(new_beta, a @ new_u)).log_lik - new_u @ new_u / 2 >= least:
                    beta, u, here = new_beta, new_u, there
                    break
        information = self._information(here)
        mode = Mode(beta, u, here, System(information, a), bool(gain < last_gain))
        if mode.converged:
            self._last = beta, self.cells.total(here.residuals) + information.cells @ mode.frailties, information
            self._known = theta.tobytes(), mode
        return mode

    def _direct(self, slope: Any, mode: Mode) -> tuple[float, float]:
        """s'Ȧu and tr(M⁻¹A'HȦ) for one Ȧ, with s the score in the frailties."""
        shown = self.cells.total(mode.fitted.residuals) @ (slope @ mode.u)
        return shown, np.vdot(mode.system.weighted, slope @ mode.system.posterior)

    def rescaling(self, theta: FloatArray) -> FloatArray:
        """The factor by which Fellner and Schall's update moves each standard deviation towards its estimate."""
        mode = self.mode(theta)
        shown, expected = np.transpose([self._direct(slope, mode) for slope in self.cells.loadings(theta)[1:]])
        with np.errstate(all="ignore"):
            return np.sqrt(shown / expected)

    def _gradient(self, theta: FloatArray, mode: Mode) -> FloatArray:
        """−2s'Ȧu + 2tr(M⁻¹A'HȦ) + tr(AM⁻¹A'Ḣ). H changes as the mode moves."""
        system, score, gradient = mode.system, self.cells.total(mode.fitted.residuals), []
        a, information = system.loadings, system.information
        variance = a @ (a @ system.posterior).T
        for slope in self.cells.loadings(theta)[1:]:
            direct = slope @ mode.u
            beta, u = system.step(
                -information.cross.T @ direct, slope.T @ score - system.transposed @ (information.cells @ direct)
            )
            moving = self.x @ beta + (a @ u + direct)[self.cells.of_row]
            shown, expected = self._direct(slope, mode)
            gradient.append(2 * (expected - shown))
            if speed := np.abs(moving).max() / _NUDGE:
                moved = self.overlap.information(Partial(self.risk, mode.fitted.linear + moving / speed))
                gradient[-1] += speed * np.vdot(variance, moved - information.cells)
        return np.array(gradient)

    @np.errstate(all="ignore")
    def objective(self, points: FloatArray, which: IntArray) -> tuple[FloatArray, FloatArray]:
        """The deviance and its gradient at each θ."""
        values, gradients = np.full(len(points), np.inf), np.zeros(points.shape)
        for at, theta in enumerate(points):
            with suppress(np.linalg.LinAlgError):
                if (mode := self.mode(theta)).converged:
                    values[at], gradients[at] = mode.deviance, self._gradient(theta, mode)
        return values, gradients
