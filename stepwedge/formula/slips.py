"""Formulas that are valid, and seldom what their author meant. Each message names the mend."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from stepwedge._arrays import Array, IntArray
from stepwedge.errors import StepwedgeError, listing
from stepwedge.formula.expressions import Expression, as_typed
from stepwedge.formula.factors import Categorical, Encoded, Factor, Indicator
from stepwedge.formula.logarithms import has_logarithm
from stepwedge.formula.matrix import Matrix
from stepwedge.formula.response import Response
from stepwedge.formula.syntax import Formula
from stepwedge.formula.variables import is_labelled, is_logical, is_recoded
from stepwedge.trial.columns import Labels, level_numbers
from stepwedge.trial.trial import Trial

_LARGEST_LOG = 50  # e^50 is 5e21, and no time at risk is that large in any unit
_CLEARLY_BETTER = 10  # in log-likelihood: far beyond chance for models with the same number of parameters
_SAMPLE = 2_000  # rows, which are enough to clear almost every ordinary covariate
_MOST_CODES = 10  # levels; numbers with more than this are more likely a measurement than a code
_FAILURES = re.compile(r"fail|other|rest|miss|neg|surviv|alive|without|^non|(^|[\W_])(non?|not|un\w+|0)($|[\W_])", re.I)


def slips_in(formula: Formula, fixed: Matrix, response: Response, family: str, link: str) -> list[str]:
    """What to warn of. A slip that no reading makes right is refused."""
    trial = fixed.trial
    return [
        *_offsets(formula, response, family, link),
        *_totals(formula, trial, response),
        *_left_out(fixed),
        *made_from_schedule(fixed),
        *_numbers_as_categories(fixed),
        *_labelled_conditions(formula, fixed),
        *_own_codes(formula, trial),
        *_larger_than_in_r(formula, fixed),
    ]


def _offsets(formula: Formula, response: Response, family: str, link: str) -> Iterator[str]:
    if not formula.offsets:
        return
    name, outcome = " + ".join(offset.name for offset in formula.offsets), response.name
    is_logged, offset = any(has_logarithm(each.tree) for each in formula.offsets), response.offset
    is_count = (response.mean >= 0).all() and not (response.mean % 1).any()
    if link == "identity" and family != "gaussian":
        way_out = "Leave link= out for a rate ratio; effect(marginal='difference') then gives the absolute effect."
        if family == "binomial":
            way_out = "For a rate, model the number of events with family='poisson'."
        if is_logged:
            raise StepwedgeError(
                f"Under link='identity', offset({name}) is added to the mean, so it gives no rate. {way_out}"
            )
        yield f"Under link='identity', offset({name}) is added to the mean, and is not a time at risk. {way_out}"
    elif link == "identity":
        if not has_logarithm(formula.response[0].tree) and (is_logged or (is_count and (offset % 1).any())):
            yield (
                f"{outcome} is fitted as Gaussian, so offset({name}) is merely subtracted from it. If {outcome} is a "
                "count and the offset its log time at risk, pass family='poisson' or 'negative_binomial'."
            )
    elif not is_logged:
        mend = f"If it is a time at risk, write offset(log({name}))."
        if np.abs(offset).max() > _LARGEST_LOG:
            raise StepwedgeError(
                f"offset({name}) reaches {np.abs(offset).max():g}, which cannot be a logarithm. {mend}"
            )
        if offset.min() >= 0 and is_count and _gain_from_logging(response) > _CLEARLY_BETTER:
            yield f"{outcome} follows {name} itself more closely than its exponential, as the model has it. {mend}"


def _gain_from_logging(response: Response) -> float:
    """In Poisson log-likelihood, with one rate throughout: Σ y log(share of the time at risk)."""
    events, given = response.mean * response.size, response.offset
    as_given, logged = (each * response.size / (each @ response.size) for each in (np.exp(given), given))
    with np.errstate(all="ignore"):
        return float(np.sum(special.xlogy(events, logged) - special.xlogy(events, as_given)))


def _totals(formula: Formula, trial: Trial, response: Response) -> Iterator[str]:
    """cbind(events, n). With rare events the numbers cannot tell, so the name and the other columns are asked."""
    if len(formula.response) != 2 or not (second := formula.response[1].column) or response.mean.max() > 0.5:
        return
    others = trial.source.iloc[trial.rows.position[:_SAMPLE]].select_dtypes("number")
    has_total = others.drop(columns=second, errors="ignore").eq(response.size[:_SAMPLE], axis=0).all().any()
    if not has_total and not _FAILURES.search(second):
        events, total = formula.response[0].tree.text, as_typed(second)
        yield (
            f"cbind() takes the events and the non-events, and {total} is never below {events}. If it is the total, "
            f"write cbind({events}, {total} - {events})."
        )


def _left_out(fixed: Matrix) -> Iterator[str]:
    """With no intervention at all it is a null model, which effect() then refuses."""
    names = fixed.trial.roles.treatments
    absent = [name for name in names if not fixed.using(name).any()]
    if absent and len(absent) < len(names):
        yield (
            f"treatment= names {listing(map(repr, absent))}, which the formula leaves out, so any effect that it has "
            f"is taken for that of time or of another intervention. Add + {' + '.join(map(as_typed, absent))}."
        )


def _is_function_of(values: Array, keys: IntArray) -> bool:
    """Whether rows with the same key have the same values, which are columns × rows."""
    for step in (max(len(keys) // _SAMPLE, 1), 1):
        codes, own = pd.factorize(keys[::step])[0], values[:, ::step]
        one_each = np.zeros((len(own), codes.max() + 1))
        one_each[:, codes] = own
        if not np.allclose(one_each[:, codes], own, rtol=1e-9, atol=0):
            return False
    return True


def _values(factor: Factor, trial: Trial) -> Array:
    return factor.codes(trial.rows)[None] if isinstance(factor, Categorical) else factor.values(trial.rows, False).table


def made_from_schedule(matrix: Matrix) -> Iterator[str]:
    """Covariates that were made by hand from when each cluster switched."""
    trial, rows = matrix.trial, matrix.trial.rows
    for factor in {factor.expression: factor for factor in matrix.factors}.values():
        variables = set(factor.expression.variables)
        if isinstance(factor, Encoded) or variables <= {trial.roles.period, *trial.roles.treatments}:
            continue
        values = _values(factor, trial)
        if _is_function_of(values, rows.period) or _is_function_of(values, rows.cluster):
            continue
        for name in trial.rollouts:
            if name not in variables and (found := _how_made(values, trial, name)):
                yield (
                    f"{factor.expression.name} {found[0]}, but is fitted as a covariate: effect() leaves it out, and "
                    f"a permutation test does not move it. {found[1]}"
                )
                break


def _how_made(values: Array, trial: Trial, name: str) -> tuple[str, str] | None:
    rows, typed = trial.rows, as_typed(name)
    treated, start = rows.exposure[name] > 0, trial.rollouts[name].start
    since = np.nan_to_num(trial.calendar.elapsed[rows.period] - start[rows.cluster], neginf=-1e9).astype(np.int64)
    if _is_function_of(values, rows.exposure[name]) or _is_function_of(values, 2 * since + treated):
        return f"is the time since the switch to {name}, or made from it", (
            f"Write time_on_treatment({typed}) in place of both, or time_on_treatment({typed}, 'linear') for a "
            f"slope, or delayed({typed}, [...]) for a lag."
        )
    if not _is_function_of(values[:, ~treated], np.zeros((~treated).sum(), int)):
        return None
    if _is_function_of(values, (rows.period + 1) * treated):
        return f"is {name} times a function of the period", f"Write calendar_time({typed}), or {typed}:period."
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
        if np.isnan(numbers).any() or len(numbers) <= 2:
            continue
        if factor.expression.column:
            yield (
                f"{name!r} looks like numbers, but is categorical in the data, so each of its {len(numbers)} values "
                f"has its own effect. Write I({as_typed(name)} + 0) for a slope, or else C({as_typed(name)})."
            )
        elif is_measurement:
            yield (
                f"{factor.expression.name} gives each of {len(numbers)} numbers its own effect. If it is a "
                f"measurement, write {as_typed(str(name))} alone for a slope."
            )


def _labelled_conditions(formula: Formula, fixed: Matrix) -> Iterator[str]:
    """Where it matters whether a column of two values is numbers or a factor, say which it was taken for."""
    trial = fixed.trial
    in_full = [f for block in fixed.blocks for f, reduced in block.factors if isinstance(f, Indicator) and not reduced]
    typed = {factor.column for term in formula.terms for factor in term}
    for name in dict.fromkeys(str(factor.expression.column) for factor in in_full):
        if name in trial.rollouts and name in typed:
            yield (
                f"{name!r} has labels, so as in R it is a factor, and the control rows have columns of their own. "
                f"For 0/1, write I({as_typed(name)} + 0)."
            )
    for bar in formula.bars:
        names = [term[0].column for term in bar.terms if len(term) == 1 and term[0].column]
        for name in names if () not in bar.terms or bar.kind == "||" else []:
            if is_labelled(name, trial) if name in trial.rollouts else is_logical(name, trial):
                yield (
                    f"In {bar.text}, {name!r} is 0/1, where lme4 would give each of its two values an effect. "
                    f"For that, write factor({as_typed(name)})."
                )


def _own_codes(formula: Formula, trial: Trial) -> Iterator[str]:
    for each in formula.predictors:
        for name in each.variables if each.is_calculation else ():
            is_period = name == trial.roles.period
            if is_recoded(name, trial) and (len(each.variables) > 1 or not is_period):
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
