"""A report's sections on the effect: as it was asked for, absolute and relative, over time, and in subgroups."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stepwedge.analysis import Analysis
from stepwedge.diagnostics.robustness import second_opinion
from stepwedge.errors import joined
from stepwedge.estimands.effects import effect, effect_curve
from stepwedge.estimands.marginal import margins
from stepwedge.estimands.measures import measure
from stepwedge.estimands.risks import latest_time
from stepwedge.estimands.same_effect import differences
from stepwedge.estimands.testing import tested
from stepwedge.families.links import IDENTITY, LOG
from stepwedge.present import categories
from stepwedge.present.estimand import Estimand
from stepwedge.present.outcomes import is_binary
from stepwedge.present.plots import kinds
from stepwedge.present.report.elements import Element, attempted, figure
from stepwedge.present.report.part import Part
from stepwedge.present.text import number, p_value
from stepwedge.trial.columns import label_text

_CHOICES = ("exposure", "marginal", "at")  # what the test and the plot of subgroups take


def on_subgroups(analysis: Analysis, by: Sequence[str]) -> str:
    """For the methods."""
    how = "an F test of their equality" if analysis.draws is None else "the posterior of their differences"
    return f"Effects in the subgroups of {joined(by)} came from the same model, and were compared by {how}."


def _with_categories(table: pd.DataFrame) -> pd.DataFrame:
    """Each term with its row's category, if the table has any."""
    return table.assign(term=table.term + ": " + table.category.map(label_text)) if "category" in table else table


