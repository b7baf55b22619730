"""A trial's analysed rows, counted by cluster, sequence, period and condition."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from stepwedge._arrays import IntArray
from stepwedge.analysis import Analysis
from stepwedge.engines.model import Model
from stepwedge.errors import StepwedgeError, listing
from stepwedge.families.family import Family
from stepwedge.families.links import LOG, LOGIT
from stepwedge.families.ordinal import Ordinal
from stepwedge.formula.batches import Batches
from stepwedge.formula.calculation import Calculation
from stepwedge.formula.language.vectors import Vector
from stepwedge.formula.response import Response, read_response
from stepwedge.formula.syntax import Formula
from stepwedge.trial.columns import label_text
from stepwedge.trial.schedule import UNPLACED, counted_sequences, placed, steps
from stepwedge.trial.trial import Trial

_SUMS = ("n", "total", "at_risk", "squares")
_NO_SEQUENCE = " (unplaced: gaps hide the switch, so this may be no sequence)"


def combinations(trial: Trial) -> IntArray:
    """Each row's interventions, with a bit for each."""
    return np.sum(
        [(trial.rows.exposure[name] > 0).astype(np.int64) << bit for bit, name in enumerate(trial.rollouts)], axis=0
    )


def sequences_of(model: Model) -> IntArray:
    """Each cluster's sequence. Batches that run in different periods have their own, even if they switch together."""
    step, batches = steps(model.trial), Batches.of(model.fixed)
    if not (batches and batches.are_staggered):
        return step
    return np.unique(batches.of_cluster * len(step) + step, return_inverse=True)[1]


def sequences_in_words(trial: Trial, sequence: IntArray) -> str:
    """How many there are. A cluster whose switch was not seen would look like a sequence of its own."""
    return counted_sequences(placed(trial, sequence))


def _split(response: Response, place: int) -> Response:
    """Categories have no mean, so what is counted is being in this one or a higher."""
    name = f"{response.name} ≥ {label_text(response.categories[place])}"
    return replace(response, name=name, mean=1.0 * (response.mean >= place), categories=())


def _middle(response: Response) -> int:
    """The lowest category above the threshold that most nearly halves the people."""
    below = np.bincount(response.mean.astype(int), response.people).cumsum()
    return int(np.abs(below[:-1] - below[-1] / 2).argmin()) + 1


