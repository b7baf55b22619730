"""Moments of an outcome over normal random effects, by Gauss-Hermite quadrature."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from stepwedge._arrays import FloatArray
from stepwedge.engines.families import Family

_NODES, _WEIGHTS = hermite_e.hermegauss(80)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_ORDERS = np.arange(1, 61)
_POLYNOMIALS = hermite_e.hermevander(_NODES, 60)[:, 1:] / np.sqrt(special.factorial(_ORDERS)) * _WEIGHTS[:, None]


def population_mean(family: Family, linear: FloatArray, variance: FloatArray) -> FloatArray:
    """The mean outcome over random effects with this variance."""
    if family.link != "logit":
        return family.mean(linear + variance / 2 * (family.link == "log"))
    spread = np.sqrt(variance)
    terms = (weight * family.mean(linear + spread * node) for node, weight in zip(_NODES, _WEIGHTS) if weight > 1e-14)
    return sum(terms, np.zeros(len(linear)))


@dataclass(frozen=True)
class ObservedScale:
    """The correlation of two outcomes as they are observed: the rows' mean covariance over their mean variance."""

    family: Family
    dispersion: float
    linear: FloatArray
    shares: FloatArray

    @classmethod
    def of(cls, family: Family, dispersion: float, linear: FloatArray, sizes: FloatArray) -> "ObservedScale":
        """Rows with nearly the same linear predictor are taken together."""
        bins = np.unique(np.round((linear - linear.min()) / (np.ptp(linear) or 1.0) * 200), return_inverse=True)[1]
        people = np.bincount(bins, sizes)
        return cls(family, dispersion, np.bincount(bins, sizes * linear) / people, people / people.sum())

    def _expansion(self, variances: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each row's Hermite coefficients, and the mean variance of an outcome."""
        distinct, which = np.unique(variances.ravel(), return_inverse=True)
        means = self.family.mean(self.linear[:, None] + np.sqrt(np.maximum(distinct, 0))[:, None, None] * _NODES)
        means = np.clip(means, 0, 1 if self.family.name == "binomial" else None)
        total = (self.family.variance(means, self.dispersion) + means**2) @ _WEIGHTS - (means @ _WEIGHTS) ** 2
        which = which.reshape(variances.shape)
        return (means @ _POLYNOMIALS)[which], (total @ self.shares)[which]

    def __call__(self, first: FloatArray, second: FloatArray, shared: FloatArray) -> FloatArray:
        # Mehler's formula turns the double integral into a power series in the latent correlation.
        (left, left_total), (right, right_total) = self._expansion(first), self._expansion(second)
        latent = shared / np.sqrt(np.where(first * second > 0, first * second, np.inf))
        covariance = (self.shares @ (left * right) * latent[..., None] ** _ORDERS).sum(axis=-1)
        return covariance / np.sqrt(left_total * right_total)
