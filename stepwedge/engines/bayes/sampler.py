"""Adaptive importance sampling of the variances, as u on the whole line, and of β given them.

With m(u) and R(u)R(u)' the mode and the precision of β given u, a draw is β = m + R'⁻¹z. For a normal outcome with
normal priors z is then standard normal, and otherwise nearly so. The proposals for u and z are refitted to pilot draws,
whose weights are tempered so that enough of them count. The final draws are weighted by posterior over proposal.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy import special
from scipy.stats import qmc

from stepwedge._arrays import FloatArray, transposed
from stepwedge.engines.bayes import mixture
from stepwedge.engines.bayes.coefficient_priors import CoefficientPriors
from stepwedge.engines.bayes.conditional import Anchors, near_mode
from stepwedge.engines.bayes.likelihoods import Likelihood, Normal, Quadratic
from stepwedge.engines.bayes.mixture import Mixture, effective_number
from stepwedge.engines.bayes.pareto import UNRELIABLE, smoothed
from stepwedge.engines.bayes.variance_priors import VariancePriors
from stepwedge.engines.solution import BATCH, Parameters
from stepwedge.errors import StepwedgeError

_BLOCK, _DRAWS_PER_PARAMETER = 512, 16  # the fewest draws in a pilot, which is also the unit of the final ones
_MOST_PILOTS, _MOST_ATTEMPTS, _MOST_PER_EFFECTIVE = 20, 3, 8
_TEMPERED, _GOOD = 0.15, 0.5  # effective shares of a pilot: the least that is fitted to, and one that ends the pilots
_PILOT_ANCHORS, _FINAL_ANCHORS = 6, 32
_AT_MODE, _NEAR_MODE = 1e-3, 0.5  # gains in deviance
_SPARE = 1.1  # more draws than seem needed, as each parameter's effective number differs a little from the weights'
_EDGE = 1e-12  # from the ends of the unit interval, where a normal quantile is infinite


@dataclass(frozen=True)
class Sample:
    u: FloatArray  # (draws, d)
    z: FloatArray  # (draws, p)
    beta: FloatArray  # (draws, p)
    log_weights: FloatArray  # −∞ where the posterior is zero

    @classmethod
    def joined(cls, parts: list["Sample"]) -> "Sample":
        return cls(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(cls)))

    @property
    def effective(self) -> float:
        return effective_number(special.softmax(self.log_weights)) if np.isfinite(self.log_weights).any() else 0.0

    def tempered(self) -> FloatArray:
        """The weights to the highest power, up to 1, that leaves enough of the possible draws effective."""
        log_weights = self.log_weights - self.log_weights.max()
        enough, power = _TEMPERED * np.isfinite(log_weights).sum(), 1.0
        while effective_number(weights := np.exp(power * log_weights)) < enough:
            power *= 0.75
        return weights / weights.sum()


@dataclass(frozen=True)
class Proposal:
    of_u: Mixture
    of_z: Mixture
    mode: FloatArray  # of β, at the centre of u
    anchors: Anchors | None = None


@dataclass(frozen=True)
class Sampler:
    likelihood: Likelihood
    coefficients: CoefficientPriors
    variances: VariancePriors
    generator: np.random.Generator

    def sample(self, wanted: int) -> Sample:
        """With so many effective draws, if a bounded effort gives them."""
        centre, sd = self.variances.first_guess()
        p, d = len(self.likelihood.start), len(centre)
        size = max(_BLOCK, 2 ** int(np.ceil(np.log2(_DRAWS_PER_PARAMETER * (p + d)))))
        points = qmc.Sobol(p + d + 2, seed=self.generator)
        proposal = Proposal(Mixture.about(centre, np.diag(sd)), mixture.near_standard(p), self.likelihood.start)
        proposal = self._piloted(proposal, points, size)
        for attempt in range(1, _MOST_ATTEMPTS + 1):
            proposal = self._anchored(proposal, _FINAL_ANCHORS)
            found = self._final(proposal, points, size, wanted, is_last=attempt == _MOST_ATTEMPTS)
            if found.effective >= wanted and smoothed(found.log_weights)[1] <= UNRELIABLE:
                break
            proposal = self._refitted(proposal, found)
        return found

    def _final(self, proposal: Proposal, points: Any, size: int, wanted: int, *, is_last: bool) -> Sample:
        """Drawn until enough are effective. A proposal that would need too many is given up, unless it is the last."""

        def drawn(count: float) -> Sample:
            return self._drawn(proposal, np.vstack([points.random(size) for _ in range(int(np.ceil(count / size)))]))

        found, most = drawn(wanted), _MOST_PER_EFFECTIVE * max(wanted, size)
        while (count := len(found.u)) < most and found.effective < _SPARE * wanted:
            needed = count * _SPARE * wanted / max(found.effective, 1)
            if needed > most and not is_last:
                break
            found = Sample.joined([found, drawn(min(needed, most) - count)])
        return found

    def _piloted(self, proposal: Proposal, points: Any, size: int) -> Proposal:
        """Refitted until a pilot is good, or three have needed no tempering."""
        untempered = 0
        for _ in range(_MOST_PILOTS):
            proposal = self._anchored(proposal, _PILOT_ANCHORS)
            pilot = self._drawn(proposal, points.random(size))
            proposal, untempered = self._refitted(proposal, pilot), untempered + (pilot.effective >= _TEMPERED * size)
            if pilot.effective >= _GOOD * size or untempered == 3:
                break
        return proposal

    def _refitted(self, proposal: Proposal, sample: Sample) -> Proposal:
        if (is_possible := np.isfinite(sample.log_weights)).sum() < 2 * (sample.u.shape[1] + 2):
            raise StepwedgeError(
                "Hardly any values are possible under both the priors and the data. Check that each prior is on the "
                "scale of the link and of the outcome's units, or use the family's usual link and simpler random terms."
            )
        u, z, weights = sample.u[is_possible], sample.z[is_possible], sample.tempered()[is_possible]
        of_z = mixture.near_standard(z.shape[1], z, weights)
        return replace(proposal, of_u=mixture.fitted(u, weights, self.generator), of_z=of_z)

    def _anchored(self, proposal: Proposal, count: int) -> Proposal:
        """At the centre of u, and at some draws."""
        if isinstance(self.likelihood, Normal):
            return proposal
        of_u = proposal.of_u
        drawn = of_u.draw(self.generator.uniform(_EDGE, 1, (count if of_u.size else 0, 1 + of_u.size)), self.generator)
        places, mode, found = np.vstack([of_u.means[-1], drawn]), proposal.mode, dict[int, Quadratic]()
        given = self.variances.parameters(self.variances.from_line(places)[0])
        for at in np.flatnonzero(~np.isnan(given.theta).any(axis=1)).tolist():
            start, gain = replace(given[at], beta=mode), _NEAR_MODE if found else _AT_MODE
            if quadratic := near_mode(self.likelihood, self.coefficients, start, gain):
                mode, found[at] = mode if found else quadratic.at[0], quadratic
        if not found:
            raise StepwedgeError("The posterior's mode could not be found. Use the usual link, or simpler terms.")
        sd = np.linalg.norm(of_u.roots[-1], axis=1)
        return replace(proposal, mode=mode, anchors=Anchors(places[list(found)], sd, Quadratic.joined(found.values())))

    def _drawn(self, proposal: Proposal, uniforms: FloatArray) -> Sample:
        for_u, for_z = np.hsplit(np.clip(uniforms, _EDGE, 1 - _EDGE), [1 + proposal.of_u.size])
        u, z = proposal.of_u.draw(for_u, self.generator), proposal.of_z.draw(for_z, self.generator)
        values, log_weights = self.variances.from_line(u)
        log_weights -= proposal.of_u.log_density(u) + proposal.of_z.log_density(z)
        given = self.variances.parameters(values)
        possible = np.flatnonzero(np.isfinite(log_weights) & ~np.isnan(given.theta).any(axis=1))
        beta, rest = np.zeros(z.shape), np.full(len(u), -np.inf)
        for which in np.array_split(possible, len(possible) * z.shape[1] ** 2 // BATCH + 1) if len(possible) else []:
            beta[which], rest[which] = self._given(proposal, given[which], u[which], z[which])
        log_weights += rest
        return Sample(u, z, beta, np.where(np.isfinite(log_weights), log_weights, -np.inf))

    def _given(self, proposal: Proposal, given: Parameters, u: FloatArray, z: FloatArray) -> tuple[FloatArray, ...]:
        """Each draw's β, and its log of likelihood × prior of β × |dβ/dz|."""
        likelihood, priors, anchors = self.likelihood, self.coefficients, proposal.anchors
        quadratic = anchors.nearest(u) if anchors else likelihood.quadratic(given)  # type: ignore[attr-defined]
        root = _roots(quadratic.information + priors.precision)
        towards_mode = _solve_lower(root, quadratic.score + priors.score(quadratic.at))
        beta = quadratic.at + _solve_lower(transposed(root)[:, ::-1, ::-1], (towards_mode + z)[:, ::-1])[:, ::-1]
        log_lik = likelihood.log_lik(replace(given, beta=beta)) if anchors else quadratic(beta)
        return beta, log_lik + priors.log_density(beta) - np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)


def _roots(matrices: FloatArray) -> FloatArray:
    """Cholesky factors; NaN for a matrix that rounding has left with none, at variances far out in the tails."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return (
            np.concatenate(list(map(_roots, np.array_split(matrices, 2)))) if len(matrices) > 1 else np.nan * matrices
        )


def _solve_lower(roots: FloatArray, values: FloatArray) -> FloatArray:
    """Forward substitution for a batch, which numpy lacks."""
    found = np.zeros(values.shape)
    for at in range(values.shape[1]):
        found[:, at] = (values[:, at] - np.einsum("ij,ij->i", roots[:, at, :at], found[:, :at])) / roots[:, at, at]
    return found
