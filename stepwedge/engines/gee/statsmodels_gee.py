"""statsmodels' GEE, with our working correlations as its covariance structure, started at the native solution."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.cov_struct import CovStruct
from statsmodels.genmod.generalized_estimating_equations import GEE

from stepwedge._arrays import FloatArray
from stepwedge.engines.engine import agrees, kept_native
from stepwedge.engines.gee.equations import Gee
from stepwedge.engines.solution import Solution
from stepwedge.errors import StepwedgeError

_MOST_STEPS = 10  # from the solution it needs two
_SCORE_TOLERANCE = 1e-5  # statsmodels stops on the score's length; this is in standard deviations of the score


class WorkingCorrelation(CovStruct):
    """Made afresh for each fit, as statsmodels keeps its estimates in here.

    `to_basis` turns statsmodels' coefficients into those of the model's orthogonal basis.
    """

    def __init__(self, solution: Solution, to_basis: FloatArray) -> None:
        super().__init__()
        assert isinstance(solution.estimator, Gee)
        self.estimator, self.to_basis = solution.estimator, to_basis
        # Correlations are estimated on the merged rows, and applied to the people's own.
        merged: Any = solution.units
        self.merged = merged
        is_merged = self.merged.trials.max() > 1
        self.units: Any = self.merged
        if is_merged:
            self.units = replace(self.estimator, merge=False).summarise(solution.model.sample)
        self.blocks = np.flatnonzero(self.units.is_row.any(axis=(1, 2)))
        # Outside a cohort the padding comes last, and a slice is quicker than a mask.
        is_row = self.units.batch(None).is_row[0]
        self.places = [each if self.units.visits > 1 else slice(each.sum()) for each in is_row]
        self.dep_params = solution.theta

    @property
    def dep_params(self) -> FloatArray:
        return self._theta

    @dep_params.setter
    def dep_params(self, theta: Any) -> None:
        """statsmodels sets it too: to None at first, and to each value of a sensitivity analysis."""
        if theta is not None:
            self._theta = np.zeros(len(self.estimator.working.names)) + theta
            self.inverse = self.estimator.inverse(self.units.batch(None), self.units.visits, self._theta[None])

    def update(self, params: FloatArray) -> None:
        rows, free = self.merged.batch(None), np.zeros(1, bool)
        fitted = self.estimator.fitted(rows, (self.to_basis @ params)[None])
        self.dep_params = self.estimator.correlate(rows, self.merged.visits, fitted, self.dep_params[None], free)[0][0]

    def covariance_matrix_solve(
        self, expval: FloatArray, index: int, stdev: FloatArray, rhs: Sequence[FloatArray]
    ) -> list[FloatArray]:
        block = self.blocks[index]
        real, widths = self.places[block], [each.size // len(each) for each in rhs]
        columns = np.zeros((1, 1, self.units.y[0].size, sum(widths)))
        columns[0, 0, real] = np.column_stack(rhs) / stdev[:, None]
        solved = self.inverse.of_block(block).apply(columns)[0, 0, real] / stdev[:, None]
        return [
            solved[:, end - width : end].reshape(each.shape)
            for each, width, end in zip(rhs, widths, accumulate(widths))
        ]

    def covariance_matrix(self, endog_expval: FloatArray, index: int) -> tuple[FloatArray, bool]:
        ones = np.ones(len(endog_expval))
        return np.linalg.inv(self.covariance_matrix_solve(endog_expval, index, ones, [np.diag(ones)])[0]), True

    def summary(self) -> str:
        pairs = zip(self.estimator.working.names, self.dep_params)
        return ", ".join(f"{name} {value:.4g}" for name, value in pairs) or "Observations are taken as independent."


def _fit(solution: Solution, *, in_own_columns: bool) -> Any:
    """statsmodels' results, or None if it fails. It cannot halve a step, so it may leave the range of the means."""
    model, basis = solution.model, solution.model.basis
    to_basis = np.linalg.inv(basis) if in_own_columns else np.eye(basis.shape[1])
    structure, order = WorkingCorrelation(solution, to_basis), model.sample.order
    units, start = structure.units, np.linalg.solve(to_basis, solution.beta)
    y, x = units.y[units.is_row], units.x[units.is_row]
    score_sd = np.sqrt(np.diag(to_basis.T @ solution.information.sum(axis=0) @ to_basis).sum()) * solution.scale
    groups: Any = model.trial.rows.cluster[order]
    if in_own_columns:
        labels = np.array(model.random.blocks.labels, object)
        groups = labels[groups]
        structure.blocks = structure.blocks[np.argsort(labels[structure.blocks])]  # as statsmodels sorts its groups
        index = model.trial.source.index[model.trial.rows.position[order]]
        y = pd.Series(y, index, name=model.response.name)
        x = pd.DataFrame(model.built.piece(order), index, model.fixed.names)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        options = {"cov_struct": structure, "offset": units.offset[units.is_row], "hasconst": False}
        gee = GEE(y, x, groups, family=model.family.to_statsmodels(solution.dispersion), **options)
        scale = "X2" if model.family.has_scale else 1.0
        try:
            results = gee.fit(start_params=start, maxiter=_MOST_STEPS, ctol=_SCORE_TOLERANCE * score_sd, scale=scale)
        except (ValueError, np.linalg.LinAlgError):
            return None
    is_right = results is not None and results.converged and agrees(solution, to_basis @ np.asarray(results.params))
    return results if is_right else None


def confirmed(solution: Solution) -> Solution:
    """With statsmodels' coefficients and the correlations at them or, where it fails, with the reason."""
    if (results := _fit(solution, in_own_columns=False)) is None:
        return kept_native(solution, "statsmodels' GEE did not reach this solution.")
    parameters = replace(solution.parameters, beta=results.params, theta=results.cov_struct.dep_params)
    return replace(solution, parameters=parameters, record=replace(solution.record, statsmodels="GEE"))


def on_rows(solution: Solution) -> Any:
    """GEEResults on the analysed rows, sorted by cluster."""
    model = solution.model
    if model.response.trials.max() > 1:
        raise StepwedgeError("statsmodels' GEE cannot take means or totals. Fit the people's own rows.")
    if model.limit is not None:
        raise StepwedgeError("statsmodels' GEE cannot take infinite coefficients. Leave out the rows with no events.")
    if model.family.to_statsmodels(solution.dispersion) is None:
        raise StepwedgeError(f"statsmodels' GEE has no family {model.family.name!r}.")
    if (results := _fit(solution, in_own_columns=True)) is None:
        raise StepwedgeError("statsmodels' GEE does not reach this fit's solution, so it has no results to give.")
    return results
