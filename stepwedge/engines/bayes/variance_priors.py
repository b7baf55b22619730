"""Independent priors on standard deviations and correlations, or on the ICCs that fix them.

With σ² the residual plus the individual variance, ρ the within-period ICC and v = σ²ρ/(1 − ρ),

    cluster = cac × v        cluster_period = (1 − cac) × v        individual = iac × σ²
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import stats

from stepwedge._arrays import FloatArray
from stepwedge.covariance.drift import Drift
from stepwedge.covariance.models import Effects
from stepwedge.covariance.structures import Kind
from stepwedge.engines.bayes.likelihoods import Likelihood
from stepwedge.engines.bayes.prior import Prior, two_figures
from stepwedge.engines.model import Model
from stepwedge.engines.solution import Parameters
from stepwedge.errors import StepwedgeError, joined, listing

WITHIN, CAC, IAC, RESIDUAL, DISPERSION = "within_period", "cac", "iac", "sd(residual)", "dispersion"
_CLUSTER, _CELL, _PERSON = "sd(cluster)", "sd(cluster_period)", "sd(individual)"
_POSITIVE, _SHARE, _SIGNED = (0.0, np.inf, "halfnorm(scale=1)"), (0.0, 1.0, "beta(2, 2)"), (-1.0, 1.0, "uniform(-1, 2)")
_FIRST_SHARE = 0.25  # of its default prior's scale, where the search for a standard deviation starts
_ABSURD = 1e4  # a standard deviation so many times the residual's is beyond the likelihood's digits
_SHORTEST_SPAN = 0.05  # of a drift, in its own unit of time; below it the share kept per unit underflows


@dataclass(frozen=True)
class Slot:
    """A parameter that takes a prior."""

    default: Prior
    allowed: tuple[float, float, str]  # its range, and a prior that stays within it
    guess: float  # where the search starts


@dataclass(frozen=True)
class VariancePriors:
    """The sampler sees each parameter through its prior's map to the whole line, as u."""

    likelihood: Likelihood
    priors: list[Prior]
    guesses: list[float]

    @classmethod
    def of(cls, likelihood: Likelihood, given: Mapping[str, Prior]) -> "VariancePriors":
        slots = {slot.default.key: slot for slot in _slots(likelihood)}
        for iccs, fixed in _in_place_of(likelihood.model, given).items():
            if both := [key for key in fixed if key in given]:
                raise StepwedgeError(
                    f"priors= has both {joined(repr(key) for key in iccs if key in given)} and {both[0]!r}, but an "
                    "ICC's prior fixes that standard deviation's. Give one or the other."
                )
            slots = {key: slot for key, slot in slots.items() if key not in fixed} | {key: _ICCS[key] for key in iccs}
        priors = [given[key].within(*slot.allowed) if key in given else slot.default for key, slot in slots.items()]
        return cls(likelihood, priors, [slot.guess for slot in slots.values()])

    @property
    def names(self) -> list[str]:
        return [prior.key for prior in self.priors]

    def first_guess(self) -> tuple[FloatArray, FloatArray]:
        """A centre and a standard deviation for each u."""
        found = []
        for prior, guess in zip(self.priors, self.guesses):
            low, median, high = prior.to_line(prior.quantiles(0.16, 0.5, 0.84))
            is_allowed = prior.support[0] < guess < prior.support[1]
            found.append((prior.to_line(np.array(guess)) if is_allowed else median, np.clip((high - low) / 2, 1, 20)))
        centre, sd = np.nan_to_num(np.array(found, float).reshape(-1, 2), nan=1.0).T
        return centre, sd

    def from_line(self, u: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The parameters' values, (draws, d), and the log of the prior density of u."""
        values, log_density = np.empty(u.shape), np.zeros(len(u))
        for at, prior in enumerate(self.priors):
            values[:, at], log_slope = prior.from_line(u[:, at])
            log_density += prior.log_density(values[:, at]) + log_slope
        return values, log_density

    def parameters(self, values: FloatArray) -> Parameters:
        """With β at its start. θ is NaN where the values make no covariance matrix, or an absurd one."""
        likelihood, named = self.likelihood, dict(zip(self.names, values.T))
        covariance, count = likelihood.model.random.covariance, len(values)
        residual = named.get(RESIDUAL, np.ones(count))
        named |= _from_iccs(named, residual**2 * (likelihood.model.family.link.latent_variance or 1.0), likelihood)
        natural = np.array([named[key] for key in _keys(likelihood.model)]).reshape(-1, count).T
        theta = covariance.theta_of_sds(natural) / np.where(covariance.is_autocorrelation, 1.0, residual[:, None])
        theta[~(np.abs(theta) < _ABSURD * (1.0 if RESIDUAL in named else likelihood.unit)).all(axis=1)] = np.nan
        return Parameters.of(np.tile(likelihood.start, (count, 1)), theta, residual**2, named.get(DISPERSION, 0.0))


def _keys(model: Model) -> list[str]:
    """For each of the random terms' parameters."""
    covariance = model.random.covariance
    return [
        {Kind.VARIANCE: f"sd({name})", Kind.COVARIANCE: "cor" + name.removeprefix("cov")}.get(kind, name)
        for name, kind in zip(covariance.names, covariance.kinds)
    ]


def _half_normal(key: str, scale: float, guess: float) -> Slot:
    return Slot(Prior(key, stats.halfnorm, scale=two_figures(scale)), _POSITIVE, guess)


def _slots(likelihood: Likelihood) -> Iterator[Slot]:
    """A slope's default is scaled to its column."""
    model, unit, keys = likelihood.model, likelihood.unit, _keys(likelihood.model)
    for part in model.random.covariance.parts:
        structure = part.structure
        for at, (key, kind) in enumerate(zip(keys[part.theta], structure.kinds)):
            if kind is Kind.VARIANCE:
                scale = unit * float(np.linalg.norm(structure.basis[at]))
                yield _half_normal(key, scale, _FIRST_SHARE * scale)
            elif kind is Kind.COVARIANCE:
                yield Slot(Prior(key, stats.uniform, loc=-1.0, scale=2.0), _SIGNED, 0.0)
            elif isinstance(structure, Drift):
                yield _drift(key, structure)
            else:
                yield Slot(Prior(key, stats.uniform), _SHARE, 0.5)
    if model.family.is_normal:
        yield _half_normal(
            RESIDUAL, 2.5 * unit, min(unit, model.least_squares[1] * model.response.people.mean() ** 0.5)
        )
    if model.family.has_dispersion:
        yield Slot(Prior(DISPERSION, stats.expon), _POSITIVE, 0.5)


def _drift(key: str, drift: Drift) -> Slot:
    """If the share that is kept over g units is uniform, that over one is beta(g, 1)."""
    if (span := two_figures(drift.span / drift.unit)) < _SHORTEST_SPAN:
        raise StepwedgeError(
            "The whole trial is a small part of one unit of ou()'s time. Use a shorter unit, or dates."
        )
    return Slot(Prior(key, stats.beta, (span, 1.0)), _SHARE, 0.5 ** (1 / span))


_ICCS = {
    WITHIN: Slot(Prior(WITHIN, stats.beta, (1.0, 4.0)), _SHARE, 0.05),
    CAC: Slot(Prior(CAC, stats.uniform), _SHARE, 0.5),
    IAC: Slot(Prior(IAC, stats.uniform), _SHARE, 0.5),
}
ICC_KEYS = tuple(_ICCS)


def _in_place_of(model: Model, given: Mapping[str, Prior]) -> dict[tuple[str, ...], list[str]]:
    """The ICCs that are to be parameters, and the standard deviations that they fix."""
    if not (asked := [key for key in _ICCS if key in given]):
        return {}
    keys, family, effects = _keys(model), model.family, model.random.effects
    way_out = f"Give priors to {listing(map(repr, keys))} instead." if keys else "Leave it out."
    has_latent = family.link.latent_variance is not None and (family.is_binary or family.is_ordinal)
    if not family.is_normal and not has_latent:
        raise StepwedgeError(
            f"A prior on {asked[0]!r} needs a residual variance, which {family.outcome} outcome with the "
            f"{family.link.name} link has not. {way_out}"
        )
    found: dict[tuple[str, ...], list[str]] = {}
    if WITHIN in asked or CAC in asked:
        fixed = [key for key in (_CLUSTER, _CELL) if key in keys]
        if not fixed or effects & {None, Effects.SLOPE}:
            raise StepwedgeError(f"A prior on {asked[0]!r} cannot fix the variances of {model.random.title}. {way_out}")
        if CAC in asked and (len(fixed) < 2 or Effects.DECAY in effects):
            other = "block_exchangeable" if model.cohort else "nested_exchangeable"
            raise StepwedgeError(
                f"In {model.random.title}, {CAC!r} is no parameter. Leave it out, or use model={other!r}."
            )
        if len(fixed) == 2 and Effects.DECAY in effects:
            raise StepwedgeError(f"A prior on {WITHIN!r} cannot fix the variances of {model.random.title}. {way_out}")
        found[(WITHIN, CAC)[: len(fixed)]] = fixed
    if IAC in asked:
        if _PERSON not in keys:
            raise StepwedgeError(
                f"{IAC!r} is the share of a person's own effect, which {model.random.title} has not. Leave it out, or "
                "use model='block_exchangeable' with individual=."
            )
        found[(IAC,)] = [_PERSON]
    return found


def _from_iccs(named: Mapping[str, FloatArray], residual: FloatArray, likelihood: Likelihood) -> dict[str, FloatArray]:
    """The standard deviations that any ICCs fix. `residual` is a variance."""
    person = residual * named[IAC] / (1 - named[IAC]) if IAC in named else named.get(_PERSON, 0 * residual) ** 2
    found = {_PERSON: np.sqrt(person)}
    if WITHIN in named:
        shared = (residual + person) * named[WITHIN] / (1 - named[WITHIN])
        shares = (named[CAC], 1 - named[CAC]) if CAC in named else (1.0, 1.0)  # the model then has just one of the two
        found |= {key: np.sqrt(share * shared) for key, share in zip((_CLUSTER, _CELL), shares)}
    return found
