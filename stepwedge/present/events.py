"""Times to an event in words, and the events and time at risk under each condition."""

from stepwedge.analysis import Analysis
from stepwedge.covariance.grouping import distinct
from stepwedge.engines.model import Model
from stepwedge.errors import counted, joined
from stepwedge.present.tally import Tally
from stepwedge.present.text import number, printable

ASSUMPTIONS = (
    "Each hazard ratio is the same throughout follow-up, and those who are censored are at the same risk as the like "
    "people who stay."
)
ON_KENDALL = "As Kendall's tau of two people's uncensored times to the event, which is the scale to plan a trial with."


def followed(model: Model) -> str:
    """Such as '412 events in 1,109 observations'. One person may have several episodes."""
    trial, times = model.trial, model.response.follow_up
    assert times is not None
    rows = counted(len(trial.rows), "observation") if times.entry is None else counted(len(trial.rows), "episode")
    if times.entry is not None:
        rows += " of follow-up"
    if person := trial.roles.individual:
        count = distinct(trial.rows.cluster, trial.rows.groups[person].codes)
        rows += f" of {count:,} people"
    return f"{counted(model.response.mean.sum(), 'event')} in {rows}"


def outcome(model: Model) -> str:
    """Such as 'the time (days) to the event (died = 1)'."""
    response, times = model.response, [part.name for part in model.formula.response[:0:-1]]
    event = f"{response.name} = {response.event}" if response.event else response.name
    return f"the time ({' to '.join(times)}) to the event ({event})"


def strata(model: Model) -> str:
    """A sentence on strata of anything but the period alone, which is said with calendar time."""
    factor = model.formula.strata
    if factor is None or factor.variables == (model.trial.roles.period,):
        return ""
    return f"The baseline hazard was stratified by {joined(part.text for part in factor.tree.arguments)}."


def by_condition(analysis: Analysis) -> list[list[str]]:
    """For the summary: a heading, and a row for each condition."""
    if not analysis.family.is_survival:
        return []
    tally = Tally.of_analysis(analysis)
    rows = [
        [f"  {printable(tally.conditions[row.condition])}", f"{row.total:,.0f}", number(row.at_risk), number(row.mean)]
        for row in tally.by("condition").itertuples()
    ]
    return [["Events, unadjusted", "events", "time at risk", "rate"], *rows]
