"""Who is to be treated when. Stored designs name `Design` as being here."""

from stepwedge.planning.design.design import Design

__all__ = ["Design"]
