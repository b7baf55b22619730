"""Posteriors, by importance sampling on the likelihood with the random effects integrated out."""
