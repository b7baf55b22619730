"""The analyses that `evaluate` applies to each simulated trial."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stepwedge.analysis import NOT_CONVERGED, Spec
from stepwedge.api import fit
from stepwedge.covariance.models import Effects, bar_of
from stepwedge.engines.choice import engine_for
from stepwedge.engines.engine import Offers
from stepwedge.errors import Note, StepwedgeError, collected_warnings, listing, suggestion, warn
from stepwedge.families import family_of
from stepwedge.formula.syntax import without_bars
from stepwedge.planning.scenario.assumptions import DRIFT
from stepwedge.planning.scenario.conduct import Conduct
from stepwedge.planning.scenario.hypothesis import NO_EFFECT, Hypothesis
from stepwedge.planning.scenario.layout import Layout
from stepwedge.planning.scenario.messages import failure
from stepwedge.planning.scenario.scenario import Scenario
from stepwedge.results.fit import Fit

STATISTICS = ("estimate", "std_error", "p_value", "conf_low", "conf_high")
_DEFAULTS = dict(fit.__kwdefaults__ or {})
_INFERENCE = ("se", "df", "inflate", "reps")
_SETTLED = ("cluster", "period", "treatment", "seed", "n_jobs")

Fits = dict[str, Fit | Exception]  # one trial's, by their arguments


@dataclass(frozen=True)
class Candidate:
    name: str
    table: Callable[[pd.DataFrame, Fits], pd.DataFrame]
    truths: dict[str, float]
    uses_window: bool = False
    is_posterior: bool = False

    def rows(self, data: pd.DataFrame, fits: Fits) -> list[tuple[Any, ...]]:
        """The term, the truth, the statistics and the reason for a failure."""
        with collected_warnings() as said:
            try:
                table = self.table(data, fits)
            except Exception as error:  # counted and reported, so that one trial cannot end a long run
                return _failed(str(error) if isinstance(error, StepwedgeError) else f"The analysis {failure(error)}")
        if fatal := [note for note in said if isinstance(note, Note) and note.invalidates]:
            return _failed(str(fatal[0]))
        if not isinstance(table, pd.DataFrame) or not set(STATISTICS) & set(table.columns):
            raise StepwedgeError(
                f"The analysis {self.name!r} must return a DataFrame with any of: {listing(STATISTICS)}."
            )
        terms = list(map(str, table["term"])) if "term" in table else [self.name] * len(table)
        if len(set(terms)) < len(terms):
            raise StepwedgeError(f"The analysis {self.name!r} must give each of its rows a different term.")
        try:
            truths, *columns = (
                table[name].to_numpy(float, na_value=np.nan) if name in table else np.full(len(table), np.nan)
                for name in ("truth", *STATISTICS)
            )
        except (TypeError, ValueError):
            raise StepwedgeError(f"The analysis {self.name!r} must give numbers for {listing(STATISTICS)}.") from None
        truths = np.where(np.isnan(truths), [self.truths.get(term, np.nan) for term in terms], truths)
        return [(*row, None) for row in zip(terms, truths, *columns)] or _failed("The table was empty.")


def _failed(reason: str) -> list[tuple[Any, ...]]:
    return [(None, np.nan, *[np.nan] * len(STATISTICS), reason)]


def read_analyses(
    analyses: Any, scenario: Scenario, conduct: Conduct, level: float, hypothesis: Hypothesis
) -> list[Candidate]:
    takes = "analyses= takes a dict from names to sw.fit's arguments or to functions, such as {'kr': {'se': 'kr'}}."
    if not isinstance(analyses, Mapping) or not analyses or len(set(map(str, analyses))) < len(analyses):
        raise StepwedgeError(takes)
    if hypothesis != NO_EFFECT and (own := [str(name) for name, each in analyses.items() if callable(each)]):
        said = f"null= and alternative= do not reach {own[0]!r}, a function, whose own p-value is counted."
        if len(own) == len(analyses):
            raise StepwedgeError(f"{said} Leave them out, and pass them to fit.effect() in the function.")
        warn(f"{said} Pass them to fit.effect() in the function.")
    found, truths = [], {name: truth.value for name, truth in scenario.truths.items()}
    for name, each in analyses.items():
        if callable(each):
            found.append(Candidate(str(name), partial(_by_function, each), truths))
        elif not isinstance(each, Mapping):
            raise StepwedgeError(takes)
        else:
            try:
                found.append(_from_arguments(str(name), dict(each), scenario, conduct, level, hypothesis))
            except StepwedgeError as error:
                raise StepwedgeError(f"In the analysis {str(name)!r}: {error}") from None
    return found


def _by_function(function: Callable[[pd.DataFrame], Any], data: pd.DataFrame, fits: Fits) -> pd.DataFrame:
    return function(data.copy())


def _by_fit(
    formula: str, arguments: dict[str, Any], effect: dict[str, Any], data: pd.DataFrame, fits: Fits
) -> pd.DataFrame:
    shared = {name: value for name, value in arguments.items() if name not in _INFERENCE}
    if (key := repr((formula, shared))) not in fits:
        try:
            fits[key] = fit(formula, data, **shared, se="model", df="normal")
        except Exception as error:
            fits[key] = error
    if isinstance(found := fits[key], Exception):
        raise found
    if not found._analysis.solution.record.converged:
        raise StepwedgeError(str(NOT_CONVERGED))
    return found.with_inference(**{name: arguments[name] for name in _INFERENCE}, seed=data.attrs["seed"]).effect(
        **effect
    )


def _by_posterior(
    formula: str, arguments: dict[str, Any], effect: dict[str, Any], data: pd.DataFrame, fits: Fits
) -> pd.DataFrame:
    """In place of a p-value is twice the smaller tail, which is below alpha where the interval excludes the null.

    For a one-sided test it is the tail on the null's side.
    """
    asked = {name: value for name, value in effect.items() if name != "alternative"}
    table = fit(formula, data, **arguments | {"seed": data.attrs["seed"]}).effect(**asked)
    tails = {"less": table.probability, "greater": 1 - table.probability}
    return table.assign(p_value=tails.get(effect.get("alternative", ""), 2 * np.minimum(*tails.values())))


def _from_arguments(
    name: str, own: dict[str, Any], scenario: Scenario, conduct: Conduct, level: float, hypothesis: Hypothesis
) -> Candidate:
    """What an analysis leaves unsaid is as it was simulated. All that needs no data is checked at once."""
    known = [each for each in (*_DEFAULTS, "formula", "exposure") if each not in _SETTLED]
    if unknown := [key for key in own if key not in known]:
        raise StepwedgeError(f"{unknown[0]}= cannot be given here.{suggestion(unknown[0], known)}")
    planned, random = scenario.layout, scenario.variation.random
    layout = Layout.of(planned.pattern, own.pop("formula", without_bars(planned.text)), conduct.columns)
    layout.basis()
    formula, by_exposure = layout.text, any(effect.by_exposure for effect in layout.effects)
    exposure = own.pop("exposure", scenario.given.exposure if by_exposure else None)
    arguments = _DEFAULTS | {"engine": "native", "treatment": list(planned.pattern.names)}
    arguments |= {"individual": "individual"} if scenario.variation.is_cohort else {}
    if "family" not in own:
        arguments |= {"family": scenario.family.name, "link": scenario.family.link.name}
    given = arguments | own
    engine = engine_for(given["method"], family_of(given["family"], given["link"], layout.formula.written_with))
    is_as_simulated = "model" not in own and not layout.written and not engine.is_independent
    arguments |= ({"model": random.name} if is_as_simulated else {}) | own
    spec = Spec.of(layout.trial, replace(layout.formula, bars=layout.written), arguments)
    if is_as_simulated:
        # GEE has only the cluster's own correlation.
        further = conduct.terms if Offers.RANDOM_EFFECTS in spec.engine.offers else {}
        if further or not random.name:
            replaced = [bar_of(Effects.DECAY, layout.trial.roles).text] if DRIFT in further else []
            terms = [*(text for text in random.texts if text not in replaced), *further.values()]
            formula, arguments["model"] = " + ".join([formula, *terms]), None
    truths = {}
    for effect in layout.effects:
        truth, times = scenario.truths[effect.name], effect.times(exposure)
        truths[effect.name] = truth.mean(times) if effect.by_exposure else truth.value
    if any(truth.cells.any() for truth in scenario.truths.values()):
        truths = _on_its_scale(name, truths, spec, scenario)
    analyse = _by_posterior if Offers.POSTERIOR in spec.engine.offers else _by_fit
    effect_arguments = {"exposure": exposure, "level": level}
    if hypothesis.null and spec.family.link != scenario.family.link:
        raise StepwedgeError(f"null= is on the scale of the {scenario.family.link.name} link. Fit with that link.")
    if hypothesis != NO_EFFECT:
        effect_arguments |= {
            "null": dict.fromkeys((each.name for each in layout.effects), hypothesis.null),
            "alternative": hypothesis.alternative,
        }
    table = partial(analyse, formula, arguments, effect_arguments)
    return Candidate(name, table, truths, by_exposure, analyse is _by_posterior)


def _on_its_scale(name: str, truths: dict[str, float], spec: Spec, scenario: Scenario) -> dict[str, float]:
    """On another link the simulated effect is no truth at all, and for an odds ratio it may be another one."""
    if spec.family.link != scenario.family.link:
        return {}
    conditional = Offers.RANDOM_EFFECTS in spec.engine.offers and spec.model != "independence"
    if not spec.family.link.is_collapsible and conditional != scenario.variation.conditional:
        kinds = ("population-averaged", "cluster-specific")
        marginal = "kendall" if spec.family.is_survival else "icc"
        way_out = f"{marginal}= simulates what GEE estimates, and variances= what a mixed model does."
        warn(
            f"The analysis {name!r} estimates a {kinds[conditional]} {spec.family.effect_name}, and effect= is "
            f"{kinds[not conditional]}, so its bias and coverage include the gap between them. "
            + ("An ordinal outcome is always simulated from the mixed model." if spec.family.is_ordinal else way_out)
        )
    return truths
