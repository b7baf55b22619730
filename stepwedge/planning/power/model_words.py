"""A plan's model in a protocol's words, and the choices on which programs differ."""

from stepwedge.covariance.covariance import unordered
from stepwedge.families.links import IDENTITY
from stepwedge.planning.scenario.layout import default_formula
from stepwedge.planning.scenario.scenario import Scenario
from stepwedge.planning.scenario.survival import survival_formula

_COMPONENTS = {
    "cluster": "cluster variance",
    "cluster_period": "cluster-period variance",
    "subcluster": "subcluster variance",
    "subcluster_period": "subcluster-period variance",
    "individual": "between-person variance",
    "residual": "residual variance",
    "slope": "variance of clusters' time slopes",
    "decay": "share of correlation kept per period",
}


def component(scenario: Scenario, key: str) -> str:
    """A key of `variances=`."""
    if key in scenario.layout.pattern.names:
        return f"variance between clusters in the effect of {key}"
    if key == "cluster_period" and scenario.given.recruitment:
        return "variance of a cluster's drifting effect"
    if isinstance(pair := unordered(key), frozenset):
        return f"covariance of the random {' and '.join(sorted(pair))} effects"
    return _COMPONENTS.get(key, key)


def fixed_part(scenario: Scenario) -> str:
    """A formula is quoted, unless it is a usual one."""
    layout, pattern = scenario.layout, scenario.layout.pattern
    periods = "each period in each batch" if pattern.columns else "each period"
    if layout.text == default_formula(pattern, time=False):
        return "no adjustment for time"
    if layout.text == default_formula(pattern):
        return f"a fixed effect for {periods}"
    if scenario.family.is_survival and layout.text == survival_formula(pattern, None, scenario.given):
        return f"a baseline hazard for {periods}"
    return f"the formula {layout.text}"


def random_part(scenario: Scenario) -> str:
    random, given = scenario.variation.random, scenario.given
    if given.recruitment:
        return "a correlation that decays in continuous time, with people arriving evenly through each period"
    if given.subclusters and not random.effects:
        return "a model whose only random effects are for subclusters"
    is_implied = not (random.name or scenario.layout.written or given.source)
    title = "the correlation structure that these assumptions imply" if is_implied else random.title
    return f"{title}, with further random effects for subclusters" if given.subclusters else title


def effect_and_variance(scenario: Scenario) -> str:
    """For the estimators that work on cluster-period means."""
    family, effect = scenario.family, f"The {scenario.family.effect_name} is"
    if family.is_normal and family.link == IDENTITY:
        return f"{effect} both conditional (cluster-specific) and marginal (population-averaged)."
    if not scenario.variation.conditional:
        binary = (
            " The outcome's variance was taken as p(1 - p) at each cluster-period's own risk p under the assumed "
            "effect, and not at a pooled risk."
        )
        return f"{effect} marginal (population-averaged).{binary if family.is_binary else ''}"
    held = "person" if scenario.variation.is_cohort else "subcluster" if scenario.given.subclusters else "cluster"
    words = f"{effect} conditional on the random effects ({held}-specific)."
    if family.dispersion_is_scale:
        return words
    return (
        f"{words} The outcome's variance was approximated on the {family.link.name} scale at each cluster-period's own "
        f"{'risk' if family.is_binary else 'mean'}, and averaged over the random effects (Davis-Plourde et al.), "
        "which tends to understate the power when their variances are large."
    )
