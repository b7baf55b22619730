"""Pickles of format 1 name `Evaluation` as being here."""

from stepwedge.planning.simulation.performance import Evaluation

__all__ = ["Evaluation"]
