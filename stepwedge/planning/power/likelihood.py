"""The information in the exact likelihood of a binary Hussey-Hughes model (Zhou et al.).

A cell's risk is p + b. The cluster's b is normal with variance τ² = icc × μ(1 − μ), where μ is the first period's risk
under control, and is cut off where any cell's risk would leave 0 to 1. The information is E[ss'] for the score s, over
all (n + 1)^T vectors of counts.

With r the cells' proportions less their means, V = E[rr'] and D = E[rs'] are known exactly. So
E[ss'] = D'V⁻¹D + E[ee'], with e = s − D'V⁻¹r, and only that small remainder is averaged over a sample of the vectors.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.errors import StepwedgeError
from stepwedge.families.links import IDENTITY
from stepwedge.formula.effects import effect_contrasts
from stepwedge.planning.power.precision import Estimator, Precision
from stepwedge.planning.scenario.scenario import Scenario
from stepwedge.trial.schedule import kinds

MAX_PEOPLE, MAX_PERIODS, MAX_KINDS = 2000, 30, 60
LOG2_VECTORS = 14
_ROUGHNESS = 5e-5  # relative: how far a standard error can jump as the sample of vectors changes with the effect
_REACH = 7.0  # standard deviations of b
_LEAST_SD = 1e-5  # of b: icc=0 is taken as its limit
_ROUNDING = 1e-9  # in a risk
_NAME = "estimator='maximum_likelihood'"


def maximum_likelihood(first: Scenario) -> Estimator:
    """For scenarios with this one's layout."""
    _check_model(first)
    layout, basis, observed = first.layout, first.layout.basis(), first.layout.pattern.observed
    rows, contrasts = layout.columns @ basis, effect_contrasts(layout.effects, first.given.exposure) @ basis
    x, count = layout.grid(rows), rows.shape[1]

    def precision(scenario: Scenario) -> Precision:
        sizes, risks = scenario.sizes, scenario.mean[observed]
        kind = kinds(np.column_stack([sizes, x.reshape(len(x), -1)]))
        _, clusters, repeats = np.unique(kind, return_index=True, return_counts=True)
        _check_size(sizes, len(clusters))
        fitted = np.linalg.lstsq(rows, risks, rcond=None)[0]
        if np.abs(rows @ fitted - risks).max() > _ROUNDING:
            raise StepwedgeError(
                f"{_NAME} needs a formula that can follow baseline= and effect=, and {layout.text} cannot. Add the "
                "terms that it lacks, or leave estimator= out to see its bias."
            )
        effects = _Effects.of(_tau(scenario), risks, sizes)
        # The cut-offs move with the lowest and highest risks; where several cells tie, with their mean.
        ends = [-rows[np.abs(risks - end) < _ROUNDING].mean(axis=0) for end in (risks.min(), risks.max())]
        information = np.zeros((count + 1, count + 1))
        for cluster, repeat in zip(clusters, repeats):
            seen = observed[cluster]
            jacobian = np.pad(np.vstack([x[cluster, seen], *ends]), (0, 1))
            jacobian[-1, -1] = 1
            own = _information(scenario.mean[cluster, seen], sizes[cluster, seen].astype(int), effects)
            information += scenario.copies * repeat * jacobian.T @ own @ jacobian
        scale = np.sqrt(np.diag(information))
        scale = np.outer(scale, scale) + np.finfo(float).tiny
        covariance = (np.linalg.pinv(information / scale, hermitian=True) / scale)[:count, :count]
        variance = (contrasts @ covariance * contrasts).sum(axis=1)
        return Precision(contrasts @ fitted, variance, variance, largest=MAX_PEOPLE, roughness=_ROUGHNESS)

    return precision


def _tau(scenario: Scenario) -> float:
    mu = scenario.baseline[scenario.layout.pattern.observed_periods][0]
    return max(np.sqrt(scenario.given.icc * mu * (1 - mu)), _LEAST_SD)


def share_cut_off(scenario: Scenario) -> float:
    """Of the normal distribution of b."""
    risks = scenario.mean[scenario.layout.pattern.observed]
    return float(special.ndtr(np.array([-risks.min(), risks.max() - 1]) / _tau(scenario)).sum())


def _check_model(scenario: Scenario) -> None:
    family, given = scenario.family, scenario.given
    if not family.is_binary:
        raise StepwedgeError(f"{_NAME} is for family='binomial', not {family.name!r}. Leave estimator= out.")
    if family.link != IDENTITY:
        raise StepwedgeError(
            f"{_NAME} is for a risk difference, not link={family.link.name!r}. Pass link='identity', or leave "
            "estimator= out."
        )
    if odd := given.given("variances", "cv", "cac", "iac", "decay", "size_cv", "priors"):
        raise StepwedgeError(
            f"{_NAME} is for the Hussey-Hughes model with icc= and known sizes, and cannot allow for "
            f"{next(iter(odd))}=. Leave that out, or leave estimator= out."
        )
    if given.icc is None:
        raise StepwedgeError(f"{_NAME} is for the Hussey-Hughes model. Pass icc=, and leave model= out.")


