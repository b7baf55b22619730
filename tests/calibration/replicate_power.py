"""Calculated power beside simulated power, for every model, with the variances estimated in each trial.

python -m tests.calibration.replicate_power [trials]
"""

import sys

import stepwedge as sw
from tests.planning.models import VARIANCES

CASES = {
    **{model: {"model": model, "variances": variances} for model, variances in VARIANCES.items()},
    "block_exchangeable, churn 0.5": {"variances": VARIANCES["block_exchangeable"], "churn": 0.5},
    "binary, nested, GEE": {"family": "binomial", "baseline": 0.3, "icc": 0.1, "cac": 0.7},
    "Poisson, decay, GEE": {"family": "poisson", "baseline": 3, "icc": 0.1, "decay": 0.7},
}


def main(reps):
    design = sw.Design.stepped([10, 10, 10, 10])
    print(f"{reps} trials\n\n| model | calculated | simulated (Monte Carlo error) | failed |\n|---|---|---|---|")
    for seed, (name, inputs) in enumerate(CASES.items()):
        planned = sw.sample_size(design, solve="effect", n=10, **inputs).tidy().iloc[0]
        analysis = {"df": "normal"} | ({"method": "gee", "se": "model"} if "family" in inputs else {})
        result = sw.evaluate(
            design, analyses={name: analysis}, effect=planned.effect, n=10, reps=reps, seed=seed, **inputs
        )
        found = result.tidy().iloc[0]
        simulated = f"{found.rejection_rate:.3f} ({found.rejection_rate_mcse:.3f})"
        print(f"| {name} | {planned.power:.3f} | {simulated} | {found.n_failed} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 400)
