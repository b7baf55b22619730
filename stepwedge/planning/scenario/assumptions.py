"""What a plan assumes, as the user gave it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray
from stepwedge.covariance.icc import Scale
from stepwedge.errors import StepwedgeError, is_number, plain, shown, suggestion
from stepwedge.families.ordinal import Ordinal

EFFECTS = ("effect", "ratio", "treated")  # the ways to state one
CORRELATIONS = ("icc", "cv", "cac", "iac", "decay")
# What only a simulation can use: variances, each with the argument that counts its groups; and arguments.
LEVELS, DRIFT = {"hospital": "hospitals", "clinician": "clinicians"}, "cluster_time"
SIMULATED = (*LEVELS.values(), "length", "origin", "missing", "missing_odds", "auxiliary")
_LISTS = list | tuple | range | np.ndarray | pd.Series | pd.Index


@dataclass(frozen=True)
class Caution:
    """Something doubtful about a borrowed fit. A protocol states the fact, and a warning adds the mend."""

    fact: str
    mend: str

    def __str__(self) -> str:
        return f"{self.fact} {self.mend}"


@dataclass(frozen=True)
class Source:
    """What a fitted trial supplies that no argument could."""

    bars: str = ""  # its random terms, where they are no named model
    observed: Scale | None = None  # from its variances to correlations, where the plan needs those
    inflation: float = 1.0  # of a count's variance
    iccs: Mapping[str, float] | None = None
    covariates: tuple[str, ...] = ()  # that its variances are adjusted for
    step: str = ""  # the length of its periods, where they are dated
    cautions: tuple[Caution, ...] = ()


@dataclass(frozen=True)
class Assumptions:
    """The arguments that `power`, `sample_size`, `simulate` and `evaluate` share, and those of the last two alone."""

    effect: Any = None
    ratio: Any = None
    treated: Any = None
    n: Any = None
    model: Any = None
    variances: Any = None
    sd: Any = None
    icc: Any = None
    cv: Any = None
    cac: Any = None
    iac: Any = None
    decay: Any = None
    churn: Any = None
    subclusters: Any = None
    baseline: Any = None
    family: Any = None
    link: Any = None
    dispersion: Any = None
    exposure: Any = None
    source: Source | None = None
    hospitals: Any = None
    clinicians: Any = None
    recruitment: Any = None
    length: Any = None
    origin: Any = None
    missing: Any = None
    missing_odds: Any = None
    auxiliary: Any = None
    kendall: Any = None
    priors: Any = None
    size_cv: Any = None

    @classmethod
    def of(cls, function: str, given: Mapping[str, Any]) -> "Assumptions":
        if unknown := [name for name in given if name not in NAMES]:
            raise StepwedgeError(f"sw.{function} has no argument {unknown[0]}=.{suggestion(unknown[0], NAMES)}")
        if function in ("simulate", "evaluate") and given.get("priors") is not None:
            raise StepwedgeError(
                "priors= belongs to an analysis: give sw.evaluate one that has it, and method='bayes'."
            )
        if len(ways := [name for name in EFFECTS if given.get(name) is not None]) > 1:
            raise StepwedgeError(f"Give {ways[0]}= or {ways[1]}=, not both: each states the effect.")
        return cls(**{name: plain(value) for name, value in given.items()})

    def for_interventions(self, names: tuple[str, ...]) -> "Assumptions":
        """A Series of effects that is labelled by intervention is a dict, and not a list of cases."""
        stated = getattr(self, self.stated_by)
        if isinstance(stated, pd.Series) and not set(stated.index).isdisjoint(names):
            if stated.index.has_duplicates:
                raise StepwedgeError(
                    f"{self.stated_by}= has a label more than once. Give each intervention one effect."
                )
            by_name: dict[str, Any] = {self.stated_by: stated.to_dict()}
            return replace(self, **by_name)
        return self

    @property
    def stated_by(self) -> str:
        """The argument that gives the effect."""
        return next(iter(self.given(*EFFECTS)), "effect")

    @property
    def is_ordinal(self) -> bool:
        return isinstance(self.family, str) and self.family == Ordinal.name

    def refuse_simulated(self, interventions: tuple[str, ...]) -> None:
        """For a calculation, which would ignore them."""
        if self.is_ordinal:
            raise StepwedgeError(
                "There is no power formula for family='ordinal'. Find the power by simulation, with sw.evaluate."
            )
        keys = self.variances if isinstance(self.variances, Mapping) else ()
        variances = [name for name in LEVELS if name in keys and name not in interventions]
        if found := [f"{name}=" for name in self.given(*SIMULATED)] + [f"a {name!r} variance" for name in variances]:
            raise StepwedgeError(
                f"A power calculation cannot allow for {found[0]}. Leave it out, or find the power by simulation, "
                "with sw.evaluate."
            )

    def given(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    @property
    def listed(self) -> list[str]:
        """The arguments that have a list of values, one for each row of a table."""
        given = self.given(*EFFECTS, *CORRELATIONS, "size_cv")
        return [name for name, value in given.items() if isinstance(value, _LISTS) and getattr(value, "ndim", True)]

    def each(self) -> Iterator["Assumptions"]:
        """Every combination of the listed values."""
        lists = self.given(*self.listed)
        if empty := [name for name, values in lists.items() if not len(values)]:
            raise StepwedgeError(f"{empty[0]}= is an empty list. Give it a value.")
        if holed := [name for name, values in lists.items() if any(value is None for value in values)]:
            raise StepwedgeError(f"{holed[0]}= has None in its list. Give a number for each case.")
        return (replace(self, **dict(zip(lists, values))) for values in product(*lists.values()))


NAMES = [each.name for each in fields(Assumptions) if each.name != "source"]


def between(argument: str, value: Any, low: float, high: float, ends: str = "[]") -> float:
    """The value, if it is a number in this range, which includes an end that has a square bracket."""
    if not is_number(value) or not low <= value <= high or value in [low] * ("(" in ends) + [high] * (")" in ends):
        upper = f" and {'below' if ')' in ends else 'at most'} {high:g}" if high < np.inf else ""
        lower = f"{'above' if '(' in ends else 'at least'} {low:g}"
        if is_number(value):
            raise StepwedgeError(f"{argument}={shown(value)} must be a number {lower}{upper}.")
        raise StepwedgeError(f"{argument}= takes a number {lower}{upper}, not {shown(value)}.")
    return float(value)


def as_array(argument: str, value: Any, takes: str) -> FloatArray:
    """Numbers, with NaN where missing. Text, booleans and dates are refused, though numpy would convert them."""
    try:
        values = np.asarray(value)
        if values.dtype == object:
            values = np.array(np.where(pd.isna(values), np.nan, values).tolist())
        if values.dtype.kind in "iufO":
            return values.astype(float)
    except (TypeError, ValueError, OverflowError):
        pass
    if isinstance(value, _LISTS | pd.DataFrame):
        raise StepwedgeError(f"{argument}= takes {takes}. It must hold only numbers, in rows of one length.")
    raise StepwedgeError(f"{argument}= takes {takes}, not {shown(value)}.")
