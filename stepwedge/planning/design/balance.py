"""Covariate-constrained randomisation: score allocations for balance, and keep the best (Chaussee et al.)."""

from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import BoolArray, FloatArray, IntArray
from stepwedge.errors import StepwedgeError, counted, is_number, listing, plain, proportion, seed_or_drawn, shown, warn
from stepwedge.planning.design.allocation import switching_order
from stepwedge.planning.design.characteristics import Characteristics
from stepwedge.planning.design.patterns import Pattern
from stepwedge.planning.design.space import drawn, listed

MOST_CLUSTERS = 1_000  # every pair of them is checked
_TIE = 1e-9  # scores are of order 1, and equal ones differ by rounding
_CELLS = 2_000_000  # worked on at once


def candidates(
    pattern: Pattern, table: Any, balance: Any, keep: Any, strata: Any, seed: Any, cluster: Any, alpha: Any
) -> pd.DataFrame:
    keep, alpha = plain(keep), proportion("alpha", plain(alpha))
    if not is_number(keep) or not 0 < keep <= 1:
        raise StepwedgeError(f"keep={shown(keep)} must be a share of the allocations, above 0 and at most 1.")
    is_seeded, seed = seed is not None, seed_or_drawn(plain(seed))
    if len(pattern.observed) > MOST_CLUSTERS:
        raise StepwedgeError(f"candidates takes up to {MOST_CLUSTERS:,} clusters. Use allocate with strata=.")
    order = switching_order(pattern)
    shares = _treated_shares(pattern)[:, order]
    clusters = Characteristics.read(table, cluster, balance, strata, len(pattern.observed))
    sizes = np.bincount(pattern.sequences)[order]

    allocations = listed(sizes, clusters.strata)
    is_exact = allocations is not None
    if allocations is None:
        if not is_seeded:
            warn(f"There are too many allocations to list, so they were sampled. Pass seed={seed} to repeat this.")
        allocations = drawn(sizes, clusters.strata, np.random.default_rng(seed))

    scores = imbalance(allocations, shares, clusters.covariates)
    cutoff = np.quantile(scores, keep)
    kept = allocations[scores <= cutoff + _TIE]
    if len(kept) == 1:
        raise StepwedgeError(
            f"keep={keep:g} leaves one allocation of {len(allocations):,}, so nothing would be random. Raise keep=."
        )
    if len(kept) == len(allocations) and keep < 1:
        warn(f"Ties in the score kept all {len(kept):,} allocations, so balance= has ruled out none.")
    _warn_of_too_few(kept, len(allocations), alpha)
    _warn_of_ties(kept, allocations, clusters.names)

    accepted = pd.DataFrame(kept.astype(int) + 1, columns=pd.Index(clusters.names, tupleize_cols=False))
    accepted.attrs = {"scored": len(allocations), "exact": is_exact, "seed": None if is_exact else seed}
    return accepted


def _treated_shares(pattern: Pattern) -> FloatArray:
    """f, interventions × sequences: the share of a cluster's observed periods that are treated."""
    observed = pattern.observed[pattern.examples]
    shares = (pattern.treated[:, pattern.examples] & observed).sum(axis=2) / observed.sum(axis=1)
    if not np.ptp(shares, axis=1).any():
        raise StepwedgeError(
            "Every sequence of this design is treated for the same share of its periods, so every allocation "
            "balances the conditions equally well. To spread clusters over the sequences, use allocate with strata=."
        )
    return shares


def imbalance(allocations: IntArray, shares: FloatArray, covariates: FloatArray) -> FloatArray:
    """Σ (Σᵢ (2fᵢ − 1)uᵢ)² for each allocation, over the columns of u and the interventions.

    `allocations` is (allocations, clusters), `shares` is f, (interventions, sequences), and `covariates` is u.
    """
    parts = np.array_split(allocations, 1 + allocations.size * len(shares) // _CELLS)
    return np.concatenate([(((2 * shares - 1)[:, part] @ covariates) ** 2).sum(axis=(0, 2)) for part in parts])


def _warn_of_too_few(kept: IntArray, scored: int, alpha: float) -> None:
    # Swapping two sequences only changes the estimate's sign, so a two-sided test counts both.
    is_mirrored = kept.max() == 1 and {row.tobytes() for row in kept} == {row.tobytes() for row in 1 - kept}
    smallest = (2 if is_mirrored else 1) / len(kept)
    if smallest > alpha:
        way_out = "Raise keep=." if len(kept) < scored else "That takes more clusters or sequences, or fewer strata."
        warn(
            f"With only {len(kept):,} allocations{', in mirrored pairs' if is_mirrored else ''}, a permutation "
            f"test's p cannot fall below {smallest:.3g}: too few to ever reach {alpha:g}. {way_out}"
        )


def _warn_of_ties(kept: IntArray, allocations: IntArray, names: list[Any]) -> None:
    """Of what the constraint has fixed, and the design and the strata had left to chance."""
    way_out = "Raise keep=, or balance fewer columns."
    if (is_fixed := (kept == kept[0]).all(axis=0) & (allocations != kept[0]).any(axis=0)).any():
        which = listing(names[place] for place in np.flatnonzero(is_fixed))
        warn(f"Cluster {which} has the same sequence in every allocation kept, so it is not randomised. {way_out}")
    pairs = np.column_stack(np.triu_indices(len(names), 1))
    pairs = pairs[_never_changes(kept, pairs)]
    pairs = pairs[~_never_changes(allocations, pairs)]
    is_together = kept[0, pairs[:, 0]] == kept[0, pairs[:, 1]]
    for word, tied in (("always", pairs[is_together]), ("never", pairs[~is_together])):
        if len(tied):
            which = listing((f"{names[first]} and {names[second]}" for first, second in tied), 5)
            warn(f"The constraint ties {counted(len(tied), 'pair')}, {word} in one sequence: {which}. {way_out}")


def _never_changes(allocations: IntArray, pairs: IntArray) -> BoolArray:
    """Whether each pair shares a sequence in all the allocations or in none. Most are settled by the first few."""
    first, second = pairs.T
    is_together, is_constant, done = allocations[0, first] == allocations[0, second], np.ones(len(pairs), bool), 0
    while done < len(allocations) and len(left := np.flatnonzero(is_constant)):
        part = allocations[done : done + 1 + _CELLS // len(left)]
        is_constant[left] = ((part[:, first[left]] == part[:, second[left]]) == is_together[left]).all(axis=0)
        done += len(part)
    return is_constant
