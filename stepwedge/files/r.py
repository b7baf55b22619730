"""The data frames in R's .rds and .RData files, and the classes that a trial's columns have."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import Array
from stepwedge.errors import listing, warn
from stepwedge.files.options import Options, chosen
from stepwedge.files.r_stream import INTEGER, LIST, LOGICAL, NA_INTEGER, REAL, STRINGS, RObject, unserialised
from stepwedge.files.statistical import ValueLabels, tidied

R_WORKSPACE = (b"RDX2\n", b"RDX3\n", b"RDA2", b"RDA3")
R = (*R_WORKSPACE, b"X\n\0\0\0", b"A\n2\n", b"A\n3\n")
_DAYS = {"Date", "yearmonth", "yearquarter", "yearweek"}  # the last three are tsibble's


def _attribute(item: RObject, name: str) -> Sequence[Any]:
    return item.attributes[name].values if name in item.attributes else ()


def _numbers(item: RObject) -> Array:
    """Whole numbers stay so unless one is missing."""
    values = item.values
    values = np.arange(values.start, values.stop, values.step) if isinstance(values, range) else values
    if item.kind == REAL:
        return values.astype(float)
    return np.where(values == NA_INTEGER, np.nan, values) if NA_INTEGER in values else values.astype(np.int64)


def _is_frame(item: RObject) -> bool:
    return item.kind == LIST and "data.frame" in _attribute(item, "class")


def _is_flat(item: RObject) -> bool:
    """Whether it has one value a row. scale() gives a matrix of one column, which has."""
    return item.kind in (LOGICAL, INTEGER, REAL, STRINGS) and all(size == 1 for size in _attribute(item, "dim")[1:])


@dataclass(frozen=True)
class _Converter:
    encoding: str  # of the strings that are not marked with their own

    def text(self, cell: str | bytes | None) -> Any:
        if not isinstance(cell, bytes):
            return cell
        for encoding in (self.encoding, "utf-8"):
            with suppress(UnicodeError, LookupError):
                return cell.decode(encoding)
        text = cell.decode("cp1252", "replace")
        warn("Some of its text has no known encoding, and was read as cp1252. If it looks wrong, pass encoding=....")
        return text

    def plain(self, item: RObject) -> pd.Series:
        if item.kind == STRINGS:
            codes, cells = pd.factorize(np.array(item.values, object))
            return pd.Series(np.array([*map(self.text, cells), None], object)[codes])
        column = pd.Series(_numbers(item), copy=False)
        return column.astype("boolean" if column.hasnans else bool) if item.kind == LOGICAL else column

    def column(self, item: RObject) -> pd.Series:
        classes, column = _attribute(item, "class"), self.plain(item)
        if "factor" in classes:
            places, levels = pd.factorize(self.plain(item.attributes["levels"]))
            codes = np.append(-1, places)[column.fillna(0).astype(int)]
            return pd.Series(pd.Categorical.from_codes(codes, list(levels), "ordered" in classes))
        if _DAYS.intersection(classes):
            return pd.Series(np.floor(column.to_numpy(float)).astype("datetime64[D]").astype("datetime64[us]"))
        if "POSIXct" in classes:
            zone = next(iter(_attribute(item, "tzone")), "") or "UTC"
            return pd.to_datetime(column, unit="s", utc=True).dt.tz_convert(zone).dt.tz_localize(None)
        if "integer64" in classes:
            whole = _numbers(item).view(np.int64)
            return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
        # The values that SPSS calls missing, as haven keeps them.
        if "na_values" in item.attributes:
            column = column.mask(column.isin(self.plain(item.attributes["na_values"])))
        if "na_range" in item.attributes:
            column = column.mask(column.between(*self.plain(item.attributes["na_range"])))
        return column

    def labels(self, item: RObject) -> ValueLabels:
        if "haven_labelled" not in _attribute(item, "class") or "labels" not in item.attributes:
            return {}
        labels = item.attributes["labels"]
        return {code: text for code, text in zip(self.plain(labels), self.names(labels)) if pd.notna(code)}

    def names(self, item: RObject) -> list[str]:
        return [self.text(name) or "" for name in _attribute(item, "names")]


def read_r(data: bytes, options: Options) -> pd.DataFrame:
    saved, encoding = unserialised(data)
    convert = _Converter(options.encoding or encoding or "utf-8")
    if data.startswith(b"RD"):
        objects = {convert.text(name): item for name, item in saved.values}
    elif saved.kind == LIST and not _is_frame(saved):
        objects = dict(zip(convert.names(saved), saved.values))
    else:
        objects = {"data": saved}
    frames = [name for name, item in objects.items() if _is_frame(item)]
    frame = objects[chosen("table", options.table, frames, frames)]
    named = list(zip(convert.names(frame), frame.values, strict=True))
    if nested := [name for name, item in named if not _is_flat(item)]:
        warn(f"Left out columns that hold lists or matrices: {listing(nested)}. For dates, use as.POSIXct() in R.")
    flat = [(name, item) for name, item in named if _is_flat(item)]
    if len({len(item.values) for _, item in flat}) > 1:
        raise ValueError("the columns differ in length")
    return tidied([(name, convert.column(item), convert.labels(item)) for name, item in flat], options)
