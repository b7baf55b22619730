"""Whether counts vary more than a likelihood with no dispersion allows."""

import numpy as np

from stepwedge.analysis import Analysis
from stepwedge.engines.engine import Offers
from stepwedge.estimands.prediction import predictions


def pearson_dispersion(analysis: Analysis) -> tuple[float, float] | None:
    """Pearson's statistic about the fitted counts over its degrees of freedom, and those; None where it has no use."""
    family, response = analysis.family, analysis.model.response
    if not family.is_count or family.has_dispersion or Offers.RANDOM_EFFECTS not in analysis.engine.offers:
        return None
    fitted = predictions(analysis.solution, None, random=True, scale="response")
    squares = response.trials * (response.mean - fitted) ** 2 / np.where(fitted > 0, family.variance(fitted), 1.0)
    df = max(len(fitted) - len(analysis.solution.beta), 1)
    return float(squares.sum() / df), df
