"""The named models, each shorthand for random terms (F. Li et al. 2021)."""

from collections.abc import Collection
from dataclasses import dataclass
from enum import Enum
from typing import Any

from stepwedge.errors import StepwedgeError, one_of
from stepwedge.formula.expressions import Expression
from stepwedge.formula.syntax import Bar, Formula, Term
from stepwedge.trial.table import in_formula
from stepwedge.trial.trial import Roles


class Effects(Enum):
    """The random terms that named models are made of, each in words."""

    CLUSTER = "a random intercept for each cluster"
    CLUSTER_PERIOD = "a random intercept for each cluster-period"
    INDIVIDUAL = "a random intercept for each person"
    DECAY = "cluster-period random effects whose correlation decays exponentially with time"
    SLOPE = "a correlated random intercept and time slope for each cluster"
    INTERVENTIONS = "a correlated random intercept and intervention effect for each cluster"
    OWN_INTERVENTIONS = "a random intervention effect for each cluster"


@dataclass(frozen=True)
class NamedModel:
    title: str
    effects: tuple[Effects, ...]
    assumption: str
    instead: tuple[str, str] | None = None  # a doubt, and the model to try then
    people_decay: bool = False  # whether each person's residuals decay as the clusters' effects do

    @property
    def working_title(self) -> str:
        """As a working correlation."""
        return "exchangeable" if self.effects == (Effects.CLUSTER,) else self.title

    @property
    def is_cohort(self) -> bool:
        return self.people_decay or Effects.INDIVIDUAL in self.effects


_NO_FADING = "Correlation is the same between any two periods, however far apart."
MODELS = {
    "hussey_hughes": NamedModel(
        "Hussey-Hughes",
        (Effects.CLUSTER,),
        "Clusters do not vary from period to period beyond the common time effects.",
        ("If they might", "nested_exchangeable"),
    ),
    "nested_exchangeable": NamedModel(
        "nested exchangeable",
        (Effects.CLUSTER, Effects.CLUSTER_PERIOD),
        _NO_FADING,
        ("If it might fade", "exponential_decay"),
    ),
    "exponential_decay": NamedModel(
        "exponential decay", (Effects.DECAY,), "Correlation falls by the same factor with each elapsed period."
    ),
    "random_intervention": NamedModel(
        "random intervention",
        (Effects.INTERVENTIONS,),
        "The effect varies between clusters, but clusters do not otherwise vary from period to period.",
    ),
    "random_coefficient": NamedModel(
        "random coefficient",
        (Effects.SLOPE,),
        "Each cluster departs from the common time effects along a straight line.",
    ),
    "basic_cohort": NamedModel(
        "basic cohort",
        (Effects.CLUSTER, Effects.INDIVIDUAL),
        "Neither clusters nor people drift from period to period.",
        ("If clusters might", "block_exchangeable"),
    ),
    "block_exchangeable": NamedModel(
        "block exchangeable",
        (Effects.CLUSTER, Effects.CLUSTER_PERIOD, Effects.INDIVIDUAL),
        _NO_FADING,
        ("If it might fade", "proportional_decay"),
    ),
    "proportional_decay": NamedModel(
        "proportional decay",
        (Effects.DECAY,),
        "Correlation falls by the same factor with each elapsed period, both between and within people.",
        people_decay=True,
    ),
    "cohort_random_intervention": NamedModel(
        "cohort random intervention",
        (Effects.DECAY, Effects.INDIVIDUAL, Effects.OWN_INTERVENTIONS),
        "Correlation between people fades with time, a person's own does not, and the effect varies between clusters.",
    ),
    "independence": NamedModel("independence", (), "Outcomes in the same cluster are treated as independent."),
}


def resolve_model(model: Any, formula: Formula) -> str | None:
    """From `model=`."""
    if model is None:
        return None
    if formula.bars:
        raise StepwedgeError(f"Give model={model!r} or random terms such as {formula.bars[0].text}, not both.")
    return "hussey_hughes" if one_of("model", model, (*MODELS, "exchangeable")) == "exchangeable" else model


def bar_of(effects: Effects, roles: Roles) -> Bar:
    def column(name: str) -> Term:
        return (Expression.of_column(name),)

    cluster, period, person = roles.cluster, roles.period, str(roles.individual)
    group = ":".join(map(in_formula, [*roles.within, cluster]))
    time, treatments = in_formula(period), " + ".join(map(in_formula, roles.treatments))
    slopes = tuple(map(column, roles.treatments))
    return {
        Effects.CLUSTER: Bar(f"(1|{group})", ((),), (cluster,), "|"),
        Effects.CLUSTER_PERIOD: Bar(f"(1|{group}:{time})", ((),), (cluster, period), "|"),
        Effects.INDIVIDUAL: Bar(f"(1|{group}:{in_formula(person)})", ((),), (cluster, person), "|"),
        Effects.DECAY: Bar(f"ar1({time}|{group})", (column(period),), (cluster,), "ar1"),
        Effects.SLOPE: Bar(f"(1 + {time}|{group})", ((), column(period)), (cluster,), "|"),
        Effects.INTERVENTIONS: Bar(f"(1 + {treatments}|{group})", ((), *slopes), (cluster,), "|"),
        Effects.OWN_INTERVENTIONS: Bar(f"(0 + {treatments}|{group})", slopes, (cluster,), "|"),
    }[effects]


def bars_of(model: str, roles: Roles) -> tuple[Bar, ...]:
    """The random terms that a named model stands for."""
    if MODELS[model].is_cohort and roles.individual is None:
        raise StepwedgeError(f"model={model!r} follows people over time. Pass individual=..., the column of their ids.")
    return tuple(bar_of(effects, roles) for effects in MODELS[model].effects)


def implied_bars(components: Collection[str], roles: Roles) -> tuple[Bar, ...]:
    """The random terms that have the variance components which the keys of `variances=` name."""
    keys = {str(key) for key in components}
    slopes = [name for name in roles.treatments if name in keys] + ([roles.period] if "slope" in keys else [])
    bars, group = [], in_formula(roles.cluster)
    if "cluster" in keys or slopes:
        text = " + ".join(["1" if "cluster" in keys else "0", *map(in_formula, slopes)])
        terms = [*([()] if "cluster" in keys else []), *((Expression.of_column(name),) for name in slopes)]
        bars.append(Bar(f"({text}|{group})", tuple(terms), (roles.cluster,), "|"))
    if "decay" in keys or "cluster_period" in keys:
        bars.append(bar_of(Effects.DECAY if "decay" in keys else Effects.CLUSTER_PERIOD, roles))
    if any(key.startswith("cluster_period[") for key in keys):
        periods = ((Expression.of_categories(roles.period),),)
        bars.append(Bar(f"(0 + C({in_formula(roles.period)})||{group})", periods, (roles.cluster,), "||"))
    if "individual" in keys:
        if roles.individual is None:
            raise StepwedgeError(
                "variances= has one for 'individual'. Pass individual=..., the column of people's ids."
            )
        bars.append(bar_of(Effects.INDIVIDUAL, roles))
    return tuple(bars)
