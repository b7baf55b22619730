"""Each block's residual products, summed by lag, from which GEE's scale and correlations are estimated."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stepwedge._arrays import FloatArray, IntArray, outer, times, transposed
from stepwedge.covariance.working import Working
from stepwedge.engines.panel import Panel


@dataclass(frozen=True)
class Lags:
    """The lag between each two periods."""

    matrix: IntArray
    distinct: IntArray
    _summing: sparse.csr_array

    @classmethod
    def of(cls, elapsed: IntArray) -> "Lags":
        matrix = np.abs(elapsed[:, None] - elapsed)
        distinct, which = np.unique(matrix.ravel(), return_inverse=True)
        return cls(matrix, distinct, sparse.csr_array((np.ones(matrix.size), (which, np.arange(matrix.size)))))

    def totals(self, tables: FloatArray) -> FloatArray:
        """From periods × periods to lags."""
        return (self._summing @ tables.reshape(-1, self.matrix.size).T).T.reshape(*tables.shape[:-2], -1)


@dataclass(frozen=True)
class Residuals:
    """Pearson residuals of rows, each the mean over the row's people."""

    pearson: FloatArray
    left: FloatArray  # the same, or with MAEE corrected for leverage
    within: FloatArray  # the people's sum of squares about the row's residual
    variance: FloatArray


@dataclass(frozen=True)
class Moments:
    """Everything here adds up over blocks. A correlation's target is products / scale - shift."""

    products: FloatArray
    shift: FloatArray
    counts: FloatArray
    squares: FloatArray
    people: FloatArray

    def _arrays(self) -> tuple[FloatArray, ...]:
        return self.products, self.shift, self.counts, self.squares, self.people

    def total(self) -> "Moments":
        return Moments(*(each.sum(axis=1) for each in self._arrays()))

    def leaving_each_out(self) -> "Moments":
        return Moments(*(each.sum(axis=1, keepdims=True) - each for each in self._arrays()))

    def estimate(self, working: Working, lags: Lags, rank: int, *, has_scale: bool) -> tuple[FloatArray, FloatArray]:
        """The correlation parameters and the scale."""
        scale = self.squares / np.maximum(self.people - rank, 1) if has_scale else np.ones(self.people.shape)
        return working.estimate(self.products / scale[..., None, None] - self.shift, self.counts, lags.distinct), scale


def _by_period(rows: Panel, values: FloatArray) -> FloatArray:
    return times(transposed(rows.z), values)


def _sizes(rows: Panel, residuals: Residuals) -> tuple[FloatArray, FloatArray]:
    squares = (rows.trials * residuals.pearson**2 + residuals.within).sum(axis=2)
    return squares, rows.trials.sum(axis=2) + 0 * squares


def pair_moments(rows: Panel, residuals: Residuals, lags: Lags, visits: int) -> Moments:
    """Every pair of people, through cell sums. Counting each pair in both orders symmetrises MAEE's products."""

    def pairs(left: FloatArray, right: FloatArray, within: FloatArray | float) -> FloatArray:
        every = outer(_by_period(rows, rows.trials * left), _by_period(rows, rows.trials * right))
        if visits == 1:
            own = _by_period(rows, rows.trials * left * right + within)[..., None] * np.eye(every.shape[-1])
        else:
            cells = [(rows.trials * each)[..., None] * rows.z for each in (left, right)]
            first, second = (each.reshape(*each.shape[:2], -1, visits, each.shape[-1]).sum(axis=3) for each in cells)
            own = transposed(first) @ second
        return lags.totals(np.stack([every - own, own], axis=2))

    products = pairs(residuals.left, residuals.pearson, residuals.within)
    counts = pairs(np.ones(1), np.ones(1), 0.0) + 0 * products
    return Moments(products, 0 * products, counts, *_sizes(rows, residuals))


def cell_moments(rows: Panel, residuals: Residuals, lags: Lags, visits: int) -> Moments:
    """Products of cluster-period means, fitted to their covariances (F. Li et al. 2022)."""
    people = _by_period(rows, rows.trials)
    left, right, variance = (
        _by_period(rows, rows.trials * each) / np.maximum(people, 1)
        for each in (residuals.left, residuals.pearson, residuals.variance)
    )
    diagonal, alone = np.eye(people.shape[-1]), (1 / np.maximum(people, 1))[..., None]
    share = np.triu(1 - diagonal * alone)  # the correlation's coefficient in each covariance
    weight = outer(variance, variance) * share

    def totals(table: FloatArray) -> FloatArray:
        return lags.totals(np.stack([table, 0 * table], axis=2))

    tables = weight * outer(left, right), weight * diagonal * alone, weight * share
    return Moments(totals(tables[0]), totals(tables[1]), totals(tables[2]), *_sizes(rows, residuals))


MOMENTS = {"pairs": pair_moments, "cells": cell_moments}
