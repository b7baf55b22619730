"""Type I error and power of the recommended analysis, model="nested_exchangeable" with se="cr2", and of its rivals.

    python tests/calibration/recommended.py run [--share 0.1] [WORD ...]   simulate, and update recommended.csv
    python tests/calibration/recommended.py show                           print the tables of docs/validation.md

Cluster sizes are gamma with mean 30 and a CV of 0.5. Variances and effects are on the link's scale.
"""

import argparse
import os
from functools import partial
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
import pandas as pd

import stepwedge as sw

RESULTS = Path(__file__).with_suffix(".csv")
SEQUENCES = {6: 3, 12: 4, 24: 4}
# Trials, by the number of clusters.
REPS = {
    "null": {6: 2000, 12: 2000, 24: 1000},
    "power": dict.fromkeys(SEQUENCES, 300),
    "gee": {6: 1000, 12: 500},
}
LATENT = 0.05 / 0.95 * np.pi**2 / 3
# An outcome's arguments, its variance between cluster-periods, and an effect that 12 clusters have fair power for.
OUTCOMES = {
    "continuous": ({}, 0.05 / 0.95, 0.3),
    "binary": ({"family": "binomial", "baseline": 0.3}, LATENT, 0.6),
    "rare": ({"family": "binomial", "baseline": 0.08}, LATENT, 0.75),
    "count": ({"family": "poisson", "baseline": 1.0}, 0.05, 0.27),
}
# The variances, as shares of that one.
TRUTHS = {
    "nested": lambda total: {"cluster": 0.7 * total, "cluster_period": 0.3 * total},
    "fading": lambda total: {"cluster_period": total, "decay": 0.6},
    "varying effect": lambda total: {"cluster": total, "treatment": total / 2},
}
FORMULAS = {
    "constant": "y ~ treatment + C(period)",
    "mean over exposure": "y ~ time_on_treatment(treatment) + C(period)",
}
SETTINGS = [
    *((outcome, truth, "constant") for outcome in ("continuous", "binary") for truth in TRUTHS),
    *((outcome, "fading", "mean over exposure") for outcome in ("continuous", "binary")),
    *((outcome, "fading", "constant") for outcome in ("rare", "count")),
]
MIXED = {"cr2": {"se": "cr2"}, "model": {"se": "model"}}
GEE = {
    "gee, cr2": {"method": "gee", "se": "cr2"},
    "gee, md": {"method": "gee", "se": "md"},
    "gee, maee, cr2": {"method": "gee", "maee": True, "se": "cr2"},
}
KEYS = ["outcome", "truth", "effect", "clusters", "measure", "analysis"]


def sizes(clusters, rng):
    return np.maximum(np.round(rng.gamma(4, 30 / 4, clusters)), 3).astype(int)


def run(outcome, truth, effect, clusters, measure, share, n_jobs):
    options, total, size = OUTCOMES[outcome]
    # A larger effect for fewer clusters, and for the mean over exposure times, which is estimated less precisely.
    size *= (measure == "power") * np.sqrt(12 / clusters) * (1 if effect == "constant" else 1.5)
    analyses = GEE if measure == "gee" else MIXED
    common = {"formula": FORMULAS[effect], "model": "nested_exchangeable"}
    table = sw.evaluate(
        sw.Design.stepped([clusters // SEQUENCES[clusters]] * SEQUENCES[clusters]),
        analyses={name: common | each for name, each in analyses.items()},
        effect=size,
        n=partial(sizes, clusters),
        variances=TRUTHS[truth](total) | ({} if options else {"residual": 1}),
        reps=int(share * REPS[measure][clusters]),
        seed=clusters + 100 * SETTINGS.index((outcome, truth, effect)),
        n_jobs=n_jobs,
        **options,
    ).tidy()
    kept = table[["analysis", "rejection_rate", "rejection_rate_mcse", "n_fits", "n_failed"]].round(5)
    return kept.assign(outcome=outcome, truth=truth, effect=effect, clusters=clusters, measure=measure)


def stored():
    return pd.read_csv(RESULTS, keep_default_na=False, na_values=[""])


def show():
    results = stored().set_index(KEYS).sort_index()

    def cell(*key):
        row = results.loc[key]
        digits = 0 if key[-2] == "power" else 1
        return f"{100 * row.rejection_rate:.{digits}f}" + (f" [{row.n_failed:g}]" if row.n_failed else "")

    def table(settings, measure, names):
        columns, counts = {name.removeprefix("gee, "): (measure, name) for name in names}, REPS[measure]
        heading = [f"{clusters}: {name}" for clusters in counts for name in columns]
        print(f"\n| outcome | truth | effect | {' | '.join(heading)} |\n" + "|---" * (3 + len(heading)) + "|")
        for setting in settings:
            cells = [cell(*setting, clusters, *key) for clusters in counts for key in columns.values()]
            print(f"| {' | '.join([*setting, *cells])} |")

    for measure in ("null", "power"):
        table(SETTINGS, measure, MIXED)
    table([each for each in SETTINGS if each[0] != "continuous"], "gee", GEE)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("action", choices=["run", "show"])
    parser.add_argument("words", nargs="*", help="words that a setting's name must contain, as in rare -6-null")
    parser.add_argument("--share", type=float, default=1.0, help="the share of the full number of trials")
    parser.add_argument("--n-jobs", type=int, default=-1)
    given = parser.parse_intermixed_args()
    if given.action == "show":
        show()
    else:
        for setting in ((*each, count, measure) for measure in REPS for count in REPS[measure] for each in SETTINGS):
            is_wanted = setting[-1] != "gee" or setting[0] != "continuous"
            if is_wanted and all(word in "-".join(map(str, setting)) for word in given.words):
                found = run(*setting, given.share, given.n_jobs)
                table = pd.concat([stored() if RESULTS.exists() else None, found])
                table.drop_duplicates(KEYS, keep="last").to_csv(RESULTS, index=False)
                print("done:", *setting, flush=True)
