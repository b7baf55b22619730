"""Coverage of pooled 95% intervals, in trials whose complete records are biased.

    python tests/calibration/imputation.py run OUTCOME M TRIALS   simulate up to so many, and update imputation.csv
    python tests/calibration/imputation.py show                   print the table of docs/missing.md

OUTCOME is continuous or binary, and M the number of imputations.

A trial has 12 clusters in 3 sequences, 4 periods and 20 people in each cell. An auxiliary marker, high or low, goes
with the outcome. Under the intervention, 55% of outcomes are missing where it is high and 10% where it is low; under
control, 25% whatever it is. The analysis leaves the marker out.
"""

import os
import sys
import warnings
from functools import cache
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
import pandas as pd
from scipy import special

import stepwedge as sw

RESULTS, BATCH = Path(__file__).with_suffix(".csv"), 25
FORMULA, EFFECT = "y ~ treatment + C(period)", 0.4
FAMILIES = {"continuous": "gaussian", "binary": "binomial"}


def trial(outcome, rng):
    """Both the analysis's model and the imputation's are exactly right, and the former's effect is EFFECT."""
    cluster, period, _ = np.indices((12, 4, 20)).reshape(3, -1)
    treatment, size = 1 * (period > cluster % 3), len(cluster)
    random = 0.25 * rng.normal(size=12)[cluster] + 0.15 * rng.normal(size=(12, 4))[cluster, period]
    linear = EFFECT * treatment + 0.1 * period + random
    if outcome == "continuous":
        marker = rng.binomial(1, 0.5, size)
        y = linear + 1.4 * marker + 0.7 * rng.normal(size=size)
    else:  # by Bayes' rule, the log odds given the marker are again linear
        y = rng.binomial(1, special.expit(linear - 0.6))
        marker = rng.binomial(1, np.where(y, 0.85, 0.15))
    data = pd.DataFrame({"cluster": cluster, "period": period, "treatment": treatment, "marker": marker, "y": y})
    return data, rng.random(size) < np.where(treatment, np.where(marker, 0.55, 0.1), 0.25)


def analyses(outcome, m, seed, done):
    """`done` has the number of trials that each analysis has had."""
    data, gone = trial(outcome, np.random.default_rng([seed, len(outcome)]))
    holed = data.assign(y=data.y.mask(gone))
    options = {"model": "nested_exchangeable", "family": FAMILIES[outcome], "engine": "native"}

    @cache
    def pooled():
        tables = sw.impute(f"{FORMULA} + marker", holed, m, seed, **options)
        return sw.pool([sw.fit(FORMULA, table, **options) for table in tables])

    results = {
        "before any went missing": lambda: sw.fit(FORMULA, data, **options),
        "complete records": lambda: sw.fit(FORMULA, holed, **options),
        f"{m} imputations": pooled,
        f"{m} imputations, cr2": lambda: pooled().with_inference(se="cr2"),
    }
    for name, result in results.items():
        if seed < done.get(name, 0):
            continue
        try:
            row = result().effect().iloc[0]
        except sw.StepwedgeError:
            yield {"analysis": name, "trials": 1, "failed": 1}
            continue
        error, covered = row.estimate - EFFECT, int(row.conf_low < EFFECT < row.conf_high)
        sums = {"covered": covered, "error": error, "squared_error": error**2, "variance": row.std_error**2}
        yield {"analysis": name, "trials": 1, "failed": 0, **sums}


def _saved():
    return pd.read_csv(RESULTS) if RESULTS.exists() else None


def run(outcome, m, trials):
    """The file holds sums over the trials, whose seeds count from 0, so a run carries on from the last."""
    for first in range(0, trials, BATCH):
        saved = _saved()
        done = {} if saved is None else saved[saved.outcome == outcome].set_index("analysis").trials
        rows = [row for seed in range(first, min(first + BATCH, trials)) for row in analyses(outcome, m, seed, done)]
        if not rows:
            continue
        table = pd.concat([_saved(), pd.DataFrame(rows).assign(outcome=outcome)])
        table.groupby(["outcome", "analysis"], sort=False).sum().round(6).to_csv(RESULTS)


def show():
    print("| outcome | analysis | trials | bias | SD of estimates | root mean square SE | coverage, % |")
    print("|---" * 7 + "|")
    for row in pd.read_csv(RESULTS).itertuples():
        n = row.trials - row.failed
        bias, coverage = row.error / n, row.covered / n
        sd = np.sqrt((row.squared_error - n * bias**2) / (n - 1))
        cells = [
            f"{n:,}" + (f" ({row.failed} more failed)" if row.failed else ""),
            f"{bias:.3f} ({sd / n**0.5:.3f})",
            f"{sd:.3f} | {np.sqrt(row.variance / n):.3f}",
            f"{100 * coverage:.1f} ({100 * np.sqrt(coverage * (1 - coverage) / n):.1f})",
        ]
        print(f"| {row.outcome} | {row.analysis} | {' | '.join(cells)} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sw.StepwedgeWarning)
    if sys.argv[1:] == ["show"]:
        show()
    elif len(sys.argv) == 5 and sys.argv[1] == "run" and sys.argv[2] in FAMILIES:
        run(sys.argv[2], int(sys.argv[3]), int(sys.argv[4]))
    else:
        sys.exit(__doc__)
