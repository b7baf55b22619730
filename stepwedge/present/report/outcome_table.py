"""The table of outcomes as a paper prints it, with a note on each."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stepwedge.present import categories, wording
from stepwedge.present.outcomes import ARMS, Outcome, arms
from stepwedge.present.report.elements import Cell, Element, listed
from stepwedge.present.tally import combinations
from stepwedge.present.text import interval, number, p_value, probability

_ICC_SCALES = {"observed": "on the observed scale", "latent": "on the latent scale"}


def outcome_rows(outcomes: Sequence[Outcome]) -> list[list[Cell]]:
    """A heading, and a row for each outcome and intervention."""
    level = f"({100 * outcomes[0].level:g}% interval)"
    are_drawn = [each.analysis.draws is not None for each in outcomes]
    test = "Probability" if all(are_drawn) else "p, or probability" if any(are_drawn) else "p"
    effects = [("Absolute effect", level), ("Relative effect", level)]
    heading: list[Cell] = ["Outcome", "Control", "Intervention", *effects, test, ("ICC", level)]
    return [heading, *(_row(outcome, row) for outcome in outcomes for _, row in outcome.table.iterrows())]


def outcome_elements(outcomes: Sequence[Outcome]) -> list[Element]:
    caption = (
        "The columns by condition are unadjusted, so their difference is confounded with time. The effects are the "
        "models'. The ICC is the within-period one, and the CAC is the share of it that is kept a period later."
    )
    if len(outcomes) > 1:
        caption += " Nothing is adjusted for the number of outcomes."
    notes = (f"{each.name}: {' '.join(filter(None, _notes(each)))}" for each in outcomes)
    return [Element("table", caption, outcome_rows(outcomes)), listed("Notes on the table", notes)]


def _row(outcome: Outcome, row: pd.Series) -> list[Cell]:
    analysis = outcome.analysis
    name = [outcome.name, *([f"({row.term})"] if len(analysis.trial.rollouts) > 1 else [])]
    name += [] if analysis.converged else ["(unreliable; see the note)"]
    effects: dict[str, dict[str, tuple[float, ...]]] = {"absolute": {}, "relative": {}}
    # An effect on a link's scale, such as a shift in normal scores, is neither, and stands under the name.
    is_neither = not outcome.estimand.is_ratio and row.measure != row.absolute_measure
    tested: dict[str, tuple[float, ...]] = {row.measure: (row.estimate, row.conf_low, row.conf_high)}
    if not is_neither:
        effects["relative" if outcome.estimand.is_ratio else "absolute"] |= tested
    for kind, found in effects.items():
        if row[f"{kind}_measure"] and not np.isnan(row[kind]):
            found.setdefault(row[f"{kind}_measure"], (row[kind], row[f"{kind}_low"], row[f"{kind}_high"]))
    test = [p_value(row.p_value) if analysis.draws is None else probability(row.probability, analysis.draws)]
    test += _hypothesis(outcome, row)
    observed = (_observed(outcome, row, arm) for arm in ARMS)
    name += _effects(tested) if is_neither else ()
    return [tuple(name), *observed, *map(_effects, effects.values()), tuple(test), _icc(row)]


def _hypothesis(outcome: Outcome, row: pd.Series) -> list[str]:
    """A bare p-value would be read as two-sided and against no effect, and a bare probability as a p-value."""
    estimand = outcome.estimand
    null, side = estimand.null_of(row.term), {"greater": ">", "less": "<"}.get(estimand.given.get("alternative", ""))
    if outcome.analysis.draws is not None:
        return [f"(probability that {row.measure} > {null})"]
    if side:
        return [f"(one-sided, for {row.measure} {side} {null})"]
    return [f"(against {row.measure} = {null})"] if "null" in estimand.given else []


def _effects(found: dict[str, tuple[float, ...]]) -> tuple[str, ...]:
    lines = [line for measure, values in found.items() for line in (measure, *_estimate(*values))]
    return tuple(lines or ["-"])


def _estimate(estimate: float, low: float, high: float) -> tuple[str, str]:
    return number(estimate), f"({interval(low, high)})"


def _icc(row: pd.Series) -> tuple[str, ...]:
    if np.isnan(row.within_period):
        return ("-",)
    lines = _estimate(row.within_period, row.within_period_low, row.within_period_high)
    return lines if np.isnan(row.cac) else (*lines, f"CAC {number(row.cac)}")


def _mean_and_sd(mean: float, sd: float) -> tuple[str, ...]:
    """To the SD's second figure, and at least one decimal."""
    size = abs(mean) if np.isnan(sd) or not sd else sd
    digits = max(1, 1 - int(np.floor(np.log10(size or 1))) + int(np.isnan(sd)))
    return (f"{mean:,.{digits}f}",) if np.isnan(sd) else (f"{mean:,.{digits}f}", f"(SD {sd:,.{digits}f})")


