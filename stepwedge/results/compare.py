"""Fits side by side."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray
from stepwedge.errors import StepwedgeError, warn
from stepwedge.results.fit import Fit
from stepwedge.results.variants import vary

_CRITERIA = ["log_lik", "aic", "bic", "qic", "cic"]


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Set fits of one outcome side by side, with their effects and information criteria.

    REML likelihoods can be compared only between fits with the same fixed effects. Otherwise the criteria come from
    refits by maximum likelihood, with a warning. The effects are always those of the fits as they were given.

    Parameters
    ----------
    fits : dict of str to Fit
        Fits to the same rows and outcome.

    Returns
    -------
    DataFrame
        A row for each fit and intervention: `name`, `model`, the columns of `Fit.effect`, `criterion` (REML, ML or
        GEE), `n_parameters`, `log_lik`, `aic`, `bic`, `qic` and `cic`.

    Examples
    --------
    >>> import stepwedge as sw
    >>> data = sw.datasets.load("blood_pressure")
    >>> models = ["hussey_hughes", "nested_exchangeable"]
    >>> sw.compare({name: sw.fit("y ~ treatment + C(period)", data, model=name) for name in models}).criterion.tolist()
    ['REML', 'REML']
    """
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise StepwedgeError("compare takes a dict of fits by name: sw.compare({'simple': fit, 'nested': other}).")
    (first_name, first), *_ = fits.items()
    for name, fit in fits.items():
        if not _same_outcomes(first, fit):
            raise StepwedgeError(
                f"{first_name!r} and {name!r} were fitted to different rows or outcomes, so their criteria cannot be "
                "compared. Drop the rows with missing covariates first, and fit both to what is left."
            )
    mixed = [fit for fit in fits.values() if not fit._method.is_gee]
    if len({fit._method.family.name == "gaussian" for fit in mixed}) > 1:
        raise StepwedgeError("A Gaussian likelihood cannot be compared with that of counts or events. Use one family.")
    if len(families := {fit._method.family.name for fit in fits.values() if fit._method.is_gee}) > 1:
        raise StepwedgeError(
            f"QIC is on a different scale in each family, so it cannot rank {' against '.join(sorted(families))}. "
            "Compare GEE fits of one family, or choose between count families by the AIC of their mixed models."
        )
    as_fitted = all(_criterion(fit) == "REML" and _same_columns(fit, mixed[0]) for fit in mixed)
    if not as_fitted and any(_criterion(fit) == "REML" for fit in mixed):
        warn("REML likelihoods cannot be compared across these fits, so the criteria come from refits by ML.")
    tables = []
    for name, fit in fits.items():
        judged = vary(fit, reml=False) if _criterion(fit) == "REML" and not as_fitted else fit
        has_effect = fit._model.fixed.using(*fit._model.trial.roles.treatments).any()
        table, row = fit.effect() if has_effect else fit.tidy().iloc[:0].reindex([0]), judged.glance().iloc[0]
        table.insert(0, "name", name)
        table.insert(1, "model", row.model)
        table.attrs = {}
        count = judged._solution.n_parameters or np.nan
        tables.append(table.assign(criterion=_criterion(judged), n_parameters=count, **row[_CRITERIA].to_dict()))
    return pd.concat(tables, ignore_index=True)


def _criterion(fit: Fit) -> str:
    return "GEE" if fit._method.is_gee else "REML" if fit._method.is_linear and fit._method.reml else "ML"


def _same_outcomes(one: Fit, other: Fit) -> bool:
    """Yes/no outcomes can match by chance, so the rows' cells must too and, within one table, their places."""

    def rows(fit: Fit) -> FloatArray:
        trial, response = fit._model.trial, fit._model.response
        columns = np.array([response.mean, response.size, trial.cells])
        return columns[:, np.lexsort(columns)]

    a, b = one._model.trial, other._model.trial
    one_table = (a.n_dropped or b.n_dropped) and a.source.equals(b.source)
    return np.array_equal(rows(one), rows(other)) and (
        not one_table or np.array_equal(a.rows.position, b.rows.position)
    )


def _same_columns(one: Fit, other: Fit) -> bool:
    """The REML criterion depends on X's very coding, and two columns can share a name."""
    if sorted(one._model.fixed.names) != sorted(other._model.fixed.names):
        return False
    a, b = (fit._model.basis[np.argsort(fit._model.fixed.names)] for fit in (one, other))
    return bool(np.allclose(a @ a.T, b @ b.T, rtol=1e-6, atol=1e-9 * np.abs(a @ a.T).max()))
