"""Cumulative-link models: their thresholds, and the marginal model. `glmm/` fits the mixed one."""
