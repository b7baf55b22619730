"""`shift=`: what is added to imputed values on the link's scale, for a tipping-point analysis."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.errors import StepwedgeError, is_number, listing, shown
from stepwedge.formula.variables import condition_labels
from stepwedge.trial.columns import Labels
from stepwedge.trial.conditions import has_label
from stepwedge.trial.trial import Rows, Trial

EVERY, CONTROL = "", "control"


def _amount(value: Any) -> float:
    if not is_number(value) or not np.isfinite(value):
        raise StepwedgeError(
            f"shift= takes a number, or a dict of numbers by condition such as {{'control': 0, 'intervention': 2}}, "
            f"not {shown(value)}."
        )
    return float(value)


def _condition(key: Any, trial: Trial) -> str:
    """A key is "control" or an intervention's column; with one intervention, also "intervention" or a label."""
    names: dict[str, tuple[Any, ...]] = {CONTROL: (CONTROL,), **{name: (name,) for name in trial.roles.treatments}}
    if len(trial.roles.treatments) == 1:
        name = trial.roles.treatments[0]
        names[name] += ("intervention", "treated")
        if name not in trial.merged:  # where a condition has several labels, one of them is not the condition
            names = {key: (*names[key], label) for key, label in zip(names, condition_labels(name, trial))}
    found = [name for name, labels in names.items() if has_label(Labels(np.zeros(0, int), labels), key)]
    if len(found) != 1:
        known = listing(dict.fromkeys(repr(label) for labels in names.values() for label in labels), 20)
        raise StepwedgeError(f"shift= has {shown(key)}, which does not name one condition. Use any of: {known}.")
    return found[0]


def read_shift(shift: Any, trial: Trial) -> dict[str, float]:
    """By `EVERY`, `CONTROL` or an intervention's name, where it is not zero."""
    amounts = {} if isinstance(shift, Mapping) else {EVERY: _amount(shift)}
    for key, value in shift.items() if isinstance(shift, Mapping) else ():
        if (condition := _condition(key, trial)) in amounts:
            raise StepwedgeError(f"shift= names {condition!r} twice, the second time as {shown(key)}. Keep one.")
        amounts[condition] = _amount(value)
    return {condition: amount for condition, amount in amounts.items() if amount}


def shifts(amounts: Mapping[str, float], rows: Rows) -> FloatArray:
    """Each row's. Under several interventions at once, it is the sum of theirs."""
    under = {name: exposure > 0 for name, exposure in rows.exposure.items()}
    under |= {CONTROL: ~np.any(list(under.values()), axis=0), EVERY: np.ones(len(rows), bool)}
    return sum((amount * under[condition] for condition, amount in amounts.items()), np.zeros(len(rows)))
