"""statsmodels' MixedLM on collapsed rows, which have exactly the likelihood of the rows themselves.

MixedLM.fit misses optima and raises on the boundary, and its standard errors come from the joint Hessian. So only its
likelihood is used, and only the variances are taken from it.
"""

import warnings

import numpy as np
from statsmodels.regression.mixed_linear_model import MixedLM, MixedLMParams

from stepwedge._arrays import FloatArray, IntArray, symmetric_power, transposed
from stepwedge.engines.gaussian import Gaussian
from stepwedge.engines.optimiser import in_batches, minimise, step_sizes
from stepwedge.engines.products import Products


def collapsed(units: Products, n_effects: int, *, reml: bool) -> MixedLM:
    """One row for each dimension of a cluster's Z, and a last group, with Z = 0, for the variation within those."""
    q = n_effects
    values, vectors = np.linalg.eigh(units.plain[:, :q, :q])
    real = values > 1e-10 * values[:, -1:]
    lengths = np.sqrt(np.where(real, values, 1.0))[..., None]
    z = (lengths * transposed(vectors))[real]
    between = (transposed(vectors) @ units.plain[:, :q, q:] / lengths)[real]
    within = symmetric_power(units.plain[:, q:, q:].sum(axis=0) - between.T @ between, 0.5, floor=0.0)
    rows, groups = np.vstack([between, within]), np.r_[np.nonzero(real)[0], np.full(len(within), len(units))]
    model = MixedLM(rows[:, -1], rows[:, :-1], groups, np.vstack([z, np.zeros((len(within), q))]))
    model.n_totobs, model.reml = units.n_rows.sum(), reml
    model.cov_pen, model.fe_pen, model._cov_sing = None, None, 0
    return model


def deviance(model: MixedLM, matrix: FloatArray) -> float:
    """On the native engine's scale. The floor is because MixedLM's coefficients are wrong below a ratio of 1e-10."""
    parameters = MixedLMParams.from_components(cov_re=matrix + 1e-8 * np.eye(len(matrix)))
    try:
        return -2 * model.loglike(parameters) - (model.n_totobs - model.reml * model.k_fe) * np.log(2 * np.pi)
    except np.linalg.LinAlgError:
        return np.inf


def search_with_mixedlm(estimator: Gaussian, units: Products, start: FloatArray) -> tuple[FloatArray, float]:
    """The covariance parameters that maximise MixedLM's likelihood, and the deviance there."""

    def objective(points: FloatArray, which: IntArray) -> tuple[FloatArray, FloatArray]:
        steps = step_sizes(points[0], 1e-5)
        matrices = estimator.covariance.matrix(np.vstack([points, points + np.diag(steps)]))
        values = np.array([deviance(model, matrix) for matrix in matrices])
        return values[:1], (values[None, 1:] - values[0]) / steps

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = collapsed(units, estimator.covariance.n_effects, reml=estimator.reml)
        minima = minimise(in_batches(objective, 1), start[None], tolerance=1e-4, step=1e-2)
    return minima.points[0], minima.values[0]
