"""Variances for every model, and the people × people covariance that they stand for."""

from tests import dense

_EXTRAS = {
    "independence": {},
    "hussey_hughes": {"cluster": 0.2},
    "nested_exchangeable": {"cluster": 0.2, "cluster_period": 0.1},
    "exponential_decay": {"cluster_period": 0.3, "decay": 0.6},
    "random_intervention": {"cluster": 0.2, "treatment": 0.3, "cov(cluster, treatment)": -0.1},
    "random_coefficient": {"cluster": 0.3, "slope": 0.05, "cov(cluster, slope)": -0.06},
    "basic_cohort": {"cluster": 0.2, "individual": 0.5},
    "block_exchangeable": {"cluster": 0.2, "cluster_period": 0.1, "individual": 0.5},
    "proportional_decay": {"cluster_period": 0.3, "decay": 0.6},
    "cohort_random_intervention": {"cluster_period": 0.3, "decay": 0.6, "individual": 0.5, "treatment": 0.2},
}
VARIANCES = {model: extras | {"residual": 0.8} for model, extras in _EXTRAS.items()}


def covariance(people, model):
    return dense.covariance(people.assign(person=people.individual, ward=0), VARIANCES[model], model)
