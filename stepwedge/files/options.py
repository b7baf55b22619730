"""What the caller has settled about a file, checked once."""

import codecs
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stepwedge.errors import StepwedgeError, flag, listing, shown, suggestion, whole_number
from stepwedge.files.missing import Missing


@dataclass(frozen=True)
class Options:
    """The arguments of `read`. None leaves the choice to be detected."""

    sheet: str | None
    table: str | None
    encoding: str | None
    separator: str | None
    decimal: str | None
    day_first: bool | None
    header: int | None
    skip_rows: tuple[int, ...]
    missing: Missing
    value_labels: bool


def _several(values: Any) -> Iterable[Any]:
    if values is None:
        return ()
    return values if np.iterable(values) and not isinstance(values, str) else [values]


def _texts(given: Any) -> frozenset[str]:
    values = list(_several(given))
    if any(np.iterable(value) and not isinstance(value, str) for value in values):
        raise StepwedgeError("missing= takes single values, as in missing=[-99] or missing={'y': [-99]}.")
    return frozenset(str(value).strip() for value in values)


def _missing(given: Any) -> Missing:
    if isinstance(given, Mapping):
        return Missing(frozenset(), {str(name): _texts(values) for name, values in given.items()})
    return Missing(_texts(given), {})


def _encoding(name: Any) -> str:
    try:
        "".encode(name)
        return codecs.lookup(name).name
    except (LookupError, TypeError, ValueError):
        raise StepwedgeError(f"encoding={name!r} is not known. Use one such as 'utf-8' or 'cp1252'.") from None


def _separator(given: Any) -> str:
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(given, given) if isinstance(given, str) else ""
    if len(separator) != 1 or separator in '"\r\n\0':
        raise StepwedgeError(f"separator={shown(given)} must be one character, such as ';', or 'tab' or 'space'.")
    return separator


def _decimal(mark: Any) -> str:
    if not isinstance(mark, str) or mark not in (".", ","):
        raise StepwedgeError(f"decimal={shown(mark)} must be '.' or ','.")
    return mark


def checked(**given: Any) -> Options:
    """The options, if each is of a kind that makes sense."""
    checks: dict[str, Any] = {
        "sheet": str,
        "table": str,
        "encoding": _encoding,
        "separator": _separator,
        "decimal": _decimal,
        "day_first": lambda value: flag("day_first", value),
        "header": lambda value: whole_number("header", value, 1),
    }
    return Options(
        skip_rows=tuple(whole_number("skip_rows", row, 1) for row in _several(given["skip_rows"])),
        missing=_missing(given["missing"]),
        value_labels=flag("value_labels", given["value_labels"]),
        **{name: None if given[name] is None else check(given[name]) for name, check in checks.items()},
    )


def chosen(argument: str, wanted: str | None, names: Sequence[str], likely: Sequence[str]) -> str:
    """The sheet or table that was asked for, or else the only one that is `likely` to hold the data."""
    if wanted is None:
        if len(likely) == 1:
            return likely[0]
        if not likely:
            raise StepwedgeError("It holds no table of data. Export the trial again, with one row per observation.")
        raise StepwedgeError(f"It holds several tables. Pass {argument}=..., one of: {listing(likely, 20)}.")
    for name in (wanted, *names):
        if name in names and name.strip().casefold() == wanted.strip().casefold():
            return name
    raise StepwedgeError(
        f"It has no {argument} named {wanted!r}.{suggestion(wanted, names)} Use one of: {listing(names, 20)}."
    )
