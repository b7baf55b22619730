"""A plan's power at other sizes, or with other numbers of clusters."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd

from stepwedge._arrays import IntArray, ranks_within
from stepwedge.errors import StepwedgeError, collected_warnings
from stepwedge.planning.power.plan import Plan
from stepwedge.planning.power.recipe import Recipe
from stepwedge.planning.scenario.scenario import Scenario
from stepwedge.trial.schedule import kinds

# Of the plan's own size. They are closer where the curve bends most.
_MULTIPLES = np.array([0.05, 0.12, 0.2, 0.3, 0.45, 0.6, 0.8, 1, 1.25, 1.5, 1.75, 2])


def smallest_unit(scenario: Scenario) -> tuple[IntArray, int]:
    """The fewest clusters that have these sequences and sizes in these proportions, and how many copies there are."""
    kind = kinds(np.column_stack([scenario.layout.pattern.sequences, scenario.sizes]))
    order, counts = np.argsort(kind, kind="stable"), np.bincount(kind)
    copies = int(np.gcd.reduce(counts))
    return order[ranks_within(kind[order]) < (counts // copies)[kind[order]]], copies


def _sizes(recipe: Recipe, own: Plan) -> Iterator[Callable[[], Plan]]:
    """Every cell grows in proportion. People stay whole, if they were."""
    grid = np.multiply.outer(_MULTIPLES, recipe.sizes)
    if own.scenario.variation.cv is None:
        grid = np.maximum(grid if (recipe.sizes % 1).any() else grid.round(), recipe.sizes > 0)
    for sizes in grid[np.unique(grid.sum(axis=(1, 2)), return_index=True)[1]]:
        if not np.array_equal(sizes, recipe.sizes):
            yield partial(own.changed, sizes=sizes)


def _clusters(recipe: Recipe, own: Plan) -> Iterator[Callable[[], Plan]]:
    unit, copies = smallest_unit(own.scenario)

    def plan(count: int) -> Plan:
        return recipe.take(np.repeat(unit, count)).plan()

    for count in {1, 2, 3, *np.ceil(_MULTIPLES * copies).astype(int).tolist()} - {copies}:
        yield partial(plan, count)


def growth(recipe: Recipe, against: str) -> pd.DataFrame:
    """The power table up to twice the plan's size, less any size that cannot be calculated. `own` marks the plan's."""
    with collected_warnings():
        own = recipe.plan()
        tables = [pd.DataFrame(own.columns()).assign(own=True)]
        for make in {"n": _sizes, "clusters": _clusters}[against](recipe, own):
            with suppress(StepwedgeError):
                tables.append(pd.DataFrame(make().columns()).assign(own=False))
    return pd.concat(tables, ignore_index=True)
