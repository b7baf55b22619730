"""Formulas that are valid, and seldom what their author meant. Each message names the mend."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from stepwedge._arrays import Array, IntArray
from stepwedge.errors import StepwedgeError, is_number, listing
from stepwedge.families.family import Family
from stepwedge.families.links import IDENTITY
from stepwedge.formula.calculation import Calculation
from stepwedge.formula.dates import is_date
from stepwedge.formula.expressions import Expression
from stepwedge.formula.factors import Categorical, Encoded, Factor, Indicator
from stepwedge.formula.follow_up import require_once_at_risk
from stepwedge.formula.language.grammar import Form
from stepwedge.formula.language.vectors import Kind, Vector
from stepwedge.formula.logarithms import has_logarithm, has_other_base, log_unit
from stepwedge.formula.matrix import Matrix
from stepwedge.formula.response import Response
from stepwedge.formula.syntax import Formula
from stepwedge.formula.variables import is_labelled, is_logical, is_recoded
from stepwedge.trial.columns import Labels, are_amounts, level_numbers, quoted_label
from stepwedge.trial.dated import Dated
from stepwedge.trial.table import in_formula
from stepwedge.trial.trial import Trial

_LARGEST_LOG = 50  # e^50 is 5e21, and no time at risk is that large in any unit
_CLEARLY_BETTER = 10  # in log-likelihood: far beyond chance for models with the same number of parameters
_ROUNDING = 1e-9  # relative: two rows that were worked out alike differ by less
_SAMPLE = 2_000  # rows, which are enough to clear almost every ordinary covariate
_MOST_CODES = 10  # levels; numbers with more than this are more likely a measurement than a code
_FEW_AMOUNTS = 12  # up to so many, amounts such as '10 mg' and '20 mg' are likely to be meant as categories
_NON_EVENTS = re.compile(r"fail\w*|others?|rest|miss(es|ed)?|neg(atives?)?|surviv\w+|alive|without|non\w*|not|0")


def slips_in(formula: Formula, fixed: Matrix, response: Response, family: Family) -> list[str]:
    """What to warn of. A slip that no reading makes right is refused."""
    trial = fixed.trial
    if response.follow_up:
        require_once_at_risk(response.follow_up, response.mean, formula.response[0], trial)
    return [
        *_offsets(formula, response, family),
        *_totals(formula, trial, response),
        *_event_first(formula, trial, response, family),
        *_left_out(fixed),
        *made_from_schedule(fixed),
        *_numbers_as_categories(fixed),
        *_dates_as_categories(fixed),
        *_labelled_conditions(formula, fixed),
        *_factors_in_bars(formula, trial),
        *_own_codes(formula, trial),
        *_larger_than_in_r(formula, fixed),
    ]


def _offsets(formula: Formula, response: Response, family: Family) -> Iterator[str]:
    if not formula.offsets or family.is_ordinal:
        return
    name, outcome = " + ".join(offset.name for offset in formula.offsets), response.name
    is_logged, offset = any(has_logarithm(each.tree) for each in formula.offsets), response.offset
    is_count = (response.mean >= 0).all() and not (response.mean % 1).any()
    if family.is_survival:
        if {name for each in formula.offsets for name in each.variables} & set(formula.outcomes):
            yield f"Surv() already has the time at risk, and offset({name}) is made from the outcome. Leave it out."
    elif family.link == IDENTITY and not family.is_normal:
        way_out = "Leave link= out for a rate ratio; effect(marginal='difference') then gives the absolute effect."
        if family.is_binary:
            way_out = "For a rate, model the number of events with family='poisson'."
        if is_logged:
            raise StepwedgeError(
                f"Under link='identity', offset({name}) is added to the mean, so it gives no rate. {way_out}"
            )
        yield f"Under link='identity', offset({name}) is added to the mean, and is not a time at risk. {way_out}"
    elif family.link == IDENTITY:
        if not has_logarithm(formula.response[0].tree) and (is_logged or (is_count and (offset % 1).any())):
            yield (
                f"{outcome} is fitted as Gaussian, so offset({name}) is merely subtracted from it. If {outcome} is a "
                "count and the offset its log time at risk, pass family='poisson' or 'negative_binomial'."
            )
    elif is_logged:
        for each in formula.offsets:
            if has_other_base(each.tree) and log_unit(each.tree) != 1:
                yield f"The link is a natural logarithm, and offset({each.name}) is not. For a time at risk, use log()."
    else:
        mend = f"If it is a time at risk, write offset(log({name}))."
        if np.abs(offset).max() > _LARGEST_LOG:
            raise StepwedgeError(
                f"offset({name}) reaches {np.abs(offset).max():g}, which cannot be a logarithm. {mend}"
            )
        enough = _CLEARLY_BETTER if re.search("^l|log|ln|off", name, re.I) or offset.min() == 0 else 0
        if offset.min() >= 0 and is_count and _gain_from_logging(response) > enough:
            yield f"{outcome} follows {name} itself more closely than its exponential, as the model has it. {mend}"


def _gain_from_logging(response: Response) -> float:
    """In Poisson log-likelihood, with one rate throughout: Σ y log(share of the time at risk)."""
    events, given = response.mean * response.people, response.offset
    as_given, logged = (each * response.people / (each @ response.people) for each in (np.exp(given), given))
    with np.errstate(all="ignore"):
        return float(np.sum(special.xlogy(events, logged) - special.xlogy(events, as_given)))


def _names_non_events(name: str, events: str) -> bool:
    """Such as failures, n_alive, or, beside `treated`, untreated and no_treatment."""
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+|\d+", name)]
    stems = [word[:4].lower() for word in re.findall("[A-Za-z]{3,}", events)]
    denies = any(f"{prefix}{stem}" in "".join(words) for prefix in ("no", "un") for stem in stems)
    return denies or words in (["no"], ["n", "no"]) or any(map(_NON_EVENTS.fullmatch, words))


def _totals(formula: Formula, trial: Trial, response: Response) -> Iterator[str]:
    """cbind(events, n). With rare events the numbers cannot tell, so the name and the other columns are asked."""
    if not formula.has_totals or response.mean.max() > 0.5:
        return
    events, second = formula.response[0].tree.text, formula.response[1]
    if second.variables:
        others = trial.source.iloc[trial.rows.position[:_SAMPLE]].select_dtypes("number")
        totals = others.drop(columns=list(second.variables), errors="ignore").eq(response.people[:_SAMPLE], axis=0)
        if not second.column or totals.all().any() or _names_non_events(second.column, events):
            return
    yield (
        f"cbind() takes the events and the non-events, and {second.tree.text} is never below {events}. If it is the "
        f"total, write cbind({events}, {second.tree.text} - {events})."
    )


def _event_first(formula: Formula, trial: Trial, response: Response, family: Family) -> Iterator[str]:
    """R's glm() takes a factor's first level for the non-event, whatever it is called. Here the labels decide."""
    outcome = formula.response[0]
    if not family.is_binary or formula.has_totals:
        return
    value = Calculation.of(outcome, trial).value
    if not isinstance(value, Vector) or not value.is_factor:
        return
    labels = value.labels.used()
    if len(labels.levels) == 2 and response.mean[labels.codes.argmin()] == 1:
        event, other = map(quoted_label, labels.levels)
        column = in_formula(outcome.variables[0]) if len(outcome.variables) == 1 else "y"
        way_out = f"Say which is the event, as in I({column} == {event})."
        if outcome.is_calculation:
            raise StepwedgeError(f"In {outcome.name}, {event} comes first, so R would model {other}. {way_out}")
        yield f"The event is {event}. It is the first level of {outcome.name}, so R would model {other}. {way_out}"


def _left_out(fixed: Matrix) -> Iterator[str]:
    """With no intervention at all it is a null model, which effect() then refuses."""
    names = fixed.trial.roles.treatments
    absent = [name for name in names if not fixed.using(name).any()]
    if absent and len(absent) < len(names):
        yield (
            f"treatment= names {listing(map(repr, absent))}, which the formula leaves out, so any effect that it has "
            f"is taken for that of time or of another intervention. Add + {' + '.join(map(in_formula, absent))}."
        )


def _is_function_of(values: Array, keys: IntArray) -> bool:
    """Whether rows with the same key have the same values, which are columns × rows."""
    for step in (max(len(keys) // _SAMPLE, 1), 1):
        codes, own = pd.factorize(keys[::step])[0], values[:, ::step]
        one_each = np.zeros((len(own), codes.max() + 1))
        one_each[:, codes] = own
        if not np.allclose(one_each[:, codes], own, rtol=_ROUNDING, atol=0):
            return False
    return True


def _values(factor: Factor, trial: Trial) -> Array:
    return factor.codes(trial.rows)[None] if isinstance(factor, Categorical) else factor.values(trial.rows, False).table


def made_from_schedule(matrix: Matrix) -> Iterator[str]:
    """Covariates that were made by hand from when each cluster switched."""
    trial, rows = matrix.trial, matrix.trial.rows
    # An ordinary covariate varies within a cluster-period under control, which the first few rows mostly show.
    control = np.flatnonzero(~np.any([times[:_SAMPLE] > 0 for times in rows.exposure.values()], axis=0))
    cells = rows.cluster[control] * np.int64(len(trial.calendar.labels)) + rows.period[control]
    for factor in {factor.expression: factor for factor in matrix.factors}.values():
        variables = set(factor.expression.variables)
        if isinstance(factor, Encoded) or variables <= {trial.roles.period, *trial.roles.treatments}:
            continue
        values = _values(factor, trial)
        if len(control) and not _is_function_of(values[:, control], cells):
            continue
        if _is_function_of(values, rows.period) or _is_function_of(values, rows.cluster):
            continue
        for name in trial.rollouts:
            if found := _how_made(values, trial, name, is_named=name in variables):
                yield (
                    f"{factor.expression.name} {found[0]}, but is fitted as a covariate: neither effect() nor a "
                    f"permutation test knows that it depends on the schedule. {found[1]}"
                )
                break


def made_from_period(matrix: Matrix) -> list[str]:
    """The covariates that vary with the period alone, such as a hand-made square of it."""
    trial = matrix.trial
    laid_out = {trial.roles.period, *trial.roles.treatments, *matrix.time_dates}
    factors = {each.expression.name: each for each in matrix.factors if not laid_out & set(each.expression.variables)}
    return [name for name, factor in factors.items() if _is_function_of(_values(factor, trial), trial.rows.period)]


def _how_made(values: Array, trial: Trial, name: str, *, is_named: bool) -> tuple[str, str] | None:
    """Where the intervention `is_named` in the calculation, only the time since its switch is hidden from a fit."""
    rows, typed = trial.rows, in_formula(name)
    treated, start = rows.exposure[name] > 0, trial.rollouts[name].start
    since = np.nan_to_num(trial.calendar.elapsed[rows.period] - start[rows.cluster], neginf=-1e9).astype(np.int64)
    if _is_function_of(values, rows.exposure[name]) or _is_function_of(values, 2 * since + treated):
        return f"is the time since the switch to {name}, or made from it", (
            f"Write time_on_treatment({typed}) in place of both, or time_on_treatment({typed}, 'linear') for a "
            f"slope, or delayed({typed}, [...]) for a lag."
        )
    if is_named or not _is_function_of(values[:, ~treated], np.zeros((~treated).sum(), int)):
        return None
    if _is_function_of(values, (rows.period + 1) * treated):
        return f"is {name} times a function of the period", f"Write calendar_time({typed}) in place of both."
    return f"varies only under {name}", (
        f"If it was made from {name}, write an interaction such as {typed}:age, or time_on_treatment({typed})."
    )


def _numbers_as_categories(fixed: Matrix) -> Iterator[str]:
    roles = fixed.trial.roles
    for factor in {factor.expression: factor for factor in fixed.factors}.values():
        name = factor.expression.column or factor.expression.categorical_column
        if not isinstance(factor, Categorical) or name in (None, roles.period, roles.cluster):
            continue
        numbers = level_numbers(Labels(np.zeros(0, int), factor.levels))
        is_measurement = len(numbers) > _MOST_CODES and (numbers % 1).any()
        if np.isnan(numbers).any():
            if factor.expression.column and len(numbers) > _FEW_AMOUNTS and are_amounts(factor.levels):
                yield (
                    f"Column {name!r} has {len(numbers):,} amounts such as {factor.levels[0]!r}, which are text and "
                    f"not numbers. Remove the unit, or write C({in_formula(name)}) if they are categories."
                )
            continue
        if (repeated := pd.Series(numbers).duplicated(keep=False).to_numpy()).any():
            yield (
                f"In {factor.expression.name}, these are different levels, though some are one number: "
                f"{listing(map(quoted_label, np.array(factor.levels, object)[repeated]))}. To merge them, write "
                f"factor({in_formula(str(name))} + 0)."
            )
        if len(numbers) <= 2:
            continue
        if factor.expression.column:
            yield (
                f"{name!r} looks like numbers, but is categorical in the data, so each of its {len(numbers)} values "
                f"has its own effect. Write I({in_formula(name)} + 0) for a slope, or else C({in_formula(name)})."
            )
        elif is_measurement:
            yield (
                f"{factor.expression.name} gives each of {len(numbers)} numbers its own effect. If it is a "
                f"measurement, write {in_formula(str(name))} alone for a slope."
            )


def _dates_as_categories(fixed: Matrix) -> Iterator[str]:
    trial = fixed.trial
    for factor in {factor.expression: factor for factor in fixed.factors}.values():
        name = factor.expression.column
        dates = trial.recorded.columns.get(str(name))
        if isinstance(factor, Categorical) and isinstance(dates, Dated) and not dates.declared and factor.levels[2:]:
            yield (
                f"{name!r} is text, so as in R each of its {len(factor.levels):,} dates has its own effect. Write "
                f"as.Date({in_formula(str(name))}) for a slope in days, or else C({in_formula(str(name))})."
            )


def _labelled_conditions(formula: Formula, fixed: Matrix) -> Iterator[str]:
    """Where it matters whether a column of two values is numbers or a factor, say which it was taken for."""
    trial = fixed.trial
    in_full = [f for term in fixed.terms for f, reduced in term.factors if isinstance(f, Indicator) and not reduced]
    typed = {factor.column for term in formula.terms for factor in term}
    for name in dict.fromkeys(str(factor.expression.column) for factor in in_full):
        if name in trial.rollouts and name in typed and is_labelled(name, trial):
            yield (
                f"{name!r} has labels, so as in R it is a factor, and the control rows have columns of their own. "
                f"For 0/1, write I({in_formula(name)} + 0)."
            )


def _kind_in_r(expression: Expression, trial: Trial) -> Kind | None:
    if (name := expression.column) in trial.rollouts:
        return Kind.LOGICAL if is_labelled(str(name), trial) else Kind.NUMBER
    if name:
        is_text = (
            name != trial.roles.period
            and not is_date(expression, trial)
            and not Calculation.of(expression, trial).value.is_numeric
        )
        return Kind.FACTOR if is_text else Kind.LOGICAL if is_logical(name, trial) else Kind.NUMBER
    return getattr(Calculation.of(expression, trial).value, "kind", None)


def _factors_in_bars(formula: Formula, trial: Trial) -> Iterator[str]:
    """Left of a bar, a logical is 0/1 and || parts every column. In lme4 neither is always so."""
    for bar in (bar for bar in formula.bars if bar.kind in ("|", "||")):
        present = [set(term) for term in bar.terms]
        for term, each in [(whole, part) for whole in bar.terms for part in whole]:
            kind = _kind_in_r(each, trial)
            if kind is Kind.LOGICAL and (bar.kind == "||" or set(term) - {each} not in present):
                yield (
                    f"In {bar.text}, {each.name!r} is 0/1, where lme4 would give each of its two values an effect. "
                    f"For that, write factor({each.tree.text}), with a single bar."
                )
            elif kind in (Kind.FACTOR, Kind.ORDERED, Kind.TEXT) and bar.kind == "||":
                yield (
                    f"In {bar.text}, the columns of {each.name} are independent, where lme4 would keep its levels "
                    "correlated. For that, give it a term of its own, with 0 + and a single bar."
                )


def _counts_on_codes(expression: Expression, n_periods: int) -> bool:
    """Whether it seems to want the periods' own codes, as period - start, period - 2020 and period %% 100 do."""
    chains = [node for node in expression.tree.walk() if node.form is Form.CHAIN]
    sums = [part for node in chains if node.joins("+", "-") for part in node.parts]
    return (
        len(expression.variables) > 1
        or any({"%%", "%/%", "%", "//"} & set(node.value) for node in chains)
        or any(is_number(part.value) and part.value > n_periods for part in sums)
    )


