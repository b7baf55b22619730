"""The effect under the usual alternative analyses."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stepwedge.covariance.identification import check_people
from stepwedge.covariance.models import MODELS
from stepwedge.errors import StepwedgeError, collected_warnings, listing
from stepwedge.inference.wald import t_table
from stepwedge.results import wording
from stepwedge.results.variants import by_exposure, constant_effects, vary

if TYPE_CHECKING:
    from stepwedge.results.fit import Fit


def _is_cohort(fit: "Fit") -> bool:
    if fit._model.trial.roles.individual:
        with suppress(StepwedgeError):
            check_people(fit._model.trial, one_row_a_period=False)
            return True
    return False


def _alternatives(fit: "Fit") -> dict[str, Callable[[], "Fit"]]:
    cohort, gee = _is_cohort(fit), fit._method.is_gee
    structures = ["basic_cohort", "block_exchangeable", "proportional_decay"] if cohort else []
    structures = structures or ["hussey_hughes", "nested_exchangeable", "exponential_decay"]
    structures += ["independence" if gee else "cohort_random_intervention" if cohort else "random_intervention"]
    found: dict[str, Callable[[], Fit]] = {"as fitted": lambda: fit}
    found |= {MODELS[name].title: partial(vary, fit, model=name) for name in structures if name != fit._name}
    if constant := constant_effects(fit):
        found["time on treatment"] = partial(vary, fit, by_exposure(fit, constant))
    # The richer structure, unless each cell is a single outcome and so cannot identify it.
    trial = fit._model.trial
    other = structures[int(fit._model.n_people > len(trial.clusters) * len(trial.periods))]
    title = "mixed model, " + MODELS[other].title if gee else "GEE, " + wording.working_title(other)
    found[title] = partial(vary, fit, method="mixed" if gee else "gee", model=other)
    se = "kc" if fit._inference.se == "md" else "md"
    found[f"robust standard error ({se})"] = partial(fit.with_inference, se=se)
    return found


def _effect(fit: "Fit", make: Callable[[], "Fit"], level: float) -> pd.DataFrame:
    other = make()
    if not other._solution.record.converged:
        raise StepwedgeError("The fit did not converge.")
    differs = wording.measure(other) != wording.measure(fit)
    kept = {term.grouping.name for term in other._model.random.terms}
    lost = [
        term.grouping.name
        for term in fit._model.random.terms
        if term.grouping.columns and term.grouping.name not in kept
    ]
    note = f"A {wording.measure(other)}. " * differs + f"Without the effects of {listing(lost)}." * bool(lost)
    return other.effect(level=level).assign(note=note)


def _permutation(fit: "Fit", level: float, **loop: Any) -> pd.DataFrame:
    # One fit serves every allocation, where full refits of a non-linear or a large model would take minutes.
    statistic = "wald" if fit._method.is_linear and len(fit._model.trial.clusters) <= 30 else "score"
    result = fit.permutation_test(statistic=statistic, conf_int=True, level=level, **loop)
    note = f"The {statistic} statistic over {result._allocations}."
    note += " The null is that no intervention has an effect, and an interval holds the others at none." * (
        len(fit._model.trial.rollouts) > 1
    )
    return result.tidy().drop(columns=["n_permutations", "exact"]).assign(note=note)


def sensitivity_table(fit: "Fit", level: float, **loop: Any) -> pd.DataFrame:
    terms = [effect.name for effect in fit._effects]
    nothing = np.full(len(terms), np.nan)
    empty = t_table(terms, nothing, nothing, nothing, level)
    analyses = {name: partial(_effect, fit, make, level) for name, make in _alternatives(fit).items()}
    analyses["permutation"] = partial(_permutation, fit, level, **loop)
    tables = []
    for name, analyse in analyses.items():
        with collected_warnings() as said:
            try:
                table = analyse()
            except StepwedgeError as error:
                table = empty.assign(note=str(error))
        table = table.assign(analysis=name, note=" ".join([table.note[0], *said]).strip())
        tables.append(table.reindex(columns=["analysis", *empty.columns, "note"]))
    return pd.concat(tables, ignore_index=True)
