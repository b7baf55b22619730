"""`by=`: the same estimand, averaged over the rows of each subgroup in turn."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray
from stepwedge.engines.model import Model
from stepwedge.errors import StepwedgeError, listing, shown, suggestion, warn
from stepwedge.formula.effects import Effect
from stepwedge.formula.variables import labels_of
from stepwedge.trial.columns import Labels, label_text
from stepwedge.trial.table import in_formula, match_column

MOST_SUBGROUPS = 50


@dataclass(frozen=True)
class Subgroups:
    """With no column there is one, of all the rows."""

    model: Model
    column: str | None
    labels: tuple[Any, ...]
    people: list[FloatArray]  # for each, the rows' weights, which are zero outside it

    @classmethod
    def of(cls, model: Model, by: Any) -> "Subgroups":
        if by is None:
            return cls(model, None, (None,), [model.response.people])
        name, trial = _column(model, by), model.trial
        values = trial.rows.columns[name]
        if len(np.unique(values.codes if isinstance(values, Labels) else values)) > MOST_SUBGROUPS:
            raise StepwedgeError(
                f"by={name!r} has more than {MOST_SUBGROUPS} values. Make a column of groups, as with pandas.cut, and "
                "put that in the formula."
            )
        labels = labels_of(name, trial, trial.rows)
        if (labels.codes < 0).any():
            row = trial.rows.position[labels.codes.argmin()] + 1
            raise StepwedgeError(f"{name!r} is missing in row {row}, which is then in no subgroup. Give it a label.")
        labels = labels if labels.declared else labels.used()
        people = [model.response.people * (labels.codes == code) for code in range(len(labels.levels))]
        if empty := [label_text(label) for label, each in zip(labels.levels, people) if not each.any()]:
            raise StepwedgeError(
                f"No analysed row has {name} = {listing(empty)}, so that subgroup is empty. Remove the category, as "
                "with .cat.remove_unused_categories() on the rows that have no missing values."
            )
        return cls(model, name, labels.levels, people)

    def require_interaction(self, *, is_marginal: bool = False) -> "Subgroups":
        """Without one, the subgroups' effects on the link's scale are the same by assumption."""
        effects = self.model.effects
        if self.column and not self.interacting:
            way_out = f"Add {in_formula(effects[0].name)} * {in_formula(self.column)} to it."
            said = f"The formula gives every {self.column} the same effect on the link's scale"
            if not is_marginal:
                raise StepwedgeError(f"{said}, so it says nothing of subgroups. {way_out}")
            warn(f"{said}, so their marginal effects differ only through their means under control. {way_out}")
        elif self.column and (rest := [each.name for each in effects if each.name not in self.interacting]):
            warn(
                f"The formula has no interaction of {self.column} with {listing(rest)}, so it says nothing of "
                "subgroups there. Only the other interventions are compared by test('same_effect')."
            )
        return self

    @property
    def interacting(self) -> list[str]:
        """The interventions whose effect the formula lets vary with the column."""
        return [effect.name for effect in self.model.effects if self.column in effect.others]

    def effects(self, people: FloatArray) -> list[Effect]:
        """Averaged over these people."""
        return [replace(each, people=people) for each in self.model.effects] if self.column else self.model.effects

    def stacked(self, table_of: Callable[[FloatArray], pd.DataFrame]) -> pd.DataFrame:
        """Each subgroup's table in turn, with a column that names it."""
        tables = list(map(table_of, self.people))
        if self.column is None:
            return tables[0]
        if self.column in (*tables[0], "fmi"):
            raise StepwedgeError(f"The table has a column {self.column!r} of its own. Rename the subgroups' column.")
        named = [table.assign(**{self.column: [label] * len(table)}) for table, label in zip(tables, self.labels)]
        return pd.concat(named, ignore_index=True)


def _column(model: Model, by: Any) -> str:
    roles = model.trial.roles
    variables = dict.fromkeys(name for term in model.fixed.terms for name in sorted(term.variables))
    covariates = [name for name in variables if name not in (roles.period, *roles.treatments)]
    if not isinstance(by, str):
        raise StepwedgeError(f"by= takes the name of one column, not {shown(by)}.")
    if match_column(by, [roles.period]):
        term = f"calendar_time({in_formula(roles.treatments[0])})"
        raise StepwedgeError(
            f"by= is for a covariate. For an effect in each period, fit {term} and see effect_curve()."
        )
    if (name := match_column(by, covariates)) is None:
        raise StepwedgeError(
            f"by={by!r} is not a covariate of this model.{suggestion(by, covariates)} Subgroups need their column in "
            f"the formula, as in {in_formula(roles.treatments[0])} * sex."
        )
    return name