@dataclass(frozen=True)
class Tally:
    """`cells` has a row for each cluster, period and condition, all as indices, and the sums in `_SUMS`."""

    trial: Trial
    cells: pd.DataFrame
    conditions: tuple[str, ...]  # control first
    sequence: IntArray  # of each cluster
    outcome: str | None  # what a mean is, in words
    kind: str  # of mean: "rate", "proportion" or "mean"
    response: Response | None = None  # of the analysed rows. An earlier release's pickle has none
    completed: tuple["Tally", ...] = ()  # of a pool, one for each table

    @classmethod
    def of(
        cls, trial: Trial, response: Response, family: Family | None = None, sequence: IntArray | None = None
    ) -> "Tally":
        """A response with no name is no outcome. Under a log link, an offset is the log of the time at risk.

        For times to an event, a mean is the events over the time at risk.
        """
        rows, names, sequence = trial.rows, list(trial.rollouts), steps(trial) if sequence is None else sequence
        combination = combinations(trial)
        total = response.mean * response.people
        is_rate = bool(family and family.link == LOG and not family.dispersion_is_scale and response.offset.any())
        at_risk = response.people * np.exp(response.offset) if is_rate else response.people
        if response.follow_up:
            at_risk, is_rate = response.follow_up.duration, True
        keys = {"cluster": rows.cluster, "period": rows.period, "condition": combination}
        # About the overall mean, to keep their digits. Rows that are means have lost the spread between people.
        squares = (response.mean - response.overall) ** 2 if response.people.max() == 1 else np.inf
        cells = pd.DataFrame(keys | dict(zip(_SUMS, (response.people, total, at_risk, squares))))
        cells = cells.groupby(list(keys), as_index=False).sum().astype({"n": np.int64})
        found = np.union1d(0, cells.condition)
        words = names if names[1:] else ["intervention"]
        conditions = [" + ".join(w for bit, w in enumerate(words) if each >> bit & 1) or "control" for each in found]
        cells = cells.assign(condition=np.searchsorted(found, cells.condition), sequence=sequence[cells.cluster])
        share = not (family and family.is_count) and 0 <= response.mean.min() <= response.mean.max() <= 1
        kind = "rate" if is_rate else "proportion" if share and np.allclose(total, np.round(total), 0) else "mean"
        name = f"{response.name} = {response.event}" if response.event else response.name
        outcome = f"{kind} {name if kind == 'mean' else f'({name})'}"
        return cls(trial, cells, tuple(conditions), sequence, outcome if name else None, kind, response)

    @classmethod
    def of_outcome(cls, formula: Formula, trial: Trial) -> "Tally":
        """With no family. Labels that have an order are split, as an ordinal outcome is."""
        try:
            return cls.of(trial, read_response(formula, trial, trial.rows))
        except StepwedgeError:
            value = Calculation.of(formula.response[0], trial).value
            has_labels = not formula.response[1:] and isinstance(value, Vector) and not value.is_numeric
            if not has_labels or len(value.labels.used().levels) < 3:
                raise
        response = read_response(formula, trial, trial.rows, Ordinal(LOGIT))
        return cls.of(trial, _split(response, _middle(response)))

    @classmethod
    def of_model(cls, model: Model, like: Model | None = None) -> "Tally":
        """An ordinal outcome is split where it is in the model `like`."""
        response = model.response
        return cls.of(
            model.trial,
            _split(response, _middle((like or model).response)) if response.categories else response,
            model.family,
            sequences_of(model),
        )

    @classmethod
    def of_analysis(cls, analysis: Analysis) -> "Tally":
        """Of a pool, the mean over its completed tables."""
        first, *others = (cls.of_model(each.model, analysis.model) for each in analysis.members)
        if not others:
            return first
        sums = {name: np.mean([each.cells[name] for each in (first, *others)], axis=0) for name in _SUMS[1:]}
        first = replace(first, completed=(first, *others))
        return replace(first, cells=first.cells.assign(**sums), outcome=f"{first.outcome}, after imputation")

    def by(self, *keys: str) -> pd.DataFrame:
        """With `n_clusters`, the sums, `mean` and, if it is known, `sd` in each group."""
        sums = {name: (name, "sum") for name in _SUMS}
        table = self.cells.groupby(list(keys), as_index=False).agg(n_clusters=("cluster", "nunique"), **sums)
        shift = table.total / table.n - self.cells.total.sum() / self.cells.n.sum()
        variance = (table.squares - table.n * shift**2).clip(0) / (table.n - 1).where(table.n > 1)
        mean = table.total / table.at_risk if self.outcome else np.nan
        return table.assign(mean=mean, sd=variance.replace(np.inf, np.nan) ** 0.5)

    def labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        """With labels in place of indices, and sequences counted from 1."""
        labels = {"cluster": self.trial.clusters, "period": self.trial.calendar.labels, "condition": self.conditions}
        labels["sequence"] = tuple(range(1, self.sequence.max() + 2))
        return table.assign(**{key: pd.Index(list(of))[table[key]] for key, of in labels.items() if key in table})

    def sequences(self) -> pd.DataFrame:
        """`starts` is in words, and `clusters` lists the first few, and says where they are unplaced."""
        calendar, clusters = self.trial.calendar, np.array(self.trial.clusters, object)
        texts = dict(zip(calendar.elapsed.tolist(), calendar.texts)) | {np.inf: "never"}

        def starts(cluster: int) -> str:
            times = {name: rollout.start[cluster] for name, rollout in self.trial.rollouts.items()}
            words = {name: texts.get(time, f"{time:+g} periods from {texts[0]}") for name, time in times.items()}
            return "; ".join(f"{name}: {word}" if len(words) > 1 else word for name, word in words.items())

        table = self.by("sequence")[["sequence", "n_clusters", "n"]]
        members = [np.flatnonzero(self.sequence == each) for each in table.sequence]
        table.insert(1, "starts", [starts(each[0]) for each in members])
        is_apart = placed(self.trial, self.sequence) == UNPLACED
        which = [listing(clusters[each], 6) + (_NO_SEQUENCE if is_apart[each[0]] else "") for each in members]
        return self.labelled(table).assign(clusters=which)
