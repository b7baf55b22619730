"""What an effect is a measure of: a difference or a ratio, and of what."""

from stepwedge.engines.model import Model
from stepwedge.families.links import IDENTITY
from stepwedge.formula import logarithms


def is_ratio(model: Model) -> bool:
    return model.family.link.gives_ratios


def is_conditional(model: Model) -> bool:
    """Whether it compares people within one cluster, as a mixed model's effect does."""
    return bool(model.random.covariance.names)


def measure(model: Model) -> str:
    """Such as 'conditional odds ratio'."""
    name = model.family.effect_name
    if model.family.link == IDENTITY:
        return name
    return f"{'conditional' if is_conditional(model) else 'marginal'} {name}"


def on_the_link(model: Model) -> str:
    """The measure of an estimate that has not been exponentiated."""
    return f"log {measure(model)}" if is_ratio(model) else measure(model)


def log_unit(model: Model) -> float | None:
    """What one unit of an effect is in natural logs; None if the outcome has log10 or the like, and yet is not one."""
    outcome = model.formula.response[0].tree
    if is_ratio(model):
        return 1.0
    return logarithms.log_unit(outcome) or (None if logarithms.has_other_base(outcome) else 1.0)


def exponentiated_measure(model: Model) -> str:
    if is_ratio(model):
        return measure(model)
    is_logged = logarithms.log_unit(model.formula.response[0].tree)
    return "ratio of geometric means" if is_logged else f"{measure(model)}, exponentiated"
