"""The limits on products of sizes, which keep a call within 4 GB and a few minutes. docs/limits.md has their table.

They allow arrays about 2.5 GB, since the libraries take 1.5 GB of address space where pandas uses pyarrow. On a
computer with more than 4 GB, those that bound memory grow with what it has beyond the libraries' share.
A limit on one count alone, such as the periods, is beside the code that reads that count.
"""

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial

from stepwedge._memory import usable_bytes
from stepwedge.errors import StepwedgeError

FACTOR = "STEPWEDGE_LIMITS"  # the environment variable that multiplies every limit here
_LIBRARIES, _ARRAYS = 1.5 * 2**30, 2.5 * 2**30  # bytes
_IS_EXTRA, _IS_LIFTED = ContextVar("is_extra", default=False), ContextVar("is_lifted", default=False)


@contextmanager
def _while(state: ContextVar[bool]) -> Iterator[None]:
    token = state.set(True)
    try:
        yield
    finally:
        state.reset(token)


def as_extra() -> AbstractContextManager[None]:
    """For what comes with a result unasked, such as a summary's checks. The lower limits hold inside it.

    They do not grow with the memory, so that a summary says the same on every computer.
    """
    return _while(_IS_EXTRA)


def lifted() -> AbstractContextManager[None]:
    """For opening a stored fit, which must not be refused whatever the limits were when it was made."""
    return _while(_IS_LIFTED)


def room() -> int:
    """How many times over this computer has the memory that the limits allow for."""
    return max(int((usable_bytes() - _LIBRARIES) / _ARRAYS), 1)


def _factor() -> float:
    text = os.environ.get(FACTOR) or "1"
    try:
        if float(text) > 0:
            return float(text)
    except ValueError:
        pass
    raise StepwedgeError(f"The environment variable {FACTOR} is {text!r}. Set it to a number above 0, or unset it.")


@dataclass(frozen=True)
class Limit:
    what: str
    most: float
    most_as_extra: float = math.inf
    way_out: str = ""
    bounds_memory: bool = False  # or else time

    @property
    def now(self) -> float:
        if _IS_EXTRA.get():
            return _factor() * min(self.most, self.most_as_extra)
        if _IS_LIFTED.get():
            return math.inf
        return _factor() * (room() if self.bounds_memory else 1) * self.most

    def require(self, size: float) -> None:
        require_together({self: size})


def require_together(sizes: Mapping[Limit, float]) -> None:
    """Arrays that are held at once share the memory, so the shares of their limits must add up to at most 1."""
    shares = {limit: size / limit.now for limit, size in sizes.items() if size}
    if (total := sum(shares.values())) <= 1:
        return
    limit = max(shares, key=shares.__getitem__)
    size, left = sizes[limit], limit.now * (1 if shares[limit] > 1 else max(1 - total + shares[limit], 0))
    raised = f"set the environment variable {FACTOR} to {math.ceil(total * _factor())}"
    facts = (
        f"{limit.what} is {size:,.0f}, and {'the limit is' if shares[limit] > 1 else 'there is room for'} {left:,.0f}"
    )
    if _IS_EXTRA.get():
        raise StepwedgeError(f"That is too costly to do unasked: {facts}. To wait for it, {raised} or more.")
    raise StepwedgeError(f"This is too large: {facts}. {limit.way_out} Or, with memory and time to spare, {raised}.")


_FEWER_COLUMNS = "Use fewer columns, such as a spline in time, or a random term in place of a factor with many levels."
_FEWER_EFFECTS = "Use longer periods, or model='hussey_hughes' with method='mixed'."
_FEWER_ROWS = "Round or group the continuous covariates, so that more rows are alike, or use fewer columns."

_Memory = partial(Limit, bounds_memory=True)

# A fit's memory. Its width is its columns, with any thresholds, and one cluster's random effects or GEE's periods.
PRODUCTS = _Memory("clusters × width² (model columns and random effects)", 1.2e8, 1e7, _FEWER_COLUMNS)
COVARIANCES = _Memory("variances × clusters × (random effects, or GEE's periods)²", 1e8, 2e7, _FEWER_EFFECTS)
PANEL = _Memory("distinct rows, padded to the largest cluster, × (width + 10)", 6e7, 1.5e7, _FEWER_ROWS)
UNMERGED = _Memory("rows, with any padding, × (width + 10)", 6e7, 1.5e7, _FEWER_COLUMNS)  # rounding would not help
EPISODES = _Memory("rows × (columns + 10)", 3e7, 1e7, _FEWER_COLUMNS)  # of a Cox model

# A fit's time.
COLUMNS = Limit("the number of model columns", math.inf, 500)
READING = Limit("rows × width² (model columns and random effects)", 1e12, 5e10, _FEWER_COLUMNS)
PANEL_WORK = Limit("distinct rows, padded to the largest cluster, × width²", 3e10, 3e9, _FEWER_COLUMNS)
DENSE_WORK = Limit("clusters × random effects × width²", 1e10, 5e8, _FEWER_EFFECTS)
GEE_WORK = Limit("clusters × periods × (columns + periods)²", 3e10, 1e9, _FEWER_EFFECTS)
DENSE_LAPLACE = Limit("clusters × random effects × width² × columns", 1e11, 3e9, _FEWER_EFFECTS)
FRAILTIES = Limit("the number of frailties", math.inf, 1_500)
LINKED = Limit("the number of pairs of linked effects", math.inf, 3e6)

# What follows a fit.
STATSMODELS = Limit("clusters × (width² + 400)", 2e6)
CORRECTIONS = _Memory("clusters × width² (model columns and random effects)", 3e7, 1e7, "Use se='md' or 'model'.")
RESAMPLES = _Memory("refits × (clusters + columns)", 5e7, way_out="Use se='md', or the bootstrap with fewer reps=.")
SEQUENCES = _Memory(
    "sequences × the numbers held of the trial under each",
    1.1e8,
    3e7,
    "Use fewer columns or rounded covariates, or sw.cluster_level.",
)
PERMUTING = Limit("allocations × (clusters + columns) × width²", math.inf, 2e9)
LEAVING_OUT = Limit(
    "clusters × rows × width, for a refit without each cluster",
    1e10,
    way_out="Use effect(marginal=) in place of estimands(), and checks() in place of influence().",
)

# Draws.
DRAWS = _Memory("effective draws × columns", 5e6, way_out="Lower reps=.")
DRAWS_WORK = Limit(
    "(effective draws + 50 × columns) × (columns³ + clusters × random effects × width²)",
    2e12,
    2e11,
    "Lower reps=, use fewer columns or periods, or use method='mixed'.",
)
DRAWS_ROWS = Limit("effective draws × distinct rows", 4e9, 1e9, "Lower reps=, or use method='mixed'.")
SIMULATED = _Memory("the number of rows that n= makes", 2e7, way_out="Lower n=.")
IMPUTED = _Memory(
    "m × (the data's rows × columns + 10,000)", 2e8, way_out="Lower m=, or pass only the columns that are needed."
)
