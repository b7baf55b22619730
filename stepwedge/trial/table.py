"""The user's table: turning it into a DataFrame, and finding its columns by name."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from stepwedge.errors import StepwedgeError, listing, suggestion

_COPY_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


def as_frame(data: Any) -> pd.DataFrame:
    """A DataFrame with text column names, which later changes to `data` cannot reach."""
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=not _COPY_ON_WRITE)
    elif hasattr(data, "to_pandas"):
        frame = _from_arrow_like(data)
    elif isinstance(data, Mapping):
        try:
            frame = pd.DataFrame(data, copy=True)
        except ValueError as error:
            raise StepwedgeError(f"data is not a table: {error}") from None
    else:
        way_out = "Read the file first: sw.read(path)." if isinstance(data, str) or hasattr(data, "__fspath__") else ""
        raise StepwedgeError(f"data must be a pandas, Polars or Arrow table, not {type(data).__name__}. {way_out}")
    if not all(isinstance(name, str) for name in frame.columns):
        frame.columns = [str(name) for name in frame.columns]
    if not len(frame):
        raise StepwedgeError("The data has no rows. Check the filter that made it.")
    return frame


def _from_arrow_like(data: Any) -> pd.DataFrame:
    try:
        return data.to_pandas()
    except ImportError:  # Polars converts through pyarrow, which is optional.
        return pd.DataFrame(data.to_dict(as_series=False))


def fold(text: str) -> str:
    """Text without what people type carelessly: letter case, outer spaces and non-breaking ones."""
    return text.strip().replace("\N{NO-BREAK SPACE}", " ").casefold()


def match_column(name: str, columns: Sequence[str]) -> str | None:
    """The column of this name or, failing that, the only one that differs by case or outer spaces."""
    matches = [column for column in columns if column == name] or [c for c in columns if fold(c) == fold(name)]
    if len(matches) > 1:
        raise StepwedgeError(f"More than one column could be {name!r}: {listing(map(repr, matches))}. Rename one.")
    return matches[0] if matches else None


def find_column(name: str, columns: Sequence[str]) -> str:
    """As `match_column`, refusing a name that is not there."""
    found = match_column(name, columns)
    if found is None:
        way_out = suggestion(name, columns) or f" The columns are: {listing(columns, 30)}."
        raise StepwedgeError(f"Column {name!r} is not in the data.{way_out}")
    return found


def role_column(role: str, name: Any, columns: Sequence[str]) -> str:
    """The column that the argument `role` names."""
    if not isinstance(name, str | int):
        raise StepwedgeError(f"{role}= takes the name of a column, not {type(name).__name__}.")
    found = match_column(str(name), columns)
    if found is None:
        raise StepwedgeError(
            f"No column {name!r}.{suggestion(name, columns)} Pass {role}=..., one of: {listing(columns, 30)}."
        )
    return found
