"""What a trial's analysed rows stand for, so that a count of them is called by its true name."""

import numpy as np

from stepwedge._arrays import IntArray
from stepwedge.errors import StepwedgeError
from stepwedge.formula.response import Response
from stepwedge.present.tally import Tally
from stepwedge.trial.trial import Trial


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
