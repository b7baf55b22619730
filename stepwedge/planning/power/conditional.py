"""A generalised linear mixed model, linearised on its link's scale (Davis-Plourde et al.).

An outcome's residual there has variance V(μ) / (dμ/dη)², which is averaged over the random effects b ~ N(0, s²).
"""

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.errors import StepwedgeError
from stepwedge.families.links import LOG, LOGIT
from stepwedge.planning.scenario.scenario import Scenario

_MOST_VARIANCE = 1e100


def residual_variance(scenario: Scenario, linear: FloatArray, variance: FloatArray | float) -> FloatArray:
    """At the linear predictor η, where the random effects' variances add up to s²."""
    family, dispersion = scenario.family, scenario.given.dispersion or 0.0
    with np.errstate(over="ignore"):
        if family.is_binary and family.link == LOGIT:
            residual = 2 + 2 * np.exp(variance / 2) * np.cosh(linear)
        elif family.is_count and family.link == LOG:
            residual = np.exp(variance / 2 - linear) + dispersion
        elif family.dispersion_is_scale and family.link == LOG:
            residual = np.full_like(linear, dispersion)
        else:
            raise StepwedgeError(
                f"There is no power formula for a mixed model with family={family.name!r} and "
                f"link={family.link.name!r}. Find its power with sw.evaluate; or, for a marginal effect, replace "
                "variances= with icc= on the observed scale."
            )
    if not residual.max() < _MOST_VARIANCE:
        raise StepwedgeError(
            f"variances= and the means are too extreme to calculate with. The variances, and effect=, are on the scale "
            f"of the {family.link.name} link."
        )
    return residual
