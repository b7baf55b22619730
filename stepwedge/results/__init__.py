"""Tables, the summary, checks, plots and the report."""
