"""Moments of an outcome over normal random effects, by Gauss-Hermite quadrature."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from stepwedge._arrays import FloatArray
from stepwedge.families.family import Family
from stepwedge.families.links import NODES, WEIGHTS

_ORDERS = np.arange(
    1, 61
)  # of Mehler's series, whose terms fall off at least as fast as the latent correlation's powers
_POLYNOMIALS = hermite_e.hermevander(NODES, 60)[:, 1:] / np.sqrt(special.factorial(_ORDERS)) * WEIGHTS[:, None]
_BINS = 200  # across the range of the linear predictor


@dataclass(frozen=True)
class ObservedScale:
    """The correlation of two outcomes as they are observed: the rows' mean covariance over their mean variance."""

    family: Family
    dispersion: float
    linear: FloatArray
    shares: FloatArray

    @classmethod
    def of(cls, family: Family, dispersion: float, linear: FloatArray, people_in_row: FloatArray) -> "ObservedScale":
        """Rows with nearly the same linear predictor are taken together."""
        bins = np.unique(np.round((linear - linear.min()) / (np.ptp(linear) or 1.0) * _BINS), return_inverse=True)[1]
        people = np.bincount(bins, people_in_row)
        return cls(family, dispersion, np.bincount(bins, people_in_row * linear) / people, people / people.sum())

    def _expansion(self, variances: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each row's Hermite coefficients, and the mean variance of an outcome."""
        distinct, which = np.unique(variances.ravel(), return_inverse=True)
        means = self.family.link.mean(self.linear[:, None] + np.sqrt(np.maximum(distinct, 0))[:, None, None] * NODES)
        means = np.clip(means, *self.family.mean_range)
        total = (self.family.variance(means, self.dispersion) + means**2) @ WEIGHTS - (means @ WEIGHTS) ** 2
        which = which.reshape(variances.shape)
        return (means @ _POLYNOMIALS)[which], (total @ self.shares)[which]

    def __call__(self, first: FloatArray, second: FloatArray, shared: FloatArray) -> FloatArray:
        # Mehler's formula turns the double integral into a power series in the latent correlation.
        (left, left_total), (right, right_total) = self._expansion(first), self._expansion(second)
        latent = shared / np.sqrt(np.where(first * second > 0, first * second, np.inf))
        covariance = (self.shares @ (left * right) * latent[..., None] ** _ORDERS).sum(axis=-1)
        return covariance / np.sqrt(left_total * right_total)


def kendall(first: FloatArray, second: FloatArray, shared: FloatArray) -> FloatArray:
    """Kendall's τ of two people's uncensored times to an event, from their log frailties' variances and covariance.

    Of two like people whose log frailties differ by d, the first has the event sooner with probability expit(d). So
    τ = E tanh(d₁/2) tanh(d₂/2), where d has twice the frailties' covariance, whatever the baseline hazard.
    """
    left, right = (
        np.tanh(np.sqrt(np.maximum(each, 0) / 2)[..., None] * NODES) @ _POLYNOMIALS for each in (first, second)
    )
    latent = shared / np.sqrt(np.where(first * second > 0, first * second, np.inf))
    return (left * right * latent[..., None] ** _ORDERS).sum(axis=-1)
