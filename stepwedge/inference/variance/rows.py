"""A Gaussian model's rows, a block at a time, for the two corrections that cross-products are not enough for."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import groupby

import numpy as np

from stepwedge._arrays import FloatArray, ranks_within
from stepwedge.covariance.structures import differentiate
from stepwedge.engines.lmm.products import weighted_rows
from stepwedge.engines.solution import Solution


@dataclass(frozen=True)
class ByPerson:
    """A matrix that links only a person's own rows: people × visits × visits, zero where a visit is padding."""

    people: FloatArray

    def __matmul__(self, columns: FloatArray) -> FloatArray:
        count, visits, _ = self.people.shape
        if visits == 1:
            return self.people[:, 0] * columns
        return (self.people @ columns.reshape(*columns.shape[:-2], count, visits, -1)).reshape(columns.shape)


@dataclass(frozen=True)
class Block:
    """In units of the residual's standard deviation, so that V = R + ZGZ'."""

    z: FloatArray
    x: FloatArray
    residuals: FloatArray
    r: ByPerson
    r_inverse: ByPerson
    r_slope: ByPerson  # the derivative in the person's value


def blocks_of(solution: Solution) -> Iterator[Block]:
    sample, covariance = solution.model.sample, solution.model.random.covariance
    pieces = weighted_rows(sample, solution.beta, np.sqrt(solution.scale))
    for _, group in groupby(pieces, key=lambda piece: piece[0]):
        which, rows = (np.concatenate(each) for each in list(zip(*group))[1:])
        r = inverse = slope = np.ones((len(rows), 1, 1))
        if covariance.person and sample.person is not None:
            visit = ranks_within(sample.person[which])
            slots = np.cumsum(visit == 0) - 1, visit
            shape = (slots[0][-1] + 1, visit.max() + 1)
            padded, time, real = np.zeros((*shape, rows.shape[1])), np.zeros(shape, int), np.zeros(shape)
            padded[slots], time[slots], real[slots] = rows, sample.trial.calendar.elapsed[sample.rows.period[which]], 1
            rows, lags = padded.reshape(-1, rows.shape[1]), np.abs(time[:, :, None] - time[:, None])
            pairs, every = real[:, :, None] * real[:, None], np.arange(lags.max() + 1)
            value = covariance.values(solution.theta)[None, [covariance.person_index]]
            by_lag, its_slope = differentiate(partial(covariance.person.covariance, lags=every), value)
            r = by_lag[0, lags] * pairs + np.eye(shape[1])
            r, inverse, slope = r * pairs, np.linalg.inv(r) * pairs, its_slope[0, 0, lags] * pairs
        q = covariance.n_effects
        yield Block(rows[:, :q], rows[:, q:-1], rows[:, -1], ByPerson(r), ByPerson(inverse), ByPerson(slope))
