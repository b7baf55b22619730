"""The tables that describe a fit as a whole."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray
from stepwedge.analysis import Analysis
from stepwedge.covariance.structures import Kind
from stepwedge.diagnostics.comparison import criteria, judged_alike
from stepwedge.diagnostics.dispersion import pearson_dispersion
from stepwedge.engines.engine import Offers
from stepwedge.engines.solution import Parameters
from stepwedge.estimands.drawn import sampling
from stepwedge.estimands.effects import coefficients, effect
from stepwedge.estimands.prediction import predictions
from stepwedge.estimands.risks import expected_events
from stepwedge.families.ordinal import Ordinal
from stepwedge.missing.pooling import PooledAnalysis
from stepwedge.trial.columns import label_text


def variance_components(analysis: Analysis, level: float = 0.95) -> pd.DataFrame:
    """Of a pool, the mean of each over the fits. Of a posterior, the median, with an interval."""
    covariance = analysis.model.random.covariance
    has_residual = analysis.family.is_normal and Offers.RANDOM_EFFECTS in analysis.engine.offers
    kinds = np.array([*covariance.kinds, Kind.VARIANCE])
    shown = np.append(kinds[:-1] != Kind.AUTOCORRELATION, has_residual)

    def values(batch: Parameters) -> FloatArray:
        theta = batch.theta[:, : len(covariance.names)]  # GEE's are working correlations
        return np.column_stack([covariance.reported(theta, batch.scale), batch.scale]).T[shown]

    terms = pd.Series(np.array([*covariance.names, "residual"])[shown], dtype=str)
    table = pd.DataFrame({"term": terms} | analysis.estimates.of_variances(values, level))
    table.insert(2, "std_dev", np.where(kinds[shown] == Kind.VARIANCE, np.sqrt(table.estimate.clip(0)), np.nan))
    return table


def model_label(analysis: Analysis) -> str:
    return analysis.model_name or " + ".join(analysis.model.random.texts)


def glance(analysis: Analysis) -> pd.DataFrame:
    """A pool has no likelihood, and so no criteria."""
    if not isinstance(analysis, PooledAnalysis):
        return _glance(analysis)
    table, imputed = pd.concat(map(_glance, analysis.members), ignore_index=True), analysis.completion.imputed
    return table.head(1).assign(
        engine=" and ".join(sorted(set(table.engine))),
        **dict.fromkeys(criteria(analysis), np.nan),
        dispersion=table.dispersion.mean(),
        converged=table.converged.all(),
        singular=table.singular.any(),
        n_imputations=len(table),
        n_imputed=np.nan if imputed is None else imputed.sum(),
    )


def _glance(analysis: Analysis) -> pd.DataFrame:
    solution, trial, family = analysis.solution, analysis.trial, analysis.family
    is_own = family.has_dispersion and not (family.dispersion_is_scale and solution.working)
    dispersion = solution.dispersion if is_own else np.nan if solution.why_no_icc else solution.scale
    row = {
        "nobs": len(trial.rows),
        "n_dropped": trial.n_dropped,
        "n_clusters": len(trial.clusters),
        "n_periods": len(trial.periods),
        "model": model_label(analysis),
        "method": analysis.engine.method,
        "family": family.name,
        "link": family.link.name,
        "engine": "statsmodels" if solution.record.statsmodels else "native",
        "se": analysis.inference.se,
        **criteria(analysis),
        "dispersion": pearson[0] if (pearson := pearson_dispersion(analysis)) else dispersion,
        "converged": solution.record.converged,
        "singular": solution.singular,
    }
    row |= {"n_events": int(solution.model.response.mean.sum())} if family.is_survival else {}
    return pd.DataFrame([row | sampling(solution)])


def augment(analysis: Analysis, data: pd.DataFrame) -> pd.DataFrame:
    """`data` is the user's table, whose columns keep their own spelling."""
    table = data.iloc[analysis.trial.rows.position].copy()
    fitted, fixed = (predictions(analysis.solution, None, random=random, scale="response") for random in (True, False))
    response, added = analysis.model.response, {}
    if response.categories:
        added = {f"probability[{label_text(label)}]": each for label, each in zip(response.categories, fitted.T)}
        residual, own = Ordinal.residuals(fitted, response.mean)[0], (np.arange(len(table)), response.mean.astype(int))
        fitted, fixed = fitted[own], fixed[own]
    elif response.follow_up:
        added = {"expected": expected_events(analysis.solution)}
        residual = response.mean - added["expected"]
    else:
        residual = response.mean - fitted
    added |= {"fitted": fitted, "fitted_fixed": fixed, "residual": residual}
    for name, values in added.items():
        while name in table:
            name += "_"
        table[name] = values
    return table


def comparison(analyses: Mapping[str, Analysis]) -> pd.DataFrame:
    tables = []
    for (name, analysis), judged in zip(analyses.items(), judged_alike(analyses)):
        has_effect = analysis.model.fixed.using(*analysis.trial.roles.treatments).any()
        table = effect(analysis.estimates) if has_effect else coefficients(analysis.estimates).iloc[:0].reindex([0])
        table.insert(0, "name", name)
        table.insert(1, "model", model_label(analysis))
        table.attrs = {}
        count = judged.solution.n_parameters or np.nan
        tables.append(table.assign(criterion=judged.engine.criterion, n_parameters=count, **criteria(judged)))
    return pd.concat(tables, ignore_index=True)