@dataclass
class Effects(Part):
    estimand: Estimand

    def all(self) -> list[Element]:
        varies = kinds.effect_varies(self.analysis)
        return [
            *attempted("The effect", self._effect),
            *self._standardised(),
            *self._plot("effect_curve", "The effect over time.", varies),
            *attempted("The effect over time", self._curve if varies else list),
        ]

    def subgroups(self, by: Sequence[str]) -> list[Element]:
        parts = {"The effect": self._in_subgroups, "The comparison": self._compared, "The plot": self._forest}
        found = [
            element
            for column in by
            for what, make in parts.items()
            for element in attempted(f"{what} by {column}", partial(make, column))
        ]
        return [each for at, each in enumerate(found) if each.kind != "note" or each not in found[:at]]

    @property
    def _exposure(self) -> Any:
        return self.estimand.given.get("exposure")

    @property
    def _comparable(self) -> Estimand:
        """The effect that was asked for, unless there is one for each category or time. Then the model's own."""
        given = self.estimand.given
        has_several = "marginal" in given and (self.analysis.family.is_ordinal or np.size(given.get("at", 0)) > 1)
        return self.estimand.only("exposure") if has_several else self.estimand.only(*_CHOICES, "exponentiate")

    @property
    def _choices(self) -> dict[str, Any]:
        return {name: self._comparable.arguments.get(name) for name in _CHOICES}

    def _in_subgroups(self, by: str) -> Iterator[Element]:
        table = effect(self.analysis.estimates, self.level, by=by, **self.estimand.arguments)
        labels = f"{by} = " + table[by].astype(object).map(label_text)
        table = table.assign(term=table.term + ": " + labels if table.term.nunique() > 1 else labels)
        caption = f"Each subgroup's effect is averaged over its own rows, and has {self.estimand.test}. "
        yield self._effect_table(caption + "That does not show whether the subgroups differ.", self.estimand, table)

    def _compared(self, by: str) -> Iterator[Element]:
        if self.analysis.draws is not None:
            yield self._differences(by)
            return
        test = tested(self.analysis.estimates, "same_effect", by=by, **self._choices).iloc[0]
        p = p_value(test.p_value)
        yield Element(
            "paragraph",
            f"Test that the {self._comparable.measure} is the same whatever {by} is: F = {number(test.statistic)} on "
            f"{test.df_num:g} and {round(test.df, 1):g} degrees of freedom, p {'' if '<' in p else '= '}{p}.",
        )

    def _differences(self, by: str) -> Element:
        """A posterior has no test, and so can compare the subgroups in each category."""
        chosen = (self.estimand if self.analysis.family.is_ordinal else self._comparable).only(*_CHOICES)
        choices = {name: chosen.arguments.get(name) for name in _CHOICES}
        table = differences(self.analysis.estimates, by=by, level=self.level, **choices)
        scale = f"log {chosen.measure}" if chosen.is_ratio else chosen.measure
        return self._table(f"Differences in the {scale}.", "Between subgroups", _with_categories(table))

    def _forest(self, by: str) -> Iterator[Element]:
        drawing = kinds.drawing_of(self.analysis, "subgroups", self.level, by=by, **self._choices)
        yield figure(f"The effect by {by}.", drawing)

    def _effect(self) -> Iterator[Element]:
        """The effect that was asked for and then, if that is a marginal one, the model's own."""
        yield from self._effect_of(self.estimand)
        if "marginal" in self.estimand.given:
            yield from self._effect_of(self.estimand.only("exposure"))

    def _effect_table(self, caption: str, estimand: Estimand, table: pd.DataFrame) -> Element:
        heading = estimand.measure[0].upper() + estimand.measure[1:]
        table = _with_categories(table)
        if "time" in table and table.time.nunique() > 1:
            table = table.assign(term=table.term + table.time.map(", by {:g}".format))
        element = self._table(caption, heading, table, estimand.is_ratio)
        if self.analysis.draws is None or "null" not in estimand.given:
            return element
        return replace(element, rows=[[*element.rows[0][:-1], "P(>margin)"], *element.rows[1:]])

    def _effect_of(self, estimand: Estimand) -> Iterator[Element]:
        table = estimand.table(self.level)
        meaning = " ".join(f"For {each.name}, {estimand.meaning(each)}." for each in self.analysis.model.effects)
        meaning = f"{meaning} {categories.direction(self.analysis.model)}".strip()
        caption = f"{meaning} Inference uses {self.analysis.estimates.describe()}."
        if estimand.given.keys() & {"null", "alternative"}:
            caption += f" The estimate has a two-sided interval, and {estimand.test}."
        yield self._effect_table(caption, estimand, table)
        if opinion := second_opinion(self.analysis, self.level, **estimand.arguments):
            caption = "The same estimate with the CR2 standard error, which does not need the correlation to be right."
            if len(opinion.table):
                yield self._effect_table(caption, estimand, opinion.table)
            yield from (Element("paragraph", sentence) for sentence in (*opinion.disagreements, *opinion.notes))

    def _standardised(self) -> list[Element]:
        if self.analysis.family.is_ordinal:
            return attempted("The risks of the categories", self._risks)
        if follow_up := self.analysis.model.response.follow_up:
            times = np.atleast_1d(self.estimand.given.get("at", latest_time(follow_up))).tolist()
            return [each for time in times for each in attempted("The risks", partial(self._risks_by, time))]
        return list(self._marginals())

    def _risks_by(self, time: float) -> Iterator[Element]:
        """A Cox model's absolute effect."""
        found, level, name = self.analysis.estimates, self.level, self.analysis.model.formula.response[1].name
        caption = f"Of the event by {name} = {time:.4g}, averaged over the rows that are at risk from the start. "
        if "at" not in self.estimand.given:
            caption += "The software chose that time, as the latest that the follow-up allows. "
        caption += "This assumes proportional hazards."
        yield self._table(caption, "Standardised risk", margins(found, self._exposure, level, time))
        if self.estimand.given.get("marginal") == "difference":
            return
        difference = effect(found, level, exposure=self._exposure, marginal="difference", at=time)
        yield self._table("By the same time.", "Marginal risk difference", difference)

    def _marginals(self) -> Iterator[Element]:
        """The absolute and the relative effect of a binary or count outcome, unless the model's own is that."""
        analysis = self.analysis
        binary = is_binary(analysis)
        if not binary and analysis.family.is_normal and not self._ratio:
            return
        names = ("risk difference", "risk ratio") if binary else ("difference in means", "ratio of means")

        def elements(marginal: str, name: str) -> list[Element]:
            absolute = marginal == "difference"
            table = effect(analysis.estimates, self.level, exposure=self._exposure, marginal=marginal)
            caption = f"The {'absolute' if absolute else 'relative'} effect, averaged over the analysed rows"
            caption += ", each with its own offset." if analysis.model.formula.offsets and absolute else "."
            return [self._table(caption, f"Marginal {name}", table, not absolute)]

        wanted = {"difference": analysis.family.link != IDENTITY, "ratio": analysis.family.link != LOG}
        for marginal, name in zip(wanted, names):
            if wanted[marginal] and marginal != self.estimand.given.get("marginal"):
                yield from attempted(f"The {name}", partial(elements, marginal, name))

    def _risks(self) -> Iterator[Element]:
        """An ordinal outcome's absolute effects."""
        found, level = self.analysis.estimates, self.level
        caption = "Of each category, averaged over the analysed rows. This assumes one effect at all thresholds."
        tables = {"Standardised risk": margins(found, self._exposure, level)}
        if self.estimand.given.get("marginal") != "difference":
            tables["Marginal risk difference"] = effect(found, level, exposure=self._exposure, marginal="difference")
        for heading, table in tables.items():
            yield self._table(caption, heading, _with_categories(table))

    def _curve(self) -> Iterator[Element]:
        table, calendar = effect_curve(self.analysis.estimates, self.level, self._ratio), self.analysis.trial.calendar
        texts = dict(zip(calendar.labels, calendar.texts))
        terms = [
            f"{row.term}, " + (f"period {texts[row.period]}" if pd.isna(row.exposure) else f"exposure {row.exposure:g}")
            for row in table.itertuples()
        ]
        yield self._estimates("", measure(self.analysis.model).capitalize(), table.assign(term=terms))
