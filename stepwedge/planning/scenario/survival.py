"""What a plan for a time to an event may assume: frailties by `variances=`, or a copula by `kendall=`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from stepwedge.errors import StepwedgeError, one_of, shown
from stepwedge.families import FAMILIES
from stepwedge.families.family import Family
from stepwedge.planning.design.patterns import Pattern
from stepwedge.planning.scenario.assumptions import CORRELATIONS, Assumptions, as_array, between
from stepwedge.planning.scenario.layout import Layout, has_surv
from stepwedge.planning.scenario.variation import Variation, read_variation
from stepwedge.results.fit import Fit
from stepwedge.trial.table import in_formula

_DEPENDENCE = (
    "log frailties' variances (only to simulate), as in variances={'cluster': 0.1}, or kendall=(within, between)"
)


def is_survival(formula: Any, given: Assumptions) -> bool:
    """Whether `family=`, the formula or a borrowed fit says so."""
    if isinstance(given.variances, Fit) and given.variances._analysis.family.is_survival:
        return True
    if given.family is not None and FAMILIES[one_of("family", given.family, FAMILIES)].is_survival:
        return True
    return isinstance(formula, str) and has_surv(formula)


def survival_formula(pattern: Pattern, formula: Any, given: Assumptions) -> Any:
    """The user's, or else one with a baseline hazard for each period."""
    if isinstance(given.variances, Fit):
        raise StepwedgeError(
            "A fit's variances cannot be borrowed from or for a Cox model. Pass variances= as a dict, with the figures "
            "of fit.variance_components(), and give family= and baseline= too."
        )
    if formula is not None:
        return formula
    by = [*pattern.columns, *(["period"] if pattern.observed.shape[1] > 1 else [])]
    time = [f"strata({', '.join(by)})"] if by else []
    return f"Surv(time, event) ~ {' + '.join([*map(in_formula, pattern.names), *time])}"


def read_kendall(given: Assumptions, family: Family) -> tuple[float, float] | None:
    if given.kendall is None:
        return None
    if not family.is_survival:
        raise StepwedgeError("kendall= is for times to an event. Pass family='cox', or leave it out.")
    takes = "Kendall's tau for two people in one period and in two periods, such as (0.1, 0.05)"
    if (taus := as_array("kendall", given.kendall, takes)).shape != (2,):
        raise StepwedgeError(f"kendall= takes {takes}, not {shown(given.kendall)}.")
    within, across = (between("kendall", float(tau), 0, 1, "[)") for tau in taus)
    if across > within:
        raise StepwedgeError(
            f"kendall= has {across:g} between periods, which cannot exceed the {within:g} within one. Give it as "
            "(within, between)."
        )
    return within, across


def read_frailties(
    layout: Layout, given: Assumptions, family: Family, kendall: tuple[float, float] | None
) -> Variation:
    """A copula has no frailties. Its terms are those that a mixed model would need, with variances of zero."""
    if odd := given.given(*CORRELATIONS, "sd", "churn"):
        mend = "Leave it out" if given.given("kendall", "variances") else f"In its place pass {_DEPENDENCE}"
        raise StepwedgeError(f"{next(iter(odd))}= has no meaning for a time to an event. {mend}.")
    if given.auxiliary is not None:
        raise StepwedgeError("auxiliary= cannot be simulated for a time to an event. Leave it out.")
    if kendall is None:
        if not isinstance(given.variances, Mapping):
            raise StepwedgeError(f"Say how alike a cluster's times are: pass {_DEPENDENCE}.")
        if (variation := read_variation(layout, given, family, 1.0)).is_cohort:
            raise StepwedgeError("Each person has one time to the event, so leave 'individual' out of the model.")
        return variation
    if odd := given.given("variances", "model", "recruitment", "subclusters"):
        raise StepwedgeError(f"Give kendall= or {next(iter(odd))}=, not both: one would be ignored.")
    if layout.written:
        raise StepwedgeError(f"kendall= would ignore {layout.written[0].text}. Leave it out, or pass variances=.")
    variances = {"cluster": 0.0} | ({"cluster_period": 0.0} if kendall[0] > kendall[1] else {})
    return replace(read_variation(layout, replace(given, variances=variances), family, 1.0), conditional=False)
