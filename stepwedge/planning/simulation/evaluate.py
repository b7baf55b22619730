"""`evaluate`: how analyses perform over many simulated trials."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stepwedge.errors import StepwedgeError, proportion, shown
from stepwedge.families.gaussian import Gaussian
from stepwedge.families.links import IDENTITY, LOG
from stepwedge.inference.loops import run
from stepwedge.inference.options import Loop
from stepwedge.planning.design.design import Design
from stepwedge.planning.scenario.assumptions import Assumptions
from stepwedge.planning.scenario.hypothesis import NO_EFFECT, Hypothesis
from stepwedge.planning.scenario.rates import is_poisson
from stepwedge.planning.scenario.scenario import Scenario
from stepwedge.planning.simulation.analyses import STATISTICS, Candidate, Fits, read_analyses
from stepwedge.planning.simulation.performance import Evaluation
from stepwedge.planning.simulation.simulate import Simulator, prepare_simulation

PIECE, MAX_REPS = 10, 10_000_000


def evaluate(
    design: Design,
    formula: str | None = None,
    *,
    analyses: Mapping[str, Mapping[str, Any] | Callable[[pd.DataFrame], pd.DataFrame]] | None = None,
    reps: int = 1000,
    seed: int | None = None,
    n_jobs: int | None = None,
    alpha: float = 0.05,
    null: float | None = None,
    alternative: str | None = None,
    **assumptions: Any,
) -> Evaluation:
    """Simulate many trials, and compare analyses of them.

    Parameters
    ----------
    design, formula, **assumptions
        As for `simulate`.
    analyses : dict, optional
        Names, each with a dict of `fit`'s arguments, which may include "formula" and `Fit.effect`'s "exposure". The
        formula, model, family and link default to those simulated, and analyses that differ only in their inference
        share one fit. A mixed model has the terms for any hospitals, clinicians and drift, unless it is given
        random terms or a model. Missing outcomes are dropped. The default is the simulated model alone: a mixed
        model where the outcomes follow one, and otherwise GEE.

        With ``"method": "bayes"`` a trial rejects if the credible interval excludes no effect: its `p_value` is
        twice the posterior's smaller tail.

        An analysis may also be a function from the data to a table with `term` and any of `estimate`, `std_error`,
        `p_value`, `conf_low`, `conf_high` and `truth`. ``data.attrs["seed"]`` is a seed for its own use.
    reps : int
        The number of trials.
    seed : int, optional
        One seed gives one answer, whatever `n_jobs` is.
    n_jobs : int, optional
        Processes, through joblib; -1 for every core.
    alpha : float
        The level of the tests, and one less the level of `fit`'s intervals.
    null, alternative
        As for `power`: the hypothesis that `rejection_rate` is for. Intervals stay two-sided. An analysis that is a
        function makes its own test.

    Returns
    -------
    Evaluation

    Examples
    --------
    >>> import stepwedge as sw
    >>> analyses = {"as simulated": {}, "Hussey-Hughes": {"model": "hussey_hughes"}}
    >>> design = sw.Design.stepped([3, 3, 3])
    >>> result = sw.evaluate(design, analyses=analyses, effect=0, n=20, sd=1, icc=0.2, cac=0.3, reps=20, seed=1)
    >>> result.tidy().analysis.tolist()
    ['as simulated', 'Hussey-Hughes']
    """
    loop, alpha = Loop.of(reps, seed, n_jobs), proportion("alpha", alpha)
    if loop.reps > MAX_REPS:
        raise StepwedgeError(f"reps={shown(reps)} is over the limit of {MAX_REPS:,}.")
    scenario, simulator = prepare_simulation(design, formula, Assumptions.of("evaluate", assumptions))
    hypothesis = Hypothesis.of(null, alternative, scenario.given)
    hypothesis.require_possible(scenario)
    default = {"as simulated": {"method": "mixed" if _is_mixed_model(scenario) else "gee"}}
    chosen = read_analyses(
        default if analyses is None else analyses, scenario, simulator.conduct, 1 - alpha, hypothesis
    )
    if not any(each.uses_window for each in chosen):
        scenario.require_window()
    seeds = (np.random.SeedSequence(loop.seed).generate_state(loop.reps, np.uint64) >> np.uint64(1)).tolist()
    trials = list(enumerate(seeds, 1))
    pieces = [trials[start : start + PIECE] for start in range(0, loop.reps, PIECE)]
    found = run(partial(_work, simulator, chosen), pieces, loop.n_jobs, "Simulated trials")
    columns = ["trial", "seed", "analysis", "term", "truth", *STATISTICS, "failure"]
    rows = pd.DataFrame([row for piece in found for row in piece], columns=columns)
    claim = "" if hypothesis == NO_EFFECT else hypothesis.claim(scenario.family)
    return Evaluation._of(rows, loop, alpha, claim, tuple(each.name for each in chosen if each.is_posterior))


def _is_mixed_model(scenario: Scenario) -> bool:
    """Whether the outcomes are drawn from a mixed model that `fit` has."""
    family, variation = scenario.family, scenario.variation
    if variation.cv is None:
        return family == Gaussian(IDENTITY) or variation.conditional
    quasi_poisson = is_poisson(family) and (scenario.given.dispersion or 1) > 1
    return family.link == LOG and not (variation.is_cohort or quasi_poisson)


def _work(simulator: Simulator, analyses: list[Candidate], trials: list[tuple[int, int]]) -> list[tuple[Any, ...]]:
    rows = []
    for trial, seed in trials:
        rng = np.random.default_rng(seed)
        data, fits = simulator.draw(rng), Fits()
        data.attrs["seed"] = int(rng.integers(2**31))
        rows += [(trial, seed, each.name, *row) for each in analyses for row in each.rows(data, fits)]
    return rows
