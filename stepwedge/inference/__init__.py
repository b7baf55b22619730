"""From a solution to standard errors, degrees of freedom, intervals and tests."""
