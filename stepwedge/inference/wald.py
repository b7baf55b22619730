"""The one shape of every table of estimates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from stepwedge._arrays import FloatArray
from stepwedge.errors import StepwedgeError, proportion

_AS_NORMAL = 1e15  # degrees of freedom; scipy's t distribution takes no infinity


def t_quantile(df: FloatArray | float, level: float) -> FloatArray:
    return special.stdtrit(np.minimum(df, _AS_NORMAL), (1 + proportion("level", level)) / 2)


def t_tail(df: FloatArray, statistics: FloatArray) -> FloatArray:
    """The chance of a greater value."""
    return special.stdtr(np.minimum(df, _AS_NORMAL), -statistics)


def t_table(
    terms: Sequence[str], estimates: FloatArray, errors: FloatArray, df: FloatArray, level: float
) -> pd.DataFrame:
    with np.errstate(all="ignore"):
        statistics, margins = estimates / errors, t_quantile(df, level) * errors
    return pd.DataFrame(
        {
            "term": list(terms),
            "estimate": estimates,
            "std_error": errors,
            "statistic": statistics,
            "df": df,
            "p_value": 2 * t_tail(df, np.abs(statistics)),
            "conf_low": estimates - margins,
            "conf_high": estimates + margins,
        }
    )


def exponentiated(table: pd.DataFrame, log_unit: float | None = 1.0) -> pd.DataFrame:
    """As in broom, the standard error and the statistic stay on the log scale.

    `log_unit` is one unit of the estimates in natural logs, such as log(10) for an outcome in log10.
    """
    if log_unit is None:
        raise StepwedgeError(
            "exponentiate=True cannot tell what this outcome is the logarithm of. Write it as one log(...), or leave "
            "exponentiate= out."
        )
    ends = ["conf_low", "conf_high"]
    with np.errstate(over="ignore"):
        low, high = (np.exp(log_unit * table[end]) for end in (ends if log_unit > 0 else reversed(ends)))
        table = table.assign(estimate=np.exp(log_unit * table.estimate), conf_low=low, conf_high=high)
    if "std_error" in table:
        table = table.assign(std_error=abs(log_unit) * table.std_error, statistic=np.sign(log_unit) * table.statistic)
    if "probability" in table and log_unit < 0:
        table = table.assign(probability=1 - table.probability)
    return table
