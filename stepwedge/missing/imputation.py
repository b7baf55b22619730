"""Multiple imputation: draw a mixed model's parameters, its random effects given the observed rows, and outcomes."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray
from stepwedge.analysis import Analysis
from stepwedge.engines.linked.draws import RandomPart
from stepwedge.engines.ordinal.thresholds import thresholds_of
from stepwedge.engines.solution import Parameters, Solution
from stepwedge.errors import StepwedgeError, counted, warn
from stepwedge.families.family import Family
from stepwedge.families.ordinal import Ordinal
from stepwedge.formula.response import read_offset
from stepwedge.missing.column import filler
from stepwedge.missing.posterior import draw_parameters
from stepwedge.missing.record import Method, Record
from stepwedge.missing.shift import shifts
from stepwedge.missing.targets import rows_to_impute, sizes_of
from stepwedge.trial.trial import Rows

_LARGEST_COUNT = 1e15  # beyond which a float no longer holds every whole number


def _outcomes(
    family: Family, mean: FloatArray, sizes: FloatArray, parameters: Parameters, generator: np.random.Generator
) -> FloatArray:
    """Each row's mean over its people. With one seed, a larger mean never gives a smaller normal or binary draw."""
    if family.is_normal:
        return mean + np.sqrt(parameters.scale / sizes) * generator.standard_normal(len(mean))
    if family.is_binary and sizes.max() > 1:
        return generator.binomial(sizes.astype(np.int64), mean) / sizes
    if family.is_count and not (mean * sizes < _LARGEST_COUNT).all():
        raise StepwedgeError(
            "The imputation model gives some rows a mean too large to draw a count from. Check shift=, the offset and "
            "the covariates of the rows with missing outcomes."
        )
    return family.draw(mean * sizes, float(parameters.dispersion), generator) / sizes


def _completed_columns(
    solution: Solution, column: str, rows: Rows, shift: Mapping[str, float], m: int, seed: int
) -> Iterator[pd.Series]:
    """The outcomes have streams of their own, so that a shift changes no other draw."""
    model, family = solution.model, solution.model.family
    sizes = sizes_of(model, rows, column)
    fill = filler(model, column, rows, sizes)
    offset = read_offset(model.formula, model.trial, rows) + shifts(shift, rows)
    random = RandomPart.of(solution, rows) if model.random.covariance.names else None
    generator, *streams = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(m + 1))
    outside = 0
    for parameters, stream in zip(draw_parameters(solution, m, generator), streams):
        with np.errstate(all="ignore"):
            linear = model.linear_predictor(parameters.beta, rows, offset)
            linear = linear + random.draw(parameters, generator) if random else linear
            mean = family.link.mean(linear)
        if isinstance(family, Ordinal):
            thresholds = thresholds_of(parameters.beta, len(model.response.categories))
            yield fill(family.draw_places(linear, thresholds, stream))
            continue
        outside += int((np.isfinite(linear) & (np.clip(mean, *family.mean_range) != mean)).sum())
        yield fill(_outcomes(family, np.clip(mean, *family.mean_range), sizes, parameters, stream))
    if (certain := np.isinf(linear)).any():
        extreme = "the lowest category, or all the highest" if family.is_ordinal else "no events, or only events"
        warn(
            f"For {counted(certain.sum(), 'row')}, all the like rows that were observed have {extreme}. "
            "Every table gives them that outcome too, whatever shift= is."
        )
    if outside:
        warn(
            f"The {family.link.name} link put {outside:,} of the {m * len(rows):,} drawn means out of range, and they "
            "were moved to its edge. Leave link= out of the imputation; the tables can still be fitted with it."
        )


def completed_tables(analysis: Analysis, frame: pd.DataFrame, method: Method, m: int, seed: int) -> list[pd.DataFrame]:
    """`analysis` is the fit to the observed rows of `frame`, whose columns keep their own spelling."""
    if analysis.family.is_survival:
        raise StepwedgeError(
            "Times to an event cannot be imputed, and a Cox model already allows for censoring. Give a person who was "
            "lost the time at which they were last seen, as censored, and use fit."
        )
    if not analysis.converged:
        raise StepwedgeError("The imputation model did not converge. Try fewer auxiliary terms or a simpler model=.")
    if not analysis.model.random.covariance.names:
        warn("An imputation model with no random effects makes intervals too short. Try model='nested_exchangeable'.")
    has_people = any(term.grouping.is_person for term in analysis.model.random.every_term)
    if analysis.trial.roles.individual and not has_people:
        warn(
            "The imputation model ignores individual=, so it makes no use of a person's other outcomes. Try "
            "model='block_exchangeable'."
        )
    rows, tables = rows_to_impute(analysis.model, method.column), [frame.copy() for _ in range(m)]
    if len(rows):
        columns = list(_completed_columns(analysis.solution, method.column, rows, method.shift, m, seed))
        for table, values in zip(tables, columns):
            table.isetitem(analysis.trial.source.columns.get_loc(method.column), values)
    for table in tables:
        Record.attach(table, method, m, seed, np.isin(np.arange(len(frame)), rows.position))
    return tables