def _percent(share: float) -> str:
    """Some are never 0.0%, nor are nearly all 100.0%."""
    rest = min(share, 1 - share)
    return f"{share:.{1 if rest <= 0 else max(1, -1 - int(np.floor(np.log10(rest))))}%}"


def _observed(outcome: Outcome, row: pd.Series, arm: str) -> tuple[str, ...]:
    n, events, mean = (row[f"{name}_{arm}"] for name in ("n", "events", "mean"))
    if not n:
        return ("-",)
    if outcome.analysis.family.is_ordinal:
        lower, median, upper = _quartiles(outcome, row.term, ARMS.index(arm))
        return median, f"({lower} to {upper})", f"n = {n:,}"
    if outcome.tally.kind == "rate":
        return f"{events:,.0f} in {number(row[f'time_at_risk_{arm}'])}", f"(rate {number(mean)})"
    if outcome.tally.kind == "proportion":
        return f"{events:,.0f}/{n:,}", f"({_percent(mean)})"
    return *_mean_and_sd(mean, row[f"sd_{arm}"]), f"n = {n:,}"


def _quartiles(outcome: Outcome, name: str, arm: int) -> list[str]:
    """The lowest categories that reach a quarter, a half and three quarters of the people."""
    analysis, people = outcome.analysis, categories.counts(outcome.analysis).groupby("condition").sum()
    found: Any = np.union1d(0, combinations(analysis.trial))[people.index]
    below = people[arms(analysis, name, found) == arm].sum().cumsum()
    places = below.index[np.searchsorted(below, below.iloc[-1] * np.array([0.25, 0.5, 0.75]))]
    return [categories.labels(analysis.model)[place] for place in places]


def _what_was_observed(outcome: Outcome) -> str:
    analysis, tally = outcome.analysis, outcome.tally
    response = analysis.model.response
    name = f"{response.name} = {response.event}" if response.event else response.name
    if analysis.family.is_ordinal:
        words = f"the median and quartiles of {name}"
    elif tally.kind == "rate":
        formula = analysis.model.formula
        unit = formula.response[1].name if response.follow_up else f"exp({' + '.join(o.name for o in formula.offsets)})"
        unit = unit[8:-2] if unit.startswith("exp(log(") and unit.count("(") == 2 else unit
        words = f"the events ({name}) in the time at risk, which is in the units of {unit}"
    elif tally.kind == "proportion":
        words = f"the events ({name}) out of the observations"
    else:
        words = f"the mean of {name} over n observations"
    return f"By condition, the table has {words}{', averaged over the imputations' if analysis.members[1:] else ''}."


def _notes(outcome: Outcome) -> Iterator[str]:
    analysis, estimand, first = outcome.analysis, outcome.estimand, outcome.table.iloc[0]
    model = analysis.model
    yield first.note
    yield _what_was_observed(outcome)
    if len(analysis.trial.rollouts) > 1:
        yield "Control is no intervention, and an intervention's column includes those who had others with it."
    yield categories.direction(model)
    if any(each.by_exposure or each.by_calendar or each.others for each in model.effects):
        yield from (f"For {each.name}, the estimate is {estimand.meaning(each)}." for each in model.effects)
    if wording.time(analysis) is wording.Time.NONE and not model.random.has_time_effects:
        yield "The model does not adjust for calendar time."
    if analysis.draws is None:
        yield f"The {first.measure} has {estimand.test}, using {analysis.estimates.describe()}."
    else:
        yield f"Estimates are posterior medians, with credible intervals. The {first.measure} has {estimand.test}."
    if outcome.is_binary and analysis.family.is_count and analysis.family.link.gives_ratios:
        yield "The outcome is 0 or 1 and has no time at risk, so its rate ratio is a risk ratio."
    if analysis.family.is_ordinal:
        yield "Each category has its own absolute effect, which is given with the outcome's details."
    elif model.response.follow_up and "at" not in estimand.given:
        yield "The software chose the time for the risks, as the latest that the follow-up allows."
    elif model.formula.offsets and analysis.family.link.gives_ratios:
        yield "The absolute effect is for one row of data, averaged over the rows, each with its own offset."
    if first.icc_scale and (not analysis.family.is_normal or wording.may_be_aggregates(analysis)):
        rows = ", and is between rows of data, which may not be people" if wording.may_be_aggregates(analysis) else ""
        yield f"The ICC is {_ICC_SCALES.get(first.icc_scale, first.icc_scale)}{rows}."
    if first.icc_scale and "within_period_treated" in set(outcome.iccs.index):
        yield "The ICC is that under control."
    yield from wording.on_slopes(analysis)
