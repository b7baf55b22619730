"""A quasi-Newton minimiser that advances many small problems in step, so that numpy does the looping."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray, IntArray, outer, times, transposed

# From points, and the problem that each belongs to, to values and gradients. Values are on the scale of a deviance.
Objective = Callable[[FloatArray, IntArray], tuple[FloatArray, FloatArray]]
Hessians = Callable[[FloatArray, IntArray, FloatArray], FloatArray]  # from the same, and the gradients there

_MOST_STEPS = 400
# Tolerances are gains in deviance, where 1 is a move of about a standard error and 1e-6 a thousandth of one.
ROUGHLY, NEARLY = 1e-3, 1e-5  # enough to rank starts; and to rank optima that lie close together
_EXACTLY = 1e-13  # about what rounding leaves
_LEVEL = 1e-7  # two minima that are closer than this are as good as each other
_ROUNDING = 1e-10  # by how much a value may seem to rise on a step that the gradient says is downhill
CENTRAL_STEP, FORWARD_STEP = 1e-4, 1e-5  # relative steps for differences, which balance truncation and rounding
_SMALL_PARAMETER = 0.05  # below this, steps stop shrinking with the parameter
_SHORTEST = 1e-9  # share of a full step, below which backtracking has failed
_ARMIJO = 1e-4  # share of the predicted gain that a step must achieve (Nocedal and Wright 2006, section 3.1)
_REACH = 0.7  # of a parameter's size, the furthest that one step moves it
_OPTIMISM, _BEHIND = 20, 1.0  # a start is given up if, with 20 times its predicted gain, it is still 1 behind
_NEAR_EDGE = 0.02  # in θ: a variance ratio of 0.0004, which is worth trying at exactly zero
_FLAT = 1e-4  # an eigenvalue of the Hessian so small that the point may be a saddle
_UNINFORMED = 1e-9  # a scaled eigenvalue so small that the data say nothing in its direction
_CONDITION, _TINY = 1e-11, 1e-14  # relative and absolute floors on eigenvalues, so that a metric can be inverted


@dataclass(frozen=True)
class Minima:
    points: FloatArray
    values: FloatArray
    converged: BoolArray
    steps: int

    def best(self) -> "Minima":
        """The lowest, preferring one that converged where they are level."""
        at = [int(np.argmin(np.nan_to_num(self.values, nan=np.inf) + 10 * _LEVEL * ~self.converged))]
        return Minima(self.points[at], self.values[at], self.converged[at], self.steps)


def in_batches(objective: Objective, most: int) -> Objective:
    """The same objective, evaluated at no more than `most` points at a time to bound its memory."""

    def batched(points: FloatArray, which: IntArray) -> tuple[FloatArray, FloatArray]:
        with np.errstate(all="ignore"):
            parts = [objective(points[at : at + most], which[at : at + most]) for at in range(0, len(points), most)]
        values, gradients = (np.concatenate(each) for each in zip(*parts))
        valid = np.isfinite(values) & np.isfinite(gradients).all(axis=1)
        return np.where(valid, values, np.inf), np.where(valid[:, None], gradients, 0.0)

    return batched


def step_sizes(points: FloatArray, relative: float = CENTRAL_STEP) -> FloatArray:
    return relative * np.maximum(np.abs(points), _SMALL_PARAMETER)


def hessians(
    objective: Objective,
    points: FloatArray,
    which: IntArray,
    gradients: FloatArray | None = None,
    step: float = CENTRAL_STEP,
) -> FloatArray:
    """By differences of the gradient: forward if the gradients at the points are given, and otherwise central."""
    count, size = points.shape
    steps = step_sizes(points, step)[:, :, None]
    if not size:
        return np.zeros((count, 0, 0))
    signs = np.array([1.0, -1.0] if gradients is None else [1.0])
    moved = points[:, None] + signs[:, None, None, None] * steps * np.eye(size)  # (signs, count, size, size)
    values, found = objective(moved.reshape(-1, size), np.tile(np.repeat(which, size), len(signs)))
    found = np.where(np.isfinite(values)[:, None], found, np.nan).reshape(moved.shape)
    slopes = (found[0] - found[1]) / 2 if gradients is None else found[0] - gradients[:, None]
    return (slopes / steps + transposed(slopes / steps)) / 2


def descent_metric(curvature: FloatArray) -> FloatArray:
    """The inverse of each Hessian with its eigenvalues made positive, so that every step goes downhill."""
    curvature = np.where(
        np.isfinite(curvature).all(axis=(-1, -2), keepdims=True), curvature, np.eye(curvature.shape[-1])
    )
    values, vectors = np.linalg.eigh(curvature)
    floor = _CONDITION * np.abs(values).max(axis=-1, keepdims=True, initial=0) + _TINY
    return (vectors / np.maximum(np.abs(values), floor)[..., None, :]) @ transposed(vectors)


def minimise(
    objective: Objective,
    starts: FloatArray,
    curvature: FloatArray | None = None,
    *,
    tolerance: float = _EXACTLY,
    quick_hessians: Hessians | None = None,
    racing: bool = False,
) -> Minima:
    """BFGS with backtracking from each start, until a full step would gain less than `tolerance`.

    `curvature` is the Hessian to begin with. Any other is from `quick_hessians`, or else by differences. With
    `racing`, the starts are of one problem, and one that cannot catch up with the best is given up.
    """
    points, active = starts.copy(), np.arange(len(starts))
    values, gradients = objective(points, active)
    count, size = points.shape
    converged, length, age = np.isfinite(values) & (size == 0), np.ones(count), np.zeros(count, int)
    metric = np.tile(np.eye(size) if curvature is None else descent_metric(curvature), (count, 1, 1))
    stale = np.full(count, curvature is None)
    active, steps = active[np.isfinite(values) & (size > 0)], 0
    while len(active) and steps < _MOST_STEPS:
        if len(renew := active[stale[active]]):
            metric[renew] = descent_metric(
                (quick_hessians or partial(hessians, objective))(points[renew], renew, gradients[renew])
            )
            stale[renew], age[renew] = False, 0
        direction = -times(metric[active], gradients[active])
        gain = -(direction * gradients[active]).sum(axis=1)
        stuck = (length[active] < _SHORTEST) | (steps == _MOST_STEPS - 1)
        converged[active] = gain < np.where(stuck, max(tolerance, NEARLY), tolerance)
        is_behind = racing & (age[active] > 1) & (values[active] - _OPTIMISM * gain > values.min() + _BEHIND)
        going = ~(converged[active] | stuck | is_behind)
        if not len(active := active[going]):
            break
        direction, gain, steps = direction[going], gain[going], steps + 1
        reach = _REACH * np.maximum(np.abs(points[active]), 1.0)
        fraction = length[active] / np.maximum((np.abs(direction) / reach).max(axis=1), 1.0)
        move = fraction[:, None] * direction
        new_values, new_gradients = objective(points[active] + move, active)
        # Near the optimum, rounding hides the gain in the value, but the gradient still shows the way.
        hidden = _ROUNDING + _EXACTLY * np.abs(values[active])
        better = new_values <= values[active] - _ARMIJO * fraction * gain + hidden
        length[active] = np.where(better, 1.0, length[active] / 4)
        moved, move, change = active[better], move[better], (new_gradients - gradients[active])[better]
        points[moved], values[moved], gradients[moved] = points[moved] + move, new_values[better], new_gradients[better]
        bend = (move * change).sum(axis=1)
        age[moved] += 1
        stale[moved] = (bend <= 0) | (age[moved] > 12 + 2 * size)
        weight = np.where(bend > 0, 1 / np.where(bend > np.finfo(float).tiny, bend, 1.0), 0.0)[:, None, None]
        turn = np.eye(size) - weight * outer(move, change)
        metric[moved] = turn @ metric[moved] @ transposed(turn) + weight * outer(move, move)
    return Minima(points, values, converged, steps)


def minimise_from_each(
    objective: Objective, count: int, starts: FloatArray, curvature: FloatArray | None, tolerance: float
) -> Minima:
    """Each of `count` problems from the best of the same few starts. `curvature` is that at the first."""
    points, several = np.tile(starts, (count, 1)), len(starts)
    if several == 1:
        return minimise(objective, points, curvature, tolerance=tolerance)
    rough = minimise(lambda points, which: objective(points, which // several), points, tolerance=NEARLY)
    best = rough.values.reshape(count, several).argmin(axis=1) + several * np.arange(count)
    return minimise(objective, rough.points[best], tolerance=tolerance)


def refine(
    objective: Objective,
    minima: Minima,
    boundary: Callable[[FloatArray], FloatArray],
    quick_hessians: Hessians | None = None,
) -> tuple[Minima, FloatArray]:
    """The best of several minima of one problem, checked to be no saddle, and with its Hessian.

    A parameter is put exactly on its boundary if that costs nothing. The Hessian is by central differences, unless
    `quick_hessians` is given.
    """
    best, first = minima.best(), np.zeros(1, int)
    for _ in range(4):
        if not best.points.size or not np.isfinite(best.values[0]):
            return best, np.full((best.points.size,) * 2, np.nan)
        point, edge = best.points[0], boundary(best.points[0])
        if len(near := np.flatnonzero(np.abs(point - edge) < _NEAR_EDGE)):
            singly = np.where(np.eye(len(point), dtype=bool)[near], edge, point)
            free = near[objective(singly, 0 * near)[0] <= best.values[0] + _LEVEL / 10]
            snapped = np.where(np.isin(np.arange(len(point)), free), edge, point)[None]
            if len(free) and (value := objective(snapped, first)[0]) <= best.values + _LEVEL:
                best = replace(best, points=snapped, values=value)
        if quick_hessians:
            curvature = quick_hessians(best.points, first, objective(best.points, first)[1])[0]
        else:
            curvature = hessians(objective, best.points, first)[0]
        if not np.isfinite(curvature).all():
            return replace(best, converged=np.zeros(1, bool)), curvature
        values, vectors = np.linalg.eigh(curvature)
        if values[0] > _FLAT:
            break
        # Flat or curving down, so there may be lower ground to either side.
        ways = [sign * size * vectors[:, 0] for sign in (1, -1) for size in (0.01, 0.6)]
        starts = best.points + ways + 0.01 * (best.points == edge)
        again = minimise(lambda points, which: objective(points, 0 * which), starts).best()
        if again.values[0] > best.values[0] - _LEVEL:
            break
        best = replace(again, steps=best.steps + again.steps)
    return best, curvature


def inverse_curvature(curvature: FloatArray, points: FloatArray) -> FloatArray:
    """A root R of the parameters' covariance, R @ R.T = 2 / Hessian, with flat directions left out."""
    scale = step_sizes(points, 1.0)
    usable = np.isfinite(curvature).all(axis=(-1, -2), keepdims=True)
    values, vectors = np.linalg.eigh(np.where(usable, curvature, 0.0) * outer(scale, scale))
    sd = np.sqrt(2 / np.where(values > _UNINFORMED, values, np.inf))
    return np.where(usable, scale[..., None] * vectors * sd[..., None, :], np.nan)
