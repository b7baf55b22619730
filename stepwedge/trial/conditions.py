"""Which labels mean control, intervention and transition, and which mean an event."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.errors import StepwedgeError, listing
from stepwedge.trial.columns import Labels, are_amounts, label_text, quoted_label
from stepwedge.trial.table import fold, in_formula

MISSING, CONTROL, TREATED, TRANSITION = -1, 0, 1, 2
IN_TRANSITION = "transition"  # the label that needs no transition=

_NO = {"0", "no", "n", "false"}
_YES = {"1", "yes", "y", "true"}
_CONTROL = _NO | {"control", "usual care", "standard care", "standard of care", "placebo", "untreated", "unexposed"}
_CONTROL |= {"off", "pre", "before", "pre intervention"}
_TREATED = _YES | {"intervention", "treatment", "treated", "exposed", "on", "post", "after", "post intervention"}
_NO_EVENT = _NO | {"negative", "absent"}
_EVENT = _YES | {"positive", "present"}


def _word(label: Any) -> str:
    if isinstance(label, bool | np.bool_):
        return str(int(label))
    text = fold(label_text(label)).removesuffix(" 00:00:00")
    try:
        return label_text(float(text))
    except ValueError:
        return {"false": "0", "true": "1"}.get(text, text.replace("_", " ").replace("-", " "))


def has_label(labels: Labels, label: Any) -> bool:
    return _word(label) in map(_word, labels.levels)


def _is_familiar(words: Sequence[str], low: set[str], high: set[str]) -> bool:
    found = set(words)
    return found <= _NO | _YES or (found <= low | high and len(found & low) <= 1 and len(found & high) <= 1)


def _compared(labels: Labels, transition: Sequence[Any]) -> dict[Any, str]:
    """The word for each label that is not left out. Beside two other labels, 'transition' says what it is."""
    words = {level: _word(level) for level in labels.levels}
    left_out = {_word(label) for label in transition}
    others = set(words.values()) - left_out - {IN_TRANSITION}
    if len(others) > 1:
        left_out.add(IN_TRANSITION)
    return {level: word for level, word in words.items() if word not in left_out}


def read_condition(
    labels: Labels, name: str, control: Sequence[Any], transition: Sequence[Any]
) -> tuple[IntArray, str | None]:
    """CONTROL, TREATED, TRANSITION or MISSING for each row; and, where a condition has several labels, a sentence."""
    compared = _compared(labels, transition)
    words, shown = list(compared.values()), listing(map(quoted_label, compared))
    for label in control:
        if _word(label) not in words:
            raise StepwedgeError(f"control={quoted_label(label)} is not a value of {name!r}, which has: {shown}.")
    if not control and not _is_familiar(words, _CONTROL, _TREATED):
        if len(set(words)) > 2:
            raise StepwedgeError(
                f"{name!r} has {len(words)} values ({shown}), and an intervention has two. Pass control=... to take "
                "all the others as treated, leave some out with transition=..., or give each intervention a column of "
                "its own and pass treatment=[...]. For a partial effect, keep 0/1 and use delayed() in the formula."
            )
        raise StepwedgeError(f"Cannot tell which value of {name!r} means control. Pass control=..., one of: {shown}.")
    controls = set(map(_word, control)) or _CONTROL
    conditions = {level: CONTROL if word in controls else TREATED for level, word in compared.items()}
    by_row = labels.by_row(np.array([conditions.get(level, TRANSITION) for level in labels.levels], np.int8), MISSING)
    if not control or len(set(words)) <= 2:
        return by_row, None
    low, high = ([quoted_label(each) for each in conditions if conditions[each] == c] for c in (CONTROL, TREATED))
    return by_row, (
        f"{name!r} has {len(words)} values. Control is {listing(low, 20)}, and the intervention, with one effect, is "
        f"{listing(high, 20) or 'none of them'}."
    )


def _way_to_numbers(labels: Labels, name: str, may_be_ordinal: bool) -> str:
    if not labels.declared and len(labels.levels) > 2 and are_amounts(labels.levels):
        return "Remove the unit from each value."
    written = name if re.fullmatch(r"[\w.]+\(.*\)", name) else in_formula(name)  # a call, or else a column
    way_out = f"Say which value is the event, as in I({written} == {quoted_label(labels.levels[-1])})."
    if may_be_ordinal and len(labels.levels) > 2:
        way_out += " Ordered categories can be fitted with family='ordinal'."
    if labels.declared:
        way_out += (
            " If these are the value labels of a Stata or SPSS file, read it with value_labels=False for the codes."
        )
    return way_out


def read_event(labels: Labels, name: str, *, may_be_ordinal: bool = False) -> tuple[FloatArray, str]:
    """A labelled outcome as 0/1, and the label that means an event."""
    labels = labels.used()
    words = [_word(level) for level in labels.levels]
    if not _is_familiar(words, _NO_EVENT, _EVENT):
        raise StepwedgeError(
            f"The outcome {name!r} is text ({listing(map(quoted_label, labels.levels))}), not numbers or yes/no. "
            + _way_to_numbers(labels, name, may_be_ordinal)
        )
    events = np.array([word in _EVENT for word in words])
    return labels.by_row(events.astype(float), np.nan), listing(np.array(labels.levels, object)[events])
