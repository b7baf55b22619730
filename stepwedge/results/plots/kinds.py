"""A fit's plots, by name."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from stepwedge.errors import StepwedgeError, one_of, proportion
from stepwedge.results import wording
from stepwedge.results.plots import diagnostics, effects, trial
from stepwedge.results.plots.canvas import Drawing

if TYPE_CHECKING:
    from stepwedge.results.fit import Fit


def effect_varies(fit: "Fit") -> bool:
    """Whether the formula lets an effect depend on exposure or calendar time."""
    return any(fit._model.fixed.encodings(name) for name in fit._model.trial.rollouts)


def drawing_of(fit: "Fit", kind: str | None, level: float, **loop: Any) -> Drawing:
    kinds: dict[str, Callable[[], Drawing]] = {
        "design": lambda: trial.design(fit._tally),
        "outcomes": lambda: trial.outcomes(fit._tally),
        "time_effects": lambda: effects.time_effects(fit, level),
        "effect_curve": lambda: effects.effect_curve(fit, level),
        "correlation": lambda: diagnostics.correlation(fit),
        "residuals": lambda: diagnostics.residuals(fit),
        "random_effects": lambda: diagnostics.random_effects(fit),
        "sensitivity": lambda: effects.forest(
            fit, level, fit.sensitivity(level=level, exponentiate=wording.is_ratio(fit), **loop)
        ),
    }
    proportion("level", level)
    kind = ("effect_curve" if effect_varies(fit) else "outcomes") if kind is None else one_of("kind", kind, kinds)
    if unused := set(loop) - ({"strata", "reps", "seed", "n_jobs"} if kind == "sensitivity" else set()):
        raise StepwedgeError(f"The {kind} plot takes no {min(unused)}=. To restyle it, use the axes that it returns.")
    return kinds[kind]()