def _check_size(sizes: FloatArray, n_kinds: int) -> None:
    if len(odd := sizes[sizes % 1 != 0]):
        raise StepwedgeError(f"n= has {odd[0]:g}, and {_NAME} counts whole people. Round it.")
    for found, limit, what in (
        (sizes.max(), MAX_PEOPLE, "people in a cluster-period"),
        (sizes.shape[1], MAX_PERIODS, "periods"),
        (n_kinds, MAX_KINDS, "clusters that differ in sequence or size"),
    ):
        if found > limit:
            raise StepwedgeError(
                f"With {_NAME}, {found:,.0f} {what} is over the limit of {limit:,}. Leave estimator= out."
            )


@dataclass(frozen=True, eq=False)
class _Effects:
    """The distribution of b, on Gauss-Legendre nodes."""

    nodes: FloatArray
    weights: FloatArray
    ends: FloatArray  # the lower and upper cut-offs
    flux: FloatArray  # the density at each, negative at the lower

    @classmethod
    def of(cls, tau: float, risks: FloatArray, sizes: FloatArray) -> "_Effects":
        ends = np.array([-risks.min(), 1 - risks.max()])
        low, high = np.clip(ends, -_REACH * tau, _REACH * tau)
        # About one node to each posterior standard deviation of b, which is constant on the arcsine scale.
        arcs = [np.ptp(np.arcsin(np.sqrt(np.clip([p + low, p + high], 0, 1)))) for p in (risks.min(), risks.max())]
        u, w = special.roots_sh_legendre(32 + int(3 * max(arcs) * np.sqrt(sizes.sum(axis=1).max())))
        nodes = low + (high - low) * u
        weights = (high - low) * w * np.exp(-((nodes / tau) ** 2) / 2)
        return cls(nodes, weights / weights.sum(), ends, np.exp(-((ends / tau) ** 2) / 2) * [-1, 1] / weights.sum())


def _counts(risks: FloatArray, n: IntArray, weights: FloatArray) -> FloatArray:
    """Vectors × periods, from Sobol' points: a node, then each period's count at that node's `risks`."""
    from scipy.stats import qmc

    points = qmc.Sobol(len(n) + 1, scramble=False).random_base2(LOG2_VECTORS) + 0.5 ** (LOG2_VECTORS + 1)
    node, counts = np.searchsorted(weights.cumsum(), points[:, 0]), []
    for p, size, u in zip(risks.T[..., None], n, points.T[1:]):
        y = np.arange(size + 1)
        ways = -special.betaln(y + 1, size - y + 1) - np.log1p(size)
        cdf = np.minimum(np.exp(ways + y * np.log(p) + (size - y) * np.log1p(-p)).cumsum(axis=1), 1)
        # With its node's number added to each distribution function, one search serves them all.
        counts.append(np.searchsorted((np.arange(len(p))[:, None] + cdf).ravel(), node + u) - node * (size + 1))
    return np.column_stack(counts).astype(float)


def _information(p: FloatArray, n: IntArray, effects: _Effects) -> FloatArray:
    """One cluster's, on its T risks, the two cut-offs and −1/(2τ²): (T + 3) × (T + 3)."""
    b, w, risks = effects.nodes, effects.weights, p + effects.nodes[:, None]
    y = _counts(risks, n, w)
    posterior = y @ special.logit(risks).T + (np.log1p(-risks) @ n + np.log(w))
    peak = posterior.max(axis=1, keepdims=True)
    posterior = np.exp(posterior - peak, out=posterior)
    total = posterior.sum(axis=1, keepdims=True)
    posterior /= total
    edge = np.clip(p + effects.ends[:, None], 0, 1)
    at_ends = (special.xlogy(y[:, None], edge) + special.xlog1py((n - y)[:, None], -edge)).sum(axis=-1)
    square, mean = b**2 - w @ b**2, w @ b
    score = np.column_stack(
        [
            y * (posterior @ (1 / risks)) - (n - y) * (posterior @ (1 / (1 - risks))),
            effects.flux * (np.exp(np.where(effects.flux != 0, at_ends - peak, 0)) / total - 1),
            posterior @ square,
        ]
    )
    shifts = [*effects.flux * (effects.ends - mean), w @ (b * square)]
    d = np.column_stack([np.eye(len(p)), np.tile(shifts, (len(p), 1))])
    slopes = np.linalg.solve(w @ (b - mean) ** 2 + np.diag(w @ (risks * (1 - risks)) / n), d)
    remainder = score - (y / n - p - mean) @ slopes
    return d.T @ slopes + remainder.T @ remainder / len(y)
