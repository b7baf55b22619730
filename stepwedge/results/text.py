"""Pickles of format 1 name `Text` as being here."""

from stepwedge.present.text import Text

__all__ = ["Text"]
