"""What a trial's analysed rows stand for, so that a count of them is called by its true name."""

import numpy as np

from stepwedge._arrays import IntArray
from stepwedge.errors import StepwedgeError, counted
from stepwedge.formula.response import Response
from stepwedge.present.tally import Tally, sequences_in_words
from stepwedge.trial.columns import read_labels
from stepwedge.trial.trial import Trial

_SOURCE_ROW = "source_row"  # where `sw.periods` split follow-up, the row that each piece came from


def _stored_earlier() -> StepwedgeError:
    return StepwedgeError("This description was stored by an earlier release. Call sw.describe on the data again.")


def response_of(tally: Tally) -> Response:
    if tally.response is None:
        raise _stored_earlier()
    return tally.response


def as_read(tally: Tally) -> Trial:
    if tally.trial.as_read is None:
        raise _stored_earlier()
    return tally.trial.as_read


def sizes(tally: Tally) -> IntArray:
    """The observations in each analysed row."""
    return np.rint(response_of(tally).people).astype(np.int64)


def has_totals(tally: Tally) -> bool:
    """Whether some row is a total or a mean of several observations."""
    return bool(sizes(tally).max() > 1)


def persons(trial: Trial) -> IntArray | None:
    """A number for each analysed row's person, in a cohort. One id in two clusters is two people."""
    if not trial.roles.individual:
        return None
    ids = trial.rows.groups[trial.roles.individual]
    return trial.rows.cluster * np.int64(len(ids.levels)) + ids.codes


def records(trial: Trial) -> IntArray | None:
    """A number for the row that each analysed row was split from, if follow-up was split."""
    if list(trial.source.columns).count(_SOURCE_ROW) != 1:
        return None
    ids = read_labels(trial.source[_SOURCE_ROW], _SOURCE_ROW)[trial.rows.position]
    return None if (ids.codes < 0).any() else trial.rows.cluster * np.int64(len(ids.levels)) + ids.codes


def doubt_on_sequences(tally: Tally) -> list[str]:
    """A sentence, where some of the groups that are shown as sequences may be none."""
    words = sequences_in_words(tally.trial, tally.sequence)
    grouping = "Clusters are grouped by the first period in which they were seen treated"
    if words != counted(tally.sequence.max() + 1, "sequence"):
        return [f"{grouping}; the data show {words}."]
    if any(each.hidden.any() for each in tally.trial.rollouts.values()):
        return [f"{grouping}, which gaps in the data may put after their switch."]
    return []
