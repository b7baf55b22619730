"""The user's table: turning it into a DataFrame, and finding its columns by name."""

import keyword
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from stepwedge.errors import StepwedgeError, listing, suggestion
from stepwedge.trial.wide import wide_form

_COPY_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


def as_frame(data: Any) -> pd.DataFrame:
    """A DataFrame with text column names, which later changes to `data` cannot reach."""
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=not _COPY_ON_WRITE)
    elif hasattr(data, "to_pandas") and hasattr(data, "columns"):
        frame = _from_arrow_like(data)
    elif isinstance(data, Mapping):
        try:
            frame = pd.DataFrame(data, copy=True)
        except (ValueError, TypeError):
            raise StepwedgeError("data is not a table. Give each column a list of values, all of one length.") from None
    else:
        raise StepwedgeError(f"data must be a pandas, Polars or Arrow table. {_way_to_table(data)}")
    if not all(isinstance(name, str) for name in frame.columns):
        frame.columns = [str(name) for name in frame.columns]
    if not len(frame):
        raise StepwedgeError("The data has no rows. Check the filter that made it.")
    return frame


def _way_to_table(data: Any) -> str:
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        return "Read the file first: sw.read(path)."
    if hasattr(data, "collect"):
        return "Run the query first: data.collect()."
    return "Make one with a named column for each variable, and a row for each measurement."


def _from_arrow_like(data: Any) -> pd.DataFrame:
    try:
        return data.to_pandas()
    except ImportError:  # Polars converts through pyarrow, which is optional.
        return pd.DataFrame(data.to_dict(as_series=False))


def fold(text: str) -> str:
    """Text without what people type carelessly: letter case, spare spaces, a word's full stop and wide letters."""
    text = " ".join((text if text.isascii() else unicodedata.normalize("NFKC", text)).split()).casefold()
    return text[:-1] if text.endswith(".") and text[-3:-1].isalpha() else text


def in_formula(name: str) -> str:
    """A column's name as a formula needs it."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def match_column(name: str, columns: Sequence[str]) -> str | None:
    """The column of this name or, failing that, the only one that differs by case or outer spaces."""
    matches = [column for column in columns if column == name] or [c for c in columns if fold(c) == fold(name)]
    if len(matches) > 1:
        raise StepwedgeError(f"More than one column could be {name!r}: {listing(map(repr, matches))}. Rename one.")
    return matches[0] if matches else None


def _repeated(name: str, columns: Sequence[str]) -> str:
    """A sentence on the columns that `read` numbered because they all had this name."""
    numbered = [column for column in columns if re.fullmatch(rf"{re.escape(fold(name))} \(\d+\)", fold(column))]
    if len(numbered) < 2:
        return ""
    return f" More than one column had that name. Use one of: {listing(map(in_formula, sorted(numbered)))}."


class NoSuchColumnError(StepwedgeError):
    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


def find_column(name: str, columns: Sequence[str]) -> str:
    """As `match_column`, refusing a name that is not there."""
    found = match_column(name, columns)
    if found is None:
        near = _repeated(name, columns) or suggestion(name, columns) or f" The columns are: {listing(columns, 30)}."
        raise NoSuchColumnError(f"Column {name!r} is not in the data.{near}{wide_form(columns, outcome=name)}", name)
    return found


def role_column(role: str, name: Any, columns: Sequence[str]) -> str:
    """The column that the argument `role` names."""
    if not isinstance(name, str | int):
        raise StepwedgeError(f"{role}= takes the name of a column, one of: {listing(columns, 30)}.")
    found = match_column(str(name), columns)
    if found is None:
        wide = wide_form(columns, period=str(name)) if role == "period" else ""
        raise StepwedgeError(
            f"No column {name!r}.{suggestion(name, columns)} Pass {role}=..., one of: {listing(columns, 30)}.{wide}"
        )
    return found
