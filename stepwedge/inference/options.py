"""The choice of standard error and degrees of freedom, checked once."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stepwedge.engines.engine import Engine, Offers
from stepwedge.errors import StepwedgeError, flag, is_number, one_of, seed_or_drawn, shown, whole_number

STANDARD_ERRORS = {
    "model": "model-based",
    "robust": "robust (uncorrected sandwich)",
    "kc": "Kauermann-Carroll",
    "md": "Mancl-DeRouen",
    "fg": "Fay-Graubard",
    "mbn": "Morel-Bokossa-Neerchal",
    "cr2": "CR2 (Bell-McCaffrey)",
    "kr": "Kenward-Roger",
    "jackknife": "cluster jackknife",
    "bootstrap": "cluster bootstrap",
}
DEFAULTS = {"se": None, "df": None, "inflate": False, "reps": None, "seed": None, "n_jobs": None}
_DF = {
    "satterthwaite": "Satterthwaite degrees of freedom",
    "kr": "Kenward-Roger degrees of freedom",
    "clusters": "clusters - 2 degrees of freedom",
    "normal": "the normal distribution",
}


@dataclass(frozen=True)
class Loop:
    """The three options of every loop of refits. Pickles name this class, so it must stay in this module."""

    reps: int
    seed: int
    n_jobs: int | None

    @classmethod
    def of(cls, reps: Any, seed: Any, n_jobs: Any, least: int = 1) -> "Loop":
        if n_jobs is not None and n_jobs != -1:
            n_jobs = whole_number("n_jobs", n_jobs, 1)
        seed = seed_or_drawn(seed)
        return cls(whole_number("reps", reps, least), seed, n_jobs)


@dataclass(frozen=True)
class Inference:
    se: str
    df: str | float
    inflate: bool
    loop: Loop
    arguments: Mapping[str, Any]  # those in DEFAULTS, as they were given, and with the seed that a bootstrap drew
    is_linear: bool  # whether the engine offers linear theory, in which CR2 has a form of its own

    @classmethod
    def of(cls, engine: Engine, arguments: Mapping[str, Any]) -> "Inference":
        """From `fit`'s arguments. Any that are left out take their defaults."""
        given = {name: arguments.get(name, default) for name, default in DEFAULTS.items()}
        if engine.draws:
            return cls._of_posterior(Loop(*engine.draws, None), given)
        se = engine.default_se if given["se"] is None else one_of("se", given["se"], STANDARD_ERRORS)
        is_linear = Offers.LINEAR_THEORY in engine.offers
        if se == "kr" and not is_linear:
            raise StepwedgeError("se='kr' is for Gaussian mixed models, not GEE or other families. Use se='cr2'.")
        if se == "kr" and (not engine.is_restricted or engine.known_variances is not None):
            raise StepwedgeError("se='kr' corrects for variances estimated by REML. Leave out reml= and variances=.")
        has_own_df = se == "cr2" or (se == "model" and is_linear)
        own = "kr" if se == "kr" else "satterthwaite" if has_own_df else "clusters"
        df: Any = own if given["df"] is None else given["df"]
        if is_number(df):
            if not df > 0:
                raise StepwedgeError(f"df={shown(df)} must be above zero.")
        elif one_of("df", df, _DF) not in (own, "clusters", "normal"):
            needs = "with se='kr'" if df == "kr" else "with se='model', or else se='cr2'"
            raise StepwedgeError(f"df={shown(df)} needs a Gaussian mixed model {needs}. Use df={own!r}.")
        if given["reps"] is not None and se != "bootstrap":
            raise StepwedgeError("reps= is for se='bootstrap'. For permutations, pass it to permutation_test().")
        loop = Loop.of(1000 if given["reps"] is None else given["reps"], given["seed"], given["n_jobs"], least=20)
        seeded = given | {"seed": loop.seed} if se == "bootstrap" else given
        return cls(se, df, flag("inflate", given["inflate"]), loop, seeded, is_linear)

    @classmethod
    def _of_posterior(cls, loop: Loop, given: Mapping[str, Any]) -> "Inference":
        for name in ("se", "df", "inflate", "n_jobs"):
            if given[name] is not DEFAULTS[name]:
                raise StepwedgeError(
                    f"{name}= does not go with method='bayes', whose intervals come from the posterior, in one "
                    "process. Leave it out, or use method='mixed'."
                )
        return cls("posterior", np.nan, False, loop, {**given, "seed": loop.seed}, is_linear=False)

    def changed(self, engine: Engine, **changes: Any) -> "Inference":
        """A new `se` brings its own `df`, unless one that suits any was given."""
        if changes.get("se", self.se) != self.se:
            tied = {"df": None} if self.arguments["df"] in ("satterthwaite", "kr") else {}
            changes = {"reps": None, **tied, **changes}
        return Inference.of(engine, {**self.arguments, **changes})

    def on_blocks(self, count: int) -> "Inference":
        """Where blocks are fewer than clusters, a sandwich's degrees of freedom go by them unless df= was given."""
        is_default = self.df == "clusters" and self.arguments["df"] is None
        return replace(self, df=count - 2) if is_default and not self.is_model_based else self

    @property
    def is_model_based(self) -> bool:
        """Whether it is right only if the correlation model is."""
        return self.se in ("model", "kr", "posterior")

    def describe(self, n_clusters: int | None = None) -> str:
        """With the number of clusters, degrees of freedom that go by it are given as a number."""
        df = n_clusters - 2 if self.df == "clusters" and n_clusters else self.df
        words = f"{STANDARD_ERRORS[self.se]} standard errors"
        if self.se == "bootstrap":
            words += f" ({self.loop.reps:,} draws, seed {self.loop.seed})"
        if self.inflate:
            words += ", inflated,"
        return f"{words} with {_DF[df] if isinstance(df, str) else f'{df:g} degrees of freedom'}"
