"""Pickles of format 1 name `Pattern` as being here."""

from stepwedge.planning.design.patterns import Pattern

__all__ = ["Pattern"]
