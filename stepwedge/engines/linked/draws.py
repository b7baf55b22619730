"""The random part Zb of any rows, given the analysed rows: its prediction, and draws from its distribution."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.covariance.persons import PersonDecay
from stepwedge.engines.linked.factor import Factor
from stepwedge.engines.linked.laplace import LinkedLaplace
from stepwedge.engines.linked.layout import Layout
from stepwedge.engines.linked.linear import LinkedLinear
from stepwedge.engines.solution import Parameters, Solution
from stepwedge.errors import StepwedgeError
from stepwedge.trial.trial import Rows


@dataclass(frozen=True)
class RandomPart:
    """The rows join the analysed ones with no weight. So a new group has its prior, and a new time its neighbours'.

    For a Gaussian outcome b is N(ΣZ'W(y − Xβ), σ²Σ). For others, this is the Laplace approximation.
    """

    estimator: Any  # with a `covariance`, its units' `table` of Z, and a `working` linear model
    units: Any
    layout: Layout
    n_rows: int

    @classmethod
    def of(cls, solution: Solution, rows: Rows) -> "RandomPart":
        """For any mixed model with a random term."""
        model = solution.model
        if isinstance(model.random.person, PersonDecay):
            raise StepwedgeError("Proportional decay has no effects for people to draw. Use 'block_exchangeable'.")
        estimator: Any = solution.estimator
        units: Any = solution.units
        if not model.random.is_linked:
            own = {field.name: getattr(estimator, field.name) for field in fields(estimator)}  # not what it has cached
            estimator = LinkedLinear(**own) if model.family.is_normal else LinkedLaplace(**own)
            units = estimator.summarise(replace(model.sample, random=model.random.build_sparse(model.trial.rows)))
        table = np.vstack([estimator.table(units), model.random.build_sparse(rows).piece(np.arange(len(rows)))])
        return cls(estimator, units, Layout.of(estimator.covariance, table), len(rows))

    def _posterior(self, parameters: Parameters) -> tuple[FloatArray, Factor]:
        weights, residuals = (np.pad(each, (0, self.n_rows)) for each in self.estimator.working(self.units, parameters))
        factor = Factor(self.layout.prior(parameters.theta), self.layout.information(weights))
        return factor.times(self.layout.z_transposed @ residuals[:, None])[:, 0], factor

    def _own(self, values: FloatArray) -> FloatArray:
        return values[len(values) - self.n_rows :]

    def by_term(self, parameters: Parameters) -> list[FloatArray]:
        """For each term, the predicted effects of each row's group, (rows, size)."""
        return [self._own(each) for each in self.layout.by_term(self._posterior(parameters)[0])]

    def predicted(self, parameters: Parameters) -> FloatArray:
        return self._own(self.layout.z @ self._posterior(parameters)[0])

    def draw(self, parameters: Parameters, generator: np.random.Generator) -> FloatArray:
        mean, factor = self._posterior(parameters)
        return self._own(self.layout.z @ (mean + np.sqrt(parameters.scale) * factor.draw(generator)))
