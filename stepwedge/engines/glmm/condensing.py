"""Many rows that differ only in one covariate, replaced by the few nodes of their own Gauss rule.

The likelihood, its derivatives and the information are all sums Σ nᵢ f(wᵢ) over such a set of rows, where w is the
covariate, n the trials and f is smooth. The rule with K nodes has Σ nᵢ f(wᵢ) = Σ mₖ f(vₖ) for every polynomial f of
degree below 2K, with each mₖ > 0 and each vₖ within the range of w (Golub and Welsch 1969). So the nodes can stand as
rows, with mₖ trials. `error` measures what is lost, and the engine keeps the rows themselves unless that is negligible.
"""

from dataclasses import dataclass

import numpy as np

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.engines.model import Sample
from stepwedge.engines.panel import Panel, cells_and_keys, firsts, grouped
from stepwedge.families.family import Family

_WORTH_IT = 2  # times fewer rows
_SAMPLED = 2_000  # rows, in which the covariate with the most values is sought


def gauss_rules(w: FloatArray, trials: FloatArray, sizes: IntArray, count: int) -> tuple[FloatArray, FloatArray]:
    """The nodes and their trials, each (sets, count), for consecutive sets of rows with these sizes.

    Stieltjes' recurrence gives each set's orthonormal polynomials, bₖ₊₁pₖ₊₁ = (w − aₖ)pₖ − bₖpₖ₋₁. The nodes are the
    eigenvalues of the tridiagonal matrix of a and b, and their shares the squares of the eigenvectors' first entries.
    """
    starts = np.cumsum(sizes) - sizes
    total, jacobi = np.add.reduceat(trials, starts), np.zeros((len(sizes), count, count))
    before, p = np.zeros(len(w)), np.sqrt(trials / np.repeat(total, sizes))  # bₖpₖ₋₁ and pₖ, times √share
    for k in range(count):
        jacobi[:, k, k] = a = np.add.reduceat(w * p * p, starts)
        if k + 1 < count:
            after = (w - np.repeat(a, sizes)) * p - before
            jacobi[:, k + 1, k] = b = np.sqrt(np.add.reduceat(after * after, starts))
            before, p = np.repeat(b, sizes) * p, after / np.repeat(np.where(b > 0, b, np.inf), sizes)
    nodes, vectors = np.linalg.eigh(jacobi)
    return nodes, total[:, None] * vectors[:, 0] ** 2


def sets_of(sample: Sample) -> tuple[IntArray, FloatArray]:
    """Each row's set, and its value of the covariate: the one with most values, of those that vary within cells."""
    cell, keys = cells_and_keys(sample)
    first = firsts(cell)[cell]
    keys = [key for key in keys if not np.array_equal(key, key[first])]
    numeric = [key for key in keys if key.dtype.kind == "f"] or [np.zeros(len(cell))]
    w = max(numeric, key=lambda key: len(np.unique(key[:: max(len(key) // _SAMPLED, 1)])))
    others = [key for key in keys if not np.array_equal(key, w)] + cells_and_keys(sample, in_z_alone=True)[1]
    return grouped(cell, [*others, sample.response.mean[sample.order]]), w


def _nodes(sets: IntArray, w: FloatArray, trials: FloatArray, count: int) -> tuple[IntArray, FloatArray, FloatArray]:
    """Each node's set, its place from 0 to 1 along that set's range, and its trials. `w` rises within each set.

    A set with no more than `count` values has those as its nodes.
    """
    sizes = np.bincount(sets)
    low, high = w[np.cumsum(sizes) - sizes], w[np.cumsum(sizes) - 1]
    along, is_large = (w - low[sets]) / np.where(high > low, high - low, 1.0)[sets], sizes > count
    kept = ~is_large[sets]
    nodes, their_trials = gauss_rules(along[~kept], trials[~kept], sizes[is_large], count)
    node_set = np.r_[sets[kept], np.repeat(np.flatnonzero(is_large), count)]
    order = np.argsort(node_set, kind="stable")
    return node_set[order], np.r_[along[kept], nodes.ravel()][order], np.r_[trials[kept], their_trials.ravel()][order]


@dataclass(frozen=True)
class Condensed:
    """A set is the rows that share a cell, Z, the outcome, and everything in X and the offset but one covariate."""

    sample: Sample
    rows: IntArray  # of the sample, by cluster, then by set, then by the covariate
    sizes: IntArray  # of the sets
    panel: Panel
    node_set: IntArray  # of each of the panel's rows, in their order

    @classmethod
    def of(cls, sample: Sample, family: Family, count: int) -> "Condensed | None":
        """With at most `count` nodes for each set. None if merging equal rows would leave about as few."""
        sets, w = sets_of(sample)
        if _WORTH_IT * (sets.max() + 1) > len(w) or not w.any():
            return None
        order = np.argsort(w)
        order = order[np.argsort(sets[order].astype(np.min_scalar_type(sets.max())), kind="stable")]
        rows, sets, w, sizes = sample.order[order], sets[order], w[order], np.bincount(sets)
        first = np.flatnonzero((np.diff(sets, prepend=-1) != 0) | (np.diff(w, prepend=np.nan) != 0))  # of equal rows
        if _WORTH_IT * np.minimum(np.bincount(sets[first]), count).sum() > len(first):
            return None
        trials = np.add.reduceat(sample.response.trials[rows], first)
        node_set, along, trials = _nodes(sets[first], w[first], trials, count)
        # X and the offset are linear in the covariate, so a node lies between its set's first row and its last.
        lowest, highest = rows[np.cumsum(sizes) - sizes], rows[np.cumsum(sizes) - 1]
        start, end = (np.c_[sample.x(each), sample.response.offset[each]] for each in (lowest, highest))
        columns = start[node_set] + along[:, None] * (end - start)[node_set]
        y = sample.response.mean[lowest[node_set]]
        squares = trials * y * (1 - y) if family.is_binary else np.zeros(len(y))
        panel = Panel.laid_out(sample, lowest[node_set], columns[:, :-1], y, trials, squares, columns[:, -1])
        return cls(sample, rows, sizes, panel, node_set)

    def error(self, family: Family, beta: FloatArray, random: FloatArray | float = 0.0) -> float:
        """Σ over the sets of the absolute difference between their rows' log-likelihood and their nodes'.

        `random` is the random part of the linear predictor in each of the panel's rows.
        """
        sample, panel, real = self.sample, self.panel, self.panel.is_row
        of_set = np.zeros(len(self.sizes))
        of_set[self.node_set] = random
        linear = (sample.fixed.times(sample.basis @ beta) + sample.response.offset)[self.rows]
        with np.errstate(all="ignore"):
            exact = family.log_likelihood(linear + np.repeat(of_set, self.sizes), sample.response.mean[self.rows])[0]
            at_nodes = family.log_likelihood(panel.x[real] @ beta + panel.offset[real] + random, panel.y[real])[0]
            exact = np.add.reduceat(sample.response.trials[self.rows] * exact, np.cumsum(self.sizes) - self.sizes)
            return float(np.abs(exact - np.bincount(self.node_set, panel.trials[real] * at_nodes)).sum())
