"""The table of engines. To add one, write an `Engine` and enter it in `ENGINES`."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from stepwedge.engines.bayes.engine import BayesEngine
from stepwedge.engines.cox.engine import MarginalCoxEngine
from stepwedge.engines.cox.mixed import FrailtyEngine
from stepwedge.engines.engine import Engine
from stepwedge.engines.gee.engine import GeeEngine
from stepwedge.engines.glmm.engine import LaplaceEngine
from stepwedge.engines.lmm.engine import LinearEngine
from stepwedge.engines.ordinal.marginal import MarginalOrdinalEngine
from stepwedge.errors import StepwedgeError, flag, one_of
from stepwedge.families.family import Family

ENGINES: list[type[Engine]] = [
    LinearEngine,
    LaplaceEngine,
    MarginalOrdinalEngine,
    GeeEngine,
    FrailtyEngine,
    MarginalCoxEngine,
    BayesEngine,
]


def engine_for(method: Any, family: Family, given: Mapping[str, Any] | None = None) -> Engine:
    """The first engine that has this method and takes the family. An option that it would ignore is refused."""
    one_of("method", method, dict.fromkeys(engine.method for engine in ENGINES))
    engine = next((each for each in ENGINES if each.method == method and each.takes(family)), None)
    if engine is None:
        raise StepwedgeError(f"method={method!r} cannot fit family={family.name!r}. Use another method.")
    if given is None:
        return engine()
    if given["variances"] is not None and not isinstance(given["variances"], Mapping):
        raise StepwedgeError("variances= takes a dict, such as {'cluster': 0.1, 'residual': 0.9}.")
    lacks = family.is_survival or family.is_ordinal
    needs = f"is for working correlations, which family={family.name!r} lacks." if lacks else "needs method='gee'."
    # Each option's value, its default, and why an engine that lacks it refuses.
    options: dict[str, tuple[Any, Any, str]] = {
        "library": (one_of("engine", given["engine"], ("auto", "statsmodels", "native")), "auto", ""),
        "reml": (flag("reml", given["reml"]), True, "reml=False is for Gaussian models with method='mixed'."),
        "moments": (one_of("moments", given["moments"], ("pairs", "cells")), "pairs", f"moments= {needs}"),
        "maee": (flag("maee", given["maee"]), False, f"maee= {needs}"),
        "variances": (given["variances"], None, "variances= is for Gaussian mixed models, with method='mixed'."),
        "priors": (given.get("priors"), None, "priors= needs method='bayes'."),
    }
    taken = {each.name for each in fields(engine)}
    for name, (value, default, refusal) in options.items():
        if name not in taken and value is not default and (default is None or value != default):
            raise StepwedgeError(refusal)
    return engine(**{name: value for name, (value, _, _) in options.items() if name in taken}).drawing(given)
