"""An ordinal outcome in words, and its counts by category."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from stepwedge.analysis import Analysis
from stepwedge.engines.model import Model
from stepwedge.errors import listing
from stepwedge.families.links import CLOGLOG
from stepwedge.formula.ordered import unused_categories
from stepwedge.present.tally import Tally, combinations
from stepwedge.trial.columns import label_text

MOST_SHOWN = 12  # categories, in a line of text or a table's columns


def labels(model: Model) -> list[str]:
    return list(map(label_text, model.response.categories))


def direction(model: Model) -> str:
    """The order of the categories, and which way an effect points; empty for any other outcome."""
    if not (names := labels(model)):
        return ""
    order = " < ".join(names if len(names) <= MOST_SHOWN else [*names[:2], "…", names[-1]])
    effect = "A ratio above 1" if model.family.link.gives_ratios else "An effect above 0"
    return f"The categories, from lowest to highest, are {order}. {effect} means higher categories."


def notes(model: Model) -> Iterator[str]:
    name = model.response.name
    if unused := unused_categories(model.formula.response[0], model.trial):
        yield f"No analysed row has {name} = {listing(map(label_text, unused))}, so the model has no such category."
    if size := model.trial.roles.size:
        yield f"Each row was read as {size!r} people who are all in its category."
    if model.family.link == CLOGLOG:
        yield "The hazard is that of stopping at a category, on the way up. One over the ratio is the hazard ratio."


def counts(analysis: Analysis) -> pd.DataFrame:
    """People in each category, by `Tally`'s period and condition. Of a pool, the mean over its tables."""
    tables = []
    for model in (each.model for each in analysis.members):
        response, found = model.response, combinations(model.trial)
        keys = [model.trial.rows.period, np.searchsorted(np.union1d(0, found), found), response.mean.astype(int)]
        tables.append(pd.Series(response.people).groupby(keys).sum().unstack(fill_value=0))
    return (sum(tables[1:], tables[0]) / len(tables)).rename_axis(["period", "condition"])


def cells(people: "pd.Series[float]") -> list[str]:
    """Such as '12 (4%)'."""
    return [f"{count:,.0f} ({count / people.sum():.0%})" for count in people]


def by_condition(analysis: Analysis) -> list[list[str]]:
    """For the summary: a heading, and a row for each category unless there are many."""
    if not 0 < len(names := labels(analysis.model)) <= MOST_SHOWN:
        return []
    table, conditions = counts(analysis).groupby("condition").sum(), Tally.of_model(analysis.model).conditions
    columns = [[conditions[index], *cells(people)] for index, people in table.iterrows()]
    title = "People, after imputation" if analysis.members[1:] else "People, unadjusted"
    return list(map(list, zip([title, *(f"  {name}" for name in names)], *columns)))
