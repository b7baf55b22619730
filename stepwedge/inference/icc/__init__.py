"""Intraclass correlations and their intervals."""
