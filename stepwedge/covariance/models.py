"""The named models, each shorthand for random terms (Li et al. 2021)."""

from collections.abc import Collection
from dataclasses import dataclass

from stepwedge.errors import StepwedgeError
from stepwedge.formula.expressions import Expression
from stepwedge.formula.syntax import Bar, Term
from stepwedge.trial.table import in_formula
from stepwedge.trial.trial import Roles


@dataclass(frozen=True)
class NamedModel:
    title: str
    terms: tuple[str, ...]
    assumption: str


MODELS = {
    "hussey_hughes": NamedModel(
        "Hussey-Hughes",
        ("cluster",),
        "Clusters do not vary from period to period beyond the common time effects. "
        "If they might, try model='nested_exchangeable'.",
    ),
    "nested_exchangeable": NamedModel(
        "nested exchangeable",
        ("cluster", "cluster_period"),
        "Correlation is the same between any two periods, however far apart. "
        "If it might fade, try model='exponential_decay'.",
    ),
    "exponential_decay": NamedModel(
        "exponential decay", ("decay",), "Correlation falls by the same factor with each elapsed period."
    ),
    "random_intervention": NamedModel(
        "random intervention",
        ("interventions",),
        "The effect varies between clusters, but clusters do not otherwise vary from period to period.",
    ),
    "random_coefficient": NamedModel(
        "random coefficient", ("slope",), "Each cluster departs from the common time effects along a straight line."
    ),
    "basic_cohort": NamedModel(
        "basic cohort",
        ("cluster", "individual"),
        "Neither clusters nor people drift from period to period. If clusters might, try model='block_exchangeable'.",
    ),
    "block_exchangeable": NamedModel(
        "block exchangeable",
        ("cluster", "cluster_period", "individual"),
        "Correlation is the same between any two periods, however far apart. "
        "If it might fade, try model='proportional_decay'.",
    ),
    "proportional_decay": NamedModel(
        "proportional decay",
        ("decay",),
        "Correlation falls by the same factor with each elapsed period, both between and within people.",
    ),
    "cohort_random_intervention": NamedModel(
        "cohort random intervention",
        ("decay", "individual", "own_interventions"),
        "Correlation between people fades with time, a person's own does not, and the effect varies between clusters.",
    ),
    "independence": NamedModel("independence", (), "Outcomes in the same cluster are treated as independent."),
}
MODEL_NAMES = (*MODELS, "exchangeable")


def is_cohort(model: str) -> bool:
    return model == "proportional_decay" or "individual" in MODELS[model].terms


def bars_of(model: str, roles: Roles) -> tuple[Bar, ...]:
    """The random terms that a named model stands for."""
    if is_cohort(model) and roles.individual is None:
        raise StepwedgeError(f"model={model!r} follows people over time. Pass individual=..., the column of their ids.")

    def column(name: str) -> Term:
        return (Expression.of_column(name),)

    cluster, period, person = roles.cluster, roles.period, str(roles.individual)
    group, time, treatments = in_formula(cluster), in_formula(period), " + ".join(map(in_formula, roles.treatments))
    effects = tuple(map(column, roles.treatments))
    bars = {
        "cluster": Bar(f"(1|{group})", ((),), (cluster,), "|"),
        "cluster_period": Bar(f"(1|{group}:{time})", ((),), (cluster, period), "|"),
        "individual": Bar(f"(1|{group}:{in_formula(person)})", ((),), (cluster, person), "|"),
        "decay": Bar(f"ar1({time}|{group})", (column(period),), (cluster,), "ar1"),
        "slope": Bar(f"(1 + {time}|{group})", ((), column(period)), (cluster,), "|"),
        "interventions": Bar(f"(1 + {treatments}|{group})", ((), *effects), (cluster,), "|"),
        "own_interventions": Bar(f"(0 + {treatments}|{group})", effects, (cluster,), "|"),
    }
    return tuple(bars[term] for term in MODELS[model].terms)


def implied_model(components: Collection[str], treatments: Collection[str]) -> str:
    """The named model that has these variance components, or the nearest, which will then refuse the rest."""
    random_effect = any(name in components for name in treatments)
    if "decay" in components:
        return "cohort_random_intervention" if "individual" in components else "exponential_decay"
    if "individual" in components:
        return "block_exchangeable" if "cluster_period" in components else "basic_cohort"
    if random_effect or "slope" in components:
        return "random_intervention" if random_effect else "random_coefficient"
    if "cluster_period" in components:
        return "nested_exchangeable"
    return "hussey_hughes" if set(components) - {"residual"} else "independence"
