"""Estimates with intervals, and F tests, for contrasts of the coefficients."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from stepwedge._arrays import BoolArray, FloatArray
from stepwedge.engines.model import Model
from stepwedge.errors import StepwedgeError, listing, proportion, warn
from stepwedge.inference.uncertainty import Uncertainty


def t_quantile(freedom: FloatArray | float, level: float) -> FloatArray:
    return special.stdtrit(np.minimum(freedom, 1e15), (1 + proportion("level", level)) / 2)


def t_table(
    terms: Sequence[str], estimates: FloatArray, errors: FloatArray, freedom: FloatArray, level: float
) -> pd.DataFrame:
    """The one shape of every table of estimates."""
    with np.errstate(all="ignore"):
        statistics, margins = estimates / errors, t_quantile(freedom, level) * errors
    return pd.DataFrame(
        {
            "term": list(terms),
            "estimate": estimates,
            "std_error": errors,
            "statistic": statistics,
            "df": freedom,
            "p_value": 2 * special.stdtr(np.minimum(freedom, 1e15), -np.abs(statistics)),
            "conf_low": estimates - margins,
            "conf_high": estimates + margins,
        }
    )


def exponentiated(table: pd.DataFrame, log_unit: float = 1.0) -> pd.DataFrame:
    """As in broom, the standard error and the statistic stay on the log scale.

    `log_unit` is one unit of the estimates in natural logs, such as log(10) for an outcome in log10.
    """
    ends = ["conf_low", "conf_high"]
    with np.errstate(over="ignore"):
        low, high = (np.exp(log_unit * table[end]) for end in (ends if log_unit > 0 else reversed(ends)))
        table = table.assign(estimate=np.exp(log_unit * table.estimate), conf_low=low, conf_high=high)
    if "std_error" in table:
        table = table.assign(std_error=abs(log_unit) * table.std_error, statistic=np.sign(log_unit) * table.statistic)
    return table


def require_log_unit(log_unit: float | None) -> float:
    if log_unit is None:
        raise StepwedgeError(
            "exponentiate=True cannot tell what this outcome is the logarithm of. Write it as one log(...), or leave "
            "exponentiate= out."
        )
    return log_unit


def is_infinite(model: Model, contrasts: FloatArray) -> BoolArray:
    """Which contrasts of the formula's coefficients involve one that has run off to infinity."""
    if model.unidentified is None:
        return np.zeros(len(contrasts), bool)
    return np.linalg.norm(contrasts @ model.unidentified, axis=1) > 1e-6 * np.linalg.norm(
        contrasts @ model.basis, axis=1
    )


def _lost(uncertainty: Uncertainty, what: str) -> str:
    return (
        f"The {uncertainty.choice.se} cannot give a standard error for {what}: a refit that lacks some cluster cannot "
        "estimate it. For an effect over time, pass a shorter exposure=(1, ...) to effect(); otherwise use se='md'."
    )


def errors_of(
    uncertainty: Uncertainty, terms: Sequence[str], rows: FloatArray, *, strict: bool
) -> tuple[FloatArray, FloatArray]:
    """Standard errors and degrees of freedom of contrasts in the model's basis. A missing one is never silent."""
    names, variances = np.array(terms, object), (rows @ uncertainty.covariance * rows).sum(axis=1)
    lost = uncertainty.lost_in_refits(rows)
    for wrong, message in (
        (lost, _lost(uncertainty, listing(names[lost]))),
        (
            (variances < 0) & ~lost,
            f"se={uncertainty.choice.se!r} gives a negative variance for {listing(names[variances < 0])}. Use se='md'.",
        ),
    ):
        if wrong.any() and strict:
            raise StepwedgeError(message)
        if wrong.any():
            warn(message)
    errors = np.sqrt(np.where(lost | (variances < 0), np.nan, variances))
    return errors, np.array([uncertainty.reference(row[None])[1] if row.any() else np.nan for row in rows], float)


def estimates_table(
    uncertainty: Uncertainty, terms: Sequence[str], contrasts: FloatArray, level: float, *, strict: bool = False
) -> pd.DataFrame:
    """`contrasts` are of the formula's own coefficients. With `strict`, a missing standard error is an error."""
    solution = uncertainty.solution
    infinite = is_infinite(solution.model, contrasts)
    rows = contrasts @ solution.model.basis * ~infinite[:, None]
    errors, freedom = errors_of(uncertainty, terms, rows, strict=strict)
    estimates, errors = (np.where(infinite, np.nan, each) for each in (rows @ solution.coefficients, errors))
    return t_table(terms, estimates, errors, freedom, level)


def f_test(uncertainty: Uncertainty, contrasts: FloatArray, values: FloatArray) -> pd.DataFrame:
    """The test that independent contrasts equal these values."""
    solution, q = uncertainty.solution, len(contrasts)
    if is_infinite(solution.model, contrasts).any():
        raise StepwedgeError("The hypothesis involves a coefficient that is infinite, because of separation.")
    rows = contrasts @ solution.model.basis
    if uncertainty.lost_in_refits(rows).any():
        raise StepwedgeError(_lost(uncertainty, "this hypothesis"))
    factor, freedom = uncertainty.reference(rows)
    covariance = uncertainty.covariance
    if q > 1 and uncertainty.for_joint_tests is not None:
        covariance = uncertainty.for_joint_tests
        warn("Kauermann-Carroll's covariance does not hold for joint tests, so this test uses Mancl-DeRouen's (md).")
    if q > 1 and uncertainty.choice.se in ("robust", "fg") and len(solution.scores) < 24:
        warn(f"With so few clusters, a joint test under se={uncertainty.choice.se!r} rejects too often. Use se='md'.")
    whitening = np.linalg.inv(np.linalg.cholesky(rows @ solution.bread @ rows.T))
    spread, departure = (
        whitening @ rows @ covariance @ rows.T @ whitening.T,
        whitening @ (rows @ solution.coefficients - values),
    )
    if not np.linalg.eigvalsh(np.nan_to_num(spread))[0] > 1e-9:
        raise StepwedgeError(
            f"With se={uncertainty.choice.se!r} these {len(solution.scores)} clusters cannot estimate the covariance "
            "of this hypothesis. Use with_inference(se='kr') or with_inference(se='model')."
        )
    statistic = factor * departure @ np.linalg.solve(spread, departure) / q
    p_value = special.chdtrc(q, q * statistic) if np.isinf(freedom) else special.fdtrc(q, freedom, statistic)
    return pd.DataFrame({"statistic": [statistic], "df_num": q, "df": float(freedom), "p_value": p_value})
