"""A fit on one screen."""

from collections.abc import Callable

import pandas as pd

from stepwedge import limits
from stepwedge.analysis import Analysis
from stepwedge.diagnostics.check import Check, advice, not_run
from stepwedge.diagnostics.robustness import second_opinion
from stepwedge.errors import StepwedgeError, collected_warnings
from stepwedge.estimands.effects import effect, time_effects
from stepwedge.estimands.measures import exponentiated_measure, is_ratio, measure
from stepwedge.inference.icc.table import USUAL_SCALE, usual_scale
from stepwedge.missing.pooling import PooledAnalysis
from stepwedge.present import categories, events, imputation, posterior, wording
from stepwedge.present.text import Text, aligned, bullets, estimate_rows, paragraph, spread

_MOST_PERIODS = 12


def summarise(
    analysis: Analysis,
    formula: str,
    checks: list[Check],
    level: float = 0.95,
    exponentiate: bool = False,
    reword: Callable[[str], str] = str,
) -> Text:
    """`formula` is as it was typed. `reword` is applied to the advice, for the command line to name its options."""
    ratio, notes = exponentiate or is_ratio(analysis.model), wording.notes(analysis)
    draws = analysis.draws

    def section(title: str, table: Callable[[], pd.DataFrame], most: int = 100) -> list[list[str]]:
        """What goes wrong in one table becomes a note, so that the rest can still be read."""
        with collected_warnings() as said, limits.as_extra():
            try:
                found = table()
            except StepwedgeError as refusal:
                found = pd.DataFrame()
                notes.append(str(refusal))
        notes.extend(said)
        if len(found) > most and analysis.trial.calendar.is_daily:
            notes.append(f"Time effects are shown for {most} of the days; see time_effects().")
            found = spread(found, most)
        if len(found) > most:
            notes.append(f"Only the first {most} time effects are shown; see time_effects().")
        rows = estimate_rows(title, found.head(most), level, ratio, draws) if len(found) else []
        return [[""] * len(rows[0]), *rows] if rows else []

    trial, model, estimates = analysis.trial, analysis.model, analysis.estimates
    what = exponentiated_measure(model) if exponentiate else measure(model)
    opinion = second_opinion(analysis, level, ratio)
    notes.extend(opinion.notes if opinion else ())

    def with_opinion() -> pd.DataFrame:
        table = effect(estimates, level, ratio)
        return opinion.beneath(table) if opinion else table

    effects = section(f"Effect ({what})", with_opinion)
    scale = "ICC" if analysis.family.is_normal else f"ICC, {usual_scale(analysis.solution)} scale"
    scale = "Kendall's tau" if analysis.family.is_survival else scale
    first_period = trial.calendar.texts[trial.periods[0]]
    tables = [
        *effects,
        *section(f"Correlation ({scale})", lambda: estimates.iccs(USUAL_SCALE, level)),
        *section(f"Time, against {first_period}", lambda: time_effects(estimates, level, ratio), _MOST_PERIODS),
    ]
    heading = {
        "Formula": formula,
        "Design": wording.design(analysis),
        "Outcome": f"{events.outcome(model)}; {events.followed(model)}"
        if analysis.family.is_survival
        else categories.direction(model),
        "Levels": wording.levels(analysis),
        "Missing": imputation.completion(analysis) if isinstance(analysis, PooledAnalysis) else "",
        "Model": wording.model(analysis),
        "Random": " + ".join(model.random.texts) if model.random.name else "",
        "Dispersion": wording.dispersion(analysis),
        "Engine": wording.engine(analysis),
        "Effect": "; ".join(f"{each.name}: {each.describe()}" for each in model.effects) if effects else "",
        "Time": wording.time_in_words(analysis),
        "Inference": estimates.describe(),
        "Draws": "" if draws is None else f"{posterior.on_the_draws(analysis)} {posterior.on_the_likelihood(analysis)}",
        "Assumes": reword(" ".join(wording.assumptions(analysis))),
    }
    lines = ["Stepped-wedge trial" + ("" if analysis.converged else f": {wording.failure(analysis).upper()}")]
    lines += [paragraph(text, f"{label:<11}") for label, text in heading.items() if text]
    lines += aligned(tables) if tables else []
    if draws is not None:
        lines += bullets("Priors", (f"{names}: {words}" for names, words in posterior.priors(analysis, draws)))
        lines.append(paragraph(posterior.on_the_priors(analysis, draws), "  "))
    counts = categories.by_condition(analysis) or events.by_condition(analysis)
    lines += ["", *aligned(counts)] if counts else []
    if isinstance(analysis, PooledAnalysis):
        notes += ["fmi is the fraction of missing information.", imputation.NOT_CHECKED]
    lines += bullets("To check", map(reword, [*(opinion.disagreements if opinion else ()), *advice(checks)]))
    lines += bullets("Checks that could not be run", map(reword, not_run(checks)))
    return Text("\n".join([*lines, *bullets("Notes", map(reword, dict.fromkeys(notes)))]))
