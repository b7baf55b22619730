"""Where every row of a trial's table went, by sequence and period (CONSORT's item 13; Hemming et al. 2018)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from stepwedge._arrays import IntArray
from stepwedge.errors import counted, listing
from stepwedge.present.counting import as_read, doubt_on_sequences, has_totals, persons, records, sizes
from stepwedge.present.tally import Tally
from stepwedge.present.text import number
from stepwedge.trial.trial import Trial

NOWHERE = -1  # in place of a sequence, a period or a cluster
FATES = ["outside", "transition", "excluded", "analysed"]
TRANSITION, UNKNOWN, NO_DATA = "transition", "unknown", "no data"
_IN_TRANSITION, _UNKNOWN = 2**61, 2**62  # after every combination of interventions
_MOST_ROWS = 150  # about three pages; beyond that, periods are taken together


def _sequences(tally: Tally, given: Trial) -> IntArray:
    """Of every cluster in the data. A lost one joins the sequence, if there is just one, that starts when it does."""
    index = {label: at for at, label in enumerate(given.clusters)}
    kept = np.array([index[label] for label in tally.trial.clusters])
    starts = np.column_stack([each.start for each in given.rollouts.values()])
    step = np.unique(starts, axis=0, return_inverse=True)[1].ravel()
    found = pd.Series(tally.sequence).groupby(step[kept]).agg(["min", "max"])
    sequence = found["min"][found["min"] == found["max"]].reindex(step, fill_value=NOWHERE).to_numpy().copy()
    # A cluster that left before its switch, or whose switch fell in a gap, could be of several sequences.
    for each in given.rollouts.values():
        has_left = np.isinf(each.start) & ~each.control[:, -1]
        sequence[each.hidden | has_left] = NOWHERE
    sequence[kept] = tally.sequence
    return sequence


@dataclass(frozen=True)
class Flow:
    """`rows` has a row for each of the user's: indices of its place, its `state`, and a 1 under one of `FATES`."""

    tally: Tally
    rows: pd.DataFrame
    sequence: IntArray  # of every cluster in the data, lost or not

    @classmethod
    def of(cls, tally: Tally) -> "Flow":
        trial, given = tally.trial, as_read(tally)
        rows, sequence = given.measured, _sequences(tally, given)
        fate = np.full(len(rows), FATES.index("outside"), np.int8)
        fate[given.recorded.position] = FATES.index("excluded")
        fate[given.in_transition] = FATES.index("transition")
        fate[trial.rows.position] = FATES.index("analysed")
        exposure = np.array(list(rows.exposure.values()))
        state = np.where((exposure < 0).any(axis=0), _UNKNOWN, 2 ** np.arange(len(exposure)) @ (exposure > 0))
        n, person = np.zeros(len(rows), np.int64), np.full(len(rows), NOWHERE)
        n[trial.rows.position] = sizes(tally)
        if (ids := persons(trial)) is not None:
            person[trial.rows.position] = ids
        table = {
            "sequence": np.append(sequence, NOWHERE)[rows.cluster],
            "cluster": rows.cluster,
            "period": rows.period,
            "state": np.where(given.in_transition, _IN_TRANSITION, state),
            "n": n,
            "person": person,
        }
        return cls(tally, pd.DataFrame(table | {name: fate == at for at, name in enumerate(FATES)}), sequence)

    @cached_property
    def periods(self) -> IntArray:
        """Those that have any row."""
        return np.setdiff1d(self.rows.period.unique(), NOWHERE)

    @cached_property
    def n_clusters(self) -> IntArray:
        """In each sequence, with those that were lost."""
        return np.bincount(self.sequence[self.sequence != NOWHERE])

    def condition(self, state: int) -> str:
        names = list(self.tally.trial.rollouts)
        words = names if names[1:] else ["intervention"]
        treated = " + ".join(word for bit, word in enumerate(words) if state >> bit & 1)
        return {0: "control", _IN_TRANSITION: TRANSITION, _UNKNOWN: UNKNOWN}.get(state, treated)

    def by(self, *keys: str) -> pd.DataFrame:
        """The rows of each fate and, of those analysed, the clusters, observations and cluster-period sizes."""
        by, analysed = list(keys), self.rows[self.rows.analysed]
        table = self.rows.groupby(by)[[*FATES, "n"]].sum()
        table["rows"] = table[FATES].sum(axis=1)
        cells = analysed.groupby(list(dict.fromkeys([*by, "cluster", "period"])), as_index=False).n.sum().groupby(by)
        table["n_clusters"] = cells.cluster.nunique().reindex(table.index, fill_value=0)
        if self.tally.trial.roles.individual:
            table["n_people"] = analysed.groupby(by).person.nunique().reindex(table.index, fill_value=0)
        return table.assign(size_mean=cells.n.mean(), size_variance=cells.n.var())

    def by_period(self) -> pd.DataFrame:
        """Every sequence in every period, and then any rows that lack one or the other."""
        keys = ["sequence", "period"]
        table = self.by(*keys)
        grid = pd.MultiIndex.from_product([range(len(self.n_clusters)), self.periods], names=keys)
        counts = dict.fromkeys(table.columns.drop(["size_mean", "size_variance"]), 0)
        table = table.reindex(grid.union(table.index)).fillna(counts).astype(dict.fromkeys(counts, np.int64))
        # A cell is named after its analysed rows or, with none, after the others whose condition is known.
        seen = self.rows[[*keys, "state", "analysed"]].drop_duplicates().sort_values("state")
        rank = 2 * seen.analysed + (seen.state != _UNKNOWN)
        seen = seen[rank == rank.groupby([seen.sequence, seen.period]).transform("max")]
        names = seen.state.map({state: f" / {self.condition(state)}" for state in seen.state.unique()}).astype(object)
        in_cells = names.groupby([seen.sequence, seen.period])
        conditions, table["is_mixed"] = in_cells.sum().str[3:], in_cells.size().reindex(table.index) > 1
        table = _in_order(table.assign(condition=conditions.reindex(table.index, fill_value=NO_DATA)), keys)
        return table.assign(first=table.period, last=table.period)

    def by_condition(self) -> pd.DataFrame:
        """Each sequence under each condition, with its `first` and `last` period."""
        keys = ["sequence", "state"]
        span = self.rows[self.rows.period != NOWHERE].groupby(keys).period.agg(first="min", last="max")
        table = self.by(*keys)
        table = table.join(span.reindex(table.index, fill_value=NOWHERE))
        table = _in_order(table, ["sequence", "first", "last"])
        return table.assign(condition=table.state.map(self.condition))

    def span(self, first: int, last: int) -> str:
        texts = self.tally.trial.calendar.texts
        return "none" if first == NOWHERE else texts[first] if first == last else f"{texts[first]} to {texts[last]}"


