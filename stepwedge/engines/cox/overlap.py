"""The information on the cells' frailties, in full: cells are linked by the risk sets that they share.

With Sₑ the cells' sums of wₑₖrₖ and gₑ = dΛₑ², it is diag(expected events) − ΣₑgₑSₑSₑ'. That sum is found without
any Sₑ. A *mark* m is the rows of one cell that leave in one slot, with vₘ = Σrₖ, or that enter then, with vₘ = −Σrₖ.
Sₑ adds up the marks from e on, so two marks have the weight Γ = Σgₑ up to the earlier one:

    ΣₑgₑSₑSₑ' = Σₘ Σₘ′ Γ(earlier) vₘvₘ′ 1(m's cell) 1(m′'s cell)'

Marks are cut into runs. Pairs within a run are added one by one, and the rest come from the runs' totals. Under
Efron's method events are marks of their own, first in their slot, and pairs of tied events need a further term.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from stepwedge._arrays import BoolArray, FloatArray, IntArray
from stepwedge.engines.cox.cells import Cells
from stepwedge.engines.cox.partial import Partial
from stepwedge.engines.cox.risk_sets import RiskSets

_CELLS_PER_MARK = 6  # in a run's length, which about balances the costs of the two kinds of pair
_SHORTEST_RUN = 4
_MOST_PAIRS = 20_000_000  # within runs, over all the strata: 160 MB of their places


@dataclass(frozen=True)
class _Runs:
    """One stratum's marks, as places in a run × runs."""

    cells: IntArray  # those that it has
    marks: IntArray  # padded with -1
    places: IntArray  # each mark's in a table of cells × runs
    earlier: IntArray  # with `later`, the pairs of places in a run
    later: IntArray
    pairs: IntArray  # each pair's place in a table of cells × cells

    @classmethod
    def of(cls, start: int, cell: IntArray, longest: int) -> "_Runs":
        cells, own = np.unique(cell, return_inverse=True)
        length = max(min(len(cells) // _CELLS_PER_MARK, longest), _SHORTEST_RUN)
        marks, own = (
            np.append(each, [fill] * (-len(cell) % length)).astype(np.intp).reshape(-1, length).T.copy()
            for each, fill in ((start + np.arange(len(cell)), -1), (own, 0))
        )
        earlier, later = np.triu_indices(length, 1)
        places, pairs = own * own.shape[1] + np.arange(own.shape[1]), own[earlier] * len(cells) + own[later]
        return cls(cells, marks, places.ravel(), earlier, later, pairs.ravel())

    def products(self, y: FloatArray, v: FloatArray) -> FloatArray:
        """The sum of yₘvₘ′ over m before m′, by their two cells. Both arrays end with a 0 for the padding."""
        y, v, count = y[self.marks], v[self.marks], len(self.cells)
        within = np.bincount(self.pairs, (y[self.earlier] * v[self.later]).ravel(), count**2).reshape(count, count)
        y, v = (np.bincount(self.places, each.ravel(), each.shape[1] * count).reshape(count, -1) for each in (y, v))
        return within + y.cumsum(axis=1, out=y)[:, :-1] @ v[:, 1:].T


@dataclass(frozen=True)
class Overlap:
    cells: Cells
    of_end: IntArray  # the mark of each row's exit, and then of each one's entry
    slot: IntArray  # (marks,)
    cell: IntArray
    is_event: BoolArray
    strata: list[_Runs]

    @classmethod
    def of(cls, risk: RiskSets, cells: Cells) -> "Overlap":
        moments = 2 * risk.last + 1
        moments[risk.events] -= 1
        moments = moments[None] if risk.first is None else np.array([moments, 2 * risk.first + 1])
        keys, of_end = np.unique((moments * len(cells) + cells.of_row).ravel(), return_inverse=True)
        moment, cell = np.divmod(keys, len(cells))
        bounds, longest = np.unique(np.searchsorted(moment, 2 * risk.bounds)), 2 * _MOST_PAIRS // len(keys)
        strata = [_Runs.of(start, cell[start:stop], longest) for start, stop in pairwise(bounds)]
        return cls(cells, of_end, moment // 2, cell, moment % 2 == 0, strata)

    def information(self, fitted: Partial) -> FloatArray:
        """(cells, cells)."""
        risk, r, g, count = fitted.risk, fitted.relative, fitted.steps**2, len(self.cells)
        v = np.bincount(self.of_end, r if risk.first is None else np.concatenate([r, -r]), len(self.cell) + 1)
        lacking = risk.in_slots(g * risk.fraction)[self.slot] * self.is_event
        y = v * np.append(risk.cumulative(g)[self.slot] - lacking, 0)
        information = np.diag(self.cells.total(fitted.expected) - np.bincount(self.cell, (y * v)[:-1], count))
        for runs in self.strata:
            products = runs.products(y, v)
            information[np.ix_(runs.cells, runs.cells)] -= products + products.T
        if risk.has_fractions:
            excess = risk.in_slots(g * risk.fraction * (1 - risk.fraction))[self.slot] * self.is_event
            tied = np.flatnonzero(excess)
            entries = v[tied] * np.sqrt(excess[tied]), (self.slot[tied], self.cell[tied])
            events = sparse.csr_matrix(entries, (risk.n_slots, count))
            information += (events.T @ events).toarray()
        return information
