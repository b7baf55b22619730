"""Pickles of format 1 name its classes and functions as being here."""

from typing import Any

from stepwedge.trial.time import dates


def __getattr__(name: str) -> Any:
    return getattr(dates, name)
