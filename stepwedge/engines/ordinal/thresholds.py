"""An ordinal model's thresholds, as coefficients.

The formula's intercept stands for minus the first. So η is measured from the first threshold, and β ends with the
distance δ of each later one from it.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from stepwedge._arrays import FloatArray, IntArray, transposed
from stepwedge.engines.coefficients import Coefficients
from stepwedge.engines.model import Model
from stepwedge.engines.panel import Panel
from stepwedge.errors import StepwedgeError
from stepwedge.families.ordinal import FAR
from stepwedge.trial.columns import label_text


def with_thresholds(model: Model) -> Model:
    """The thresholds are shown after the formula's other coefficients, in place of its intercept."""
    is_intercept = model.fixed.where(lambda term: not term.factors)
    if not is_intercept.any():
        raise StepwedgeError(
            "In an ordinal model the thresholds take the intercept's place, so it cannot be removed. Leave '0 +' or "
            "'- 1' out of the formula."
        )
    pairs = list(pairwise(map(label_text, model.response.categories)))
    names = [name for name, hidden in zip(model.fixed.names, is_intercept) if not hidden]
    names += [f"threshold[{low}|{high}]" for low, high in pairs]
    columns = np.eye(len(is_intercept), len(names))[~is_intercept]
    cuts = np.hstack([np.tile(-1.0 * is_intercept, (len(pairs), 1)), np.eye(len(pairs))[:, 1:]])
    return model.with_coefficients(Coefficients(names, np.vstack([columns, cuts]), np.ones(len(names), bool)))


def thresholds_of(beta: FloatArray, n_categories: int) -> FloatArray:
    """On the scale of η, where the first is zero: (..., categories − 1)."""
    return np.insert(beta[..., beta.shape[-1] - n_categories + 2 :], 0, 0.0, axis=-1)


@dataclass(frozen=True)
class Cuts:
    """The two thresholds that each row of a batch lies between. Arrays are 2 × fits × clusters × rows."""

    places: IntArray  # in −∞, 0, δ…, ∞
    values: FloatArray
    n_categories: int
    rank: int

    @classmethod
    def of(cls, rows: Panel, beta: FloatArray, n_categories: int) -> "Cuts":
        """A refit may lack a category. Its neighbours then share a threshold, as nothing else keeps two in order."""
        y, fit = np.rint(rows.y).astype(np.intp), np.arange(len(rows))[:, None, None]
        counts = np.bincount((y + n_categories * fit).ravel(), rows.trials.ravel(), len(rows) * n_categories)
        reached = np.maximum.accumulate((counts.reshape(len(rows), -1) > 0) * np.arange(1, n_categories + 1), axis=1)
        edges = np.insert(np.where(reached == reached[:, -1:], n_categories, reached), 0, 0, axis=1)
        places = np.where(rows.is_row, [edges[fit, y], edges[fit, y + 1]], np.reshape([0, n_categories], (2, 1, 1, 1)))
        ends = np.full((len(beta), 1), FAR)
        values = np.hstack([-ends, thresholds_of(beta, n_categories), ends])[
            np.arange(len(beta))[:, None, None], places
        ]
        return cls(np.broadcast_to(places, values.shape), values, n_categories, beta.shape[-1])

    def total(self, slopes: FloatArray) -> FloatArray:
        """From derivatives in each row's cuts to each cluster's in β, (fits, clusters, p)."""
        shape, width = slopes.shape[1:3], self.n_categories + 1
        keys = self.places + width * np.arange(np.prod(shape)).reshape(*shape, 1)
        totals = np.bincount(keys.ravel(), slopes.ravel(), width * np.prod(shape)).reshape(*shape, width)
        return np.pad(totals[..., 2:-1], [(0, 0), (0, 0), (self.rank - self.n_categories + 2, 0)])

    def columns(self, side: int) -> FloatArray:
        """The derivatives in β of each row's lower (0) or upper (1) cut, (fits, clusters, rows, p)."""
        table = np.zeros((self.n_categories + 1, self.rank))
        table[2:-1] = np.eye(self.rank)[self.rank - self.n_categories + 2 :]
        return table[self.places[side]]

    def information(self, rows: Panel, slopes: tuple[FloatArray, ...]) -> tuple[FloatArray, FloatArray]:
        """−∂²ℓ/∂β∂β' of each cluster with η's random part fixed, and −∂²ℓ/∂η∂β of each row, from `Ordinal.in_cuts`.

        ℓ depends on β through u₋ = θ₋ − η and u₊ = θ₊ − η. So ∂²ℓ/∂u₋∂u₊ = −(∂ℓ/∂u₋)(∂ℓ/∂u₊), and each row of that
        2 × 2 Hessian sums to −∂²ℓ/∂η∂u.
        """
        first, crossed = slopes[:2]
        lower, upper = (self.columns(side) - rows.x for side in range(2))
        with_linear = -sum((rows.trials * each)[..., None] * u for each, u in zip(crossed, (lower, upper)))
        own = sum(transposed(u) @ ((rows.trials * each)[..., None] * u) for each, u in zip(crossed, (lower, upper)))
        upper -= lower
        gap = transposed(upper) @ (-(rows.trials * first[0] * first[1])[..., None] * upper)
        return own + gap, np.asarray(with_linear)
