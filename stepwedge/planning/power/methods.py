"""How sizes that vary, an exact likelihood and a Cox model enter a calculation, in words."""

from stepwedge.planning.power.model_words import effect_and_variance
from stepwedge.planning.power.plan import Plan
from stepwedge.planning.power.unequal import DRAWS
from stepwedge.planning.scenario.scenario import Scenario

_LIKELIHOOD = (
    "The effect is conditional on the cluster, and the same in every cluster. Each cluster's risks are shifted by a "
    "normal effect whose variance is the ICC times p(1 - p), for the first period's risk p under control, cut off "
    "where any risk would leave 0 to 1. The estimate's variance is from the expected information of the binomial "
    "likelihood under the assumed effect, allowing for the clusters' variance being estimated (Zhou et al.)."
)
_COX = (
    "The hazard ratio is marginal (population-averaged). Times to the event are exponential, and are censored evenly "
    "up to the longest follow-up, which is the hazards' unit of time. The estimate's variance is the large-sample "
    "cluster-robust one under the assumed effect, with a Gumbel copula between two times in a cluster (Ryan Baumann "
    "et al.)."
)


def variance(scenario: Scenario, estimator: str) -> str:
    """Whether the effect is conditional or marginal, and how its variance was found."""
    if scenario.family.is_survival:
        return _COX
    return _LIKELIHOOD if estimator == "maximum_likelihood" else effect_and_variance(scenario)


def drawn_sizes(plan: Plan) -> str:
    if plan.scenario.given.size_cv is None:
        return ""
    least = ", with at least one person in a cluster-period" if plan.scenario.variation.cv is None else ""
    return (
        f"Each cluster's size is the stated one times a gamma variable with mean 1, the same in every period{least}. "
        f"The power is the mean over {DRAWS:,} draws of the sizes, allocated to the sequences at random."
    )
