"""Moments of an outcome over normal random effects, by Gauss-Hermite quadrature."""

from dataclasses import dataclass, field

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


def _expanded(
    family: Family, dispersion: FloatArray | float, linear: FloatArray, variances: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Hermite coefficients of the mean, (variances, rows, orders), and the outcome's variance, (variances, rows)."""
    means = family.link.mean(linear[..., None] + np.sqrt(np.maximum(variances, 0))[:, None, None] * NODES)
    means = np.clip(means, *family.mean_range)
    total = (family.variance(means, dispersion) + means**2) @ WEIGHTS - (means @ WEIGHTS) ** 2
    return means @ _POLYNOMIALS, total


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

    def __call__(self, first: FloatArray, second: FloatArray, shared: FloatArray) -> FloatArray:
        """Mehler's formula turns the double integral into a power series in the latent correlation.

        Most periods have the same variances, so each distinct one is expanded once.
        """
        variances, which = np.unique(np.ravel([first, second]), return_inverse=True)
        coefficients, totals = _expanded(self.family, self.dispersion, self.linear, variances)
        (left, right), pair = np.unique(which.reshape(2, -1), axis=1, return_inverse=True)
        totals = totals @ self.shares
        terms = (
            self.shares @ (coefficients[left] * coefficients[right]) / np.sqrt(totals[left] * totals[right])[:, None]
        )
        latent = shared / np.sqrt(np.where(first * second > 0, first * second, np.inf))
        return (terms[pair.reshape(first.shape)] * latent[..., None] ** _ORDERS).sum(axis=-1)


@dataclass(frozen=True)
class DrawnScale:
    """The same for a batch of draws, each with its own linear predictors and dispersion."""

    family: Family
    dispersion: FloatArray  # (draws,)
    linear: FloatArray  # (draws, rows)
    shares: FloatArray
    _series: dict[bytes, FloatArray] = field(default_factory=dict, init=False)

    def _terms(self, first: FloatArray, second: FloatArray) -> FloatArray:
        """Of the power series, (orders, draws). They are kept, as most pairs of periods have the same variances."""
        if (key := first.tobytes() + second.tobytes()) not in self._series:
            given = self.family, self.dispersion[:, None, None], self.linear
            left = _expanded(*given, first)
            right = left if np.array_equal(first, second) else _expanded(*given, second)
            totals = np.sqrt((left[1] @ self.shares) * (right[1] @ self.shares))
            self._series[key] = (self.shares @ (left[0] * right[0])).T / totals
        return self._series[key]

    def __call__(self, first: FloatArray, second: FloatArray, shared: FloatArray) -> FloatArray:
        terms = np.stack([self._terms(*pair) for pair in zip(first.T, second.T)], axis=-1)
        latent = shared / np.sqrt(np.where(first * second > 0, first * second, np.inf))
        return latent * np.polynomial.polynomial.polyval(latent, terms, tensor=False)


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
