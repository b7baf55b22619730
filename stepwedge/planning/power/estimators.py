"""The estimators that a power calculation can be for."""

from stepwedge.errors import StepwedgeError
from stepwedge.planning.power.cox import marginal_cox
from stepwedge.planning.power.likelihood import maximum_likelihood
from stepwedge.planning.power.precision import Estimator, least_squares, within_cluster
from stepwedge.planning.scenario.scenario import Scenario

ESTIMATORS = {"gls": least_squares, "within_cluster": within_cluster, "maximum_likelihood": maximum_likelihood}


def estimator_for(name: str, first: Scenario) -> Estimator:
    """For scenarios with this one's layout."""
    if not first.family.is_survival:
        return ESTIMATORS[name](first)
    if ESTIMATORS[name] is not least_squares:
        raise StepwedgeError(f"With family='cox' the estimator is the Cox model's, not {name!r}. Leave estimator= out.")
    return marginal_cox(first)
