"""A design's kind and its sequences, as a protocol names them. The kind is read from the cells."""

import numpy as np

from stepwedge._arrays import BoolArray, IntArray
from stepwedge.errors import counted, joined
from stepwedge.planning.design.patterns import Pattern
from stepwedge.trial.schedule import UNPLACED


def _kind(treated: BoolArray, observed: BoolArray) -> str:
    """Of one batch, or nothing if it has no usual name. `treated` is interventions × clusters × periods."""
    during = np.flatnonzero(observed.any(axis=0))
    treated, observed = (each[..., during[0] : during[-1] + 1] for each in (treated, observed))
    ever = treated.sum(axis=0) > 0
    steps = np.diff(ever.astype(int))
    if (steps < 0).any():
        return "crossover" if steps.all() and observed.all() and len(np.unique(ever, axis=0)) == 2 else ""
    switches, starts = ever.any(axis=1), ever.argmax(axis=1)
    if len(set(starts[switches])) < 2:
        return "" if switches.all() else "parallel"
    if not (switches & (starts > 0)).all():
        return ""
    if observed.all():
        return "stepped-wedge"
    first, counts = observed.argmax(axis=1), observed.sum(axis=1)
    is_unbroken = (observed[:, ::-1].argmax(axis=1) + first + counts == observed.shape[1]).all()
    is_staircase = is_unbroken and not np.ptp(starts - first) and not np.ptp(counts)
    return "staircase" if is_staircase else "incomplete stepped-wedge"


def _clusters(sequences: IntArray) -> str:
    counts = np.unique(sequences, return_counts=True)[1]
    if np.ptp(counts):
        return f"{joined([str(count) for count in counts])} clusters in its {len(counts)} sequences"
    each = f"each of its {len(counts)} sequences" if len(counts) > 1 else "its one sequence"
    return f"{counted(counts[0], 'cluster')} in {each}"


def _design(pattern: Pattern, clusters: BoolArray) -> str:
    kind = _kind(pattern.treated[:, clusters], pattern.observed[clusters])
    named = f"{'an' if kind[:1] == 'i' else 'a'} {kind} design" if kind else "a design"
    words = f"{named} with {_clusters(pattern.stated_sequences[clusters])}"
    if kind != "staircase":
        return words
    seen, treated = pattern.observed[clusters][0], pattern.treated[:, clusters][:, 0].any(axis=0)
    before, after = (seen & ~treated).sum(), (seen & treated).sum()
    return f"{words}, each measured for {counted(before, 'period')} before its switch and {after} after"


def in_words(pattern: Pattern) -> str:
    if pattern.batches is None:
        return f"It is {_design(pattern, pattern.stated_sequences != UNPLACED)}."
    sentences = ["It is a batched trial."]
    for batch in np.unique(pattern.batches):
        own = pattern.batches == batch
        start = pattern.observed[own].any(axis=0).argmax() + 1
        sentences.append(f"Batch {batch + 1} is measured from period {start}, and is {_design(pattern, own)}.")
    return " ".join(sentences)
