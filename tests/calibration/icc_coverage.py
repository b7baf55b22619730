"""Coverage of the 95% ICC intervals that error_rates.py does not measure: GEE's, and those of decay and of cohorts.

    python tests/calibration/icc_coverage.py run [WORD ...]   simulate, and update icc_coverage.csv
    python tests/calibration/icc_coverage.py show             print the table of docs/validation.md

Each model is the right one. The trials are those of error_rates.py, but binary ICCs are on the observed scale.
"""

import os
import sys
from functools import partial
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
import pandas as pd

import stepwedge as sw

RESULTS, REPS = Path(__file__).with_suffix(".csv"), {"gee": 1000, "mixed": 500}
WITHIN, KEPT, IAC = 0.05, 0.7, 0.4
FADING = {"between_period": WITHIN * KEPT, "cac": KEPT}
# Each model's arguments for a simulation, and its true values besides the within-period ICC.
MODELS = {
    "hussey_hughes": ({}, {}),
    "nested_exchangeable": ({"cac": KEPT}, FADING),
    "exponential_decay": ({"decay": KEPT}, FADING | {"decay": KEPT}),
    "block_exchangeable": (
        {"cac": KEPT, "iac": IAC},
        FADING | {"iac": IAC, "within_individual": WITHIN * KEPT + IAC * (1 - WITHIN)},
    ),
    "proportional_decay": ({"decay": KEPT}, FADING | {"decay": KEPT}),
}
OUTCOMES = {"continuous": ("gaussian", {"sd": 1}), "binary": ("binomial", {"baseline": 0.3})}
SETTINGS = [
    *(("gee", model, outcome) for model in MODELS for outcome in OUTCOMES),
    *(("mixed", model, "continuous") for model in list(MODELS)[2:]),
]
KEYS = ["method", "model", "term", "outcome", "clusters"]


def sizes(clusters, rng):
    return np.maximum(np.round(rng.gamma(4, 30 / 4, clusters)), 3).astype(int)


def intervals(options, truths, data):
    individual = "individual" if "individual" in data else None
    table = sw.fit("y ~ treatment + C(period)", data, engine="native", individual=individual, **options).icc()
    return table.assign(truth=table.term.map(truths), estimate=np.nan).dropna(subset="truth")


def run(method, model, outcome, clusters):
    (plan, truths), (family, scale) = MODELS[model], OUTCOMES[outcome]
    options = {"model": model, "family": family}
    table = sw.evaluate(
        sw.Design.stepped([clusters // 3] * 3),
        analyses={"": partial(intervals, options | {"method": method}, {"within_period": WITHIN} | truths)},
        effect=0,
        n=partial(sizes, clusters),
        icc=WITHIN,
        reps=REPS[method],
        seed=clusters,
        n_jobs=-1,
        **options | plan | scale,
    ).tidy()
    kept = table[["term", "coverage", "n_fits", "n_failed"]].round(5)
    return kept.assign(method=method, model=model, outcome=outcome, clusters=clusters)


def show():
    results = pd.read_csv(RESULTS)
    failed = results.n_failed.map(lambda count: f" [{count}]" if count else "")
    results["cell"] = (100 * results.coverage).map("{:.1f}".format) + failed
    columns = [(outcome, clusters) for outcome in OUTCOMES for clusters in (6, 12, 24)]
    table = results.pivot(index=KEYS[:3], columns=KEYS[3:], values="cell").reindex(columns=columns).fillna("")
    print(f"| | {' | '.join(f'{outcome}, {clusters}' for outcome, clusters in columns)} |\n" + "|---" * 7 + "|")
    for (method, model, term), row in table.iterrows():
        print(f"| {method}, {model}: {term} | {' | '.join(row)} |")


if __name__ == "__main__":
    if sys.argv[1:2] not in (["run"], ["show"]):
        sys.exit(__doc__)
    if sys.argv[1] == "show":
        show()
    else:
        for setting in ((*each, clusters) for each in SETTINGS for clusters in (6, 12, 24)):
            if all(word in "-".join(map(str, setting)) for word in sys.argv[2:]):
                table = pd.concat([pd.read_csv(RESULTS) if RESULTS.exists() else None, run(*setting)])
                table.drop_duplicates(KEYS, keep="last").to_csv(RESULTS, index=False)
                print("done:", *setting, flush=True)
