"""Words, tables, plots and the report: functions of an Analysis."""
