"""Pickles of format 1 name `Tally` as being here."""

from stepwedge.present.tally import Tally

__all__ = ["Tally"]
