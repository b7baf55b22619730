"""Pickles of format 1 name `Power` as being here."""

from stepwedge.planning.power.result import Power

__all__ = ["Power"]
