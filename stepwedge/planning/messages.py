"""The user's values and the failures of the user's functions, in words that do not quote Python."""

import traceback
from collections.abc import Mapping, Set
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stepwedge.errors import StepwedgeError

_KINDS: dict[Any, str] = {
    Mapping: "a dict",
    Set: "a set",
    pd.DataFrame: "a table",
    list | tuple | range | np.ndarray | pd.Series | pd.Index: "a list",
}


def plain(value: Any) -> Any:
    """numpy's numbers and text as Python's, which print as they were typed."""
    return value.item() if isinstance(value, np.generic | np.ndarray) and not value.ndim else value


def shown(value: Any) -> str:
    """A number or text as it was typed, and anything else by its kind."""
    if isinstance(value := plain(value), int | float | str | None):
        return repr(value)[:60]
    other = "a function" if callable(value) else "a value of another kind"
    return next((words for kind, words in _KINDS.items() if isinstance(value, kind)), other)


def failure(error: Exception) -> str:
    """What became of a function of the user's, to follow 'The function'. Words of their own or of ours are kept."""
    if isinstance(error, StepwedgeError):
        return f"failed: {error}"
    package = str(Path(__file__).parents[1])
    frames = [each for each in traceback.extract_tb(error.__traceback__) if not each.filename.startswith(package)]
    if not frames:
        return "could not be called with one argument."
    first, last = frames[0], frames[-1]
    if last.filename == first.filename and (last.line or "").startswith("raise ") and str(error):
        return f"failed: {error}"
    return f"failed, at line {first.lineno} of the code that defines it."
