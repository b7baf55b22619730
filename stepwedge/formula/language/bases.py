"""Splines, polynomials and scaling, with R's arguments. Each keeps its knots or constants in `memory`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic import transforms

from stepwedge._arrays import FloatArray
from stepwedge.errors import StepwedgeError, warn
from stepwedge.formula.language.categories import MAX_COLUMNS
from stepwedge.formula.language.formulaic_internals import remembering
from stepwedge.formula.language.python import result_of
from stepwedge.formula.language.summaries import quantiles
from stepwedge.formula.language.vectors import Basis, Vector, as_vector, is_true, one_number, whole

_MOST_DEGREE = 25  # beyond it, rounding leaves a polynomial basis meaningless


def _on_present(x: Any, function: Callable[[FloatArray], Any]) -> Any:
    """The function of the values that are not missing, with the others left missing."""
    vector = as_vector(x)
    values = vector.numbers[~vector.missing]
    if not np.isfinite(values).all():
        raise StepwedgeError(
            f"{vector.name} is infinite or undefined in some rows. Correct them, or set them to missing."
        )
    return result_of(function(values), vector.missing)


def _knots(values: FloatArray, count: int, knots: Any, boundary: Any) -> tuple[FloatArray, FloatArray]:
    """The inner knots, by default `count` quantiles of the values within the two outer ones, and those two."""
    ends = np.sort(as_vector(boundary).numbers) if boundary is not None else np.array([values.min(), values.max()])
    inside = values[(values >= ends[0]) & (values <= ends[-1])] if len(ends) == 2 else values[:0]
    if not len(inside) or not ends[0] < ends[1]:
        raise StepwedgeError("a spline needs values that vary, and two different Boundary.knots around them.")
    inner = (
        quantiles(inside, np.linspace(0, 1, count + 2)[1:-1]) if knots is None else np.sort(as_vector(knots).numbers)
    )
    if not ((inner >= ends[0]) & (inner <= ends[1])).all():
        raise StepwedgeError(f"its knots must lie within {ends[0]:g} to {ends[1]:g}.")
    return inner, ends


def _count(df: Any, knots: Any, least: int) -> int:
    """The number of inner knots that `df` stands for, where `least` has none."""
    if df is not None and knots is not None:
        raise StepwedgeError("give df= or knots=, not both: one would be ignored.")
    return 0 if df is None else whole(df, "df", least, MAX_COLUMNS) - least


def _bs(
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: Any = False,
    Boundary_knots: Any = None,
    *,
    include_intercept: Any = False,
    lower_bound: Any = None,
    upper_bound: Any = None,
    extrapolation: Any = None,
    memory: dict[str, Any],
) -> Basis:
    """B-splines. The last four arguments are formulaic's."""
    order = whole(degree, "degree", 0, _MOST_DEGREE)
    full = is_true(intercept, "intercept") or is_true(include_intercept, "include_intercept")
    if extrapolation not in (None, "raise", "clip", "na", "zero", "extend"):
        raise StepwedgeError("extrapolation= takes 'raise', 'clip', 'na', 'zero' or 'extend'.")

    def basis(values: FloatArray) -> Any:
        if "knots" not in memory:
            low = values.min() if lower_bound is None else one_number(lower_bound, "lower_bound")
            high = values.max() if upper_bound is None else one_number(upper_bound, "upper_bound")
            boundary = [low, high] if Boundary_knots is None else Boundary_knots
            memory["knots"] = _knots(values, _count(df, knots, order + full), knots, boundary)
        inner, (low, high) = memory["knots"]
        is_outside = ((values < low) | (values > high)).any()
        # R carries the end polynomials on beyond knots that the user set. Beyond the data's own range, we do not.
        if is_outside and (extrapolation == "raise" or (extrapolation is None and Boundary_knots is None)):
            raise StepwedgeError(
                f"some values lie outside the spline's range, {low:g} to {high:g}. ns() extends beyond it."
            )
        if is_outside and extrapolation is None:
            warn(f"Some values lie outside Boundary.knots, {low:g} to {high:g}, where a B-spline can be far off.")
        beyond = (extrapolation or "extend") if is_outside else "raise"
        return transforms.basis_spline(values, None, inner, order, full, low, high, beyond)

    return _on_present(x, basis)


def _ns(
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: Any = False,
    Boundary_knots: Any = None,
    *,
    memory: dict[str, Any],
) -> Basis:
    """Natural cubic splines: the cubic B-splines B, times a basis for the c with B''c = 0 at both outer knots."""
    from scipy.interpolate import BSpline

    first = 0 if is_true(intercept, "intercept") else 1

    def basis(values: FloatArray) -> Any:
        if "knots" not in memory:
            memory["knots"] = _knots(values, _count(df, knots, 2 - first), knots, Boundary_knots)
        inner, ends = memory["knots"]
        if np.isin(inner, ends).any():
            raise StepwedgeError("a knot falls on the end of the range, as many values are tied. Use a smaller df=.")
        splines = BSpline(np.r_[[ends[0]] * 4, inner, [ends[1]] * 4], np.eye(len(inner) + 4)[:, first:], 3)
        nearest = np.clip(values, *ends)
        columns = splines(nearest) + (values - nearest)[:, None] * splines(nearest, 1)
        natural = columns @ np.linalg.qr(splines(ends, 2).T, "complete")[0][:, 2:]
        return dict(enumerate(natural.T, 1))

    return _on_present(x, basis)


def _poly(x: Any, *others: Any, degree: Any = None, raw: Any = False, memory: dict[str, Any]) -> Basis:
    if any(isinstance(other, Vector) for other in others) or len(others) > (2 if degree is None else 0):
        raise StepwedgeError("poly() takes one column here. For two, write poly(a, 2) * poly(b, 2).")
    order = whole(others[0] if others else 1 if degree is None else degree, "degree", 1, _MOST_DEGREE)
    is_raw = is_true(others[1] if others[1:] else raw, "raw")

    def basis(values: FloatArray) -> Any:
        if not is_raw and not memory and len(np.unique(values)) <= order:
            raise StepwedgeError(f"degree {order} needs more than {order} different values. Use a lower one.")
        return remembering(transforms.poly, memory)(values, order, is_raw)

    return _on_present(x, basis)


def _scale(x: Any, center: Any = True, scale: Any = True, ddof: Any = 1, *, memory: dict[str, Any]) -> Vector:
    middle = center if isinstance(center, bool) else one_number(center, "center")
    unit = scale if isinstance(scale, bool) else one_number(scale, "scale")
    return _on_present(
        x, lambda values: remembering(transforms.scale, memory)(values, middle, unit, one_number(ddof, "ddof"))
    )


BASES: dict[str, Callable[..., Any]] = {"bs": _bs, "ns": _ns, "poly": _poly, "scale": _scale}
