"""A report's sections that rest on no model: the design, the flow, Table 1 and the unadjusted outcomes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import pandas as pd

from stepwedge.missing.pooling import PooledAnalysis
from stepwedge.present import categories
from stepwedge.present.baseline import baseline_rows
from stepwedge.present.flow import flow_rows
from stepwedge.present.report.elements import Element, attempted
from stepwedge.present.report.part import Part
from stepwedge.present.tally import Tally
from stepwedge.present.text import number

_RAW_CURVES = (
    "Kaplan-Meier curves by condition, with the numbers at risk. They are unadjusted, so the gap between them is "
    "confounded with time, and is not the intervention's effect."
)
_UNADJUSTED = "Unadjusted. Over all periods, the difference between conditions is confounded with time."


class Observed(Part):
    @cached_property
    def _tally(self) -> Tally:
        return Tally.of_analysis(self.analysis)

    def trial(self, baseline: Sequence[str]) -> dict[str, list[Element]]:
        """`baseline` has the columns of Table 1."""
        sections = {
            "Design": self._plot("design", "The trial as it was analysed.") + attempted("Sequences", self._sequences),
            "Flow": self._plot("flow", "The flow of clusters and rows through the trial.") + self.flow(),
        }
        if baseline:
            sections["Baseline characteristics (Table 1)"] = attempted("Table 1", partial(self._baseline, baseline))
        return sections

    def flow(self) -> list[Element]:
        return attempted("The flow", self._flow)

    def outcomes(self) -> list[Element]:
        family, what = self.analysis.family, "Outcomes after imputation" if self._is_pool else "Observed outcomes"
        return [
            *attempted("The numbers", self._categories if family.is_ordinal else self._numbers),
            *self._plot("categories", f"{what} by condition, over all periods.", family.is_ordinal),
            *self._plot("survival", _RAW_CURVES, family.is_survival),
            *self._plot("outcomes", f"{what} in each sequence, by the period in which it started."),
        ]

    def _flow(self) -> Iterator[Element]:
        rows, note = flow_rows(self._tally)
        yield Element("table", note, rows, (0, 1, 2))

    def _baseline(self, columns: Sequence[str]) -> Iterator[Element]:
        rows, note = baseline_rows(self._tally, columns)
        yield Element("table", note, rows)

    def _sequences(self) -> Iterator[Element]:
        table = self._tally.sequences()
        rows = [[str(r.sequence), r.starts, str(r.n_clusters), f"{r.n:,}", r.clusters] for r in table.itertuples()]
        heading = ["Sequence", "first treated period", "clusters", "observations", "which"]
        trial = self.analysis.trial
        is_unsure = trial.calendar.is_daily and any(each.hidden.any() for each in trial.rollouts.values())
        caption = (
            "By each cluster's first treated row, as the day on which it started was not given." if is_unsure else ""
        )
        yield Element("table", caption, [heading, *rows], (0, 1, 4))

    def _numbers(self) -> Iterator[Element]:
        tally = self._tally
        cells = pd.concat([tally.by("period", "condition"), tally.by("condition").assign(period=-1)])
        cells = cells[cells.period < 0] if tally.trial.calendar.is_daily else cells
        periods = (*tally.trial.calendar.texts, "All periods")
        counts = {"clusters": cells.n_clusters, "observations": cells.n}
        counts |= self._imputed()
        counts |= {"events": cells.total} if tally.kind != "mean" else {}
        columns = {
            "Period": [periods[period] for period in cells.period],
            "condition": [tally.conditions[condition] for condition in cells.condition],
            **{name: values.map("{:,.0f}".format) for name, values in counts.items()},
            **({"time at risk": cells.at_risk.map(number)} if tally.kind == "rate" else {}),
            str(tally.outcome): cells["mean"].map(number),
            **({"SD": cells.sd.map(number)} if tally.kind == "mean" and cells.sd.notna().any() else {}),
        }
        yield Element("table", _UNADJUSTED, [list(columns), *zip(*columns.values())], (0, 1))

    def _categories(self) -> Iterator[Element]:
        """With few categories, a column for each, by period too; otherwise a row for each."""
        tally, names = self._tally, categories.labels(self.analysis.model)
        by_period = categories.counts(self.analysis)
        table = pd.concat({-1: by_period.groupby("condition").sum()})
        is_few = len(names) <= categories.MOST_SHOWN
        table = pd.concat([by_period, table]) if is_few and not tally.trial.calendar.is_daily else table
        periods = (*tally.trial.calendar.texts, "All periods")
        rows = [["Period", "condition", "observations", *names]]
        for (period, condition), people in table.iterrows():
            rows.append(
                [periods[period], tally.conditions[condition], f"{people.sum():,.0f}", *categories.cells(people)]
            )
        caption = f"People in each category of {self.analysis.model.response.name}. {_UNADJUSTED}"
        if is_few:
            yield Element("table", caption, rows, (0, 1))
        else:
            _, (_, *conditions), *body = zip(*rows)
            yield Element("table", caption, [("Category", *conditions), *body])

    def _imputed(self) -> dict[str, pd.Series]:
        """A pool's further column for `_numbers`."""
        if not isinstance(self.analysis, PooledAnalysis) or (imputed := self.analysis.completion.imputed) is None:
            return {}
        model = self.analysis.model
        tally = Tally.of(model.trial, replace(model.response, mean=imputed.astype(float)))
        return {"imputed": pd.concat([tally.by("period", "condition"), tally.by("condition")]).total}
