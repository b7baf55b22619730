"""The report's sections, after items 12 and 17 of the CONSORT extension (Hemming et al. 2018)."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from stepwedge import limits
from stepwedge.diagnostics.check import advice, not_run
from stepwedge.diagnostics.checks import run_checks
from stepwedge.diagnostics.sensitivity import Alternative, alternatives, sensitivity_table
from stepwedge.engines.bayes.draws import Draws
from stepwedge.errors import joined
from stepwedge.estimands.effects import coefficients, time_effects
from stepwedge.estimands.measures import measure
from stepwedge.families.links import IDENTITY
from stepwedge.formula.effects import Trend
from stepwedge.inference.icc.table import has_latent_scale
from stepwedge.inference.options import Loop
from stepwedge.inference.randomisation.scheme import Scheme
from stepwedge.present import events, posterior, wording
from stepwedge.present.estimand import Estimand
from stepwedge.present.plots import kinds
from stepwedge.present.plots.effects import forest
from stepwedge.present.report.effects import Effects, on_subgroups
from stepwedge.present.report.elements import Element, attempted, figure, listed
from stepwedge.present.report.methods import methods_paragraph
from stepwedge.present.report.observed import Observed
from stepwedge.present.report.part import Part
from stepwedge.present.tables import variance_components
from stepwedge.present.text import interval, number, spread

METHODS = "Statistical methods"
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
_CHECKS = {
    "cluster": "differences between clusters",
    "cluster_period": "variation from period to period",
    "decay": "a correlation that fades",
    "few_clusters": "options that need more clusters",
    "exposure": "an effect that changes with exposure time",
    "influence": "one cluster's influence",
    "proportional_odds": "proportional odds",
    "proportional_hazards": "proportional hazards",
    "sampler": "the posterior's draws",
}
_MOST_DAYS, _MOST_PRIORS_DRAWN = 12, 6


@dataclass
class Sections(Part):
    """`scheme` and `loop` are for the permutation test. `asked` is `Estimand.given`, and `where` chose the rows."""

    scheme: Scheme
    loop: Loop
    asked: Mapping[str, Any] = field(default_factory=dict)
    where: str = ""
    by: Sequence[str] = ()  # the columns of subgroups
    baseline: Sequence[str] = ()  # the columns of Table 1
    _alternatives: list[Alternative] = field(default_factory=list)  # once the sensitivity analyses have been run

    def all(self, with_trial: bool = True) -> dict[str, list[Element]]:
        """Each section's elements, by its title. `with_trial` is for the design, the flow and Table 1."""
        analysis = self.analysis
        effects, observed = Effects(analysis, self.level, self._estimand), Observed(analysis, self.level)
        fixed, random = analysis.model.fixed, bool(analysis.model.random.covariance.names)
        timed = bool(fixed.where(fixed.is_time).any())
        has_icc = not analysis.solution.why_no_icc and (random or not analysis.family.is_survival)
        return {
            "Intervention effect": effects.all(),
            **({"Subgroups": effects.subgroups(self.by)} if self.by else {}),
            **self._of_a_posterior(),
            "Checks": attempted("The checks", self._checks) + attempted("The notes", self._notes),
            **(observed.trial(self.baseline) if with_trial else {}),
            "Outcomes by condition and period": observed.outcomes(),
            "Time effects": [
                *attempted("The time effects", self._time if timed else self._untimed),
                *self._plot("time_effects", self._time_caption, timed),
            ],
            "Correlation": [
                *attempted("The ICCs", self._correlations),
                *attempted("The variances", self._variances),
                *self._plot("correlation", "The correlation that the model fits, under control.", has_icc),
            ],
            "Sensitivity analyses": attempted("The sensitivity analyses", self._sensitivity),
            METHODS: attempted("The methods paragraph", self._methods),
            "Model details": [
                *attempted("The coefficients", self._coefficients),
                *self._plot("residuals", "Residuals should show no trend and an even spread."),
                *self._plot("random_effects", "Normally distributed effects lie near their lines.", random),
            ],
        }

    @property
    def _estimand(self) -> Estimand:
        return Estimand(self.analysis, self.asked, at_is_for_risks="marginal" not in self.asked)

    def _methods(self) -> Iterator[Element]:
        text = methods_paragraph(self.analysis, self.level, self._alternatives, self._estimand, self.where)
        text += f" {on_subgroups(self.analysis, self.by)}" if self.by else ""
        yield Element("paragraph", text)

    @property
    def _scale(self) -> str:
        link = self.analysis.family.link
        return "" if link == IDENTITY else f"On the {link.name} scale."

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

    def _checks(self) -> Iterator[Element]:
        checks = run_checks(self.analysis)
        found, skipped = advice(checks), not_run(checks)
        passed = dict.fromkeys(_CHECKS.get(check.check, check.check) for check in checks if check.status == "passed")
        if found:
            yield listed("To check", found)
        else:
            yield Element(
                "paragraph", f"No sign of trouble was found by the checks that were run: {'; '.join(passed)}."
            )
        if self.analysis.draws is not None:
            yield Element("note", "The model was checked through its fit by likelihood, without the priors.")
        if skipped:
            yield listed("Checks that could not be run", skipped)

    def _notes(self) -> Iterator[Element]:
        for caption, items in (("The model assumes", wording.assumptions), ("Notes", wording.notes)):
            if found := items(self.analysis):
                yield listed(caption, found)

    @property
    def _time_caption(self) -> str:
        model = self.analysis.model
        if len(Trend(model.fixed, model.response.people, model.trial.roles.period).unmixed) < len(model.trial.periods):
            return "Each period against the first. A period with no controls includes the intervention's effect."
        return "Each period against the first, under control."

    def _untimed(self) -> Iterator[Element]:
        if names := wording.stand_ins_for_time(self.analysis):
            yield Element("note", f"Time is adjusted for through {joined(names)}, so there are no effects by period.")
        elif wording.time(self.analysis) is wording.Time.NONE:
            yield Element("note", "The formula has no fixed effects of time.")
        else:
            yield Element("note", "They are in the baseline hazards, and so have no ratios.")

    def _time(self) -> Iterator[Element]:
        trial = self.analysis.trial
        caption = (
            f"Each period's {measure(self.analysis.model)} against the first, {trial.calendar.texts[trial.periods[0]]}."
        )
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
            with limits.as_extra():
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
        with limits.as_extra():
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
        yield figure("The effect under each analysis.", forest(self.analysis, self.level, self._alternatives))

    def _coefficients(self) -> Iterator[Element]:
        yield self._table(self._scale, "Coefficient", coefficients(self.analysis.estimates, self.level))
