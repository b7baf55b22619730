"""Each way of planning a trial, set beside the share of simulated trials in which its analysis rejects.

    python tests/calibration/protocols.py run [--trials 500] [PLAN ...]   simulate what protocols.csv lacks
    python tests/calibration/protocols.py table                           print the table of docs/validation.md

Each batch of trials has its own seed, so a run can be stopped and resumed.
"""

import argparse
import os
import warnings
import zlib
from collections import Counter
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
import pandas as pd

import stepwedge as sw

RESULTS, BATCH = Path(__file__).with_suffix(".csv"), 50
WEDGE = sw.Design.stepped([8, 8, 8])
# The calculations take the variances as known, so the test that they describe is the model's own z test.
MIXED = {"engine": "native", "se": "model", "df": "normal"}
GEE = MIXED | {"method": "gee"}
NORMAL, RISKS = {"n": 10, "sd": 1, "icc": 0.05}, {"n": 20, "family": "binomial", "baseline": 0.2, "icc": 0.02}


@dataclass(frozen=True)
class Plan:
    """`simulated` replaces assumptions that only a calculation takes. `trimmed` is the power to trim the design to."""

    assumptions: dict
    analysis: dict
    design: sw.Design = WEDGE
    simulated: dict = field(default_factory=dict)
    trimmed: float | None = None

    def planned(self):
        return sw.power(self.design, **self.assumptions).trimmed(power=self.trimmed) if self.trimmed else self.design


LEVELS = {"cluster": 0.03, "cluster_period": 0.01, "subcluster": 0.05, "subcluster_period": 0.02, "residual": 0.89}
PLANS = {
    "treated": Plan(RISKS | {"link": "identity", "treated": 0.125}, GEE),
    "ratio": Plan(RISKS | {"ratio": 0.6}, GEE),
    "margin": Plan(NORMAL | {"effect": 0, "null": 0.28, "alternative": "less", "alpha": 0.025}, MIXED),
    "size_cv": Plan(NORMAL | {"effect": 0.28, "size_cv": 0.8}, MIXED),
    "subclusters": Plan({"effect": 0.3, "n": 4, "subclusters": 3, "variances": LEVELS}, MIXED),
    "continuous": Plan(NORMAL | {"effect": 0.42, "n": 5, "icc": 0.1, "decay": 0.7, "recruitment": "continuous"}, MIXED),
    "logistic": Plan(RISKS | {"ratio": 0.6, "icc": None, "variances": {"cluster": 0.1}}, MIXED),
    "poisson": Plan({"ratio": 0.75, "n": 10, "family": "poisson", "baseline": 1, "variances": {"cluster": 0.1}}, MIXED),
    "likelihood": Plan(
        RISKS | {"effect": 0.095, "link": "identity", "baseline": 0.3, "estimator": "maximum_likelihood"},
        MIXED,
        simulated={"estimator": None, "icc": None, "variances": {"cluster": 0.02 * 0.3 * 0.7}},
    ),
    "cox": Plan(
        {"ratio": 0.6, "n": 10, "family": "cox", "baseline": 2, "kendall": (0.05, 0.025)}, GEE | {"se": "robust"}
    ),
    "batched": Plan(NORMAL | {"effect": 0.28}, MIXED, sw.Design.batched([sw.Design.stepped([4, 4, 4])] * 2, [1, 3])),
    "staircase": Plan(NORMAL | {"effect": 0.34}, MIXED, sw.Design.staircase([8, 8, 8])),
    "trimmed": Plan(NORMAL | {"effect": 0.33}, MIXED, trimmed=0.8),
}


def batch(name, design, first):
    """What one batch adds to the sums."""
    plan, seed = PLANS[name], zlib.crc32(f"{name} {first}".encode())
    given = {key: value for key, value in (plan.assumptions | plan.simulated).items() if value is not None}
    trials = sw.evaluate(design, analyses={name: plan.analysis}, reps=BATCH, seed=seed, n_jobs=1, **given).replicates()
    fits = trials[trials.failure.isna()]
    return {
        "trials": BATCH,
        "failed": BATCH - len(fits),
        "rejected": int((fits.p_value <= given.get("alpha", 0.05)).sum()),
        "error": (fits.estimate - fits.truth).sum(),
        "squared_error": ((fits.estimate - fits.truth) ** 2).sum(),
        "std_error": fits.std_error.sum(),
    }


def stored():
    return pd.read_csv(RESULTS, index_col="plan").to_dict("index") if RESULTS.exists() else {}


def run(names, trials):
    """A batch of each plan in turn, so that a run that is cut short has about as many of each."""
    designs = {name: PLANS[name].planned() for name in names}
    for first, name in product(range(0, trials, BATCH), names):
        if (sums := Counter(stored().get(name, {})))["trials"] == first:
            sums.update(batch(name, designs[name], first))
            table = pd.DataFrame.from_dict(stored() | {name: dict(sums)}, "index").rename_axis("plan").sort_index()
            table.to_csv(draft := RESULTS.with_suffix(".part"), float_format="%.8g")
            draft.replace(RESULTS)


def table():
    heading = [
        "plan",
        "trials",
        "calculated",
        "simulated",
        "gap",
        "calculated SE",
        "SD of estimates",
        "mean SE",
        "bias",
    ]
    print(f"| {' | '.join(heading)} |\n" + "|---" * len(heading) + "|")
    for name in filter((results := stored()).__contains__, PLANS):
        sums, planned = results[name], sw.power(PLANS[name].planned(), **PLANS[name].assumptions).tidy().iloc[0]
        fits = sums["trials"] - sums["failed"]
        rate, bias = sums["rejected"] / fits, sums["error"] / fits
        sd = np.sqrt((sums["squared_error"] - fits * bias**2) / (fits - 1))
        cells = [
            name,
            f"{sums['trials']:,}" + (f" [{sums['failed']}]" if sums["failed"] else ""),
            f"{100 * planned.power:.1f}",
            f"{100 * rate:.1f} ({100 * np.sqrt(rate * (1 - rate) / fits):.1f})",
            f"{100 * (rate - planned.power):+.1f}",
            *(f"{value:.4f}" for value in (planned.std_error, sd, sums["std_error"] / fits)),
            f"{bias:+.4f}",
        ]
        print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("action", choices=["run", "table"])
    parser.add_argument("plans", nargs="*", help=f"any of {', '.join(PLANS)}; by default all")
    parser.add_argument("--trials", type=int, default=500, help=f"for each plan in the end, in batches of {BATCH}")
    given = parser.parse_intermixed_args()
    if unknown := set(given.plans) - set(PLANS):
        parser.error(f"no such plan: {', '.join(unknown)}")
    warnings.simplefilter("ignore", sw.StepwedgeWarning)
    table() if given.action == "table" else run(given.plans or list(PLANS), given.trials)
