"""What only a posterior has: its draws, and how good they are."""

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.engines.bayes.draws import Posterior
from stepwedge.engines.solution import Solution
from stepwedge.formula.effects import effect_contrasts


def drawn_effects(posterior: Posterior) -> dict[str, FloatArray]:
    """Each intervention's, as `effect()` defines it by default."""
    model = posterior.model
    if not model.fixed.using(*model.trial.roles.treatments).any():
        return {}
    values = model.on_beta(effect_contrasts(model.effects, None)) @ posterior.draws.parameters.beta.T
    return {effect.name: each for effect, each in zip(model.effects, values)}


def sampling(solution: Solution) -> dict[str, float]:
    """Of the worst effect or, if there is none, the worst coefficient. It is empty unless there are draws."""
    if not isinstance(solution, Posterior):
        return {}
    draws, effects = solution.draws, list(drawn_effects(solution).values())
    values = np.array(effects) if effects else solution.model.shown_rows @ draws.parameters.beta.T
    return {
        "n_draws": len(draws),
        "effective_draws": float(draws.effective_numbers(values).min()),
        "pareto_k": draws.pareto_k,
        "mc_error": float(draws.mc_errors(values).max()),
    }
