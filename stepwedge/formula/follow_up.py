"""When each row is at risk, in which stratum, and whether it ends in an event."""

from dataclasses import dataclass

import numpy as np

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.errors import StepwedgeError
from stepwedge.families.family import Observed
from stepwedge.formula.expressions import Expression
from stepwedge.formula.factors import Categorical, learn_factor
from stepwedge.trial.trial import Rows, Trial

_TIED = 1.5e-8  # of the mean time: R's tolerance, within which two times differ only by rounding


@dataclass(frozen=True)
class FollowUp:
    """A row is at risk over (entry, exit]. With no entry it is at risk from the start, time 0 included."""

    entry: FloatArray | None
    exit: FloatArray
    stratum: IntArray  # a level of strata(), or -1 for one that no analysed row has; 0 without strata()

    @property
    def duration(self) -> FloatArray:
        return self.exit if self.entry is None else self.exit - self.entry

    @classmethod
    def of(cls, stratum: IntArray, leaving: Observed, entering: Observed | None = None) -> "FollowUp":
        times = [leaving] if entering is None else [leaving, entering]
        for each in times:
            each.refuse(
                each.values < 0, "A time cannot be negative. Correct it, or measure time from an earlier origin."
            )
        tied = _with_ties(np.array([each.values for each in times]))
        if entering is None:
            return cls(None, tied[0], stratum)
        leaving.refuse(
            tied[0] <= tied[1],
            f"That is not after the entry, {entering.name}. Correct it, or leave the row out. For an event on the day "
            "of entry, add a part of a day to its exit.",
        )
        return cls(tied[1], tied[0], stratum)


def _with_ties(times: FloatArray) -> FloatArray:
    """Times that differ only by rounding, as 0.1 + 0.2 and 0.3 do, made equal."""
    distinct = np.unique(times)
    is_apart = np.diff(distinct, prepend=-np.inf) > _TIED * distinct.mean()
    if is_apart.all():
        return times
    return distinct[is_apart][np.searchsorted(distinct[is_apart], times, "right") - 1]


def read_strata(strata: Expression | None, trial: Trial, rows: Rows) -> IntArray:
    """As in `FollowUp.stratum`, for any rows."""
    if strata is None:
        return np.zeros(len(rows), int)
    if names := [name for name in trial.roles.treatments if name in strata.variables]:
        raise StepwedgeError(
            f"{strata.name} gives each condition a baseline hazard of its own, which leaves no hazard ratio. Take "
            f"{names[0]!r} out of strata(), and add it as a term."
        )
    factor = learn_factor(strata, trial)
    assert isinstance(factor, Categorical)
    return factor.codes(rows)


def event_code(status: Observed, highest: float) -> int:
    """The value that is an event. As in R it is 2 where that is the `highest`, with 1 for censoring, and else 1."""
    code = 2 if highest == 2 and (status.values != 0).all() else 1
    status.refuse(
        (status.values != code) & (status.values != code - 1),
        "A status is 0 for censored and 1 for an event, or else 1 and 2. Say which value is the event, as in "
        f"Surv(time, {status.name} == 1); every other is then censored.",
    )
    return code


def require_once_at_risk(times: FollowUp, events: FloatArray, status: Expression, trial: Trial) -> None:
    """The pieces that `periods` made of one row must follow one another, and only the last can have the event."""
    added = ["source_row", "entry_day"]
    if not set(added) <= set(trial.source.columns):
        return
    pieces = trial.source[added].iloc[trial.rows.position].reset_index(drop=True)
    pieces = pieces.assign(cluster=trial.rows.cluster, row=trial.rows.position + 1, event=events > 0)
    pieces = pieces.assign(entry=0.0 if times.entry is None else times.entry, exit=times.exit)
    pieces = pieces.dropna().drop_duplicates(["cluster", *added]).sort_values(["entry", "exit"])
    next_entry = pieces.groupby(["cluster", "source_row"], observed=True).entry.shift(-1)
    unless = "If rows with one source_row are different people, drop that column."
    if (overlaps := next_entry < pieces.exit).any():
        raise StepwedgeError(
            f"Follow-up was split, and these times put the person of row {pieces.row[overlaps].min()} at risk twice at "
            f"once. Write Surv(entry_day, exit_day, {status.tree.text}). {unless}"
        )
    if (too_soon := next_entry.notna() & pieces.event).any():
        raise StepwedgeError(
            f"Follow-up was split, and {status.name} has an event in row {pieces.row[too_soon].min()}, which is not "
            "that person's last piece, so it would count more than once. Name the event's 0/1 column in event= when "
            f"you split. {unless}"
        )
