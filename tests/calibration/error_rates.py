"""Type I error and coverage of every standard error, of permutation, of joint tests and of mixed models' ICCs.

    python tests/calibration/error_rates.py run [--share 0.1] [SETTING ...]   simulate, and update error_rates.csv
    python tests/calibration/error_rates.py show                              print the tables of docs/validation.md

The trials have three sequences and four periods. Cluster sizes are gamma with mean 30 and a CV of 0.5.
"""

import argparse
import os
from contextlib import suppress
from functools import partial
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
import pandas as pd

import stepwedge as sw

RESULTS = Path(__file__).with_suffix(".csv")
CLUSTERS, REPS = (6, 12, 24), {"continuous": 2000, "binary": 1000}
SANDWICHES = ["robust", "kc", "md", "fg", "mbn"]
MODELS = {"nested": "nested_exchangeable", "simple": "hussey_hughes"}
# Binary variances are on the logit scale, where an ICC of 0.05 has a total variance of 0.05 / 0.95 × π² / 3.
TOTAL = {"continuous": 0.05 / 0.95, "binary": 0.05 / 0.95 * np.pi**2 / 3}
# A scenario's CAC, its effect, and the models that analyse it. With no effect, odds ratios of both kinds are 1.
SCENARIOS = {
    "null": (0.7, 0.0, ("nested", "simple")),
    "own": (1.0, 0.0, ("simple",)),
    "effect": (0.7, 0.5, ("nested",)),
}


def sizes(clusters, rng):
    return np.maximum(np.round(rng.gamma(4, 30 / 4, clusters)), 3).astype(int)


