"""How a model is to be estimated: the options, checked once, and the choice of engine."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from stepwedge.covariance.identification import check_people
from stepwedge.covariance.models import MODEL_NAMES, implied_model, is_cohort
from stepwedge.covariance.terms import RandomEffects
from stepwedge.covariance.working import WORKING
from stepwedge.engines.families import LINKS_OF, Family
from stepwedge.engines.laplace import solve_laplace
from stepwedge.engines.linear import solve_linear
from stepwedge.engines.model import build_model
from stepwedge.engines.solution import Solution
from stepwedge.errors import StepwedgeError, flag, listing, one_of
from stepwedge.formula.syntax import Formula
from stepwedge.trial.trial import Roles, Trial

_MIXEDLM_MODELS = ("hussey_hughes", "nested_exchangeable", "random_intervention", "random_coefficient")


@dataclass(frozen=True)
class Method:
    """`model` is None where the formula has random terms of its own."""

    name: str
    model: str | None
    family: Family
    reml: bool
    engine: str
    moments: str
    maee: bool
    variances: Mapping[str, Any] | None

    @property
    def is_gee(self) -> bool:
        return self.name == "gee"

    @property
    def is_linear(self) -> bool:
        """Whether it is a Gaussian mixed model."""
        return self.name == "mixed" and self.family.name == "gaussian"


def resolve_family(family: Any, link: Any, formula: Formula) -> Family:
    totals = len(formula.response) == 2
    name = ("binomial" if totals else "gaussian") if family is None else one_of("family", family, LINKS_OF)
    if totals and name != "binomial":
        raise StepwedgeError(f"cbind() makes a binomial outcome, which family={name!r} cannot take. Leave family out.")
    if link is not None and one_of("link", link, ("identity", "log", "logit")) not in LINKS_OF[name]:
        raise StepwedgeError(f"link={link!r} does not go with family={name!r}. Use one of: {listing(LINKS_OF[name])}.")
    return Family(name, link or LINKS_OF[name][0])


def resolve_model(model: Any, formula: Formula) -> str | None:
    if model is None:
        return None
    if formula.bars:
        raise StepwedgeError(f"Give model={model!r} or random terms such as {formula.bars[0].text}, not both.")
    return "hussey_hughes" if one_of("model", model, MODEL_NAMES) == "exchangeable" else model


def resolve_method(formula: Formula, roles: Roles, given: Mapping[str, Any]) -> Method:
    """From `fit`'s arguments. A pairing that makes no sense is refused, never swapped."""
    variances = given["variances"]
    if variances is not None and not isinstance(variances, Mapping):
        raise StepwedgeError("variances= takes a dict, such as {'cluster': 0.1, 'residual': 0.9}.")
    model = resolve_model(given["model"], formula)
    if model is None and not formula.bars:
        model = "hussey_hughes" if variances is None else implied_model(variances, roles.treatments)
    method = Method(
        one_of("method", given["method"], ("mixed", "gee")),
        model,
        resolve_family(given["family"], given["link"], formula),
        flag("reml", given["reml"]),
        one_of("engine", given["engine"], ("auto", "statsmodels", "native")),
        one_of("moments", given["moments"], ("pairs", "cells")),
        flag("maee", given["maee"]),
        None if variances is None else dict(variances),
    )
    family, sized = method.family, roles.size is not None
    clashes = [
        (not method.is_gee and (method.maee or method.moments != "pairs"), "moments= and maee= need method='gee'."),
        (method.is_gee and not method.reml, "reml=False is for Gaussian mixed models; GEE has no likelihood."),
        (variances is not None and not method.is_linear, "variances= is for Gaussian mixed models."),
        (
            method.is_linear and family.link != "identity",
            "A Gaussian mixed model has only the identity link. Write log(y) in the formula, or use method='gee'.",
        ),
        (
            model == "proportional_decay" and not (method.is_gee or method.is_linear),
            f"Proportional decay has no mixed-model form for family={family.name!r}. Use method='gee'.",
        ),
        (sized and len(formula.response) == 2, "cbind() already gives each row's size. Leave size= out."),
        (
            sized and family.name == "negative_binomial",
            "size= cannot be used with a negative binomial. Model the total count, with offset(log(size)).",
        ),
        (
            sized and method.is_gee and family.name != "binomial",
            "GEE needs the variation between people, which rows that are means (size=) have lost. "
            "Use a mixed model with se='kc'.",
        ),
    ]
    for clash, message in clashes:
        if clash:
            raise StepwedgeError(message)
    return method


def solve(trial: Trial, formula: Formula, method: Method) -> tuple[Solution, str | None]:
    """The solution, and the name of its model if it has one."""
    bars = formula.bars
    random = RandomEffects.of(trial, method.model, bars)
    name, cohort = method.model or random.name, random.person is not None
    if method.is_gee:
        if name is None or name not in WORKING:
            raise StepwedgeError(
                f"GEE has no working correlation for {method.model or ' + '.join(random.texts)}. "
                f"Use a mixed model, or model= one of: {listing(WORKING)}."
            )
        if is_cohort(name) and method.moments == "cells":
            raise StepwedgeError("Cluster-period means say nothing of a person's own correlation. Use moments='pairs'.")
        random = RandomEffects.of(trial, "independence")
    if cohort:
        check_people(trial, one_row_a_period=method.is_gee or name == "proportional_decay")
    model = build_model(trial, formula, method.family, random, cohort=cohort)
    totals = bool(model.response.size.max() > 1)
    if cohort and totals and (method.is_gee or trial.roles.size):
        raise StepwedgeError("A cohort model needs each person's own rows, not means or totals.")
    if method.is_gee:
        from stepwedge.engines.marginal import solve_gee

        obstacle = "totals, moments='cells' or maee=True" * (totals or method.maee or method.moments == "cells")
        engine = _engine(method.engine, obstacle, preferred=True)
        return solve_gee(model, str(name), engine=engine, moments=method.moments, maee=method.maee), name
    if not method.is_linear:
        _engine(method.engine, f"a mixed model for family={method.family.name!r}", preferred=False)
        return solve_laplace(model), name
    obstacle = "a cohort, known variances or no random effects" * bool(cohort or method.variances or not random.terms)
    engine = _engine(method.engine, obstacle, preferred=name in _MIXEDLM_MODELS)
    return solve_linear(model, reml=method.reml, engine=engine, variances=method.variances), name


def _engine(asked: str, obstacle: str, *, preferred: bool) -> str:
    if asked == "statsmodels" and obstacle:
        raise StepwedgeError(f"engine='statsmodels' cannot fit {obstacle}. Use engine='native' or 'auto'.")
    return asked if asked != "auto" else "statsmodels" if preferred and not obstacle else "native"
