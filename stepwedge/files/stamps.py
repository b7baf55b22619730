"""Cells as dates. Time stamps are nearly all distinct, so they are read by their shapes, or by their days and times."""

import re
from contextlib import suppress
from operator import itemgetter, methodcaller

import numpy as np
import pandas as pd

from stepwedge._arrays import Array
from stepwedge.trial.time.dates import date_readings

_ISO_SHAPE = re.compile(r"0000-00-00([ T]00:00:00(\.0{1,9})?)?")
_DIGITS_AS_ZERO = str.maketrans("123456789", "0" * 9)
_DAY = re.compile(r"\d+[-/.]\d+[-/.]\d+", re.ASCII)
_TIME = re.compile(r"\d\d?:\d\d(:\d\d)?( ?[AP]M)?", re.ASCII)
_ANY_DAY = "2000-01-01"


def _in_iso_form(cells: Array) -> Array | None:
    joined = "\0".join(["", *cells.tolist()])
    if joined.count("\x0019") + joined.count("\x0020") == len(cells):  # the centuries that dates may have
        shapes = set(joined.translate(_DIGITS_AS_ZERO).split("\0")[1:])
        with suppress(ValueError):
            return cells.astype("datetime64[us]") if all(map(_ISO_SHAPE.fullmatch, shapes)) else None
    return None


def _by_day_and_time(cells: Array) -> dict[bool, Array]:
    """Readings of cells such as 03/04/2021 10:30. Empty unless all are so."""
    if " " not in cells[0]:
        return {}
    (day_codes, days), (time_codes, times) = (
        pd.factorize(np.fromiter(map(itemgetter(part), map(methodcaller("partition", " "), cells)), object))
        for part in (0, 2)
    )
    if not all(map(_DAY.fullmatch, days)) or not all(map(_TIME.fullmatch, times)):
        return {}
    if not (on_any_day := date_readings(f"{_ANY_DAY} " + times)):
        return {}
    clock = (np.array(on_any_day[True], "datetime64[us]") - np.datetime64(_ANY_DAY))[time_codes]
    return {
        order: (np.array(moments, "datetime64[us]")[day_codes] + clock).astype(object)
        for order, moments in date_readings(days).items()
    }


def moment_readings(cells: Array) -> dict[bool, Array]:
    """The cells as dates, day first (True) and month first (False), where all of them can be.

    Those in ISO's form, which leaves no doubt, are numpy's dates. Others are Python's.
    """
    if not date_readings(cells[:1]) or pd.api.types.infer_dtype(cells) != "string":
        return {}
    if (moments := _in_iso_form(cells)) is not None:
        return dict.fromkeys((True, False), moments)
    return _by_day_and_time(cells) or {order: np.array(each, object) for order, each in date_readings(cells).items()}
