"""Files whose columns have their own types: Stata, SPSS, SAS and Parquet."""

import io
import pickle
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stepwedge.errors import StepwedgeError, listing, warn
from stepwedge.trial.files.cells import missing_numbers
from stepwedge.trial.files.grid import cleaned
from stepwedge.trial.files.layout import check_names
from stepwedge.trial.files.options import Options

# How the files begin. Before Stata 13, that is with a version, a byte order and a 1.
STATA = (b"<stata_dta>", *(bytes([version, order, 1]) for version in range(104, 116) for order in (1, 2)))
SAS = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd920800")
SAS_TRANSPORT = b"HEADER RECORD*******LIB"

_READSTAT = """
import sys
function, source, result, encoding, *sys.path = sys.argv[1:]
import pickle, pyreadstat
frame, about = getattr(pyreadstat, function)(source, encoding=encoding or None)
with open(result, "wb") as file:
    pickle.dump((frame, about.variable_value_labels), file)
"""

Labels = Mapping[Any, str]


def library(name: str) -> Any:
    """An optional library, or how to install it."""
    try:
        return import_module(name)
    except ImportError:
        raise StepwedgeError(f"Reading it needs {name}, from the extra 'formats'. Run: pip install {name}") from None


def _labelled(column: pd.Series, labels: Labels, options: Options) -> pd.Series:
    """Codes as their labels, if every code that occurs has one."""
    column = column.mask(column.isin([code for code, label in labels.items() if label in options.missing]))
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
    return pd.Series(pd.Categorical.from_codes(pd.Index(codes).get_indexer(column), texts, ordered))


def _column(column: pd.Series, labels: Labels | None, options: Options) -> pd.Series:
    kind = pd.api.types.infer_dtype(column)
    if kind == "string":
        codes, cells = pd.factorize(column)
        column = pd.Series(cleaned(cell.replace("\0", "") for cell in cells)).reindex(codes).set_axis(column.index)
        column = column.mask(column.isin(["", *options.missing]))
    elif kind == "date":
        column = pd.to_datetime(column)
    elif kind == "decimal":
        column = column.astype(float)
    if options.missing and kind == "categorical":
        column = column.cat.remove_categories([each for each in column.cat.categories if str(each) in options.missing])
    elif options.missing and column.dtype.kind in "iuf":
        column = column.mask(column.isin(missing_numbers(options.missing)))
    return _labelled(column, labels, options) if labels else column


def tidied(frame: pd.DataFrame, labels: Mapping[str, Labels], options: Options) -> pd.DataFrame:
    """The frame with its text trimmed, and its value labels and the user's missing values applied."""
    names = cleaned(map(str, frame.columns))
    check_names(names)
    frame = frame.reset_index(drop=True)
    return pd.DataFrame(
        {name: _column(frame[old].rename(name), labels.get(old), options) for name, old in zip(names, frame.columns)}
    )


def read_stata(data: bytes, options: Options) -> pd.DataFrame:
    with pd.read_stata(io.BytesIO(data), iterator=True, convert_categoricals=False) as reader:
        frame, sets = reader.read(), reader.value_labels()
        labels = {name: sets.get(used, {}) for name, used in zip(frame.columns, reader._lbllist)}
    # Stata's one-byte integers would overflow in a formula such as age**2.
    frame = frame.astype({name: np.int64 for name, dtype in frame.dtypes.items() if dtype.kind == "i"})
    return tidied(frame, labels, options)


def _readstat(function: str, data: bytes, options: Options) -> pd.DataFrame:
    """Read in a process of its own, because ReadStat can crash on a damaged file and take the session with it."""
    library("pyreadstat")
    with tempfile.TemporaryDirectory() as folder:
        source, result = Path(folder, "data"), Path(folder, "result")
        source.write_bytes(data)
        arguments = [function, str(source), str(result), options.encoding or "", *map(str, sys.path)]
        run = subprocess.run([sys.executable, "-c", _READSTAT, *arguments], capture_output=True)
        if run.returncode:
            said = run.stderr.decode(errors="replace").strip().splitlines() if run.returncode == 1 else []
            raise OSError(said[-1] if said else "it is damaged")
        frame, labels = pickle.loads(result.read_bytes())
    return tidied(frame, labels, options)


def read_spss(data: bytes, options: Options) -> pd.DataFrame:
    return _readstat("read_sav", data, options)


def read_sas(data: bytes, options: Options) -> pd.DataFrame:
    return _readstat("read_sas7bdat" if data.startswith(SAS) else "read_xport", data, options)


def read_parquet(data: bytes, options: Options) -> pd.DataFrame:
    library("pyarrow")
    frame = pd.read_parquet(io.BytesIO(data))
    return tidied(frame.reset_index([name for name in frame.index.names if name not in (None, *frame)]), {}, options)
