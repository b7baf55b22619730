"""statsmodels' GEE, with our working correlations as its covariance structure."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np
from statsmodels.genmod import cov_struct, families
from statsmodels.genmod.generalized_estimating_equations import GEE

from stepwedge._arrays import FloatArray
from stepwedge.engines.gee import Gee
from stepwedge.engines.model import Sample
from stepwedge.engines.panel import Panel

_LINKS = {"identity": families.links.Identity, "log": families.links.Log, "logit": families.links.Logit}
_FAMILIES = {"gaussian": families.Gaussian, "binomial": families.Binomial}


class _Structure(cov_struct.CovStruct):
    """Made afresh for each fit, as statsmodels keeps its estimates in here."""

    def __init__(self, estimator: Gee, units: Panel, state: FloatArray) -> None:
        super().__init__()
        self.estimator, self.rows, self.visits = estimator, units.batch(None), units.y.shape[2]
        self.dep_params, self.steps = state[None, estimator.rank : -2], 0
        self.clusters = np.flatnonzero(units.size.any(axis=(1, 2)))
        # Outside a cohort the padding comes last, and a slice is quicker than a mask.
        self.places = [real if self.visits > 1 else slice(real.sum()) for real in self.rows.size[0] > 0]

    def update(self, params: FloatArray) -> None:
        fitted = self.estimator.fitted(self.rows, params[None])
        self.dep_params = self.estimator.correlate(self.rows, self.visits, fitted, self.dep_params, np.zeros(1, bool))[
            0
        ]
        self.inverse, self.steps = self.estimator.inverse(self.rows, self.visits, self.dep_params), self.steps + 1
        if self.estimator.family.name == "negative_binomial":
            self.model.family.variance = families.varfuncs.NegativeBinomial(fitted.dispersion.item())

    def covariance_matrix_solve(
        self, expval: FloatArray, index: int, stdev: FloatArray, rhs: Sequence[FloatArray]
    ) -> list[FloatArray]:
        cluster = self.clusters[index]
        real, widths = self.places[cluster], [each.size // len(each) for each in rhs]
        columns = np.zeros((1, 1, self.rows.size.shape[2], sum(widths)))
        columns[0, 0, real] = np.column_stack(rhs) / stdev[:, None]
        solved = self.inverse.of_cluster(cluster).apply(columns)[0, 0, real] / stdev[:, None]
        return [
            solved[:, end - width : end].reshape(each.shape)
            for each, width, end in zip(rhs, widths, accumulate(widths))
        ]


def search_with_gee(estimator: Gee, sample: Sample, units: Panel, state: FloatArray) -> tuple[FloatArray, int]:
    """The state at which statsmodels stops, and its number of steps. It cannot halve a step, so it may fail."""
    if (units.size > 1).any():
        units = replace(estimator, merge=False).summarise(sample)
    real, family = units.size > 0, estimator.family
    structure = _Structure(estimator, units, state)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        kind = _FAMILIES.get(family.name, families.Poisson)(_LINKS[family.link]())
        model = GEE(
            units.y[real],
            units.x[real],
            np.nonzero(real)[0],
            family=kind,
            cov_struct=structure,
            offset=units.offset[real],
            hasconst=False,
        )
        # statsmodels stops on the size of the score, whose own spread is about this.
        spread = np.sqrt(real.sum()) * (units.y[real].std() if family.name == "gaussian" else 1.0)
        try:
            structure.update(state[: estimator.rank])
            result = model.fit(start_params=state[: estimator.rank], maxiter=25, ctol=1e-5 * spread)
        except (ValueError, np.linalg.LinAlgError):
            result = None
        if result is None or not family.allows(family.mean(units.x[real] @ result.params + units.offset[real])).all():
            return state, structure.steps
    return np.r_[result.params, structure.dep_params[0], state[-2:]], structure.steps
