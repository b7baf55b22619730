"""A fit's plots, by name."""

from collections.abc import Callable
from typing import Any

from stepwedge.analysis import Analysis
from stepwedge.diagnostics.sensitivity import alternatives
from stepwedge.errors import StepwedgeError, one_of, proportion
from stepwedge.inference.options import Loop
from stepwedge.inference.randomisation.scheme import Scheme
from stepwedge.present.plots import categories, diagnostics, effects, flow, subgroups, survival, trial
from stepwedge.present.plots.canvas import Drawing
from stepwedge.present.tally import Tally

OF_ONE_FIT = ("survival", "residuals", "random_effects", "sensitivity", "influence")
_OPTIONS = {
    "sensitivity": {"strata", "reps", "seed", "n_jobs", "allocations"},
    "influence": {"exposure"},
    "priors": {"parameter"},
    "subgroups": {"by", "exposure", "marginal", "at"},
}


def effect_varies(analysis: Analysis) -> bool:
    """Whether the formula lets an effect depend on exposure or calendar time."""
    return any(analysis.model.fixed.encodings(name) for name in analysis.trial.rollouts)


def _forest(
    analysis: Analysis,
    level: float,
    strata: Any = None,
    reps: int = 999,
    seed: int | None = 0,
    n_jobs: int | None = None,
    allocations: Any = None,
) -> Drawing:
    return effects.forest(
        analysis, level, alternatives(analysis, level, Scheme(strata, allocations), Loop.of(reps, seed, n_jobs))
    )


def _priors(analysis: Analysis, parameter: Any = None) -> Drawing:
    from stepwedge.present.plots.priors import against_posterior  # scipy.stats is slow to import

    return against_posterior(analysis, parameter)


def drawing_of(analysis: Analysis, kind: str | None, level: float, **options: Any) -> Drawing:
    kinds: dict[str, Callable[[], Drawing]] = {
        "design": lambda: trial.design(Tally.of_analysis(analysis)),
        "flow": lambda: flow.flow(Tally.of_analysis(analysis)),
        "outcomes": lambda: trial.outcomes(Tally.of_analysis(analysis)),
        "categories": lambda: categories.stacked(analysis),
        "survival": lambda: survival.curves(analysis),
        "time_effects": lambda: effects.time_effects(analysis, level),
        "effect_curve": lambda: effects.effect_curve(analysis, level),
        "correlation": lambda: diagnostics.correlation(analysis),
        "residuals": lambda: diagnostics.residuals(analysis),
        "random_effects": lambda: diagnostics.random_effects(analysis),
        "sensitivity": lambda: _forest(analysis, level, **options),
        "influence": lambda: effects.without_each_cluster(analysis, level, **options),
        "subgroups": lambda: subgroups.subgroups(analysis, level, **options),
        "priors": lambda: _priors(analysis, **options),
    }
    proportion("level", level)
    has_curves = analysis.family.is_survival and len(analysis.members) == 1
    observed = "categories" if analysis.family.is_ordinal else "survival" if has_curves else "outcomes"
    kind = ("effect_curve" if effect_varies(analysis) else observed) if kind is None else one_of("kind", kind, kinds)
    if kind in OF_ONE_FIT and len(analysis.members) > 1:
        raise StepwedgeError(f"A pool has no {kind} plot. Draw it from a fit to the observed rows.")
    if unused := set(options) - _OPTIONS.get(kind, set()):
        raise StepwedgeError(f"The {kind} plot takes no {min(unused)}=. To restyle it, use the axes that it returns.")
    return kinds[kind]()
