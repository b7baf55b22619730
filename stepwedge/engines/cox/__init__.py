"""Cox models: the marginal model, and the mixed model with log-normal frailties."""
