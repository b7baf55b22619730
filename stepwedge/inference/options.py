"""The choice of standard error and degrees of freedom, checked once."""

import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from stepwedge.engines.method import Method
from stepwedge.errors import StepwedgeError, flag, is_number, one_of, shown, whole_number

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
_FREEDOM = {
    "satterthwaite": "Satterthwaite degrees of freedom",
    "kr": "Kenward-Roger degrees of freedom",
    "clusters": "clusters - 2 degrees of freedom",
    "normal": "the normal distribution",
}


@dataclass(frozen=True)
class Loop:
    """The three options of every loop of refits."""

    reps: int
    seed: int
    n_jobs: int | None

    @classmethod
    def of(cls, reps: Any, seed: Any, n_jobs: Any, least: int = 1) -> "Loop":
        """With no seed, one is drawn and kept, so that the result can still be reproduced."""
        if n_jobs is not None and n_jobs != -1:
            n_jobs = whole_number("n_jobs", n_jobs, 1)
        seed = secrets.randbelow(2**31) if seed is None else whole_number("seed", seed, 0)
        return cls(whole_number("reps", reps, least), seed, n_jobs)


@dataclass(frozen=True)
class Inference:
    se: str
    df: str | float
    inflate: bool
    loop: Loop

    def describe(self) -> str:
        draws = f" ({self.loop.reps:,} draws, seed {self.loop.seed})" if self.se == "bootstrap" else ""
        freedom = _FREEDOM[self.df] if isinstance(self.df, str) else f"{self.df:g} degrees of freedom"
        return f"{STANDARD_ERRORS[self.se]} standard errors{draws}{', inflated,' * self.inflate} with {freedom}"


def resolve_inference(method: Method, given: Mapping[str, Any]) -> Inference:
    """From `fit`'s arguments."""
    se = ("kc" if method.is_gee else "model") if given["se"] is None else one_of("se", given["se"], STANDARD_ERRORS)
    if se in ("kr", "cr2") and not method.is_linear:
        raise StepwedgeError(f"se={se!r} is for Gaussian mixed models, not GEE or other families. Use se='kc' or 'md'.")
    if se == "kr" and (not method.reml or method.variances is not None):
        raise StepwedgeError("se='kr' corrects for variances estimated by REML. Leave out reml= and variances=.")
    own = "kr" if se == "kr" else "satterthwaite" if method.is_linear and se in ("model", "cr2") else "clusters"
    df: Any = own if given["df"] is None else given["df"]
    if is_number(df):
        if not df > 0:
            raise StepwedgeError(f"df={shown(df)} must be above zero.")
    elif one_of("df", df, _FREEDOM) not in (own, "clusters", "normal"):
        needs = "se='kr'" if df == "kr" else "se='model' or 'cr2'"
        raise StepwedgeError(f"df={shown(df)} needs a Gaussian mixed model with {needs}. Use df={own!r}.")
    if given["reps"] is not None and se != "bootstrap":
        raise StepwedgeError("reps= is for se='bootstrap'. For permutations, pass it to permutation_test().")
    loop = Loop.of(1000 if given["reps"] is None else given["reps"], given["seed"], given["n_jobs"], least=20)
    return Inference(se, df, flag("inflate", given["inflate"]), loop)
