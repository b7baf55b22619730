"""Type I error of se="cr2" and of the default error, for survival, ordinal, gamma, probit and cloglog models.

    python tests/calibration/families.py run [--trials 1000] [FAMILY ...]   simulate what families.csv lacks
    python tests/calibration/families.py table                              print the table of docs/validation.md

Each trial has its own seed, so a run can be stopped and resumed. Trials are drawn here, and not by `sw.simulate`.
"""

import argparse
import os
import warnings
from collections import Counter
from itertools import product
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
import pandas as pd
from scipy import special

import stepwedge as sw

RESULTS = Path(__file__).with_suffix(".csv")
KEYS, BATCH = ["family", "method", "clusters"], 50
SEQUENCES = {6: 3, 12: 4, 24: 4}
MEAN_SIZE, ICC, CAC, TREND = 20, 0.05, 0.7, 0.1


def cox(linear, rng):
    """Weibull times, of which about 45% are censored: by loss to follow-up, or at its end."""
    event, censoring = (rng.exponential(size=len(linear)) / np.exp(linear)) ** (1 / 0.8), rng.uniform(0, 4, len(linear))
    end = np.minimum(censoring, 0.75)
    return {"y": np.minimum(event, end), "event": 1 * (event < end)}


def ordinal(linear, rng):
    return {"y": np.digitize(linear + rng.logistic(size=len(linear)), special.logit([0.2, 0.5, 0.8]))}


def gamma(linear, rng):
    return {"y": np.exp(linear) * rng.gamma(2, 1 / 2, len(linear))}


def probit(linear, rng):
    return {"y": 1 * (rng.normal(size=len(linear)) < special.ndtri(0.3) + linear)}


def cloglog(linear, rng):
    return {"y": 1 * (rng.exponential(size=len(linear)) < -np.log(0.7) * np.exp(linear))}


FORMULA = "y ~ treatment + C(period)"
NESTED, MARGINAL = {"model": "nested_exchangeable"}, {"method": "gee"}
BOTH = {"mixed": NESTED, "marginal": MARGINAL}
# The draw, the variance of a person's own part on the link's scale, the arguments of `fit`, and those of each method.
FAMILIES = {
    "cox": (cox, np.pi**2 / 6, {"formula": "Surv(y, event) ~ treatment + strata(period)"}, BOTH),
    "ordinal": (ordinal, np.pi**2 / 3, {"family": "ordinal"}, BOTH),
    "gamma": (gamma, special.polygamma(1, 2), {"family": "gamma"}, BOTH | {"marginal": NESTED | MARGINAL}),
    "probit": (probit, 1.0, {"family": "binomial", "link": "probit"}, {"mixed": NESTED}),
    "cloglog": (cloglog, np.pi**2 / 6, {"family": "binomial", "link": "cloglog"}, {"mixed": NESTED}),
}


def trial(family, clusters, number):
    """With no effect, so that the conditional and the marginal null are both true."""
    draw, own, *_ = FAMILIES[family]
    rng, periods = np.random.default_rng([list(FAMILIES).index(family), clusters, number]), SEQUENCES[clusters] + 1
    sizes = np.maximum(np.round(rng.gamma(4, MEAN_SIZE / 4, clusters)), 3).astype(int)
    cluster, period = np.indices((clusters, periods)).reshape(2, -1).repeat(sizes.repeat(periods), axis=1)
    cells = np.sqrt(CAC) * rng.normal(size=(clusters, 1)) + np.sqrt(1 - CAC) * rng.normal(size=(clusters, periods))
    linear = TREND * period + np.sqrt(own * ICC / (1 - ICC)) * cells[cluster, period]
    treatment = 1 * (period > cluster % SEQUENCES[clusters])
    return pd.DataFrame({"cluster": cluster, "period": period, "treatment": treatment, **draw(linear, rng)})


def outcome(family, method, clusters, number):
    """What one trial adds to the counts. A fit that is refused, does not converge or has no p-value has failed."""
    *_, options, methods = FAMILIES[family]
    options = {"formula": FORMULA, "engine": "native"} | options | methods[method]
    try:
        fit = sw.fit(data=trial(family, clusters, number), **options)
        default, cr2 = (each.effect().p_value[0] for each in (fit, fit.with_inference(se="cr2")))
    except sw.StepwedgeError:
        return {"failed": 1}
    if not fit._analysis.converged or np.isnan(default + cr2):
        return {"failed": 1}
    return {"cr2": int(cr2 < 0.05), "default": int(default < 0.05)}


def stored():
    return pd.read_csv(RESULTS, index_col=KEYS).to_dict("index") if RESULTS.exists() else {}


def run(families, trials):
    """A batch of each setting in turn, so that a run that is cut short has about as many of each."""
    settings = [(name, *rest) for name in families for rest in product(FAMILIES[name][-1], SEQUENCES)]
    for end, setting in product([*range(BATCH, trials, BATCH), trials], settings):
        counts = Counter(stored().get(setting, {"trials": 0, "failed": 0, "cr2": 0, "default": 0}))
        for number in range(counts["trials"], end):
            counts.update(outcome(*setting, number), trials=1)
        table = pd.DataFrame.from_dict(stored() | {setting: dict(counts)}, "index").rename_axis(KEYS).sort_index()
        table.to_csv(draft := RESULTS.with_suffix(".part"))
        draft.replace(RESULTS)


def table():
    results, errors = stored(), ("cr2", "default")
    heading = [f"{clusters}: {error}" for clusters in SEQUENCES for error in errors]
    print(f"| outcome | model | trials | {' | '.join(heading)} |\n" + "|---" * (3 + len(heading)) + "|")

    def cell(row, error):
        rate = f"{100 * row[error] / (row['trials'] - row['failed']):.1f}"
        return f"{rate} [{row['failed']}]" if row["failed"] else rate

    for family, (*_, methods) in FAMILIES.items():
        for method in methods:
            if all(rows := [results.get((family, method, clusters)) for clusters in SEQUENCES]):
                trials = " to ".join(f"{count:,}" for count in sorted({row["trials"] for row in rows}))
                print(f"| {' | '.join([family, method, trials, *(cell(*each) for each in product(rows, errors))])} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("action", choices=["run", "table"])
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(FAMILIES)}; by default all")
    parser.add_argument("--trials", type=int, default=1000, help="the number that each setting should have in the end")
    given = parser.parse_intermixed_args()
    if unknown := set(given.families) - set(FAMILIES):
        parser.error(f"no such family: {', '.join(unknown)}")
    warnings.simplefilter("ignore", sw.StepwedgeWarning)
    table() if given.action == "table" else run(given.families or FAMILIES, given.trials)
