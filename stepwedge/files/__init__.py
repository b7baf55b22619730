"""Read a trial from the file that a data manager sent."""

import io
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import IO, Any

import pandas as pd

from stepwedge.errors import StepwedgeError, StepwedgeWarning, suggestion, warn
from stepwedge.files import archives, r, statistical
from stepwedge.files.options import Options, checked
from stepwedge.files.spreadsheet import OLD_OFFICE, read_spreadsheet
from stepwedge.files.text import read_text
from stepwedge.files.xlsx import is_xlsx, read_xlsx

__all__ = ["read"]


def _read_workbook(data: bytes, options: Options) -> pd.DataFrame:
    reader = read_xlsx if data.startswith(archives.ZIP) and is_xlsx(io.BytesIO(data)) else read_spreadsheet
    return reader(data, options)


_LAYOUT = ("decimal", "day_first", "header", "skip_rows")
# Each format: how its files begin, its reader, and the options that it heeds besides `missing`.
_FORMATS: dict[str, tuple[tuple[bytes, ...], Callable[[bytes, Options], pd.DataFrame], tuple[str, ...]]] = {
    "a workbook": ((archives.ZIP, OLD_OFFICE), _read_workbook, ("sheet", *_LAYOUT)),
    "a Stata file": (statistical.STATA, statistical.read_stata, ()),
    "an SPSS file": (statistical.SPSS, statistical.read_spss, ("encoding",)),
    "a SAS file": ((statistical.SAS, statistical.SAS_TRANSPORT), statistical.read_sas, ("encoding",)),
    "an R file": (r.R, r.read_r, ("table", "encoding")),
    "a Parquet file": ((statistical.PARQUET,), statistical.read_parquet, ()),
    "a text file": ((b"",), read_text, ("encoding", "separator", *_LAYOUT)),
}
_FOREIGN = {
    b"%PDF": "a PDF, which cannot be read. Save the data as .xlsx or CSV",
    b"SQLite format": "a database, which cannot be read. Save the data as .xlsx or CSV",
    b"7z\xbc\xaf": "a 7-Zip archive. Unpack it first",
    b"Rar!\x1a": "a RAR archive. Unpack it first",
}


def _opened(path: Path) -> IO[bytes]:
    if os.path.isdir(path):
        raise StepwedgeError("It cannot be opened, as it is a folder. Pass the path of a file in it.")
    try:
        return path.open("rb")
    except (FileNotFoundError, NotADirectoryError):
        nearby = os.listdir(path.parent) if os.path.isdir(path.parent) and os.access(path.parent, os.R_OK) else []
        raise StepwedgeError(f"There is no such file.{suggestion(path.name, nearby) or ' Check the path.'}") from None
    except OSError:
        raise StepwedgeError(
            "It cannot be opened. Check the path, that you may read it, and that no other program has it open."
        ) from None


def _frame(path: Path, options: Options) -> pd.DataFrame:
    kind = "a compressed file"
    try:
        with _opened(path) as file:
            data = archives.unpacked(file)
        for start, foreign in _FOREIGN.items():
            if data.startswith(start):
                raise StepwedgeError(f"It is {foreign}.")
        kind = next(kind for kind, (starts, _, _) in _FORMATS.items() if data.startswith(starts))
        _, reader, heeded = _FORMATS[kind]
        for name, value in vars(options).items():
            if value not in (None, ()) and name not in (*heeded, "missing", "value_labels"):
                raise StepwedgeError(f"It is {kind}, to which {name}= does not apply. Leave it out.")
        frame = reader(data, options)
    except StepwedgeError:
        raise
    except MemoryError:
        raise StepwedgeError("It is too large for this computer's memory. Keep only the columns needed.") from None
    except Exception:  # on a damaged file, the parsers raise errors of every kind
        raise StepwedgeError(
            f"It begins like {kind} but cannot be read, so it may be damaged or cut short. Export it again."
        ) from None
    if frame.empty:
        raise StepwedgeError("It has no rows of data. Export it again.")
    options.missing.check_columns(list(frame.columns))
    return frame


def read(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    table: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    header: int | None = None,
    skip_rows: Iterable[int] | None = None,
    missing: Iterable[Any] | Mapping[str, Any] | None = None,
    value_labels: bool = True,
) -> pd.DataFrame:
    """Read a text, Excel, OpenDocument, Stata, SPSS, SAS, R or Parquet file, which may be compressed or archived.

    The format and layout are detected. Where a file is ambiguous, the message names the option that settles it.

    Parameters
    ----------
    path
        The file. Its contents give the format, whatever its extension.
    sheet
        The name of a workbook's sheet.
    table
        The name of a data frame in an R file that holds several.
    encoding
        The encoding of the text, such as `"cp1252"`.
    separator
        The character between fields, or `"tab"` or `"space"`.
    decimal
        The decimal mark, `"."` or `","`. The other may separate thousands.
    day_first
        Whether 03/04/2021 is 3 April.
    header
        The row of column names. Rows count from 1, as in a spreadsheet.
    skip_rows
        Rows to leave out, such as a row of units.
    missing
        More values that mean missing, in any column, such as `[-99, "not done"]`; or in some columns, such as
        `{"age": [999], "y": [-99]}`.
    value_labels
        Whether codes with value labels become those labels.

    Returns
    -------
    DataFrame
        The data, with numbers as numbers and whole dates as datetimes.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import stepwedge as sw
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "trial.csv")
    ...     _ = path.write_text("Ward study\\n\\nward;month;y\\n007;13.01.2021;1,5\\n7;13.02.2021;n/a\\n")
    ...     sw.read(path)
      ward      month    y
    0  007 2021-01-13  1.5
    1    7 2021-02-13  NaN
    """
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        way_out = " A table needs no reading: pass it to sw.fit." if hasattr(path, "columns") else ""
        raise StepwedgeError(f"read takes the path of a file, such as 'trial.csv'.{way_out}")
    options = checked(
        sheet=sheet,
        table=table,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        day_first=day_first,
        header=header,
        skip_rows=skip_rows,
        missing=missing,
        value_labels=value_labels,
    )
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", StepwedgeWarning)
        try:
            frame = _frame(Path(os.path.expanduser(path)), options)
        except StepwedgeError as error:
            raise StepwedgeError(f"{os.fspath(path)}: {error}") from None
    for message in dict.fromkeys(str(note.message) for note in notes):
        warn(f"{os.fspath(path)}: {message}")
    return frame
