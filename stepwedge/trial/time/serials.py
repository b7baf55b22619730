"""Dates that a spreadsheet has left as serial numbers, such as 44197 for 1 January 2021."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

from stepwedge.errors import StepwedgeError
from stepwedge.trial.time.dates import DATE_READERS
from stepwedge.trial.time.scales import plain_number, scales

_ORIGIN = datetime(1899, 12, 30)
_SERIALS = (10_000, 80_000)  # 1927 to 2119. No period is numbered so high, and no date is written so


def _number(value: Any) -> float:
    """A number that may have been shown as 44,197 or 44197,00; or 0."""
    if isinstance(value, str):
        value = re.sub(r"(?<=^\d\d)[, ](?=\d{3})", "", value).replace(",", ".")
    return plain_number(value) or 0


def serial_date(value: Any) -> datetime | None:
    number = _number(value)
    if not _SERIALS[0] <= number < _SERIALS[1]:
        return None
    return _ORIGIN + timedelta(seconds=round(number * 86400))


def _is_date(value: Any) -> bool:
    return any(read(value) is not None for read in DATE_READERS)


def _fit_in(dates: Sequence[Any], converted: Sequence[datetime]) -> bool:
    """Whether each converted date is one of the others, or they all make one run with them."""
    for scale in scales([*dates, *converted]):
        typed, added = ({scale.position(value) for value in values} for values in (dates, converted))
        if not scale.doubt and len(typed) > 1 and typed | added == set(range(len(typed | added))):
            return True
        if set(converted) <= set(map(scale.read, dates)):
            return True
    return False


def serial_dates(values: Sequence[Any], column: str) -> dict[Any, datetime]:
    """The date of each serial number, where periods are partly dates and partly such numbers.

    Other programs count from other days, and a spreadsheet may have exchanged the day and the month. So a number is
    trusted only where the dates confirm it. Left alone, it would be a period of its own.
    """
    large = [value for value in values if _number(value) >= _SERIALS[0] and not _is_date(value)]
    dates = [value for value in values if _is_date(value)] if large else []
    # Among plain numbers, some may spell dates by chance, as 201901 does.
    if not dates or (all(map(_number, dates)) and not all(map(serial_date, large))):
        return {}
    converted = {value: date for value in large if (date := serial_date(value))}
    if len(converted) < len(large) or not _fit_in(dates, list(converted.values())):
        raise StepwedgeError(
            f"Column {column!r} mixes dates, such as {str(dates[0]).removesuffix(' 00:00:00')}, with numbers such as "
            f"{large[0]}. These may be a spreadsheet's serial numbers for dates, but do not fit in with the others. "
            "Write every period as a date, and check that the day and the month were not exchanged."
        )
    return converted
