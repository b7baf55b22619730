"""Pickles of format 1 name `Calendar` as being here."""

from stepwedge.trial.time.calendar import Calendar

__all__ = ["Calendar"]
