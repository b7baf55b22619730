"""Fits side by side."""

from collections.abc import Collection, Mapping

import pandas as pd

from stepwedge.diagnostics.nesting import likelihood_ratio
from stepwedge.engines.engine import Offers
from stepwedge.errors import StepwedgeError
from stepwedge.present.tables import comparison
from stepwedge.results.fit import Fit
from stepwedge.results.pool import Pool


def _require_likelihoods(results: Collection[object], function: str) -> None:
    if any(isinstance(each, Pool) for each in results):
        raise StepwedgeError(
            f"{function} needs a likelihood, which a pool has not. To test terms, use the larger pool's test()."
        )
    if any(isinstance(each, Fit) and Offers.POSTERIOR in each._analysis.engine.offers for each in results):
        raise StepwedgeError(
            f"{function} needs a maximised likelihood, which a posterior has not. Fit the models with method='mixed', "
            "or set their effect() tables side by side."
        )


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
    _require_likelihoods(fits.values() if isinstance(fits, Mapping) else (), "compare")
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise StepwedgeError("compare takes a dict of fits by name: sw.compare({'simple': fit, 'nested': other}).")
    return comparison({name: fit._analysis for name, fit in fits.items()})


def anova(smaller: Fit, larger: Fit) -> pd.DataFrame:
    """A likelihood-ratio test of two nested mixed models. Fits by REML are refitted by maximum likelihood, as in R.

    Parameters
    ----------
    smaller, larger : Fit
        Fits to the same rows, where the first model is a special case of the second.

    Returns
    -------
    DataFrame
        One row: `statistic`, `df_num`, and `p_value` from the chi-squared distribution.

    Raises
    ------
    StepwedgeError
        If the fits are not nested, are not on the same rows, or have no likelihood.

    Examples
    --------
    >>> import stepwedge as sw
    >>> data = sw.datasets.load("blood_pressure")
    >>> fits = [sw.fit(f"y ~ treatment + C(period) + {more}", data) for more in ("age", "age + sex")]
    >>> int(sw.anova(*fits).df_num[0])
    1
    """
    _require_likelihoods((smaller, larger), "anova")
    if not isinstance(smaller, Fit) or not isinstance(larger, Fit):
        raise StepwedgeError("anova takes two fits, the smaller model first: sw.anova(smaller, larger).")
    return likelihood_ratio(smaller._analysis, larger._analysis)
