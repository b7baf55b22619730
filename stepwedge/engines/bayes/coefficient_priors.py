"""Independent priors on the coefficients, or on the time effects in place of the periods' coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special, stats

from stepwedge._arrays import FloatArray
from stepwedge.engines.bayes.likelihoods import Likelihood
from stepwedge.engines.bayes.prior import Prior, two_figures
from stepwedge.engines.model import Model
from stepwedge.errors import StepwedgeError, listing
from stepwedge.formula.effects import Trend

TIME = "time"
_WEAK = 2.5  # a default's SD, over the standard error that a single observation would give
_DEPENDENT = 1e-9  # what is left of a unit row that others imply
_TAIL = 0.001  # of a prior that is not normal, beyond each end of what a first proposal must reach


@dataclass(frozen=True)
class CoefficientPriors:
    """A prior for each of p contrasts, which together determine β."""

    names: list[str]
    contrasts: FloatArray  # (p, p)
    priors: list[Prior]

    @classmethod
    def of(cls, likelihood: Likelihood, given: Mapping[str, Prior]) -> "CoefficientPriors":
        model, p = likelihood.model, len(likelihood.start)
        rows = dict(zip(model.coefficients.shown.names, model.shown_rows[:, :p]))
        found = {name: (rows[name], given[name]) for name in rows if name in given}
        if TIME in given and TIME not in rows:
            found |= _time_effects(model, rows, given, p)
        for name, row in rows.items():
            if name not in found and _adds([each for each, _ in found.values()], row):
                found[name] = row, _default(name, row, likelihood)
        names = sorted(found, key=lambda name: list(rows).index(name) if name in rows else len(rows))
        return cls(names, np.array([found[name][0] for name in names]), [found[name][1] for name in names])

    def values(self, beta: FloatArray) -> FloatArray:
        return beta @ self.contrasts.T

    def log_density(self, beta: FloatArray) -> FloatArray:
        """Of a batch, (draws, p), less a constant."""
        values, (mean, sd, is_normal) = self.values(beta), self._as_normal
        others = (self.priors[at].log_density(values[:, at]) for at in np.flatnonzero(~is_normal))
        return sum(others, -(((values - mean) / sd)[:, is_normal] ** 2).sum(axis=1) / 2)

    @cached_property
    def _as_normal(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Means, SDs, and which are exact. The others are made wide, so that a proposal is not held from the data."""

        def moments(prior: Prior) -> tuple[float, float, bool]:
            if prior.is_a(stats.norm):
                return prior.loc, prior.scale, True
            low, median, high = prior.quantiles(_TAIL, 0.5, 1 - _TAIL)
            return median, (high - low) / special.ndtri(1 - _TAIL), False

        mean, sd, is_normal = map(np.array, zip(*map(moments, self.priors)))
        return mean, sd, is_normal

    @cached_property
    def precision(self) -> FloatArray:
        """Of β, with every prior taken as normal."""
        scaled = self.contrasts / self._as_normal[1][:, None]
        return scaled.T @ scaled

    def score(self, beta: FloatArray) -> FloatArray:
        """The gradient of that normal's log density."""
        mean, sd, _ = self._as_normal
        return (mean - self.values(beta)) / sd**2 @ self.contrasts

    def log_normal(self, beta: FloatArray) -> FloatArray:
        mean, sd, _ = self._as_normal
        return -(((self.values(beta) - mean) / sd) ** 2).sum(axis=-1) / 2


def _adds(rows: list[FloatArray], row: FloatArray) -> bool:
    """Whether a contrast is more than a combination of these others."""
    stacked = np.array([*rows, row])
    stacked = stacked / np.maximum(np.linalg.norm(stacked, axis=1, keepdims=True), np.finfo(float).tiny)
    return len(stacked) <= len(row) and bool(abs(np.diag(np.linalg.qr(stacked.T, mode="r"))[-1]) > _DEPENDENT)


def _default(name: str, row: FloatArray, likelihood: Likelihood) -> Prior:
    """About no effect, with less information than one observation has (Kass and Wasserman 1995).

    The columns of X are orthonormal in β's basis, so that observation's standard error is the row's length in units.
    """
    sd = two_figures(_WEAK * likelihood.unit * float(np.linalg.norm(row)))
    return Prior(name, stats.norm, (), two_figures(float(row @ likelihood.start), like=sd), sd)


def _time_effects(
    model: Model, rows: Mapping[str, FloatArray], given: Mapping[str, Prior], p: int
) -> dict[str, tuple[FloatArray, Prior]]:
    """Each period against the first. One that is a coefficient with a prior of its own keeps that."""
    trial, timed = model.trial, model.fixed.where(model.fixed.is_time)
    if not timed.any():
        raise StepwedgeError(
            f"priors= has {TIME!r}, and this model has no time effects among its coefficients. Leave it out, or add "
            f"C({trial.roles.period}) to the formula, in place of any strata({trial.roles.period})."
        )
    trend = Trend(model.fixed, model.response.people, trial.roles.period)
    contrasts = model.on_beta(trend.for_a_prior())[:, :p]
    if not all(_adds(list(contrasts[:at]), row) for at, row in enumerate(contrasts)):
        raise StepwedgeError(
            f"The prior {TIME!r} is for an effect in each period, and this formula has fewer. Give priors to its own "
            f"coefficients instead: {listing(map(repr, np.array(model.fixed.names)[timed].tolist()))}."
        )
    own, found = [row for name, row in rows.items() if name in given], {}
    for period, contrast in zip(trend.unmixed[1:], contrasts):
        same = (name for name, row in rows.items() if np.allclose(row, contrast, 0, _DEPENDENT * np.abs(row).max()))
        if (name := next(same, f"{TIME}[{trial.calendar.texts[period]}]")) in given:
            continue
        if not _adds(own, contrast):
            raise StepwedgeError(
                f"The prior {TIME!r} and those on the periods' own coefficients are on the same thing. Give one kind."
            )
        own.append(contrast)
        found[name] = contrast, given[TIME]
    return found
