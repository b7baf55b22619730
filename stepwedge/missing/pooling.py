"""The fits to several completed tables, answering as one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import BoolArray, FloatArray
from stepwedge.analysis import Analysis
from stepwedge.engines.solution import Parameters
from stepwedge.errors import Note, StepwedgeError, collected_warnings, listing, warn
from stepwedge.inference.estimates import Estimates, Question, Wald
from stepwedge.inference.icc.table import why_no_ends
from stepwedge.inference.options import Inference
from stepwedge.missing import rubin
from stepwedge.missing.agreement import differences
from stepwedge.missing.record import Method, Record


@dataclass(frozen=True)
class PooledEstimates(Estimates):
    """`solution` and `variance` are the first fit's, and are there for the model's structure, not for its numbers."""

    members: tuple[Estimates, ...]
    _iccs: dict[str, tuple[pd.DataFrame, list[str]]] = field(default_factory=dict, init=False)

    @classmethod
    def across(cls, members: Sequence[Estimates]) -> "PooledEstimates":
        return cls(members[0].solution, members[0].choice, members[0].variance, tuple(members))

    def _of_each(self, ask: Callable[[Estimates], Any]) -> list[Any]:
        """What several fits warn of is said once."""
        with collected_warnings() as said:
            answers = [ask(member) for member in self.members]
        for message in dict.fromkeys(said):
            warn(message)
        return answers

    def under(self, choice: Inference) -> "PooledEstimates":
        return self.across(self._of_each(lambda member: member.under(choice)))

    def answer(self, question: Question, level: float) -> pd.DataFrame:
        return rubin.pooled_table(self._of_each(question), level)

    def joint(self, question: Callable[[Estimates], Wald]) -> pd.DataFrame:
        return rubin.pooled_test(self._of_each(question))

    def covariance(self) -> FloatArray:
        """Ū + (1 + 1/M)B."""
        betas = np.array([member.model.shown_rows @ member.solution.beta for member in self.members])
        within = np.mean([member.covariance() for member in self.members], axis=0)
        return within + (1 + 1 / len(betas)) * np.cov(betas.T)

    def iccs(self, scale: str, level: float) -> pd.DataFrame:
        """Kept once found, as each end of each interval takes a search in every fit."""
        if (key := repr((scale, level, why_no_ends(self.solution)))) not in self._iccs:
            with collected_warnings() as said:
                table = rubin.pooled_correlations(self._of_each(lambda member: member.iccs(scale, level)), level)
            self._iccs[key] = table, said
        table, said = self._iccs[key]
        for message in said:
            warn(message)
        return table.copy()

    def correlation(self, scale: str) -> pd.DataFrame:
        """The mean on Fisher's z."""
        matrices = [member.correlation(scale) for member in self.members]
        mean = np.tanh(np.mean(np.arctanh(matrices), axis=0)) if np.abs(matrices).max() < 1 else np.mean(matrices, 0)
        return pd.DataFrame(mean, matrices[0].index, matrices[0].columns)

    def of_variances(self, function: Callable[[Parameters], FloatArray], level: float) -> dict[str, FloatArray]:
        """The mean over the fits."""
        return {"estimate": np.mean([each.of_variances(function, level)["estimate"] for each in self.members], axis=0)}

    def describe(self, n_clusters: int | None = None) -> str:
        which = f"each of {len(self.members)} fits"
        if len({member.describe() for member in self.members}) > 1:
            which = f"the first of {len(self.members)} fits, and likewise with other seeds in the rest"
        return f"{self.choice.describe(n_clusters)} in {which}, pooled by Rubin's rules"


@dataclass(frozen=True)
class Completion:
    """What is known of how the tables were completed."""

    differences: dict[str, int]  # by variable, the analysed rows in which the tables differ
    method: Method | None = None  # where `impute` made them all
    calls: tuple[tuple[int, int], ...] = ()  # the m and the seed of each call to it
    imputed: BoolArray | None = None  # among the first fit's rows, unless the column was changed afterwards


@dataclass(frozen=True, kw_only=True)
class PooledAnalysis(Analysis):
    """Its `spec` is the first fit's."""

    analyses: tuple[Analysis, ...]
    completion: Completion

    @property
    def members(self) -> tuple[Analysis, ...]:
        return self.analyses


def _completion(analyses: Sequence[Analysis]) -> Completion:
    varying, found = differences(analyses), [Record.of(each.model) for each in analyses]
    records = [record for record in found if record]
    for number, record in enumerate(found, 1):
        if record and record.method != records[0].method:
            what = "shift=" if record.method.shift != records[0].method.shift else "imputation model"
            raise StepwedgeError(
                f"The tables of fits {found.index(records[0]) + 1} and {number} were imputed with a different {what}, "
                "so they cannot be pooled. Pool the tables of each call to impute apart."
            )
    if len(records) < len(analyses):
        return Completion(varying)
    masks = [record.imputed(each.trial.source) for record, each in zip(records, analyses)]
    is_whole = all(mask is not None and np.array_equal(mask, np.asarray(masks[0])) for mask in masks)
    imputed = np.asarray(masks[0])[analyses[0].trial.rows.position] if is_whole else None
    return Completion(varying, records[0].method, tuple(dict.fromkeys((r.m, r.seed) for r in records)), imputed)


def _doubts(analyses: Sequence[Analysis], completion: Completion) -> list[str]:
    doubts: list[str] = []
    if failed := [number for number, each in enumerate(analyses, 1) if not each.converged]:
        message = f"Fit {listing(failed)} did not converge, so do not rely on the pooled numbers. Try a simpler model."
        doubts.append(Note(message, invalidates=True))
    if not completion.differences:
        doubts.append(
            "The tables are the same in every variable of the model, so pooling adds nothing for missing values."
        )
    elif len(np.unique([each.solution.beta for each in analyses], axis=0)) < len(analyses):
        doubts.append("Some of the fits are identical. Check that no table was passed, or drawn with one seed, twice.")
    first = analyses[0]
    for name in dict.fromkeys(first.model.formula.outcomes):
        if completion.differences.get(name) == len(first.trial.rows):
            doubts.append(
                f"The tables differ in every row of {name!r}, though imputation leaves observed values alone. Check "
                "that they are imputations of one table."
            )
    return doubts


def pooled(analyses: Sequence[Analysis]) -> PooledAnalysis:
    completion, first = _completion(analyses), analyses[0]
    estimates = PooledEstimates.across([each.estimates for each in analyses])
    notes = tuple(map(warn, _doubts(analyses, completion)))
    return PooledAnalysis(
        first.spec, estimates, first.model_name, notes, analyses=tuple(analyses), completion=completion
    )
