"""A table becomes a checked trial: roles, labels, calendar and exposure."""
