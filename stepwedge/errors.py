"""The package's one exception and one warning, and the helpers that word them."""

import difflib
import inspect
import numbers
import secrets
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Set
from contextlib import contextmanager
from typing import Any


class StepwedgeError(ValueError):
    """Input that cannot be analysed. The message names the cause and the way out.

    Examples
    --------
    >>> import stepwedge as sw
    >>> issubclass(sw.StepwedgeError, ValueError)
    True
    """


class StepwedgeWarning(UserWarning):
    """Something that was done to the data or the model, and that the analyst should know.

    Examples
    --------
    >>> import warnings
    >>> import stepwedge as sw
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", sw.StepwedgeWarning)
    """


class Note(str):
    """A warning's text, with the facts that other code may need, so that none has to read it."""

    invalidates: bool  # whether the numbers that it goes with should not be used

    def __new__(cls, text: str, *, invalidates: bool = False) -> "Note":
        note = super().__new__(cls, text)
        note.invalidates = invalidates
        return note


def warn(message: str) -> str:
    """Warn at the caller's own line, and hand the message back so that it can be kept as a note."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("stepwedge", "functools"):
        frame, level = frame.f_back, level + 1
    warnings.warn(StepwedgeWarning(message), stacklevel=level)
    return message


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep our own warnings as messages, which are in the list once the block has ended, and show none."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", StepwedgeWarning)
        yield messages
    messages += [each.message.args[0] for each in caught if isinstance(each.message, StepwedgeWarning)]


def listing(values: Iterable[Any], most: int = 8) -> str:
    """Values separated by commas, cut short after `most`."""
    texts = [str(value) for value in values]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")


def joined(items: Iterable[str]) -> str:
    """'a, b and c'."""
    *others, last = list(items) or [""]
    return f"{', '.join(others)} and {last}" if others else last


def counted(count: float, noun: str) -> str:
    """'1 row' or '2,500 rows'."""
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def suggestion(word: Any, known: Iterable[Any]) -> str:
    """' Did you mean ...?', or nothing where no known word is close."""
    words = [str(each) for each in known]
    close = difflib.get_close_matches(str(word), words, n=1) or [w for w in words if w.startswith(str(word))]
    return f" Did you mean {close[0]!r}?" if close else ""


def plain(value: Any) -> Any:
    """numpy's numbers and text as Python's, which print as they were typed."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def shown(value: Any) -> str:
    """A number or text as it was typed, and anything else by its kind."""
    if isinstance(value := plain(value), int | float | str | None):
        return repr(value)[:60]
    kinds = {
        "a dict": isinstance(value, Mapping),
        "a set": isinstance(value, Set),
        "a table": hasattr(value, "columns"),
        "a list": isinstance(value, Collection),
        "a function": callable(value),
    }
    return next((words for words, is_so in kinds.items() if is_so), "a value of another kind")


def one_of(argument: str, value: Any, choices: Collection[str]) -> str:
    """The value, if it is among the choices."""
    if not isinstance(value, str) or value not in choices:
        raise StepwedgeError(
            f"{argument}={shown(value)} is not known.{suggestion(value, choices)} Use one of: {', '.join(choices)}."
        )
    return value


def is_number(value: Any) -> bool:
    """Whether it is a real number, and neither a boolean, NaN nor a whole number too large to be a float."""
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        return False
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and value == value


def whole_number(argument: str, value: Any, least: int) -> int:
    """The value, if it is a whole number no smaller than `least`."""
    if not is_number(value) or value < least or value == float("inf") or value != int(value):
        raise StepwedgeError(f"{argument}={shown(value)} must be a whole number, {least} or more.")
    return int(value)


def seed_or_drawn(seed: Any) -> int:
    """With no seed, one is drawn, to be kept so that the result can still be reproduced."""
    return secrets.randbelow(2**31) if seed is None else whole_number("seed", seed, 0)


def proportion(argument: str, value: Any) -> float:
    """The value, if it lies strictly between 0 and 1."""
    if not is_number(value) or not 0 < value < 1:
        raise StepwedgeError(f"{argument}={shown(value)} must be a number between 0 and 1.")
    return float(value)


def flag(argument: str, value: Any) -> bool:
    """The value, if it is True or False."""
    if not isinstance(value, Iterable) and value in (True, False):
        return bool(value)
    raise StepwedgeError(f"{argument}={shown(value)} must be True or False.")
