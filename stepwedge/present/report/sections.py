"""The report's sections, after items 12 and 17 of the CONSORT extension (Hemming et al. 2018)."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from stepwedge.analysis import Analysis
from stepwedge.diagnostics.check import advice, not_run
from stepwedge.diagnostics.checks import run_checks
from stepwedge.diagnostics.robustness import second_opinion
from stepwedge.diagnostics.sensitivity import Alternative, alternatives, sensitivity_table
from stepwedge.engines.bayes.draws import Draws
from stepwedge.errors import joined
from stepwedge.estimands.effects import coefficients, effect, effect_curve, time_effects
from stepwedge.estimands.marginal import margins
from stepwedge.estimands.measures import is_ratio, measure
from stepwedge.estimands.risks import latest_time
from stepwedge.families.links import IDENTITY, LOG
from stepwedge.formula.effects import Trend
from stepwedge.inference.icc.table import has_latent_scale
from stepwedge.inference.options import Loop
from stepwedge.inference.randomisation.scheme import Scheme
from stepwedge.present import categories, events, posterior, wording
from stepwedge.present.estimand import Estimand
from stepwedge.present.plots import effects, kinds
from stepwedge.present.report.elements import Element, attempted, estimates, figure, listed
from stepwedge.present.report.methods import methods_paragraph
from stepwedge.present.tables import variance_components
from stepwedge.present.tally import Tally
from stepwedge.present.text import interval, number, spread
from stepwedge.trial.columns import label_text

_CORRELATIONS = {
    "within_period": "Two {units} in the same period (within-period ICC)",
    "between_period": "Two {units} in adjacent periods (between-period ICC)",
    "cac": "Cluster autocorrelation (CAC)",
    "within_individual": "One person in adjacent periods",
    "iac": "Individual autocorrelation (IAC)",
    "decay": "Share of correlation kept per period",
    "between_clusters": "Two {units} in different clusters of one higher-level group, in the same period",
    "within_period_treated": "Two treated {units} in the same period",
    "between_conditions": "Two {units} under different conditions",
}
_MOST_DAYS, _MOST_PRIORS_DRAWN = 12, 6
_RAW_CURVES = (
    "Kaplan-Meier curves by condition, with the numbers at risk. They are unadjusted, so the gap between them is "
    "confounded with time, and is not the intervention's effect."
)
_UNADJUSTED = "Unadjusted. Over all periods, the difference between conditions is confounded with time."


@dataclass
class Sections:
    """`scheme` and `loop` are for the permutation test. `asked` is `Estimand.given`, and `where` chose the rows."""

    analysis: Analysis
    level: float
    scheme: Scheme
    loop: Loop
    asked: Mapping[str, Any] = field(default_factory=dict)
    where: str = ""
    _alternatives: list[Alternative] = field(default_factory=list)  # once the sensitivity analyses have been run

    _outcomes = "Observed outcomes"

    @cached_property
    def _tally(self) -> Tally:
        return Tally.of_analysis(self.analysis)

    def all(self) -> dict[str, list[Element]]:
        """Each section's elements, by its title."""
        analysis, varies = self.analysis, kinds.effect_varies(self.analysis)
        fixed, random = analysis.model.fixed, bool(analysis.model.random.covariance.names)
        is_adjusted = wording.time(analysis) is not wording.Time.NONE
        timed = bool(fixed.where(fixed.is_time).any()) if analysis.family.is_survival else is_adjusted
        untimed = "They are in the baseline hazards, and so have no ratios." if is_adjusted else "Not adjusted for."
        has_icc, is_ordinal = not analysis.solution.why_no_icc, analysis.family.is_ordinal
        has_icc = has_icc and (random or not analysis.family.is_survival)
        return {
            "Intervention effect": [
                *attempted("The effect", self._effect),
                *self._standardised(),
                *self._plot("effect_curve", "The effect over time.", varies),
                *attempted("The effect over time", self._curve if varies else list),
            ],
            **self._of_a_posterior(),
            "Checks": attempted("The checks", self._checks) + attempted("The notes", self._notes),
            "Design": self._plot("design", "The trial as it was analysed.") + attempted("Sequences", self._sequences),
            "Outcomes by condition and period": [
                *attempted("The numbers", self._categories if is_ordinal else self._numbers),
                *self._plot("categories", f"{self._outcomes} by condition, over all periods.", is_ordinal),
                *self._plot("survival", _RAW_CURVES, analysis.family.is_survival),
                *self._plot("outcomes", f"{self._outcomes} in each sequence, by the period in which it started."),
            ],
            "Time effects": [
                *attempted("The time effects", self._time if timed else lambda: [Element("note", untimed)]),
                *self._plot("time_effects", self._time_caption, timed),
            ],
            "Correlation": [
                *attempted("The ICCs", self._correlations),
                *attempted("The variances", self._variances),
                *self._plot("correlation", "The correlation that the model fits, under control.", has_icc),
            ],
            "Sensitivity analyses": attempted("The sensitivity analyses", self._sensitivity),
            "Statistical methods": attempted("The methods paragraph", self._methods),
            "Model details": [
                *attempted("The coefficients", self._coefficients),
                *self._plot("residuals", "Residuals should show no trend and an even spread."),
                *self._plot("random_effects", "Normally distributed effects lie near their lines.", random),
            ],
        }

    @property
    def _estimand(self) -> Estimand:
        return Estimand(self.analysis, self.asked)

    @property
    def _exposure(self) -> Any:
        return self.asked.get("exposure")

    def _methods(self) -> Iterator[Element]:
        text = methods_paragraph(self.analysis, self.level, self._alternatives, self._estimand, self.where)
        yield Element("paragraph", text)

    @property
    def _ratio(self) -> bool:
        return is_ratio(self.analysis.model)

    @property
    def _scale(self) -> str:
        link = self.analysis.family.link
        return "" if link == IDENTITY else f"On the {link.name} scale."

    def _table(self, caption: str, heading: str, table: pd.DataFrame, logged: bool = False) -> Element:
        return estimates(caption, heading, table, self.level, logged, self.analysis.draws)

    def _estimates(self, caption: str, heading: str, table: pd.DataFrame) -> Element:
        return self._table(caption, heading, table, self._ratio)

    def _of_a_posterior(self) -> dict[str, list[Element]]:
        if (draws := self.analysis.draws) is None:
            return {}
        return {"Priors and draws": attempted("The priors", partial(self._priors, draws))}

    def _priors(self, draws: Draws) -> Iterator[Element]:
        """With plots of the effect, and of the first few variance parameters."""
        analysis, caption = self.analysis, "The prior and the posterior of"
        rows = [("Parameter", "prior"), *posterior.priors(analysis, draws)]
        yield Element("table", posterior.on_the_priors(analysis, draws), rows, (0, 1))
        drawn = f"There are {posterior.on_the_draws(analysis)} {posterior.on_the_likelihood(analysis)}"
        yield Element("paragraph", drawn.strip())
        yield from self._plot("priors", f"{caption} the effect.")
        for name in list(draws.priors)[len(analysis.model.coefficients.shown.names) :][:_MOST_PRIORS_DRAWN]:
            yield figure(f"{caption} {name}.", kinds.drawing_of(analysis, "priors", self.level, parameter=name))

    def _plot(self, kind: str, caption: str, wanted: bool = True) -> list[Element]:
        what = f"The plot of {kind.replace('_', ' ')}"
        return attempted(
            what, lambda: [figure(caption, kinds.drawing_of(self.analysis, kind, self.level))] if wanted else []
        )

    def _effect(self) -> Iterator[Element]:
        """The effect that was asked for and then, if that is a marginal one, the model's own."""
        yield from self._effect_of(self._estimand)
        if "marginal" in self.asked:
            yield from self._effect_of(self._estimand.only("exposure"))

    def _effect_table(self, caption: str, estimand: Estimand, table: pd.DataFrame) -> Element:
        heading = estimand.measure[0].upper() + estimand.measure[1:]
        if "category" in table:
            table = table.assign(term=table.term + ": " + table.category.map(label_text))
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
            times = np.atleast_1d(self.asked.get("at", latest_time(follow_up))).tolist()
            return [each for time in times for each in attempted("The risks", partial(self._risks_by, time))]
        return list(self._marginals())

    def _risks_by(self, time: float) -> Iterator[Element]:
        """A Cox model's absolute effect."""
        found, level, name = self.analysis.estimates, self.level, self.analysis.model.formula.response[1].name
        caption = f"Of the event by {name} = {time:.4g}, averaged over the rows that are at risk from the start. "
        if "at" not in self.asked:
            caption += "The software chose that time, as the latest that the follow-up allows. "
        caption += "This assumes proportional hazards."
        yield self._table(caption, "Standardised risk", margins(found, self._exposure, level, time))
        if self.asked.get("marginal") == "difference":
            return
        difference = effect(found, level, exposure=self._exposure, marginal="difference", at=time)
        yield self._table("By the same time.", "Marginal risk difference", difference)

    def _marginals(self) -> Iterator[Element]:
        """The absolute and the relative effect of a binary or count outcome, unless the model's own is that."""
        analysis = self.analysis
        binary = analysis.family.is_binary or np.isin(analysis.model.response.mean, (0, 1)).all()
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
            if wanted[marginal] and marginal != self.asked.get("marginal"):
                yield from attempted(f"The {name}", partial(elements, marginal, name))

    def _risks(self) -> Iterator[Element]:
        """An ordinal outcome's absolute effects."""
        found, level = self.analysis.estimates, self.level
        caption = "Of each category, averaged over the analysed rows. This assumes one effect at all thresholds."
        tables = {"Standardised risk": margins(found, self._exposure, level)}
        if self.asked.get("marginal") != "difference":
            tables["Marginal risk difference"] = effect(found, level, exposure=self._exposure, marginal="difference")
        for heading, table in tables.items():
            terms = [f"{row.term}: {label_text(row.category)}" for row in table.itertuples()]
            yield self._table(caption, heading, table.assign(term=terms))

    def _curve(self) -> Iterator[Element]:
        table, calendar = effect_curve(self.analysis.estimates, self.level, self._ratio), self.analysis.trial.calendar
        texts = dict(zip(calendar.labels, calendar.texts))
        terms = [
            f"{row.term}, " + (f"period {texts[row.period]}" if pd.isna(row.exposure) else f"exposure {row.exposure:g}")
            for row in table.itertuples()
        ]
        yield self._estimates("", measure(self.analysis.model).capitalize(), table.assign(term=terms))

    def _checks(self) -> Iterator[Element]:
        checks = run_checks(self.analysis)
        found, skipped = advice(checks), not_run(checks)
        passed = dict.fromkeys(check.check for check in checks if check.status == "passed")
        if found:
            yield listed("To check", found)
        else:
            yield Element(
                "paragraph", f"No sign of trouble was found by the checks that were run: {', '.join(passed)}."
            )
        if self.analysis.draws is not None:
            yield Element("note", "The model was checked through its fit by likelihood, without the priors.")
        if skipped:
            yield listed("Checks that could not be run", skipped)

    def _notes(self) -> Iterator[Element]:
        for caption, items in (("The model assumes", wording.assumptions), ("Notes", wording.notes)):
            if found := items(self.analysis):
                yield listed(caption, found)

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
        yield Element("table", caption, rows, (0, 1)) if is_few else Element("table", caption, list(zip(*rows))[1:])

    def _imputed(self) -> dict[str, pd.Series]:
        """A further column for `_numbers`."""
        return {}

    @property
    def _time_caption(self) -> str:
        model = self.analysis.model
        if len(Trend(model.fixed, model.response.people, model.trial.roles.period).unmixed) < len(model.trial.periods):
            return "Each period against the first. A period with no controls includes the intervention's effect."
        return "Each period against the first, under control."

    def _time(self) -> Iterator[Element]:
        trial = self.analysis.trial
        caption = f"Each period's {measure(self.analysis.model)} against {trial.calendar.texts[trial.periods[0]]}."
        table = time_effects(self.analysis.estimates, self.level, self._ratio)
        if dates := self.analysis.model.fixed.time_dates:
            caption += f" In each period, {joined(dates)} is taken at its median."
        if trial.calendar.is_daily:
            table = spread(table, _MOST_DAYS)
            caption += f" Each day is a period, and {len(table)} of them are shown."
        yield self._estimates(caption, "Period", table)

    def _correlations(self) -> Iterator[Element]:
        solution = self.analysis.solution
        latent = has_latent_scale(solution) and bool(solution.model.random.covariance.names)
        captions = {"observed": "On the observed scale, which is the one to plan a trial with."}
        if solution.model.family.is_survival:
            captions = {"observed": events.ON_KENDALL}
        if not solution.model.family.has_mean:
            captions = {}
        if solution.why_no_icc and (solution.model.family.is_survival or not captions):
            yield Element("paragraph", solution.why_no_icc)
            return
        if latent:
            captions["latent"] = f"On the latent {solution.model.family.link.latent_name} scale."
        for scale, caption in captions.items():
            table = self.analysis.estimates.iccs(scale, self.level)
            names = _CORRELATIONS | {
                term.structure.names[1]: f"Share of correlation kept per {wording.unit_of_drift(term)}"
                for term in solution.model.random.terms
                if term.drifts
            }
            units = "rows" if wording.may_be_aggregates(self.analysis) else "people"
            table["term"] = [names[term].replace("{units}", units) if term in names else term for term in table.term]
            if len(table):
                yield self._table("" if solution.model.family.is_normal else caption, "Within a cluster", table)

    def _variances(self) -> Iterator[Element]:
        table = variance_components(self.analysis, self.level)
        columns = {"Variance component": list(table.term), "variance": list(map(number, table.estimate))}
        if "conf_low" in table:
            columns[f"{100 * self.level:g}% interval"] = list(map(interval, table.conf_low, table.conf_high))
        columns["standard deviation"] = list(map(number, table.std_dev))
        if len(table):
            yield Element("table", self._scale, [list(columns), *zip(*columns.values())])

    def _sensitivity(self) -> Iterator[Element]:
        self._alternatives = alternatives(self.analysis, self.level, self.scheme, self.loop)
        table = sensitivity_table(self.analysis, self._alternatives, self._ratio)
        names = table.analysis + ": " + table.term if table.term.nunique() > 1 else table.analysis
        caption = "These were chosen by the software, and are not a substitute for those in the analysis plan."
        if self.asked:
            usual = Estimand(self.analysis)
            meaning = "; ".join(f"for {each.name}, {usual.meaning(each)}" for each in self.analysis.model.effects)
            caption += (
                f" They do not follow the options that chose the effect above. Unless a row says otherwise, it has the "
                f"{usual.measure} ({meaning}), with {usual.test}."
            )
        if self.analysis.draws is not None:
            caption += " Each other posterior has draws of its own, so a small difference may be Monte Carlo error."
        element = self._estimates(caption, "Analysis", table.assign(term=names))
        rows = [[*row, note] for row, note in zip(element.rows, ["note", *table.note])]
        yield replace(element, rows=rows, words=(0, len(rows[0]) - 1))
        yield figure("The effect under each analysis.", effects.forest(self.analysis, self.level, self._alternatives))

    def _coefficients(self) -> Iterator[Element]:
        yield self._table(self._scale, "Coefficient", coefficients(self.analysis.estimates, self.level))
