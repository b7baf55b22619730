"""What only a posterior has: its draws, and how good they are."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray
from stepwedge.covariance.structures import Kind
from stepwedge.engines.bayes.draws import Posterior
from stepwedge.engines.solution import Solution
from stepwedge.errors import StepwedgeError
from stepwedge.formula.effects import effect_contrasts
from stepwedge.inference.estimates import Estimates
from stepwedge.inference.icc.table import USUAL_SCALE
from stepwedge.inference.posterior import PosteriorEstimates

_NO_CHAIN = (
    "These draws are resampled from an importance sample, and are no Markov chain. R-hat and autocorrelation say "
    "nothing of them: see effective_draws and pareto_k."
)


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


def draws_table(estimates: Estimates, asked: str = "draws()") -> pd.DataFrame:
    """As many equally weighted draws as the effective number that was asked for."""
    if not isinstance(estimates, PosteriorEstimates):
        raise StepwedgeError(f"{asked} is for a posterior, and this result is not Bayesian. Fit with method='bayes'.")
    model, draws, loop = estimates.model, estimates.draws, estimates.choice.loop
    covariance, batch, iccs = model.random.covariance, draws.parameters, estimates.drawn_iccs(USUAL_SCALE)
    components = zip(covariance.names, covariance.kinds, covariance.reported(batch.theta, batch.scale).T)
    columns = dict(zip(model.coefficients.shown.names, model.shown_rows @ batch.beta.T))
    others = {f"sd({name})": np.sqrt(values) for name, kind, values in components if kind is Kind.VARIANCE}
    others |= {name: values for name, values in draws.values.items() if name not in columns}
    effects = {f"effect[{name}]": values for name, values in drawn_effects(estimates.solution).items()}
    for name, values in (others | iccs | effects).items():
        while name in columns:
            name += "_"
        columns[name] = values
    table = pd.DataFrame(columns).iloc[draws.resampled(loop.reps, loop.seed)]
    return table.reset_index(drop=True).rename_axis("draw")


def inference_data(estimates: Estimates) -> Any:
    table = draws_table(estimates, "to_arviz()")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ArviZ announces its next version when it is imported
        try:
            import arviz
        except ImportError:
            raise StepwedgeError(
                "to_arviz() needs ArviZ. Install it with pip install 'stepwedge[arviz]', or use draws()."
            ) from None
        found = arviz.from_dict({name: values.to_numpy()[None] for name, values in table.items()})
    found.posterior.attrs |= {"inference_library": "stepwedge", "note": _NO_CHAIN} | sampling(estimates.solution)
    return found
