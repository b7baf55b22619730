"""The Cox model with log-normal frailties."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.covariance.covariance import Covariance
from stepwedge.engines.cox.cells import Cells
from stepwedge.engines.cox.episodes import Episodes
from stepwedge.engines.cox.laplace import Laplace, Mode
from stepwedge.engines.cox.marginal import Marginal, OnColumns, products, score_and_information
from stepwedge.engines.cox.partial import Partial
from stepwedge.engines.cox.posterior import Posterior
from stepwedge.engines.linked.layout import as_copies
from stepwedge.engines.model import Sample
from stepwedge.engines.optimiser import minimise
from stepwedge.engines.solution import Parameters, Refits, Start

_REFIT_TOLERANCE = 1e-6  # in deviance: θ is then within a thousandth of its standard error, and β far nearer
# To weight a draw, a likelihood need only be right to about 1e-4, and a few more steps cost less than new information.
_ROUGH_GAIN, _ROUGH_SLOW = 1e-7, 0.2


@dataclass(frozen=True)
class Frailty(Marginal):
    covariance: Covariance

    def laplace(self, units: Episodes, beta: FloatArray) -> Laplace:
        """With β free, and starting from this."""
        cells, x = Cells.of(self.covariance, units), units.centred(units.x)
        return Laplace(units.risk_sets(self.ties), cells, x, units.centred(units.offset), beta[: x.shape[1]])

    def _given(self, units: Episodes, parameters: Parameters) -> tuple[Laplace, Mode]:
        """The frailties' mode, with β held."""
        laplace = self.laplace(replace(units, x=units.x[:, :0], offset=self.linear(units, parameters)), parameters.beta)
        return laplace, laplace.mode(parameters.theta)

    def fitted(self, units: Episodes, parameters: Parameters) -> Partial:
        return self._given(units, parameters)[1].fitted

    def log_lik(self, units: Episodes, parameters: Parameters) -> FloatArray:
        """At each of a batch of parameters, with the frailties integrated out. Searches start from its centre."""
        laplace, x = self._given(units, parameters.median())[0], units.centred(units.x)
        found, offset = np.full(len(parameters.beta), -np.inf), units.centred(units.offset)
        for at, (beta, theta) in enumerate(zip(parameters.beta, parameters.theta)):
            with suppress(np.linalg.LinAlgError):
                own = laplace.with_offset(x @ beta[: x.shape[1]] + offset)
                if (mode := own.mode(theta, _ROUGH_GAIN, _ROUGH_SLOW)).converged:
                    found[at] = -mode.deviance / 2
        return found

    def resampled(self, units: Episodes, index: IntArray) -> Episodes:
        own = units.take(index)
        return replace(own, z=as_copies(self.covariance, own.z, index, own.unit))

    def refit_one(self, units: Episodes, index: IntArray, start: Start) -> Refits:
        own, (beta, theta) = self.resampled(units, index), (start.parameters.beta, start.parameters.theta)
        laplace = self.laplace(own, beta)
        inside = self.covariance.off_boundary(theta)
        curvature = start.curvature if (inside == theta).all() else None
        found = minimise(laplace.objective, inside[None], curvature, tolerance=_REFIT_TOLERANCE)
        if not found.converged[0]:
            nothing = np.zeros((own.x.shape[1],) * 2)
            return self.as_refit(beta[: len(nothing)], theta, nothing, nothing, False)
        mode = laplace.mode(found.points[0])
        return self.as_refit(mode.beta, found.points[0], mode.system.covariance, mode.system.profiled, True)

    def contributions(self, units: Episodes, parameters: Parameters) -> tuple[FloatArray, FloatArray]:
        laplace, mode = self._given(units, parameters)
        return self.by_unit(units, laplace.cells, mode, units.centred(units.x))

    def by_unit(self, units: Episodes, cells: Cells, mode: Mode, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        """`Partial.by_block`, less the information that the frailties take.

        Where effects link units, only the sums over a block are a score and an information.
        """
        posterior, strata = Posterior(units, cells, mode), len(self.strata)
        scores, information = mode.fitted.by_block(x, units.unit, (len(units), strata))
        return scores, information - posterior.taken(posterior.by_cell(x, strata))

    def posterior(self, units: Episodes, parameters: Parameters) -> Posterior:
        laplace, mode = self._given(units, parameters)
        return Posterior(units, laplace.cells, mode)

    def on_columns(self, units: Episodes, parameters: Parameters) -> OnColumns:
        laplace, mode = self._given(units, parameters)

        def with_frailties(x: FloatArray, shape: tuple[int, int]) -> tuple[FloatArray, FloatArray]:
            scores, information = score_and_information(mode.fitted, x, shape)
            cross = mode.system.transposed @ (laplace.by_cell @ mode.fitted.centred(x))
            return scores, information - products(cross, mode.system.solve(cross), shape)

        return with_frailties

    def effects(self, sample: Sample, units: Episodes, parameters: Parameters) -> tuple[FloatArray, None]:
        laplace, mode = self._given(units, parameters)
        return laplace.cells.by_cluster(parameters.theta, mode.u, len(units)), None

    def table(self, units: Episodes) -> FloatArray:
        """Each row of Z."""
        return units.z

    def working(self, units: Episodes, parameters: Parameters) -> tuple[FloatArray, FloatArray]:
        """Each row's weight and weighted working residual, in a linear model whose effects have the same mode."""
        laplace, mode = self._given(units, parameters)
        weights = mode.fitted.expected
        return weights, mode.fitted.residuals + weights * mode.frailties[laplace.cells.of_row]