def _in_order(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """With what is nowhere last."""
    return table.reset_index().sort_values(keys, key=lambda each: each.where(each != NOWHERE), ignore_index=True)


def flow_table(tally: Tally) -> pd.DataFrame:
    """A row for each sequence and period. Rows of the data that lack either are counted where it is missing."""
    flow = Flow.of(tally)
    table, labels = flow.by_period(), tally.trial.calendar.labels
    is_placed = (table.sequence != NOWHERE) & (table.period != NOWHERE)
    table["n_clusters_absent"] = (flow.n_clusters[table.sequence] - table.n_clusters).astype("Int64").where(is_placed)
    table["sequence"] = (table.sequence + 1).astype("Int64").where(table.sequence != NOWHERE)
    periods = pd.Series(list(labels))
    if (table.period == NOWHERE).any() and periods.dtype.kind == "i":
        periods = periods.astype("Int64")
    table["period"] = periods.reindex(table.period).array
    people = ["n_people"] if "n_people" in table else []
    columns = ["sequence", "period", "condition", "n_clusters", "n_clusters_absent", "rows", *FATES, "n", *people]
    return table[[*columns, "size_mean", "size_variance"]]


def _note(flow: Flow, is_by_period: bool) -> str:
    tally, trial, total = flow.tally, flow.tally.trial, flow.rows[FATES].sum()
    fates = {
        "analysed": "analysed",
        "transition": "in transition",
        "excluded": "excluded for a missing value, or for having no observations or time at risk",
        "outside": "outside the trial's calendar, which the table counts as excluded",
    }
    parts = [f"{total[name]:,} {words}" for name, words in fates.items() if total[name]]
    notes = [f"The data have {counted(len(flow.rows), 'row')}: {'; '.join(parts)}."]
    if has_totals(tally):
        notes.append(f"The analysed rows stand for {flow.rows.n.sum():,} observations.")
    if (person := persons(trial)) is not None:
        notes.append(f"The analysed rows are of {len(np.unique(person)):,} people.")
    if (record := records(trial)) is not None:
        notes.append(f"Rows are pieces of follow-up, and those analysed come from {len(np.unique(record)):,} records.")
    if tally.completed:
        notes.append("Rows with imputed values count as analysed.")
    unit = "observations" if has_totals(tally) else "rows"
    notes.append(
        f"Clusters are those with analysed rows, and size is the analysed {unit} in a cluster-period that has any."
    )
    if trial.lost:
        notes.append(f"No row was analysed of {counted(len(trial.lost), 'cluster')}: {listing(trial.lost)}.")
    if (flow.rows.sequence == NOWHERE).any():
        notes.append("Rows with no sequence have no cluster, or are of a lost cluster that could not be placed in one.")
    if not is_by_period:
        notes.append(
            "There are too many sequences and periods to list, so each condition's periods are taken together."
        )
    notes += doubt_on_sequences(tally)
    notes.append("Clusters and people that are not in the data are not counted.")
    return " ".join(notes)


def flow_rows(tally: Tally) -> tuple[list[list[str]], str]:
    """A heading and rows of text, and a note that accounts for every row of the data."""
    flow = Flow.of(tally)
    is_by_period = len(flow.n_clusters) * len(flow.periods) <= _MOST_ROWS
    table, are_totals = flow.by_period() if is_by_period else flow.by_condition(), has_totals(tally)
    analysed = "Rows analysed (observations)" if are_totals else "Rows analysed"
    rows = [["Sequence", "Period", "Condition", "Clusters", "Rows in transition", "Rows excluded", analysed]]
    rows[0].append("Size, mean (variance)")
    for row in table.itertuples():
        is_placed = row.sequence != NOWHERE
        is_short = is_placed and row.first != NOWHERE and row.n_clusters < flow.n_clusters[row.sequence]
        rows.append(
            [
                str(row.sequence + 1) if is_placed else "none",
                flow.span(row.first, row.last),
                row.condition,
                f"{row.n_clusters:,}" + (f" of {flow.n_clusters[row.sequence]:,}" if is_short else ""),
                f"{row.transition:,}",
                f"{row.excluded + row.outside:,}",
                f"{row.analysed:,}" + (f" ({row.n:,})" if are_totals else ""),
                f"{row.size_mean:,.1f} ({number(row.size_variance)})" if row.analysed else "-",
            ]
        )
    if not table.transition.any():
        rows = [row[:4] + row[5:] for row in rows]
    return rows, _note(flow, is_by_period)
