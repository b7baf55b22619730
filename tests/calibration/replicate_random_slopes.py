"""L. Li's coverage under random time slopes (chapter 3), with and without inflated standard errors.

python tests/calibration/replicate_random_slopes.py [trials]
"""

import sys

import numpy as np
from scipy import special

import stepwedge as sw

SPREADS = [0, 0.003, 0.006, 0.009, 0.012]
MODELS = {
    "intercept": {"model": "hussey_hughes"},
    "intercept and slope": {"model": "random_coefficient"},
    "GEE, naive": {"method": "gee", "model": "exchangeable", "se": "model"},
    "GEE, robust": {"method": "gee", "model": "exchangeable", "se": "robust"},
}
ANALYSES = {
    f"{name}{', inflated' * inflate}": {**arguments, "df": "normal", "inflate": inflate}
    for name, arguments in MODELS.items()
    for inflate in (False, True)
}


def large_sample_coverage(spread):
    """Of the intercept model, with its variances at their limiting values. It uses nothing of the package's."""
    t = np.arange(11)
    true = 0.05**2 * (np.eye(11) + 1) + spread**2 * np.outer(t, t)
    residual = (np.trace(true) - true.sum() / 11) / 10
    weight = np.linalg.inv(residual * np.eye(11) + true.mean() - residual / 11)
    columns = [np.column_stack([t >= start, np.ones(11), t]) for start in range(1, 11)]
    bread = np.linalg.inv(sum(x.T @ weight @ x for x in columns))
    actual = bread @ sum(x.T @ weight @ true @ weight @ x for x in columns) @ bread
    return 2 * special.ndtr(special.ndtri(0.975) * np.sqrt(bread[0, 0] / actual[0, 0])) - 1


def main(reps):
    print(f"{reps} trials; coverage in %, plain / inflated\n\n| SD of slope | {' | '.join(MODELS)} | spread × 100 |")
    print("|---" * 6 + "|")
    for seed, spread in enumerate(SPREADS):
        # The thesis's time starts at 0 and a plan's at 1, so its independent intercept is ours plus one slope.
        slopes = {"cluster": 0.05**2 + spread**2, "slope": spread**2, "cov(cluster, slope)": -(spread**2)}
        table = sw.evaluate(
            sw.Design.stepped([1] * 10),
            "y ~ treatment + period",
            analyses=ANALYSES,
            effect=0.2,
            n=1,  # the thesis analyses the means of 100 people, whose standard deviation is 0.05
            baseline=0.3 + 0.01 * np.arange(11),
            variances={**slopes, "residual": 0.05**2},
            reps=reps,
            seed=seed,
        ).tidy()
        cells = [f"{plain:.1f} / {inflated:.1f}" for plain, inflated in 100 * table.coverage.to_numpy().reshape(-1, 2)]
        spreads = ", ".join(f"{100 * each:.2f}" for each in table.spread[[0, 2, 4]])
        failed = f" {table.n_failed.max()} failed" * bool(table.n_failed.any())
        print(f"| {spread} | {' | '.join(cells)} | {spreads} |{failed}", flush=True)
    print("\nThe intercept model's large-sample coverage:", *(f"{large_sample_coverage(s):.1%}" for s in SPREADS))


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 500)
