"""Files whose columns have their own types: Stata, SPSS, SAS and Parquet."""

import io
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stepwedge.errors import StepwedgeError, listing, warn
from stepwedge.files.date_formats import dated
from stepwedge.files.grid import cleaned
from stepwedge.files.libraries import library, read_apart
from stepwedge.files.missing import is_declared
from stepwedge.files.names import distinct_names
from stepwedge.files.options import Options
from stepwedge.trial.wide import TIME_WORDS

# How the files begin. Before Stata 13, that is with a version, a byte order and a 1.
STATA = (b"<stata_dta>", *(bytes([version, order, 1]) for version in range(104, 116) for order in (1, 2)))
SAS = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd920800")
SAS_TRANSPORT = b"HEADER RECORD*******LIB"
SPSS = (b"$FL2", b"$FL3")
PARQUET = b"PAR1"

_READSTAT = """
import pyreadstat
try:
    frame, about = pyreadstat.{}(source, encoding=argument or None, disable_datetime_conversion=True)
    result = frame, about.variable_value_labels, about.original_variable_types
except (pyreadstat.ReadstatError, UnicodeError) as error:
    if not isinstance(error, UnicodeError) and not any(word in str(error) for word in ("encoding", "character set")):
        raise
    result = None
"""

ValueLabels = Mapping[Any, str]


def _labelled(column: pd.Series, labels: ValueLabels, options: Options) -> pd.Series:
    """Codes as their labels, if every code that occurs has one."""
    missing = options.missing.of(str(column.name))
    column = column.mask(column.isin([code for code, label in labels.items() if label.strip() in missing]))
    used = sorted(column.dropna().unique())
    named = [code for code in used if code in labels]
    if not options.value_labels or not named:
        return column
    if len(named) < len(used):
        shown = listing(f"{code:g} = {labels[code]}" if code != str(code) else code for code in named)
        warn(
            f"Only some values of {column.name!r} have labels ({shown}), so all were kept as they are. "
            "Pass missing=[...] with any that are not measurements."
        )
        return column
    codes = sorted(code for code in labels if isinstance(code, str) == isinstance(used[0], str))
    codes = [code for code in codes if used[0] <= code <= used[-1]]
    texts = cleaned(labels[code] for code in codes)
    counts = Counter(texts)
    texts = [text if text and counts[text] == 1 else f"{text} ({code})".strip() for code, text in zip(codes, texts)]
    # An ordered period is taken to be equally spaced, which codes such as 0, 6, 24 deny.
    ordered = not isinstance(used[0], str) and len(set(np.diff(codes))) < 2
    if not ordered and not isinstance(used[0], str) and re.fullmatch(TIME_WORDS, str(column.name), re.IGNORECASE):
        warn(
            f"The codes of {column.name!r} ({listing(f'{code:g}' for code in codes)}) are unevenly spaced, and gave "
            "way to their labels. If the codes measure time, pass value_labels=False."
        )
    return pd.Series(pd.Categorical.from_codes(pd.Index(codes).get_indexer(column), texts, ordered))


def _without_categories(column: pd.Series, missing: Collection[str]) -> pd.Series:
    categories = column.cat.categories
    lost = categories.astype(str).str.strip().isin(missing)
    if categories.dtype.kind in "iuf":
        lost |= is_declared(categories.to_numpy(), missing)
    return column.cat.remove_categories(categories[lost])


def _without_codes(column: pd.Series, options: Options) -> pd.Series:
    name, is_time = str(column.name), column.dtype.kind == "M"
    if is_time:
        values = column.dt.tz_localize(None).to_numpy()
    else:
        values = column.to_numpy(
            np.float32 if column.dtype.kind == "f" and column.dtype.itemsize == 4 else float, na_value=np.nan
        )
    lost = is_declared(values, options.missing.of(name))
    if not is_time:
        options.missing.flag_ordinary(name, np.unique(values[lost]), values[~lost])
    return column.mask(lost)


def _column(column: pd.Series, labels: ValueLabels, options: Options) -> pd.Series:
    kind, missing = pd.api.types.infer_dtype(column), options.missing.of(str(column.name))
    if kind == "string":
        codes, cells = pd.factorize(column)
        texts = pd.Series(cleaned(cell.replace("\0", "") for cell in cells), name=column.name)
        is_code = is_declared(pd.to_numeric(texts, errors="coerce").to_numpy(float, na_value=np.nan), missing)
        column = texts.mask(texts.isin(["", *missing]) | is_code).reindex(codes).set_axis(column.index)
    elif kind == "date":
        column = pd.Series(column.to_numpy(object, na_value=None).astype("datetime64[us]"), name=column.name)
    elif kind == "decimal":
        column = column.astype(float)
    if missing and kind == "categorical":
        column = _without_categories(column, missing)
    elif missing and column.dtype.kind in "iufM":
        column = _without_codes(column, options)
    return _labelled(column, labels, options) if labels else column


def tidied(columns: Sequence[tuple[Any, pd.Series, ValueLabels]], options: Options) -> pd.DataFrame:
    """A frame from each column's name, values and value labels. Text is trimmed, and `missing=` is applied."""
    names = cleaned(str(name) for name, _, _ in columns)
    names = distinct_names(names, lambda one, other: columns[one][1].equals(columns[other][1]))
    return pd.DataFrame(
        {
            name: _column(values.rename(name).reset_index(drop=True), labels, options)
            for name, (_, values, labels) in zip(names, columns)
        },
        copy=False,
    )


def label_set_names(reader: Any) -> list[str]:
    """The name of each column's value labels, once the reader has read.

    pandas has no public way to these. Its categoricals lose the codes, and fail where two codes share a label.
    """
    return list(reader._lbllist)


def read_stata(data: bytes, options: Options) -> pd.DataFrame:
    with pd.read_stata(io.BytesIO(data), iterator=True, convert_categoricals=False) as reader:
        frame, sets = reader.read(), reader.value_labels()
        labels = {name: sets.get(used, {}) for name, used in zip(frame.columns, label_set_names(reader))}
    # Stata's one-byte integers would overflow in a formula such as age**2.
    frame = frame.astype({name: np.int64 for name, dtype in frame.dtypes.items() if dtype.kind == "i"})
    return tidied([(name, values, labels[name]) for name, values in frame.items()], options)


def _readstat(function: str, program: str, data: bytes, options: Options) -> pd.DataFrame:
    library("pyreadstat")
    found = read_apart(_READSTAT.format(function), data, options.encoding or "")
    if found is None:
        raise StepwedgeError(
            f"Its text is not in {options.encoding or 'the encoding that it declares'}. "
            "Pass encoding=... with the right one, which is often 'cp1252' or 'utf-8'."
        )
    frame, labels, displays = found
    return tidied(
        [(name, dated(values, displays.get(name), program), labels.get(name, {})) for name, values in frame.items()],
        options,
    )


def read_spss(data: bytes, options: Options) -> pd.DataFrame:
    return _readstat("read_sav", "SPSS", data, options)


def read_sas(data: bytes, options: Options) -> pd.DataFrame:
    return _readstat("read_sas7bdat" if data.startswith(SAS) else "read_xport", "SAS", data, options)


def read_parquet(data: bytes, options: Options) -> pd.DataFrame:
    library("pyarrow")
    frame = pd.read_parquet(io.BytesIO(data))
    frame = frame.reset_index([name for name in frame.index.names if name not in (None, *frame)])
    return tidied([(name, values, {}) for name, values in frame.items()], options)
