"""The trial's report."""
