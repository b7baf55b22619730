"""A table of dates becomes one of periods and conditions."""