def observed_iccs(variances, baseline):
    """Of a logistic mixed model, by a plain product quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    weights = weights / weights.sum()
    linear = np.log(baseline / (1 - baseline)) + np.sqrt(variances["cluster"]) * nodes[:, None]
    risk = 1 / (1 + np.exp(-linear - np.sqrt(variances.get("cluster_period", 0)) * nodes))
    mean = weights @ risk @ weights
    return (np.array([weights @ risk**2 @ weights, weights @ (risk @ weights) ** 2]) - mean**2) / (mean * (1 - mean))


def analyse(options, scenario, iccs, wanted, data):
    """One row for each choice. A choice that is refused has none, and so counts as failed."""
    seed, linear = data.attrs["seed"], options["family"] == "gaussian" and options["method"] == "mixed"
    fit, rows = sw.fit("y ~ treatment + C(period)", data, engine="native", **options), []

    def add(term, table, **more):
        if not wanted or term in wanted:
            with suppress(sw.StepwedgeError):
                rows.append({**table().iloc[0], "term": term, **more})

    def effect(se, **more):
        return fit.with_inference(se=se, **more).effect()

    def joint(varying, se):
        return varying.with_inference(se=se).test("constant_effect")

    full, truth, mixed = scenario == "null", SCENARIOS[scenario][1], options["method"] == "mixed"
    for se in ["model", *["kr"] * linear, "cr2", *SANDWICHES, *["jackknife"] * (mixed and scenario != "own")]:
        add(se, partial(effect, se), truth=truth)
    if scenario == "effect":
        return pd.DataFrame(rows)
    if full and mixed:
        add("bootstrap", partial(effect, "bootstrap", reps=50, seed=seed), truth=truth)
        for statistic in ("wald", "score"):
            # Any number of draws gives a valid test. Six clusters have 90 allocations, and all are used.
            test = partial(
                fit.permutation_test, statistic=statistic, reps=90 if data.cluster.max() == 6 else 19, seed=seed
            )
            add(f"permutation, {statistic}", lambda test=test: test().tidy()[["p_value"]])
    if full and (mixed or options["model"] == "nested_exchangeable") and (not wanted or "joint" in str(wanted)):
        varying = sw.fit("y ~ time_on_treatment(treatment) + C(period)", data, engine="native", **options)
        for se in ["model", *["kr"] * linear, "cr2", "robust", "md", "fg", "mbn"]:
            add(f"joint, {se}", partial(joint, varying, se))
    if mixed and not (full and options["model"] == "nested_exchangeable"):
        add("checks", lambda: pd.DataFrame({"p_value": [float(fit.checks().empty)]}))
    if mixed and not wanted and (not full or options["model"] == "nested_exchangeable"):
        rows += [{**row, "truth": iccs[row["term"]], "estimate": np.nan} for row in fit.icc().to_dict("records")]
    return pd.DataFrame(rows or {"p_value": []})  # an analysis may have none of the terms that are wanted


def run(outcome, clusters, scenario, share, n_jobs, wanted):
    (cac, effect, models), binary = SCENARIOS[scenario], outcome == "binary"
    variances = {"cluster": cac * TOTAL[outcome]} | ({"cluster_period": (1 - cac) * TOTAL[outcome]} if cac < 1 else {})
    within, between = observed_iccs(variances, 0.3) if binary else (0.05, 0.05 * cac)
    iccs, family = (
        {"within_period": within, "between_period": between, "cac": between / within},
        "binomial" if binary else "gaussian",
    )
    analyses = {
        f"{method}, {model}": partial(
            analyse, {"method": method, "model": MODELS[model], "family": family}, scenario, iccs, wanted
        )
        for method in (["mixed"] if scenario == "effect" else ["mixed", "gee"])
        for model in models
    }
    plan = (
        {"family": family, "baseline": 0.3, "variances": variances}
        if binary
        else {"variances": variances | {"residual": 1}}
    )
    table = sw.evaluate(
        sw.Design.stepped([clusters // 3] * 3),
        analyses=analyses,
        effect=effect,
        n=partial(sizes, clusters),
        reps=int(share * REPS[outcome]),
        seed=clusters + 100 * list(SCENARIOS).index(scenario),
        n_jobs=n_jobs,
        **plan,
    ).tidy()
    kept = [
        "analysis",
        "term",
        "rejection_rate",
        "rejection_rate_mcse",
        "coverage",
        "coverage_mcse",
        "n_fits",
        "n_failed",
    ]
    table = table[table.term.isin(wanted)] if wanted else table
    return table[kept].round(5).assign(outcome=outcome, scenario=scenario, clusters=clusters)


def show():
    results = pd.read_csv(RESULTS, keep_default_na=False, na_values=[""])
    is_icc = results.term.isin(["within_period", "between_period", "cac"])
    measure = np.where(is_icc | (results.scenario == "effect"), "coverage", "rejection_rate")
    results["cell"] = [
        f"{100 * row[name]:.1f} ({100 * row[f'{name}_mcse']:.1f}){f' [{row.n_failed}]' * (row.n_failed > 0)}"
        for name, (_, row) in zip(measure, results.iterrows())
    ]
    kinds = [is_icc, results.term == "checks", results.term.str.startswith("joint")]
    results["kind"] = np.select(kinds, ["ICC coverage", "flagged", "joint tests"], "effect")
    for (kind, scenario, analysis), part in results.groupby(["kind", "scenario", "analysis"]):
        table = part.pivot(index="term", columns=["outcome", "clusters"], values="cell").loc[part.term.unique()]
        table = table.reindex(columns=[(o, c) for o in REPS for c in CLUSTERS if (o, c) in table]).fillna("")
        print(f"\n{kind}; {scenario}; {analysis}\n\n| | {' | '.join(f'{o}, {c}' for o, c in table)} |")
        print("|---" * (table.shape[1] + 1) + "|")
        print("\n".join(f"| {term.removeprefix('joint, ')} | {' | '.join(row)} |" for term, row in table.iterrows()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("action", choices=["run", "show"])
    parser.add_argument("settings", nargs="*", help="words that a setting's name must contain, as in binary-6-null")
    parser.add_argument("--share", type=float, default=1.0, help="the share of the full number of trials")
    parser.add_argument("--term", action="append", help="only this row, such as cr2 or checks; may repeat")
    parser.add_argument("--n-jobs", type=int, default=-1)
    given = parser.parse_intermixed_args()
    # A linear model's error does not depend on the effect, so only binary outcomes are simulated with one.
    settings = [(o, c, s) for s in SCENARIOS for o in REPS for c in CLUSTERS if (o, s) != ("continuous", "effect")]
    for setting in settings * (given.action == "run"):
        if all(word in "-".join(map(str, setting)) for word in given.settings):
            tables = [pd.read_csv(RESULTS, keep_default_na=False, na_values=[""])] if RESULTS.exists() else []
            table = pd.concat([*tables, run(*setting, given.share, given.n_jobs, given.term)])
            keys = ["outcome", "scenario", "clusters", "analysis", "term"]
            table.drop_duplicates(keys, keep="last").to_csv(RESULTS, index=False)
            print("done:", *setting, flush=True)
    if given.action == "show":
        show()
