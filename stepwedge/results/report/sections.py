"""The report's sections, after items 12 and 17 of the CONSORT extension (Hemming et al. 2018)."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stepwedge.results import wording
from stepwedge.results.checks import advice, not_run
from stepwedge.results.plots import effects, kinds
from stepwedge.results.report.blocks import Block, attempted, estimates, figure, listed
from stepwedge.results.report.methods import methods_paragraph
from stepwedge.results.text import number

if TYPE_CHECKING:
    from stepwedge.results.fit import Fit

_CORRELATIONS = {
    "within_period": "Two people in the same period (within-period ICC)",
    "between_period": "Two people in adjacent periods (between-period ICC)",
    "cac": "Cluster autocorrelation (CAC)",
    "within_individual": "One person in adjacent periods",
    "iac": "Individual autocorrelation (IAC)",
    "decay": "Share of correlation kept per period",
    "within_period_treated": "Two treated people in the same period",
    "between_conditions": "Two people under different conditions",
}


@dataclass
class Sections:
    """`loop` has the arguments of the permutation test."""

    fit: "Fit"
    level: float
    loop: dict[str, Any]
    _analyses: list[str] = field(default_factory=list)  # the sensitivity analyses that gave an answer

    def all(self) -> dict[str, list[Block]]:
        """Each section's blocks, by its title."""
        fit, varies = self.fit, kinds.effect_varies(self.fit)
        timed, random = wording.time(fit) != "not adjusted for", bool(fit._model.random.covariance.names)
        return {
            "Intervention effect": [
                *attempted("The effect", self._effect),
                *self._marginals(),
                *self._plot("effect_curve", "The effect over time.", varies),
                *attempted("The effect over time", self._curve if varies else list),
            ],
            "Checks": attempted("The checks", self._checks) + attempted("The notes", self._notes),
            "Design": self._plot("design", "The trial as it was analysed.") + attempted("Sequences", self._sequences),
            "Outcomes by condition and period": [
                *attempted("The numbers", self._numbers),
                *self._plot("outcomes", "Observed outcomes in each sequence, by the period in which it started."),
            ],
            "Time effects": [
                *attempted("The time effects", self._time if timed else lambda: [Block("note", "Not adjusted for.")]),
                *self._plot("time_effects", "Each period against the first, under control.", timed),
            ],
            "Correlation": [
                *attempted("The ICCs", self._correlations),
                *attempted("The variances", self._variances),
                *self._plot("correlation", "The correlation that the model fits, under control."),
            ],
            "Sensitivity analyses": attempted("The sensitivity analyses", self._sensitivity),
            "Statistical methods": attempted(
                "The methods paragraph",
                lambda: [Block("paragraph", methods_paragraph(fit, self.level, self._analyses, self.loop["strata"]))],
            ),
            "Model details": [
                *attempted("The coefficients", self._coefficients),
                *self._plot("residuals", "Residuals should show no trend and an even spread."),
                *self._plot("random_effects", "Normally distributed effects lie near their lines.", random),
            ],
        }

    @property
    def _ratio(self) -> bool:
        return wording.is_ratio(self.fit)

    def _estimates(self, caption: str, heading: str, table: pd.DataFrame) -> Block:
        return estimates(caption, heading, table, self.level, "SE of log" if self._ratio else "SE")

    def _plot(self, kind: str, caption: str, wanted: bool = True) -> list[Block]:
        what = f"The plot of {kind.replace('_', ' ')}"
        return attempted(
            what, lambda: [figure(caption, kinds.drawing_of(self.fit, kind, self.level))] if wanted else []
        )

    def _effect(self) -> Iterator[Block]:
        table = self.fit.effect(level=self.level, exponentiate=self._ratio)
        meaning = " ".join(f"For {each.name}, {each.describe()}." for each in self.fit._effects)
        caption = f"{meaning} Inference uses {self.fit._inference.describe()}."
        yield self._estimates(caption, wording.measure(self.fit).capitalize(), table)

    def _marginals(self) -> Iterator[Block]:
        """The absolute and the relative effect of a binary or count outcome, unless the model's own is that."""
        fit = self.fit
        binary = fit._method.family.name == "binomial" or np.isin(fit._model.response.mean, (0, 1)).all()
        if not binary and fit._method.family.name == "gaussian" and not self._ratio:
            return
        names = ("risk difference", "risk ratio") if binary else ("difference in means", "ratio of means")

        def blocks(measure: str, name: str) -> list[Block]:
            absolute, table = measure == "difference", fit.effect(marginal=measure, level=self.level)
            caption = f"The {'absolute' if absolute else 'relative'} effect, averaged over the analysed rows"
            caption += ", each with its own offset." if fit._model.formula.offsets and absolute else "."
            return [estimates(caption, f"Marginal {name}", table, self.level, "SE" if absolute else "SE of log")]

        wanted = {"difference": self._ratio, "ratio": fit._method.family.link != "log"}
        for measure, name in zip(wanted, names):
            if wanted[measure]:
                yield from attempted(f"The {name}", partial(blocks, measure, name))

    def _curve(self) -> Iterator[Block]:
        table, calendar = self.fit.effect_curve(self.level, self._ratio), self.fit._model.trial.calendar
        texts = dict(zip(calendar.labels, calendar.texts))
        terms = [
            f"{row.term}, " + (f"period {texts[row.period]}" if pd.isna(row.exposure) else f"exposure {row.exposure:g}")
            for row in table.itertuples()
        ]
        yield self._estimates("", wording.measure(self.fit).capitalize(), table.assign(term=terms))

    def _checks(self) -> Iterator[Block]:
        found, skipped = advice(self.fit._checks), not_run(self.fit._checks)
        passed = dict.fromkeys(check.check for check in self.fit._checks if check.status == "passed")
        if found:
            yield listed("To check", found)
        else:
            yield Block("paragraph", f"No sign of trouble was found by the checks that were run: {', '.join(passed)}.")
        if skipped:
            yield listed("Checks that could not be run", skipped)

    def _notes(self) -> Iterator[Block]:
        for caption, items in (("The model assumes", wording.assumptions), ("Notes", wording.notes)):
            if found := items(self.fit):
                yield listed(caption, found)

    def _sequences(self) -> Iterator[Block]:
        table = self.fit._tally.sequences()
        rows = [[str(r.sequence), r.starts, str(r.n_clusters), f"{r.n:,}", r.clusters] for r in table.itertuples()]
        heading = ["Sequence", "first treated period", "clusters", "observations", "which"]
        yield Block("table", "", [heading, *rows], (0, 1, 4))

    def _numbers(self) -> Iterator[Block]:
        tally = self.fit._tally
        cells = pd.concat([tally.by("period", "condition"), tally.by("condition").assign(period=-1)])
        periods = (*tally.trial.calendar.texts, "All periods")
        counts = {"clusters": cells.n_clusters, "observations": cells.n}
        counts |= {"events": cells.total} if tally.kind != "mean" else {}
        columns = {
            "Period": [periods[period] for period in cells.period],
            "condition": [tally.conditions[condition] for condition in cells.condition],
            **{name: values.map("{:,.0f}".format) for name, values in counts.items()},
            **({"time at risk": cells.at_risk.map(number)} if tally.kind == "rate" else {}),
            str(tally.outcome): cells["mean"].map(number),
            **({"SD": cells.sd.map(number)} if tally.kind == "mean" and cells.sd.notna().any() else {}),
        }
        caption = "Unadjusted. Over all periods, the difference between conditions is confounded with time."
        yield Block("table", caption, [list(columns), *zip(*columns.values())], (0, 1))

    def _time(self) -> Iterator[Block]:
        trial = self.fit._model.trial
        caption = f"Each period's {wording.measure(self.fit)} against {trial.calendar.texts[trial.periods[0]]}."
        yield self._estimates(caption, "Period", self.fit.time_effects(self.level, self._ratio))

    def _correlations(self) -> Iterator[Block]:
        method = self.fit._method
        latent = method.family.link == "logit" and bool(self.fit._model.random.covariance.names)
        captions = {"observed": "On the observed scale, which is the one to plan a trial with."}
        for scale, caption in (captions | ({"latent": "On the latent logistic scale."} if latent else {})).items():
            table = self.fit.icc(scale, self.level)
            table["term"] = [_CORRELATIONS.get(term, term) for term in table.term]
            if len(table):
                yield estimates(caption * (method.family.name != "gaussian"), "Within a cluster", table, self.level)

    def _variances(self) -> Iterator[Block]:
        table = self.fit.variance_components()
        rows = [[row.term, number(row.estimate), number(row.std_dev)] for row in table.itertuples()]
        if rows:
            caption = f"On the {self.fit._method.family.link} scale." * self._ratio
            yield Block("table", caption, [["Variance component", "variance", "standard deviation"], *rows])

    def _sensitivity(self) -> Iterator[Block]:
        table = self.fit.sensitivity(level=self.level, exponentiate=self._ratio, **self.loop)
        self._analyses = list(dict.fromkeys(table.analysis[table.estimate.notna()]))[1:]
        names = table.analysis + ": " + table.term if table.term.nunique() > 1 else table.analysis
        caption = "These were chosen by the software, and are not a substitute for those in the analysis plan."
        block = self._estimates(caption, "Analysis", table.assign(term=names))
        rows = [[*row, note] for row, note in zip(block.rows, ["note", *table.note])]
        yield replace(block, rows=rows, words=(0, len(rows[0]) - 1))
        yield figure("The effect under each analysis.", effects.forest(self.fit, self.level, table))

    def _coefficients(self) -> Iterator[Block]:
        caption = f"On the {self.fit._method.family.link} scale." * self._ratio
        yield estimates(caption, "Coefficient", self.fit.tidy(self.level), self.level)
