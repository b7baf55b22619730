"""Pickles of format 1 name its classes and functions as being here."""

from typing import Any

from stepwedge.trial.time import scales


def __getattr__(name: str) -> Any:
    return getattr(scales, name)
