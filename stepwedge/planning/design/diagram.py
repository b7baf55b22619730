"""A design in words, and as a diagram."""

import numpy as np

from stepwedge._arrays import Array, IntArray
from stepwedge.errors import counted
from stepwedge.planning.design.patterns import Pattern
from stepwedge.present.text import Text, aligned, paragraph, printable
from stepwedge.trial.schedule import counted_sequences

CONTROL, UNOBSERVED = "0", "."


def extent(pattern: Pattern) -> str:
    clusters, periods = pattern.observed.shape
    sequences = counted_sequences(pattern.stated_sequences)
    if pattern.batches is not None:
        sequences += f" and {pattern.batches.max() + 1} batches"
    return f"{counted(clusters, 'cluster')} in {sequences}, over {counted(periods, 'period')}"


def symbols(pattern: Pattern) -> tuple[Array, IntArray]:
    """Sequences × periods, with the interventions by number, as in 1+2; and the clusters in each sequence."""
    _, first, counts = np.unique(pattern.sequences, return_index=True, return_counts=True)
    cells = [
        ["+".join(map(str, np.flatnonzero(cell) + 1)) or CONTROL for cell in sequence]
        for sequence in pattern.treated[:, first].transpose(1, 2, 0)
    ]
    return np.where(pattern.observed[first], cells, UNOBSERVED), counts


def diagram(pattern: Pattern) -> Text:
    cells, counts = symbols(pattern)
    heading = ["sequence" if pattern.steps is None else "pattern", "clusters", *map(str, range(1, cells.shape[1] + 1))]
    rows = [[str(number), str(count), *row] for number, (count, row) in enumerate(zip(counts, cells), 1)]
    for name, values in pattern.columns.items():
        heading, rows = [name, *heading], [[str(each), *row] for each, row in zip(values[pattern.examples], rows)]
    key = [f"{CONTROL} control", *(f"{number} {name}" for number, name in enumerate(pattern.names, 1))]
    if not pattern.observed.all():
        key.append(f"{UNOBSERVED} unobserved")
    lines = [paragraph(extent(pattern)), "", *aligned([heading, *rows]), "", printable(", ".join(key))]
    if pattern.steps is not None:
        why = (
            "Clusters of one sequence have a row for each pattern of observed periods. allocate() and candidates() "
            f"take these {len(counts)} patterns as the sequences to randomise to."
        )
        lines += ["", paragraph(why)]
    return Text("\n".join(lines))
