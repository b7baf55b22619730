"""R's summaries of a whole column."""

from collections.abc import Callable
from typing import Any

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.errors import StepwedgeError
from stepwedge.formula.language.vectors import Vector, as_vector, is_true, one_number

_NORMAL_MAD = 1.4826  # brings the median absolute deviation to a normal distribution's standard deviation


def _present(na_rm: Any, *values: Any) -> FloatArray:
    """R's answer with a missing value is itself missing, which would drop every row."""
    vectors = [as_vector(value) for value in values]
    for vector in vectors:
        if np.isnan(vector.numbers).any() and not is_true(na_rm, "na.rm"):
            raise StepwedgeError(f"{vector.name} has missing or undefined values. Add na.rm=TRUE.")
    numbers = np.concatenate([vector.numbers for vector in vectors])
    if np.isnan(numbers).all():
        raise StepwedgeError("it has no values to summarise.")
    return numbers[~np.isnan(numbers)]


def quantiles(values: FloatArray, shares: FloatArray) -> FloatArray:
    """R's default, type 7, in R's own order of operations: a break that falls on a value must fall exactly on it."""
    ordered, index = np.sort(values), 1 + (len(values) - 1) * shares
    low, high = ordered[np.floor(index).astype(int) - 1], ordered[np.ceil(index).astype(int) - 1]
    weight = index - np.floor(index)
    return np.where(low == high, low, (1 - weight) * low + weight * high)


def _mean(x: Any, trim: Any = 0, na_rm: Any = False) -> float:
    values, share = np.sort(_present(na_rm, x)), one_number(trim, "trim")
    if not 0 <= share < 0.5:
        raise StepwedgeError("trim= takes a share below 0.5. For the mean of two columns, write (a + b) / 2.")
    cut = int(len(values) * share)
    return float(values[cut : len(values) - cut].mean(dtype=np.longdouble))


def _quantile(x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), na_rm: Any = False, names: Any = True) -> list[float]:
    shares = as_vector(probs).numbers
    if not ((shares >= 0) & (shares <= 1)).all():
        raise StepwedgeError("probs= takes shares from 0 to 1.")
    return quantiles(_present(na_rm, x), shares).tolist()


def _of_one(function: Callable[[FloatArray], Any]) -> Callable[..., float]:
    return lambda x, na_rm=False: float(function(_present(na_rm, x)))


def _of_all(function: Callable[[FloatArray], Any]) -> Callable[..., Any]:
    return lambda x, *others, na_rm=False: function(_present(na_rm, x, *others)).tolist()


def _range(x: Any, *others: Any, na_rm: Any = False) -> list[Any]:
    """Of whole numbers alone it is Python's range(), as R's would then be of no use."""
    if (
        all(type(each) is int and abs(each) < 100_000 for each in (x, *others))
        and len(others) < 3
        and 0 not in others[1:]
    ):
        return list(range(x, *others))
    values = _present(na_rm, x, *others)
    return [float(values.min()), float(values.max())]


def _rank(x: Any, *, memory: dict[str, Any]) -> Vector:
    """Ties get their mean rank. A missing value stays missing, where R would rank it last."""
    vector = as_vector(x)
    if "ordered" not in memory and vector.missing.any():
        raise StepwedgeError(f"{vector.name} has missing values, which R would rank last. Drop those rows first.")
    ordered = memory.setdefault("ordered", np.sort(vector.numbers))
    below, up_to = np.searchsorted(ordered, vector.numbers), np.searchsorted(ordered, vector.numbers, "right")
    return Vector.of_numbers(np.where(np.isnan(vector.numbers), np.nan, (below + up_to + 1) / 2), vector.missing)


SUMMARIES: dict[str, Callable[..., Any]] = {
    "mean": _mean,
    "median": _of_one(np.median),
    "sd": _of_one(lambda values: values.std(ddof=1)),
    "var": lambda x, *, na_rm=False: float(_present(na_rm, x).var(ddof=1)),
    "IQR": _of_one(lambda values: np.ptp(quantiles(values, np.array([0.25, 0.75])))),
    "mad": lambda x, *, na_rm=False: float(
        _NORMAL_MAD * np.median(np.abs(_present(na_rm, x) - np.median(_present(na_rm, x))))
    ),
    "min": _of_all(np.min),
    "max": _of_all(np.max),
    "sum": _of_all(np.sum),
    "range": _range,
    "quantile": _quantile,
    "length": lambda x: len(as_vector(x)),
    "rank": _rank,
}
