"""Draw from a mixed model's posterior."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from stepwedge import limits
from stepwedge.covariance.terms import RandomEffects
from stepwedge.engines.bayes.likelihoods import LIKELIHOODS, Likelihood
from stepwedge.engines.engine import Engine, Offers
from stepwedge.engines.panel import Panel
from stepwedge.engines.sizes import Size
from stepwedge.engines.solution import Solution
from stepwedge.errors import StepwedgeError, seed_or_drawn, whole_number
from stepwedge.families.family import Family
from stepwedge.formula.syntax import Formula
from stepwedge.trial.trial import Trial

EFFECTIVE_DRAWS, FEWEST_DRAWS, MOST_DRAWS = 4000, 100, 200_000


def _likelihood(family: Family) -> type[Likelihood]:
    return next(each for each in LIKELIHOODS if each.engine.takes(family))


@dataclass(frozen=True)
class BayesEngine(Engine):
    priors: Mapping[str, Any] | None = None
    reps: int = EFFECTIVE_DRAWS
    seed: int = 0

    method = "bayes"
    offers = Offers.POSTERIOR | Offers.RANDOM_EFFECTS

    @classmethod
    def takes(cls, family: Family) -> bool:
        return True

    @property
    def criterion(self) -> str:
        return "posterior"

    @property
    def draws(self) -> tuple[int, int]:
        return self.reps, self.seed

    def drawing(self, given: Mapping[str, Any]) -> Engine:
        if self.priors is not None and not isinstance(self.priors, Mapping):
            raise StepwedgeError("priors= takes a dict, such as {'treatment': scipy.stats.norm(0, 0.5)}.")
        reps = EFFECTIVE_DRAWS if given["reps"] is None else whole_number("reps", given["reps"], FEWEST_DRAWS)
        if reps > MOST_DRAWS:
            raise StepwedgeError(f"reps={reps:,} is more effective draws than the limit, {MOST_DRAWS:,}.")
        return replace(self, reps=reps, seed=seed_or_drawn(given["seed"]))

    def kind_of_model(self, family: Family) -> str:
        return f"Bayesian {_likelihood(family).engine.kind_of_model(family)}"

    def fitted_by(self) -> str:
        return "adaptive importance sampling"

    def check(self, family: Family, model: str | None, *, has_sizes: bool) -> None:
        self.wants_statsmodels("a Bayesian model")
        _likelihood(family).engine.check(family, model, has_sizes=has_sizes)

    def likelihood(self, trial: Trial, formula: Formula, family: Family, random: RandomEffects) -> Likelihood:
        kind = _likelihood(family)
        return kind.of(kind.engine.build(trial, formula, family, random))

    def solve(self, trial: Trial, formula: Formula, family: Family, random: RandomEffects) -> Solution:
        Size.before(trial, formula, random).require_draws(self.reps)
        likelihood = self.likelihood(trial, formula, family, random)
        if not family.is_normal:
            units = likelihood.units
            limits.DRAWS_ROWS.require(self.reps * (units.y.size if isinstance(units, Panel) else len(trial.rows)))
        from stepwedge.engines.bayes.posterior import posterior  # scipy.stats is slow to import

        return posterior(likelihood, self.priors or {}, self.reps, self.seed)

    def to_statsmodels(self, solution: Solution) -> Any:
        raise StepwedgeError("statsmodels has no results for a posterior. Use draws() or to_arviz().")
