"""Power and sample size, by calculation."""