def _own_codes(formula: Formula, trial: Trial) -> Iterator[str]:
    for each in formula.predictors:
        for name in each.variables if each.is_calculation and not each.is_strata else ():
            is_period = name == trial.roles.period
            if is_recoded(name, trial) and (not is_period or _counts_on_codes(each, len(trial.calendar.labels))):
                meaning = "1, 2, 3, ..." if is_period else "0 under control and 1 under the intervention"
                yield f"In the arithmetic of {each.name}, {name!r} is {meaning}, and not its codes in the data."


def _larger_than_in_r(formula: Formula, fixed: Matrix) -> Iterator[str]:
    """R takes the margin f of g:f to be present if any earlier term holds it, even x:f, which does not span it."""
    spans = {factor.expression: factor.spans_intercept for factor in fixed.factors}

    def is_factor(each: Expression) -> bool:
        return spans.get(each, bool(each.categorical_column))

    for at, term in enumerate(formula.terms):
        for margin in (set(term) - {each} for each in term if is_factor(each)):
            extras = [set(earlier) - margin for earlier in formula.terms[:at] if margin and margin <= set(earlier)]
            if extras and not any(all(map(is_factor, extra)) for extra in extras):
                written, lacking = (":".join(each.name for each in term if each in part) for part in (term, margin))
                yield f"{written} was fitted with {lacking}, which R would leave out. Add + {lacking} to say so."
