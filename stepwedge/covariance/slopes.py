"""(1 + x|group) and (1 + x||group): intercepts and slopes, correlated or independent."""

from dataclasses import replace

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.covariance.grouping import Grouping
from stepwedge.covariance.structures import Diagonal, Structure, Unstructured
from stepwedge.errors import StepwedgeError
from stepwedge.formula.factors import Categorical
from stepwedge.formula.matrix import Matrix
from stepwedge.formula.syntax import Bar

_SAMPLE = 4096  # rows, which are ample to find a column's rough centre and scale


def correlated(bar: Bar, grouping: Grouping) -> tuple[Matrix, Structure]:
    matrix = _columns(bar, grouping)
    if len(matrix.names) == 1:
        return independent(bar, grouping, matrix)
    return matrix, Unstructured(_effect_names(matrix, grouping), _standardising(matrix, centred=() in bar.terms))


def independent(bar: Bar, grouping: Grouping, matrix: Matrix | None = None) -> tuple[Matrix, Structure]:
    matrix = matrix or _columns(bar, grouping)
    return matrix, Diagonal(_effect_names(matrix, grouping), np.diag(_standardising(matrix, centred=False)))


def _columns(bar: Bar, grouping: Grouping) -> Matrix:
    matrix = Matrix.of(bar.terms, grouping.trial, random=True)
    if not matrix.names:
        raise StepwedgeError(f"The random term {bar.text} has no effects. Write (1|cluster) for an intercept.")
    return matrix


def _effect_names(matrix: Matrix, grouping: Grouping) -> tuple[str, ...]:
    period, names = matrix.trial.roles.period, []
    for part in matrix.terms:
        factor, reduced = part.factors[0] if len(part.factors) == 1 else (None, False)
        if not part.factors:
            names.append(grouping.name)
        elif isinstance(factor, Categorical) and factor.expression.categorical_column == period and not reduced:
            texts = [matrix.trial.calendar.texts[index] for index in matrix.trial.periods]
            names += [f"{replace(grouping, by_period=True).name}[{text}]" for text in texts]
        else:
            own = ["slope"] if factor and factor.expression.column == period else part.names
            names += own if grouping.is_cluster else [f"{name}|{grouping.name}" for name in own]
    return tuple(names)


def _standardising(matrix: Matrix, *, centred: bool) -> FloatArray:
    """Scales the columns that are not indicators, and centres them too if an intercept can make up for it."""
    basis = np.eye(len(matrix.names))
    if all(not part.factors for part in matrix.terms):
        return basis
    rows = matrix.trial.rows
    sample = matrix.build(rows).piece(slice(None, None, max(len(rows) // _SAMPLE, 1)))
    measured = np.flatnonzero(~np.isin(sample, (0, 1)).all(axis=0))
    centre = sample[:, measured].mean(axis=0) if centred else 0.0
    sd = np.sqrt(((sample[:, measured] - centre) ** 2).mean(axis=0))
    sd[sd == 0] = 1.0
    basis[0, measured] = -centre / sd
    basis[measured, measured] = 1 / sd
    return basis
