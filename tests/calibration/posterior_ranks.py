"""Simulation-based calibration of method="bayes" with 6 clusters (Talts et al. 2018).

    python tests/calibration/posterior_ranks.py run SETTING TRIALS   simulate what posterior_ranks.csv lacks
    python tests/calibration/posterior_ranks.py table                print the table of docs/validation.md

Each trial's parameters are drawn from the priors. The posterior probability below the true value is then uniform.
"""

import os
import sys
import warnings
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
import pandas as pd
from scipy import special, stats

import stepwedge as sw

RESULTS = Path(__file__).with_suffix(".csv")
CLUSTERS, PERIODS, PEOPLE, DRAWS = 6, 4, 20, 400
FIXED = {"Intercept": stats.norm(0, 0.5), "treatment": stats.norm(0, 0.5), "time": stats.norm(0, 0.3)}
RESIDUAL = {"sd(residual)": stats.lognorm(0.5)}
SDS = {"sd(cluster)": stats.halfnorm(scale=0.3), "sd(cluster_period)": stats.halfnorm(scale=0.2)}
NEAR_ZERO = {"within_period": stats.beta(0.3, 8), "cac": stats.beta(0.7, 0.7)}  # a quarter of the ICCs are below 0.001
SETTINGS = {
    "continuous": FIXED | RESIDUAL | SDS,
    "continuous, near zero": FIXED | RESIDUAL | NEAR_ZERO,
    "binary": FIXED | SDS,
    "binary, near zero": FIXED | NEAR_ZERO,
}


def one_trial(setting, seed):
    priors, rng = SETTINGS[setting], np.random.default_rng([list(SETTINGS).index(setting), seed])
    true = {name: prior.rvs(random_state=rng) for name, prior in priors.items()}
    is_binary = "sd(residual)" not in priors
    residual = np.pi**2 / 3 if is_binary else true["sd(residual)"] ** 2
    if "cac" in true:
        variances = np.array([true["cac"], 1 - true["cac"]]) * residual / (1 / true["within_period"] - 1)
    else:
        variances = np.array([true["sd(cluster)"], true["sd(cluster_period)"]]) ** 2
    cluster, period, _ = np.indices((CLUSTERS, PERIODS, PEOPLE)).reshape(3, -1)
    treatment, time = 1 * (period > cluster // 2), np.r_[0, priors["time"].rvs(PERIODS - 1, random_state=rng)]
    cells = rng.normal(0, variances[0] ** 0.5, (CLUSTERS, 1)) + rng.normal(0, variances[1] ** 0.5, (CLUSTERS, PERIODS))
    linear = true["Intercept"] + true["treatment"] * treatment + time[period] + cells[cluster, period]
    y = rng.binomial(1, special.expit(linear)) if is_binary else rng.normal(linear, residual**0.5)
    data = pd.DataFrame({"cluster": cluster, "period": period, "treatment": treatment, "y": y})
    options = {"family": "binomial" if is_binary else "gaussian", "model": "nested_exchangeable", "priors": priors}
    fit = sw.fit("y ~ treatment + C(period)", data, method="bayes", reps=DRAWS, seed=seed, **options)
    draws = fit._analysis.solution.draws
    shared, icc = (draws.parameters.theta**2).sum(axis=1), variances.sum() / (variances.sum() + residual)
    return {
        "setting": setting,
        "seed": seed,
        "effect": (draws.values["treatment"] < true["treatment"]) @ draws.weights,
        "icc": (shared / (shared + (residual if is_binary else 1)) < icc) @ draws.weights,
        "is_poor": int(not fit._analysis.converged),
    }


def stored():
    return pd.read_csv(RESULTS) if RESULTS.exists() else pd.DataFrame(columns=["setting", "seed"])


def table():
    print("| outcome | trials | said to be poor | effect: covered | p | ICC: covered | p |\n" + "|---" * 7 + "|")
    for setting, rows in stored().groupby("setting", sort=False):
        cells = [f"{len(rows):,}", str(rows.is_poor.sum())]
        for ranks in (rows.effect, rows.icc):
            cells += [f"{100 * ranks.between(0.025, 0.975).mean():.1f}", f"{stats.kstest(ranks, 'uniform').pvalue:.2f}"]
        print(f"| {setting} | {' | '.join(cells)} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sw.StepwedgeWarning)
    if sys.argv[1] == "table":
        table()
    else:
        setting, trials = sys.argv[2], int(sys.argv[3])
        for seed in range((stored().setting == setting).sum(), trials):
            row = pd.DataFrame([one_trial(setting, seed)]).round(4)
            row.to_csv(RESULTS, mode="a", header=not RESULTS.exists(), index=False)
