"""Hussey and Hughes' (2007) power table, as Chiu (2021) describes the simulation.

python tests/calibration/replicate_hussey_hughes.py [trials]
"""

import sys
import warnings

import numpy as np

import stepwedge as sw

# By risk ratio: LMM, its jackknife, GEE, its jackknife, GLMM, its jackknife; then Chiu's LMM, GEE and logistic GLMM.
PUBLISHED = {
    "equal": {
        1.0: (0.056, 0.057, 0.084, 0.052, 0.076, 0.053, 0.050, 0.089, 0.052),
        0.7: (0.697, 0.658, 0.719, 0.644, 0.716, 0.580, 0.700, 0.736, 0.711),
        0.6: (0.907, 0.884, 0.907, 0.866, 0.917, 0.820, 0.920, 0.928, 0.929),
        0.5: (0.988, 0.984, 0.990, 0.981, 0.992, 0.948, 0.981, 0.983, 0.985),
    },
    "unequal": {
        1.0: (0.048, 0.038, 0.095, 0.053, 0.069, 0.049, 0.062, 0.11, 0.053),
        0.7: (0.307, 0.307, 0.703, 0.577, 0.697, 0.559, 0.345, 0.70, 0.688),
        0.6: (0.487, 0.503, 0.879, 0.807, 0.906, 0.805, 0.536, 0.95, 0.913),
        0.5: (0.625, 0.653, 0.982, 0.946, 0.986, 0.942, 0.719, 0.99, 0.985),
    },
}
SIZES = {"equal": 100, "unequal": lambda rng: 1 + rng.multinomial(2376, rng.dirichlet(np.ones(24)))}
TIME = "~ treatment + C(period)"


def on_means(se):
    def analysis(data):
        means = data.assign(y=data.events / data.n)
        return sw.fit(f"y {TIME}", means, se=se, df="normal", engine="native").effect()

    return analysis


def on_people(data):
    rows = data.loc[data.index.repeat(data.n)]
    people = rows.assign(y=1 * (rows.groupby(level=0).cumcount() < rows.events))
    return sw.fit(f"y {TIME}", people, df="normal", engine="native").effect()


ANALYSES = {
    "LMM, means": on_means("model"),
    "LMM, means, jackknife": on_means("jackknife"),
    "GEE": {"method": "gee", "se": "robust", "df": "normal"},
    "GEE, jackknife": {"method": "gee", "se": "jackknife", "df": "normal"},
    "GLMM": {"link": "logit", "df": "normal"},
    "GLMM, jackknife": {"link": "logit", "se": "jackknife", "df": "normal"},
    "LMM, people": on_people,
}


def main(reps):
    warnings.simplefilter("ignore", sw.StepwedgeWarning)
    for seed, (sizes, published) in enumerate(PUBLISHED.items()):
        print(f"\n{sizes} sizes, {reps} trials\n\n| risk ratio | source | {' | '.join(ANALYSES)} |")
        print("|---" * (len(ANALYSES) + 2) + "|")
        for index, (ratio, figures) in enumerate(published.items()):
            table = sw.evaluate(
                sw.Design.stepped([6, 6, 6, 6]),
                f"cbind(events, n - events) {TIME}",
                analyses=ANALYSES,
                effect=0.05 * (ratio - 1),
                n=SIZES[sizes],
                link="identity",
                baseline=0.05,
                variances={"cluster": 0.000225},
                reps=reps,
                seed=4 * seed + index,
            ).tidy()
            ours = (
                f"{row.rejection_rate:.3f}" + f" [{row.n_failed}]" * bool(row.n_failed) for row in table.itertuples()
            )
            print(f"| {ratio} | Hussey and Hughes | {' | '.join(f'{each:.3f}' for each in figures[:6])} | |")
            print(f"| | Chiu | {' | | '.join(f'{each:.3f}' for each in figures[6:])} | | |")
            print(f"| | stepwedge | {' | '.join(ours)} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 250)
