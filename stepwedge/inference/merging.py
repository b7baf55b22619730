"""A few points that stand for many rows, so that a mean over the rows can be taken in every draw of a posterior.

Rows are grouped where their linear predictors are close in every draw. In each draw a group becomes two points, one
standard deviation either side of its mean, so the error in a smooth function is of third order in the group's width.
"""

from dataclasses import dataclass

import numpy as np

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.engines.bayes.draws import Draws
from stepwedge.engines.model import Model
from stepwedge.trial.trial import Rows

_PROBES = 24  # draws in which rows are compared
_ROUNDING = 1e-9  # a spread of linear predictors that is no more than this


def alike(features: FloatArray, weights: FloatArray, splits: int, strata: IntArray | None = None) -> list[IntArray]:
    """Groups of the rows that have any weight, within strata.

    The group with the largest sum of squares is halved, at the mean of its widest feature, again and again.
    """

    def assessed(rows: IntArray) -> tuple[float, IntArray, FloatArray]:
        centred = features[rows] - weights[rows] @ features[rows] / weights[rows].sum()
        squares = weights[rows] @ centred**2
        widest = centred[:, squares.argmax()]
        return float(squares.max()) * (np.ptp(widest) > _ROUNDING and widest.min() < 0 < widest.max()), rows, widest

    kept, strata = weights > 0, np.zeros(len(weights), int) if strata is None else strata
    found = [assessed(np.flatnonzero(kept & (strata == each))) for each in np.unique(strata[kept])]
    for _ in range(splits):
        found.sort(key=lambda each: each[0])
        if found[-1][0] > 0:
            _, rows, widest = found.pop()
            found += [assessed(rows[widest > 0]), assessed(rows[widest <= 0])]
    return [rows for _, rows, _ in found]


@dataclass(frozen=True)
class Merged:
    """Each group's mean and covariance are those of its rows of X, in the model's basis, with the offset last."""

    groups: list[IntArray]
    totals: FloatArray  # (groups,) their people
    means: FloatArray  # (groups, p + 1)
    covariances: FloatArray | None  # (groups, p + 1, p + 1), or None if each group's rows are the same

    @classmethod
    def of(
        cls,
        model: Model,
        rows: Rows,
        people: FloatArray,
        draws: Draws,
        splits: int,
        apart: FloatArray | None = None,
        strata: IntArray | None = None,
    ) -> "Merged":
        """`apart` is further features of the rows, (rows, any), that should be alike in a group."""
        x = model.fixed.build(rows).piece(np.arange(len(rows))) @ model.basis
        x = np.column_stack([x, np.broadcast_to(model.response.offset, len(x))])
        features = x @ _with_offset(draws.parameters.beta[draws.resampled(_PROBES, 0)]).T
        groups = alike(features if apart is None else np.hstack([features, apart]), people, splits, strata)
        means = np.array([np.average(x[each], axis=0, weights=people[each]) for each in groups])
        covariances = None
        if any(np.ptp(features[each], axis=0).max() > _ROUNDING for each in groups):
            centred = ((x[each] - mean, people[each] / people[each].sum()) for each, mean in zip(groups, means))
            covariances = np.array([(own.T * weights) @ own for own, weights in centred])
        return cls(groups, np.array([people[each].sum() for each in groups]), means, covariances)

    def spread(self, by_group: FloatArray) -> FloatArray:
        """From (..., groups) to (..., points)."""
        return by_group if self.covariances is None else np.concatenate([by_group, by_group], axis=-1)

    @property
    def shares(self) -> FloatArray:
        return (shares := self.spread(self.totals)) / shares.sum()

    def linear(self, beta: FloatArray) -> FloatArray:
        """(draws, points)."""
        centres = (beta := _with_offset(beta)) @ self.means.T
        if self.covariances is None:
            return centres
        sds = np.sqrt(np.maximum(np.einsum("gdp,dp->dg", beta @ self.covariances, beta), 0))
        return np.hstack([centres - sds, centres + sds])


def _with_offset(beta: FloatArray) -> FloatArray:
    return np.column_stack([beta, np.ones(len(beta))])
