"""A trial before any model, as text."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from stepwedge.errors import counted, listing
from stepwedge.present.tally import Tally, sequences_in_words
from stepwedge.present.text import WIDTH, Text, aligned, bullets, number, paragraph, printable
from stepwedge.trial.trial import Trial

_MOST_ROWS = 40


def oddities(trial: Trial) -> list[str]:
    found = list(trial.notes)
    skipped = int(np.ptp(trial.calendar.elapsed)) + 1 - len(trial.calendar.labels)
    if skipped and not trial.calendar.of_visits:
        after = np.array(trial.calendar.texts[:-1])[np.diff(trial.calendar.elapsed) > 1]
        found.append(f"Nobody was measured in {counted(skipped, 'period')}, after {listing(after)}.")
    for name, rollout in trial.rollouts.items():
        found += rollout.oddities()
        if rollout.hidden.any():
            found.append(f"Gaps hide when {name!r} began in {rollout.named(rollout.hidden)}; see start=.")
        if not (rollout.control.any(axis=0) & rollout.treated.any(axis=0)).any():
            found.append(f"No period has both conditions of {name!r}, so it is confounded with period.")
    return list(dict.fromkeys(found))


def describe_in_text(tally: Tally, reword: Callable[[str], str] = str) -> Text:
    sequences, periods = tally.sequences(), tally.by("period", "condition")
    table = [[f"  {r.sequence}", printable(r.starts), str(r.n_clusters), f"{r.n:,}"] for r in sequences.itertuples()]
    table = [["Sequence", "starts", "clusters", "n"], *table]
    lines = [paragraph(_overview(tally)), ""]
    lines += [f"{row}  {printable(which)}" for row, which in zip(aligned(table), ["which", *sequences.clusters])]
    table = [["Period", "condition", "clusters", "n", printable(tally.outcome or "")]]
    for row in periods.itertuples():
        labels = f"  {tally.trial.calendar.texts[row.period]}", printable(tally.conditions[row.condition])
        table.append([*labels, str(row.n_clusters), f"{row.n:,}", number(row.mean) if tally.outcome else ""])
    lines += (
        ["", "The table by day is too large to print; see periods()."]
        if tally.trial.calendar.is_daily
        else ["", *aligned(table)]
    )
    lines += _grid(tally, "n", "Size", "{:,.0f}".format)
    lines += _grid(tally, "mean", tally.outcome[0].upper() + tally.outcome[1:], number) if tally.outcome else []
    return Text("\n".join([*lines, *bullets("Notes", map(reword, oddities(tally.trial)))]))


def _overview(tally: Tally) -> str:
    trial, sizes = tally.trial, tally.by("cluster", "period").n
    people = ""
    if person := trial.roles.individual:
        seen = pd.DataFrame({"cluster": trial.rows.cluster, "person": trial.rows.groups[person].codes})
        people = f" of {len(seen.drop_duplicates()):,} people"
    sequences = f" in {sequences_in_words(trial, tally.sequence)}"
    if trial.calendar.is_daily and any(each.hidden.any() for each in trial.rollouts.values()):
        sequences = ", listed by their first treated row"
    return (
        f"{counted(len(trial.clusters), 'cluster')}{sequences}; "
        f"{trial.periods_in_words}; {counted(sizes.sum(), 'observation')}{people}, a median of "
        f"{sizes.median():,.0f} per cluster-period (range {sizes.min():,} to {sizes.max():,})"
    )


def _grid(tally: Tally, column: str, title: str, show: Callable[[float], str]) -> list[str]:
    """Clusters by periods, if that fits on a screen."""
    trial = tally.trial
    if len(trial.clusters) <= _MOST_ROWS:
        cells = tally.by("cluster", "period").set_index(["cluster", "period"])[column].map(show)
        cells += tally.cells.groupby(["cluster", "period"]).condition.max().gt(0).map({True: "*", False: " "})
        grid = cells.unstack().fillna("- ").iloc[np.argsort(tally.sequence, kind="stable")]
        heading = ["", *(printable(trial.calendar.texts[period]) + " " for period in grid.columns)]
        lines = aligned([heading, *([f"  {trial.clusters[at]}", *row] for at, *row in grid.itertuples())])
        if max(map(len, lines)) <= WIDTH:
            return ["", printable(f"{title} by cluster and period (* treated)"), *lines]
    return ["", printable(f"{title} by cluster and period is too large to print; see tidy().")]
