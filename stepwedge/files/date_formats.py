"""Dates that SPSS and SAS store as numbers, which only their display format tells from other numbers."""

import re

import numpy as np
import pandas as pd

from stepwedge.errors import warn

_DAY = 86400
_LAST_YEAR = 2200  # numbers up to this are themselves months or years, whose format was a slip
_SPSS_ORIGIN, _SAS_ORIGIN = np.datetime64("1582-10-14", "us"), np.datetime64("1960-01-01", "us")

# The formats that show each unit of time, without their widths. A last letter such as [BCDNPS] is the separator.
_SPSS = {"month": "MOYR", "quarter": "QYR", "week of the year": "WKYR", "day": "[AEJS]?DATE|DATETIME|YMDHMS"}
_SAS_DAYS = {
    "month": "MONYY|YYMON|(YYMM|MMYY)[CDNPS]?|MONNAME|MONTH|NLDATE(YM[LMS]?|MN)|EURDF(MY|MN)",
    "quarter": "YYQR?[CDNPS]?|QTRR?|NLDATEYQ[LMS]?",
    "year": "YEAR|NLDATEYR",
    "week from Sunday": "(YY)?WEEKU",
    "week from Monday": "(YY)?WEEK[VW]",
    "day": "DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(WEEK|WORD)DAT[EX]|JULIAN|[BE]8601DA|IS8601DA|NLDATE(W|YW|[LMS])?"
    "|EURDF(DD|DE|WDX|WKX)",
}
_SAS_SECONDS = {
    "month": "DTMONYY|NLDATMYM",
    "quarter": "DTYYQC|NLDATMYQ",
    "year": "DTYEAR|NLDATMYR",
    "day": "DATETIME|DATEAMPM|MDYAMPM|DTDATE|DTWKDATX|[BE]8601D[NTXZ]|IS8601D[NTZ]|NLDATM(AP|DT|W|[LMS])?|EURDFDT",
}
# Each program's formats, with the moment that it counts from and the seconds in its unit.
_COUNTS = {"SPSS": [(_SPSS, _SPSS_ORIGIN, 1)], "SAS": [(_SAS_DAYS, _SAS_ORIGIN, _DAY), (_SAS_SECONDS, _SAS_ORIGIN, 1)]}
_FREQUENCIES = {"month": "M", "quarter": "Q", "year": "Y", "week from Sunday": "W-SAT", "week from Monday": "W-SUN"}


def _first_day(dates: pd.Series, unit: str) -> pd.Series:
    if unit == "week of the year":
        return dates.dt.normalize() - pd.to_timedelta((dates.dt.dayofyear - 1) % 7, unit="D")
    return dates.dt.to_period(_FREQUENCIES[unit]).dt.start_time


def _as_shown(dates: pd.Series, unit: str) -> pd.Series:
    """Days that the file shows as one month, week or quarter are one period, as they are in its own program."""
    if unit == "day" or (shown := _first_day(dates, unit)).nunique() == dates.nunique():
        return dates
    warn(f"Column {dates.name!r} has days that the file shows by {unit}, so each was moved to the start of its {unit}.")
    return shown


def dated(column: pd.Series, display: str | None, program: str) -> pd.Series:
    """The column as dates, if `display` is one of the program's formats for them."""
    name = re.sub(r"[\d.]*$", "", display or "").upper()
    if column.dtype.kind not in "if":
        return column
    for formats, origin, seconds in _COUNTS[program]:
        for unit, pattern in formats.items():
            if re.fullmatch(pattern, name) and (unit == "day" or column.max() > _LAST_YEAR):
                elapsed = np.round(column.to_numpy(float) * seconds * 1e3).astype("timedelta64[ms]")
                return _as_shown(pd.Series(origin + elapsed, column.index, name=column.name), unit)
    return column
