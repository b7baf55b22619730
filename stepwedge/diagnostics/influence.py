"""The effect without each cluster."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stepwedge.analysis import Analysis
from stepwedge.diagnostics.variants import converged, varied
from stepwedge.engines.bayes.draws import Posterior
from stepwedge.engines.bayes.engine import BayesEngine
from stepwedge.engines.sizes import Size
from stepwedge.errors import StepwedgeError, collected_warnings
from stepwedge.estimands.effects import effect
from stepwedge.formula.loading import require_comparison
from stepwedge.inference.estimates import Estimates
from stepwedge.inference.options import Inference


def _without(analysis: Analysis, cluster: int, exposure: Any) -> Analysis:
    """A refit whose effect is the same quantity, with the plainest inference, which cannot be refused."""
    trial = analysis.trial
    with collected_warnings():
        trial = trial.without(trial.measured.cluster == cluster, "the one cluster left out")
    require_comparison(trial)
    engine, solution = analysis.engine, analysis.solution
    if isinstance(engine, BayesEngine) and isinstance(solution, Posterior):
        # Default priors are scaled to the data, and must not change with them.
        priors = {prior.key: prior for prior in solution.draws.priors.values()}
        refit = varied(analysis, trial=trial, engine=replace(engine, priors=priors))
    else:
        refit = varied(analysis, trial=trial, inference=Inference.of(engine, {"se": "model", "df": "normal"}))
    for own, full in zip(refit.model.effects, analysis.model.effects):
        if own.points(exposure) != full.points(exposure):
            way_out = "" if full.by_calendar else " Pass a shorter exposure=(1, ...)."
            raise StepwedgeError(
                f"No other cluster has all the times that {full.name}'s effect is a mean over.{way_out}"
            )
    return refit


def _rows(
    analysis: Analysis, cluster: int, exposure: Any, table_of: Callable[[Estimates], pd.DataFrame], full: pd.DataFrame
) -> pd.DataFrame:
    table = full.filter(["term", "category"])
    try:
        refit = _without(analysis, cluster, exposure)
        if "category" in full and refit.model.response.categories != analysis.model.response.categories:
            raise StepwedgeError("No other cluster has all the categories.")
        table = table_of(refit.estimates).filter(["term", "category", "estimate"])
        return table_of(refit.estimates.of(refit.solution, analysis.spec.inference))
    except StepwedgeError as reason:
        return table.assign(note=str(reason))


def influence_table(
    analysis: Analysis,
    level: float,
    exponentiate: bool = False,
    exposure: Any = None,
    marginal: Any = None,
    at: Any = None,
) -> pd.DataFrame:
    Size.of(analysis.model).require_leaving_out()
    table_of = partial(effect, level=level, exponentiate=exponentiate, exposure=exposure, marginal=marginal, at=at)
    full = table_of(converged(analysis).estimates)
    on_scale = np.log if exponentiate or marginal not in (None, "difference") else np.asarray
    tables = []
    for cluster, label in enumerate(analysis.trial.clusters):
        with collected_warnings():
            table = _rows(analysis, cluster, exposure, table_of, full).reindex(columns=[*full.columns, "note"])
        change = (on_scale(table.estimate) - on_scale(full.estimate)) / full.std_error
        tables.append(
            table.assign(
                cluster=[label] * len(table), change=change, note=table.note if table.note.notna().all() else ""
            )
        )
    table = pd.concat(tables, ignore_index=True)[["cluster", *full.columns, "change", "note"]]
    table.attrs = dict(full.attrs)
    return table
