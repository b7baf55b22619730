"""Proposals: mixtures of multivariate t distributions, fitted to weighted draws (Cappé et al. 2008)."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from stepwedge._arrays import FloatArray, times, transposed

_WIDE_SHARE, _WIDE_DF = 0.1, 3.0  # a defensive component, which bounds the weights where the rest are too narrow
_FITTED_DF = 10.0
_MOST_COMPONENTS, _DRAWS_PER_NUMBER, _EM_STEPS = 4, 8, 8
_BEYOND_NOISE = 1.5  # times the spread that sampling alone gives the eigenvalues of a covariance


@dataclass(frozen=True)
class Mixture:
    shares: FloatArray  # (components,)
    means: FloatArray  # (components, d)
    roots: FloatArray  # (components, d, d), each with root @ root.T as its scale matrix
    df: FloatArray  # (components,)

    @classmethod
    def defended(cls, shares: FloatArray, means: FloatArray, roots: FloatArray, df: float) -> "Mixture":
        """The last mean and root, which have no share, are those of the wide component."""
        return cls(np.r_[(1 - _WIDE_SHARE) * shares, _WIDE_SHARE], means, roots, np.r_[0 * shares + df, _WIDE_DF])

    @classmethod
    def about(cls, mean: FloatArray, root: FloatArray) -> "Mixture":
        return cls.defended(np.ones(1), np.array([mean, mean]), np.array([root, root]), _FITTED_DF)

    @property
    def size(self) -> int:
        return self.means.shape[1]

    def draw(self, uniforms: FloatArray, generator: np.random.Generator) -> FloatArray:
        """From (draws, 1 + d) points in the unit cube, whose evenness the draws inherit."""
        component = np.searchsorted(np.cumsum(self.shares)[:-1], uniforms[:, 0])
        df, normal, draws = self.df[component], special.ndtri(uniforms[:, 1:]), self.means[component]
        normal *= np.sqrt(df / generator.chisquare(df))[:, None]
        for at, root in enumerate(self.roots):
            draws[component == at] += normal[component == at] @ root.T
        return draws

    def log_densities(self, points: FloatArray) -> FloatArray:
        """Of each component times its share, (components, draws)."""
        df, d = self.df[:, None], self.size
        squares = (((points - self.means[:, None]) @ transposed(np.linalg.inv(self.roots))) ** 2).sum(axis=2)
        constant = special.gammaln((df + d) / 2) - special.gammaln(df / 2) - d / 2 * np.log(df * np.pi)
        constant += (np.log(self.shares) - np.linalg.slogdet(self.roots)[1])[:, None]
        return constant - (df + d) / 2 * np.log1p(squares / df)

    def log_density(self, points: FloatArray) -> FloatArray:
        return np.logaddexp.reduce(self.log_densities(points), axis=0)


def effective_number(weights: FloatArray) -> float:
    """Kish's: so many independent draws would be as precise."""
    return float(weights.sum() ** 2 / (weights @ weights))


def _moments(points: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """For each row of weights, which sums to 1: the mean and the covariance."""
    means = weights @ points
    centred = points - means[..., None, :]
    return means, transposed(centred) @ (weights[..., None] * centred)


def fitted(points: FloatArray, weights: FloatArray, generator: np.random.Generator) -> Mixture:
    """By EM, with as many components as the draws can bear. Each one's covariance is shrunk towards that of all."""
    d, effective = points.shape[1], effective_number(weights)
    mean, covariance = _moments(points, weights)
    covariance += np.diag(np.diag(covariance)) * d / effective
    root = np.linalg.cholesky(covariance)
    count = int(np.clip(effective // (_DRAWS_PER_NUMBER * (d + 1) * (d + 2) / 2), 1, _MOST_COMPONENTS))
    if count == 1 or not d:
        return Mixture.about(mean, root)
    starts = points[generator.choice(len(points), count, p=weights)]
    found = Mixture(np.full(count, 1 / count), starts, np.array([root] * count), np.full(count, _FITTED_DF))
    for _ in range(_EM_STEPS):
        own = weights * special.softmax(found.log_densities(points), axis=0) + np.finfo(float).tiny
        shares = own.sum(axis=1)
        means, covariances = _moments(points, own / shares[:, None])
        trust = (shares * effective / (shares * effective + d + 1))[:, None, None]
        found = Mixture(shares, means, np.linalg.cholesky(trust * covariances + (1 - trust) * covariance), found.df)
    return Mixture.defended(found.shares, np.vstack([found.means, mean]), np.r_[found.roots, [root]], _FITTED_DF)


def near_standard(size: int, points: FloatArray | None = None, weights: FloatArray | None = None) -> Mixture:
    """For draws that ought to be standard normal. It departs from that only as far as they clearly do.

    The mean is shrunk as by James and Stein, and an eigenvalue within Marchenko and Pastur's bounds is taken as 1.
    """
    mean, root = np.zeros(size), np.eye(size)
    if points is not None and weights is not None:
        (mean, covariance), noise = _moments(points, weights), size / effective_number(weights)
        values, vectors = np.linalg.eigh(covariance)
        sd = np.sqrt(np.maximum(values, np.finfo(float).eps))
        sd = np.where(np.abs(sd - 1) > _BEYOND_NOISE * np.sqrt(noise), sd, 1.0)
        along = vectors.T @ mean
        along *= max(0.0, 1 - 2 * noise / max(((along / sd) ** 2).sum(), np.finfo(float).tiny))
        mean, root = times(vectors, along), (vectors * sd) @ vectors.T
    means, roots = np.array([mean, 0 * mean]), np.array([root, np.eye(size)])
    return Mixture.defended(np.ones(1), means, roots, _FITTED_DF + 3 * size)
