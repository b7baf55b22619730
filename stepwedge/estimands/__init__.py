"""Effects, tests and predictions: functions of the Estimates."""
