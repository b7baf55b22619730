"""The covariance of the coefficients, and its degrees of freedom."""
