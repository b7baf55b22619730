"""Designs side by side in calendar time, each from its own first period (Kasza et al. 2022)."""

from typing import Any

import numpy as np

from stepwedge.errors import StepwedgeError, listing, plain, whole_number
from stepwedge.planning.design.frames import CLUSTERS
from stepwedge.planning.design.labels import Axis, text
from stepwedge.planning.design.patterns import BATCH, Pattern, check_size
from stepwedge.trial.table import fold


def in_batches(patterns: list[Pattern], starts: Any) -> Pattern:
    """Before its batch a cluster is under control, and afterwards it keeps its last condition."""
    starts, names = plain(starts), patterns[0].names
    if not isinstance(starts, list | tuple | range | np.ndarray) or len(starts) != len(patterns):
        raise StepwedgeError(
            f"starts= takes a list of the period in which each of the {len(patterns)} batches begins, counted from 1."
        )
    if any(each.batches is not None for each in patterns):
        raise StepwedgeError("A batch cannot have batches of its own. List them all in one Design.batched.")
    if odd := [each.names for each in patterns if set(each.names) != set(names)]:
        raise StepwedgeError(f"One batch has {listing(names)}, and another {listing(odd[0])}. Give all the same.")
    if BATCH in map(fold, names):
        raise StepwedgeError(f"A batched trial has a column {BATCH!r} already. Rename that intervention.")
    waits = [whole_number("starts", plain(start), 1) - 1 for start in starts]
    counts, lengths = zip(*(each.observed.shape for each in patterns))
    total = max(wait + length for wait, length in zip(waits, lengths))
    check_size(sum(counts), total)
    treated, observed = [], []
    for each, wait, length in zip(patterns, waits, lengths):
        own, rest = each.treated[[each.names.index(name) for name in names]], total - wait - length
        treated.append(np.pad(np.pad(own, ((0, 0), (0, 0), (0, rest)), "edge"), ((0, 0), (0, 0), (wait, 0))))
        observed.append(np.pad(each.observed, ((0, 0), (wait, rest))))
    batches = np.repeat(np.arange(len(counts)), counts) if len(counts) > 1 else None
    return Pattern(names, np.concatenate(treated, axis=1), np.vstack(observed), _clusters(patterns), batches=batches)


def _clusters(patterns: list[Pattern]) -> Axis:
    """Their own names, if all have them and no two share one."""
    labels = tuple(label for each in patterns for label in each.clusters.labels)
    are_distinct = len({fold(text(label)) for label in labels}) == len(labels)
    return Axis("cluster", labels, True) if are_distinct and all(each.clusters.named for each in patterns) else CLUSTERS
