"""R's .rds and .rda files. rdata parses them; the classes that a trial's columns have are built here."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray
from stepwedge.errors import listing, warn
from stepwedge.trial.files.layout import check_names
from stepwedge.trial.files.options import Options, chosen
from stepwedge.trial.files.statistical import library, tidied

R = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\0\0\0", b"A\n2\n", b"A\n3\n")

Attributes = Mapping[str, Any]


def _floats(values: Any) -> FloatArray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _vector(values: Any) -> pd.Series:
    if np.ma.isMaskedArray(values):
        return pd.Series(_floats(values)).astype("boolean" if values.dtype == bool else float)
    if getattr(values, "dtype", None) == np.int32:
        return pd.Series(np.asarray(values, np.int64))
    return values if isinstance(values, pd.Series) else pd.Series(np.asarray(values))


def _factor(codes: Any, attributes: Attributes) -> pd.Series:
    places, levels = pd.factorize(np.array(np.asarray(attributes["levels"]).tolist(), object))
    codes = np.append(-1, places)[np.nan_to_num(_floats(codes)).astype(int)]
    return pd.Series(pd.Categorical.from_codes(codes, list(levels), "ordered" in attributes["class"]))


def _date(days: Any, attributes: Attributes) -> pd.Series:
    return pd.Series(_floats(days).astype("datetime64[D]").astype("datetime64[us]"))


def _time(seconds: Any, attributes: Attributes) -> pd.Series:
    zone = str(attributes.get("tzone", [""])[0]) or "UTC"
    return pd.Series(pd.to_datetime(_floats(seconds), unit="s", utc=True).tz_convert(zone).tz_localize(None))


def _integer64(values: Any, attributes: Attributes) -> pd.Series:
    whole = np.asarray(values).view(np.int64)
    return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))


def _labelled(values: Any, attributes: Attributes) -> pd.Series:
    """A column that haven read from Stata or SPSS."""
    column = _vector(values)
    column = column.mask(column.isin(np.asarray(attributes.get("na_values", []))))
    if "na_range" in attributes:
        column = column.mask(column.between(*np.asarray(attributes["na_range"])))
    if hasattr(attributes.get("labels"), "to_series"):
        labels = attributes["labels"].to_series().dropna()
        column.attrs["labels"] = {code: str(label) for label, code in labels.items()}
    return column


def _frame(columns: Mapping[str, Any], attributes: Attributes) -> pd.DataFrame:
    check_names(map(str, attributes["names"]))
    flat = {str(name): _vector(column) for name, column in columns.items() if getattr(column, "ndim", 0) == 1}
    if nested := [name for name in columns if name not in flat]:
        warn(f"Left out columns that hold lists or matrices: {listing(nested)}.")
    frame = pd.DataFrame(flat)
    frame.attrs = {name: column.attrs["labels"] for name, column in flat.items() if column.attrs}
    return frame


_CLASSES: dict[Any, Any] = {
    "data.frame": _frame,
    "factor": _factor,
    "Date": _date,
    "POSIXct": _time,
    "integer64": _integer64,
    "haven_labelled": _labelled,
}


def _converted(parsed: Any, encoding: str) -> Any:
    from rdata.conversion import SimpleConverter, convert_attrs
    from xarray import DataArray

    class Converter(SimpleConverter):
        """Keeps the names of a vector, which are haven's labels. rdata 0.11, the last for Python 3.10, drops them."""

        def _convert_next(self, data: Any) -> Any:
            value = super()._convert_next(data)
            if isinstance(value, np.ndarray) and value.ndim == 1 and getattr(data, "attributes", None):
                names = convert_attrs(data, self._convert_next).get("names")
                return value if names is None else DataArray(value, coords=[names])
            return value

    return Converter(_CLASSES, default_encoding=encoding).convert(parsed)


def read_r(data: bytes, options: Options) -> pd.DataFrame:
    rdata = library("rdata")
    parsed = rdata.parser.parse_data(data, extension=".rda" if data.startswith(b"RD") else ".rds")
    found = _converted(parsed, options.encoding or parsed.extra.encoding or "utf-8")
    objects = found if isinstance(found, dict) else {"data": found}
    frames = {str(name): each for name, each in objects.items() if isinstance(each, pd.DataFrame)}
    frame = frames[chosen("table", options.table, list(frames), list(frames))]
    labels, frame.attrs = frame.attrs, {}
    return tidied(frame, labels, options)
