"""How sizes that vary, an exact likelihood and a Cox model enter a calculation, in words."""

from stepwedge.planning.power.likelihood import share_cut_off
from stepwedge.planning.power.model_words import effect_and_variance
from stepwedge.planning.power.plan import Plan
from stepwedge.planning.power.unequal import DRAWS, multiples
from stepwedge.planning.scenario.scenario import Scenario

_MUCH_CUT = 0.002  # of the cluster effects: from here the sharp edge can add to the power
_RAISED = 1.02  # a mean size that is clear of the draws' own error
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


def cut_off(plans: list[Plan], estimator: str) -> str:
    if estimator != "maximum_likelihood" or (share := max(share_cut_off(p.scenario) for p in plans)) < _MUCH_CUT:
        return ""
    most = "up to " if len(plans) > 1 else ""
    return (
        f"The cut-off removes {most}{share:.1%} of the normal cluster effects. The likelihood draws information from "
        "that sharp edge, so the power may be overstated if real clusters have no such edge."
    )


def drawn_sizes(plan: Plan, *, is_only: bool = True) -> str:
    """`is_only` is false for words that must hold for other rows too."""
    if plan.scenario.given.size_cv is None:
        return ""
    cell = "subcluster-period" if plan.scenario.given.subclusters else "cluster-period"
    least = f", with at least one person in a {cell}" if plan.scenario.variation.cv is None else ""
    totals = plan.scenario.sizes.sum(axis=1)
    if least and is_only and (mean := (multiples(plan.scenario) @ totals).mean() / totals.sum()) > _RAISED:
        least += f", which raises the mean size by {mean - 1:.0%}"
    return (
        f"Each cluster's size is the stated one times a gamma variable with mean 1, the same in every period{least}. "
        f"The power is the mean over {DRAWS:,} draws of the sizes, allocated to the sequences at random."
    )
